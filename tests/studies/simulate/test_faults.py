"""Faults from a scenario reach the controller as they would online."""

import numpy as np
import pytest

from steadyhand.config.errors import ConfigError
from steadyhand.control.controller import Controller

STEP = {"at": 0, "set": {"cv.y.setpoint": 52}}


@pytest.fixture
def told(monkeypatch):
    """The readings of each cycle."""
    readings, step = [], Controller.step
    monkeypatch.setattr(Controller, "step", lambda self, now, **more: readings.append(now) or step(self, now, **more))
    return readings


def cycles(told, name, value):
    return [cycle for cycle, readings in enumerate(told) if readings.get(name, "absent") is value]


@pytest.mark.parametrize("fault", ["y.Bad", "y.Uncertain"])
def test_a_reading_that_is_not_good_is_none(play, told, fault):
    play({"at": 3, "plant": {fault: True}}, {"at": 5, "plant": {fault: False}}, duration=8)
    assert cycles(told, "y", None) == [3, 4]


def test_measurement_faults_act_with_noise_off(play, told):
    play({"at": 0, "set": {"mode": "off"}}, {"at": 2, "plant": {"y": {"Offset": 1, "Spike": 5}}}, duration=4)
    assert [readings["y"] for readings in told] == [50, 50, 56, 51, 51]


@pytest.mark.parametrize("fault", ["Link.Silence", "Link.Restart"])
def test_an_outage_disconnects_for_its_time(play, told, fault):
    play({"at": 3, "plant": {fault: 2}}, duration=8)
    assert cycles(told, "plant.connected", False) == cycles(told, "y", "absent") == [3, 4]


def test_only_a_delay_of_a_whole_sample_loses_the_link(play, told):
    play({"at": 1, "plant": {"Link.Delay": 59}}, {"at": 3, "plant": {"Link.Delay": 60}}, duration=4)
    assert cycles(told, "plant.connected", False) == [3, 4]


def test_a_refused_write_is_reported_in_the_next_cycle(play, told):
    refuse = [{"at": at, "plant": {"u.RefuseWrites": at == 1}} for at in (1, 2)]
    play(STEP, *refuse, duration=5)
    assert cycles(told, "mv.u.write_failed", True) == [2]
    assert told[2]["u"] == told[1]["u"] != told[0]["u"]


def test_a_long_silence_trips_the_watchdog_and_only_an_operator_resumes(play, told):
    events = {"at": 10, "plant": {"Link.Silence": 10}}, {"at": 23, "plant": {"DCS.Reset": True}}
    run = play(STEP, *events, {"at": 27, "set": {"mode": "on"}}, plant_changes={"watchdog.time": 4})
    assert cycles(told, "plant.permit", False) == cycles(told, "mv.u.remote", False) == [20, 21, 22]
    assert np.ptp(run.true("u")[10:28]) == 0
    assert run["status.state"][[9, 26, 30]].tolist() == ["on", "off", "on"]


def test_a_watchdog_no_longer_than_a_sample_is_refused(play):
    with pytest.raises(ConfigError, match="trip between two cycles"):
        play(plant_changes={"watchdog.time": 1})


def test_a_write_that_the_scenario_itself_blocks_is_refused(play):
    with pytest.raises(ConfigError, match="while RefuseWrites is set"):
        play({"at": 1, "plant": {"Link.RefuseWrites": True, "u.RSP": 3}})
