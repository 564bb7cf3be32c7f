rule_files: [../../deploy/prometheus/alerts.yml]
tests:
  - name: a shed of one cycle stands until control is on again, and a drift once it has lasted
    interval: 1m
    input_series:
      - { series: 'steadyhand_stage_cycles_total{controller="c",stage="shed"}', values: 0 0 1x20 }
      - { series: 'steadyhand_state{controller="c",state="on"}', values: 1 1 0x9 1x10 }
      - { series: 'steadyhand_model_drift{controller="c",variable="y"}', values: 0x5 1x15 }
      - { series: 'steadyhand_sample_seconds{controller="c"}', values: 60x20 }
      - { series: 'steadyhand_last_cycle_timestamp_seconds{controller="c"}', values: 0+60x9 540x10 }
    promql_expr_test:
      - { eval_time: 1m, expr: ALERTS, exp_samples: [] }
      - eval_time: 8m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{ labels: '{alertname="SteadyhandShed"}', value: 1 }]
      - eval_time: 18m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="SteadyhandModelDrift"}', value: 1 }
          - { labels: '{alertname="SteadyhandCyclesStopped"}', value: 1 }
