"""Back-off: both methods, and the margins on the running controller."""

import numpy as np
import pytest
from scipy.optimize import linprog

from steadyhand import Controller
from steadyhand.control.backoff import back_off
from steadyhand.control.backoff.running import Margins
from tests.support.loops import WOOD_BERRY, Plant, StatePlant, config_of, lag, run, step_response, trend

LOOP = {"y": {"u": lag(1, 10), "d": lag(1, 10)}}
LEVEL = {"y": {"u": {"gain": 0.2, "integrating": True, "delay": 1.0}, "d": {"gain": -0.1, "integrating": True}}}
ON = {"method": "closed-loop"}


def loop(mv=None, cv=None, dv=None, transfer=LOOP, **rest):
    u = {"low": -9.0, "high": 9.0, "cost": -1.0} | (mv or {})
    return config_of(
        transfer, mv={"u": u}, cv={"y": {"high": 1.0} | (cv or {})}, dv={"d": {"range": 1.0} | (dv or {})}, **rest
    )


def column(measured, **rest):
    mv = {"reflux": {"low": -2.0, "high": 2.0, "cost": 1.0}, "steam": {"low": -2.0, "high": 2.0}}
    cv = {"top": {"low": -1.0, "weight": 1.0}, "bottom": {"setpoint": 0.0}}
    dv = {"feed": {"range": [-0.1, 0.3], "measured": measured}}
    return config_of(WOOD_BERRY, mv=mv, cv=cv, dv=dv, backoff=ON, **rest)


def least_room(config, transfer, found, limit, dvs):
    """The running controller's least distance from a limit, starting at the operating point."""
    kind, name, side = limit.split(".")
    controller, plant, values = Controller(config), Plant(transfer, samples=1200, **found.point), []
    run(controller, plant, 1)
    for sample in zip(*dvs.values(), strict=True):
        plant.put(**dict(zip(dvs, sample, strict=True)))
        value = plant.read()[name]
        run(controller, plant, 1)
        values.append(value if kind == "cv" else plant.inputs[name])
    return ((controller.get(limit) - np.array(values)) * (1 if side == "high" else -1)).min()


CASES = {
    "default tuning": lambda: (loop(backoff=ON), LOOP),
    "measured": lambda: (column(True), WOOD_BERRY),
    "unmeasured": lambda: (column(False), WOOD_BERRY),
    "kalman and lqr": lambda: (
        loop(dv={"measured": False}, estimator={"kind": "kalman"}, regulator={"kind": "lqr"}, backoff=ON),
        LOOP,
    ),
    "integrator": lambda: (loop({"cost": 0.0}, {"cost": -1.0}, transfer=LEVEL, backoff=ON), LEVEL),
    "the MV needs the room": lambda: (loop({"high": 1.2}, {"low": -1.0}, backoff=ON), LOOP),
}


@pytest.mark.parametrize("case", CASES)
def test_closed_loop_margins_are_tight_on_the_running_controller_and_existence_costs_no_more(case):
    config, transfer = CASES[case]()
    found, random = back_off(config), np.random.default_rng(1)
    assert found.guaranteed
    assert found.worst
    assert back_off(config, "existence").cost <= found.cost + 1e-6
    for limit, dvs in found.worst.items():
        margin = found.margins[f"{limit}_margin"]
        assert -1e-5 < least_room(config, transfer, found, limit, dvs) / margin < 0.01
        shuffled = {name: random.choice(values, 12).repeat(8) for name, values in dvs.items()}
        assert least_room(config, transfer, found, limit, shuffled) > -1e-6


@pytest.mark.parametrize("method", ["existence", "closed-loop"])
def test_without_regulation_an_uneven_range_passes_through_the_gain(method):
    config = loop({"regulates": False}, {"low": -1.0}, {"range": [-0.2, 0.5]}, horizon={"prediction": 200})
    found = back_off(config, method)
    assert (found.margins["cv.y.low_margin"], found.margins["cv.y.high_margin"]) == pytest.approx((0.2, 0.5), abs=1e-5)
    assert found.point["u"] == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("method", ["existence", "closed-loop"])
def test_limits_in_conflict_are_named_with_the_fraction_that_fits(method):
    found = back_off(loop({"regulates": False}, {"low": 0.5}, horizon={"prediction": 200}), method)
    assert (found.conflicts, found.guaranteed) == (["cv.y.low", "cv.y.high"], False)
    assert found.fraction == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("method", ["existence", "closed-loop"])
def test_a_quadratic_optimum_far_from_the_limits_costs_nothing(method):
    found = back_off(loop({"quadratic_cost": 2.0}), method)
    assert (found.point["u"], found.cost, found.nominal_cost) == pytest.approx((0.25, -0.125, -0.125))
    assert found.worst == {}


def test_existence_agrees_with_one_whole_linear_program():
    """With an inverse response, a move limit and little room, so that the best moves are no plain ramp."""
    pair, n, speed, low = {"gain": 1.0, "leads": [-4.0], "lags": [3.0, 2.0]}, 12, 0.25, -0.5
    transfer = {"y": {"u": pair, "d": lag(2, 4)}}
    config = loop(
        {"low": low, "high": 0.6, "max_move": speed}, {"high": 1.4}, transfer=transfer, horizon={"prediction": n}
    )
    pulses, push = np.diff(step_response(pair, n), prepend=0), step_response(lag(2, 4), n)
    rows, bounds = [], []
    for k in range(n):
        u, point = np.eye(n, 1 + n * n, 1 + n * k), np.eye(1, 1 + n * n)
        moves = np.diff(u, axis=0, prepend=0)
        rows += [point + pulses[k::-1] @ u[: k + 1], moves, -moves, point + u, -point - u]
        bounds += [1.4 - push[k], *[speed] * 2 * n, *[0.6] * n, *[-low] * n]
    whole = linprog(-point[0], np.vstack(rows), bounds, bounds=(None, None))
    assert low < whole.x[0] < 0.6
    assert back_off(config, "existence").cost == pytest.approx(whole.fun, abs=1e-5)


def test_a_response_that_never_ends_is_reported():
    found = back_off(loop({"cost": 0.0, "regulates": False}, transfer=LEVEL))
    assert (found.fraction, found.conflicts) == (0.0, ["cv.y.high"])
    assert "never ends" in found.doubts[-1]


def test_an_unstable_loop_is_reported():
    model = StatePlant(1.2).model()
    model["state_space"] |= {"inputs": ["u", "d"], "b": [[1.0, 1.0]]}
    found = back_off(loop({"regulates": False}, model=model))
    assert found.fraction == 0.0
    assert "unstable" in found.doubts[-1]


def test_the_larger_margin_holds_and_follows_the_range():
    controller, plant = Controller(loop(backoff=ON)), Plant(LOOP)
    margin = back_off(controller.config).margins["cv.y.high_margin"]
    for name, value, wanted in [
        ("cv.y.high_margin", 0.01, margin),
        ("dv.d.range", 2.0, 2 * margin),
        ("cv.y.high_margin", 0.9, 0.9),
    ]:
        controller.set(name, value)
        tags = run(controller, plant, 1)[0].tags
        assert (tags["cv.y.high_backoff"], tags["cv.y.target"]) == pytest.approx((wanted, 1 - wanted))
        assert tags["status.alarm"] == ""


def test_no_cycle_computes_margins(monkeypatch):
    controller = Controller(loop(backoff=ON))
    controller.set("cv.y.high", 2.0, at=2)
    change = controller.prepare({"mv.u.cost": -2.0})
    monkeypatch.delattr(Margins, "of")
    controller.commit(change)
    assert run(controller, Plant(LOOP), 4)[-1].tags["cv.y.target"] > 1.5


def test_existence_margins_raise_a_standing_warning():
    results = run(Controller(loop(backoff={"method": "existence"})), Plant(LOOP), 2)
    assert all("lower bound" in result.tags["status.alarm"] for result in results)


def test_limits_too_narrow_for_the_margins_warn_and_leave_a_target():
    controller, plant = Controller(loop(cv={"weight": 50.0}, backoff=ON)), Plant(LOOP)
    controller.commit(controller.prepare({"mv.u.low": 0.0, "mv.u.high": 0.01, "cv.y.low": -0.1, "cv.y.high": 0.1}))
    result = run(controller, plant, 3)[-1]
    assert result.stage in ("unconstrained", "constrained")
    assert 0 <= result.tags["mv.u.target"] <= 0.01
    assert "not guaranteed" in result.tags["status.alarm"]


def test_an_mv_that_does_not_regulate_goes_to_its_point_and_ignores_the_dvs():
    transfer = {"y": {"u": lag(), "v": lag(), "d": lag()}}
    mv = {"u": {"regulates": False, "high": 2.0, "cost": -1.0, "max_move": 0.5}, "v": {}}
    config = config_of(transfer, mv=mv, cv={"y": {"setpoint": 0.0}}, dv={"d": {}})
    controller, plant = Controller(config), Plant(transfer)
    assert list(trend(run(controller, plant, 6), "mv.u.value")) == pytest.approx([0, 0.5, 1, 1.5, 2, 2])
    plant.put(d=1.0)
    assert trend(run(controller, plant, 60), "mv.u.value") == pytest.approx(2.0)
    assert plant.inputs["v"] == pytest.approx(-3.0, abs=1e-2)
