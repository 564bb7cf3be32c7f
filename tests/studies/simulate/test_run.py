"""The loop, its timing, and the figures that sum it up."""

import numpy as np
import pytest
from pytest import approx

from steadyhand.studies.simulate.metrics import summary

OFF = {"at": 0, "set": {"mode": "off"}}


def test_a_setpoint_is_reached_on_a_plant_that_differs_from_the_model(play):
    changes = {"model.transfer.y.u.gain": 2.5}
    run = play({"at": 5, "set": {"cv.y.setpoint": 52}}, duration=150, plant_changes=changes)
    assert run["cv.y.setpoint"][[4, 5]].tolist() == [50, 52]
    assert run.writes("u")[4] == approx(5) and run.writes("u")[5] > 5.1
    assert run.true("y")[-1] == approx(52, abs=1e-3)
    assert run.writes("u")[-1] == approx(5 + 2 / 2.5, abs=1e-3)
    assert run.failure is None


def test_a_disturbance_between_two_samples_acts_from_its_exact_time(play):
    run = play({"at": 2.25, "plant": {"d": 3.0}}, OFF)
    assert run.time.tolist() == list(range(31))
    assert run["cv.y.value"] == approx(50 - 3 * np.expm1(-np.maximum(run.time - 2.25, 0) / 10), abs=1e-12)
    assert np.isnan(run.writes("u")).all()


def test_a_plant_in_seconds_runs_under_a_controller_in_minutes(play, save):
    plant = {"time_unit": "s", "scan_time": 20.0, "mv": {"u": {}}, "cv": {"y": {}}, "dv": {"d": {}}}
    save("plant.toml", plant | {"model": {"transfer": {"y": {"d": {"gain": 1.0, "lags": [600.0]}}}}})
    run = play(OFF | {"plant": {"d": 1.0}}, plant="plant.toml")
    assert run.true("y")[10] == approx(1 - np.exp(-1))


def test_a_step_response_model_serves_as_its_own_plant(tables, request):
    tables["model"]["transfer"]["y"]["d"] = {"steps": [0.0, 0.5, 1.0, 1.0, 1.0, 1.0]}
    run = request.getfixturevalue("play")(OFF | {"plant": {"d": 2.0}})
    assert run.true("y")[:5] == approx([50, 50, 51, 52, 52])


def test_noise_follows_its_switch_and_its_seed(play):
    events = OFF, {"at": 10, "noise": True}, {"at": 200, "noise": False}
    first, again, other = (play(*events, duration=210, seed=s, plant_changes={"cv.y.noise": 0.5}) for s in (1, 1, 2))
    noise = first["cv.y.value"] - first.true("y")
    assert np.flatnonzero(noise).tolist() == list(range(10, 200))
    assert noise[10:200].std() == approx(0.5, rel=0.2)
    assert first["cv.y.value"].tolist() == again["cv.y.value"].tolist() != other["cv.y.value"].tolist()


def test_a_loop_in_local_is_not_written(play):
    run = play({"at": 3, "plant": {"u": {"Remote": False}}, "set": {"cv.y.setpoint": 51}})
    assert set(run["mv.u.status"][3:]) == {"local"}
    assert np.isnan(run.writes("u")[3:]).all()


def test_a_shed_is_reported_with_its_time(play):
    figures = summary(play({"at": 7, "plant": {"MPC.Permit": False}}))
    assert figures["status.shed_at"] == 7
    assert "shed" in figures["status.shed_reason"]


def test_none_removes_a_setpoint_but_stays_a_word_where_it_is_a_choice(play):
    run = play({"at": 3, "set": {"cv.y.setpoint": "none", "horizon.terminal": "none"}})
    assert np.isnan(run["cv.y.setpoint"]).tolist() == [False] * 3 + [True] * 28


def test_a_plant_that_diverges_keeps_the_rows_so_far(play):
    run = play(OFF | {"plant": {"d": 1.0}}, duration=500, plant_changes={"model.transfer.y.d.lags": [-1.0]})
    assert "diverged" in run.failure
    assert len(run.time) == len(run["cv.y.status"]) == 70  # e^t passes 1e30 at t = 69.08


def test_ctrl_c_keeps_the_rows_so_far(play):
    def interrupt(done, total):
        if (done, total) == (4, 31):
            raise KeyboardInterrupt

    run = play(progress=interrupt)
    assert (len(run.time), run.failure, run.interrupted) == (4, "interrupted at 3 min", True)


@pytest.mark.parametrize("step", [1.0, 0.1])
def test_the_figures_match_a_hand_calculation(tables, request, step):
    # Open loop with no lag: y is 50 for 10 min, 53 for 5, and 49 for the last 15. u is put at 7 by hand at 20.
    tables["sample_time"] = step
    tables["cv"]["y"] |= {"low": 49.5, "high": 52.0}
    tables["mv"]["u"] |= {"cost": 2.0, "high": 6.0}
    run = request.getfixturevalue("play")(
        OFF,
        {"at": 10, "plant": {"d": 3.0}},
        {"at": 15, "plant": {"d": -1.0}},
        {"at": 20, "plant": {"u.Remote": False, "u.LSP": 7.0}},
        plant_changes={"model.transfer.y.d": {"gain": 1.0}, "model.transfer.y.u.gain": 0.0},
    )
    expected = {
        "cv.y.iae": 3 * 5 + 1 * 15,
        "cv.y.ise": 9 * 5 + 1 * 15,
        "cv.y.final_error": -1,
        "cv.y.violation_time": 20,
        "cv.y.largest_violation": 1,
        "cv.y.violation_integral": 1 * 5 + 0.5 * 15,
        "mv.u.violation_time": 10,
        "mv.u.travel": 0,
        "status.total_cost": 2 * (5 * (20 - step) + 7 * (10 + step)),
    }
    assert {name: summary(run)[name] for name in expected} == approx(expected)


def test_travel_counts_every_move_in_both_directions(play):
    # Setpoints out of reach drive u from 5 to its high limit of 10, and then to its low limit of 0.
    up = {"at": 0, "set": {"cv.y.setpoint": 500, "mv.u.max_move": 2.0}}
    figures = summary(play(up, {"at": 100, "set": {"cv.y.setpoint": -500}}, duration=200))
    assert (figures["mv.u.travel"], figures["mv.u.largest_move"]) == approx((15, 2), abs=1e-3)
