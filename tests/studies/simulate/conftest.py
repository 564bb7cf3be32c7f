"""One first-order loop, 2/(10s + 1) in minutes, small enough to work by hand."""

import pytest
import tomli_w

from steadyhand.config.loading import parse_config
from steadyhand.studies.simulate.run import simulate
from steadyhand.studies.simulate.scenario import parse_scenario


@pytest.fixture
def tables():
    return {
        "time_unit": "min",
        "sample_time": 1.0,
        "horizon": {"prediction": 20, "control": 3},
        "mv": {"u": {"nominal": 5.0, "low": 0.0, "high": 10.0}},
        "cv": {"y": {"nominal": 50.0, "setpoint": 50.0}},
        "dv": {"d": {}},
        "model": {"transfer": {"y": {"u": {"gain": 2.0, "lags": [10.0]}, "d": {"gain": 1.0, "lags": [10.0]}}}},
    }


@pytest.fixture
def config(tables):
    return parse_config(tables)


@pytest.fixture
def play(config, tmp_path):
    def play(*events, duration=30, progress=None, **keys):
        scenario = parse_scenario({"duration": duration, "event": list(events), **keys}, tmp_path, config)
        return simulate(config, scenario, progress)

    return play


@pytest.fixture
def save(tmp_path):
    def save(name, tables):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(tomli_w.dumps(tables), encoding="utf-8")
        return tmp_path / name

    return save
