"""A scenario is checked in full before it runs."""

import pytest

from steadyhand import ConfigError
from steadyhand.studies.simulate.scenario import load_scenario, parse_scenario


def event(**keys):
    return {"event": [{"at": 1, **keys}]}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"format": 2}, "upgrade Steadyhand"),
        ({"duration": "9"}, "duration is .*without quotes"),
        ({"duration": 0.5}, "shorter than one sample"),
        ({"duration": 1e12}, "too long; .* at most 1666666 min"),
        ({"plant_changes": {"scan_time": 1e-6}, "duration": 100}, "too long; .* at most 50 min"),
        ({"events": []}, "did you mean event"),
        ({"plant": 3}, "plant is 3"),
        ({"plant": "lost.toml"}, 'plant "lost.toml": cannot be read'),
        ({"plant": "four-tank"}, "no MV for the controller's mv.u"),
        ({"plant_changes": {"cv.yy.noise": 1.0}}, "cv.yy.noise names no CV of the plant; did you mean y"),
        ({"plant_changes": {"cv.y.nois": 1.0}}, "plant_changes: cv.y.nois.*did you mean noise"),
        ({"plant_changes": {"scan_time.x": 1.0}}, "lies inside a value"),
        ({"plant_changes": {"cv": 3, "cv.y.noise": 1.0}}, "lies inside a value"),
        ({"event": {"at": 1}}, "in two brackets"),
        ({"event": [{"noise": True}]}, r"event\[1\].at is missing"),
        ({"event": [{"at": 1, "noise": True}] * 10_001}, "at most 10,000 events"),
        (event(), "does nothing"),
        (event(at=11, noise=True), "after the end of the run"),
        (event(seed=1), "move it to the top"),
        (event(mode="off"), "go inside set"),
        (event(set=5), "set is not a table"),
        (event(set={"cv.y.setpiont": 1}), "did you mean cv.y.setpoint"),
        (event(set={"cv.y.low": 1, "cv": {"y": {"low": 2}}}), "cv.y.low is given twice"),
        (event(set={"sample_time": 2}), "cannot change"),
        (event(set={"model.transfer.y.u.lags": [-5.0], "estimator.kind": "bias"}), r"event\[1\].set: estimator"),
        (event(plant={"y.PV": 1.0}), "no disturbance or writable tag"),
        (event(plant={"d": float("nan")}), "d is nan; give a number from"),
        (event(plant={"u.Remote": 0}), "give true or false"),
    ],
)
def test_a_fault_is_named_with_its_remedy(config, tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message) as refusal:
        parse_scenario({"duration": 10} | keys, tmp_path, config)
    assert len(refusal.value.problems) == 1 or keys.get("plant") == "four-tank"


def test_all_faults_are_reported_at_once(config):
    events = [{"at": 1, "set": {"cv.z.low": 1}}, {"at": -1, "plant": {"e": 1}}]
    with pytest.raises(ConfigError) as refusal:
        parse_scenario({"duration": 10, "noise": 1, "event": events}, None, config)
    places = {problem.place for problem in refusal.value.problems}
    assert places == {"noise", "event[1].set: cv.z.low", "event[2].at", "event[2].plant: e"}


def test_events_are_checked_in_the_order_of_time_and_each_as_one_batch(config):
    low, high = {"mv.u.low": 15.0}, {"mv.u.high": 20.0}
    for events in ([{"at": 2, "set": low}, {"at": 1, "set": high}], [{"at": 1, "set": low | high}]):
        parse_scenario({"duration": 10, "event": events}, None, config)
    with pytest.raises(ConfigError, match=r"event\[2\].set: mv.u.low"):
        parse_scenario({"duration": 10, "event": [{"at": 2, "set": high}, {"at": 1, "set": low}]}, None, config)


def test_names_without_quotes_in_a_file_from_notepad_mean_the_same(config, tmp_path):
    path = tmp_path / "step.toml"
    path.write_bytes("duration = 9\r\n[[event]]\r\nat = 1\r\nset.model.transfer.y.u.gain = 3.0\r\n".encode("utf-16"))
    assert load_scenario(path, config).events[0].settings == {"model.transfer.y.u.gain": 3.0}
