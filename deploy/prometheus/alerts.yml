# For a scrape job named steadyhand. These tell the engineer; the operator's alarms belong in the DCS.
groups:
  - name: steadyhand
    rules:
      - alert: SteadyhandDown
        expr: up{job="steadyhand"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer; see its log, and that the DCS has taken its loops back"

      - alert: SteadyhandCyclesStopped
        expr: time() - steadyhand_last_cycle_timestamp_seconds > 3 * steadyhand_sample_seconds + 120
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.controller }} completes no cycles; restart it"

      # A shed can last a single cycle, so this looks at its counter.
      - alert: SteadyhandShed
        expr: >-
          increase(steadyhand_stage_cycles_total{stage="shed"}[1h]) > 0
          unless on (instance, controller) steadyhand_state{state="on"} == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.controller }} has shed control; status.reason says why"

      - alert: SteadyhandPlantLost
        expr: steadyhand_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.controller }} gets no fresh data from the plant"

      - alert: SteadyhandOverruns
        expr: rate(steadyhand_overruns_total[15m]) * steadyhand_sample_seconds > 0.02
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.controller }} skips over 2% of its samples; check the machine's load and the link"

      - alert: SteadyhandSolverFailing
        expr: >-
          sum without (stage) (increase(steadyhand_stage_cycles_total{stage=~"backup_solver|last_plan|hold"}[15m])) > 3
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.controller }} keeps falling back from its solver"

      - alert: SteadyhandGivingUp
        expr: rate(steadyhand_variable_status_seconds_total{status="given_up"}[1h]) > 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.controller }} mostly gives up a limit or the setpoint of {{ $labels.variable }}"

      - alert: SteadyhandModelDrift
        expr: steadyhand_model_drift == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.controller }}: {{ $labels.variable }} no longer follows its model"

      - alert: SteadyhandPoorPrediction
        expr: rate(steadyhand_prediction_error_squares_total[1h]) / rate(steadyhand_prediction_errors_total[1h]) > 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.controller }}: the RMS prediction error of {{ $labels.variable }} is above its scale"

      - alert: SteadyhandAlarm
        expr: steadyhand_alarm == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.controller }} has a standing alarm; read status.alarm"
