"""Each law catches a record that breaks it, passes one that keeps it, and stays out of one that it cannot judge."""

import numpy as np
import pytest
import tomli_w

from steadyhand.studies.soak.laws import hurry, room, shed, target, travel
from steadyhand.studies.soak.laws.frame import Frame
from steadyhand.studies.soak.laws.judge import Judge
from steadyhand.studies.soak.laws.rest import StaysAtRest
from steadyhand.studies.soak.rig import build_rig
from steadyhand.studies.soak.verdict import Verdict
from tests.support.loops import lag

KEPT, BROKEN, NEVER_AROSE = "kept", "broken", "never arose"
RAMP = {"gain": 0.02, "integrating": True}


class Record:
    """Cycles made up for the judge. All stands at 50 and on its target, in control, unless a cycle says otherwise."""

    def __init__(self, folder, transfer, cv, mv=None, **rest):
        inputs = {name for row in transfer.values() for name in row}
        limits = {"nominal": 50.0, "low": 0.0, "high": 100.0, "max_move": 5.0}
        tables = {
            "sample_time": 1.0,
            "mv": {name: limits | (mv or {}) for name in sorted(inputs - {"d"})},
            "cv": {name: {"nominal": 50.0, **keys} for name, keys in cv.items()},
            "dv": {"d": {"nominal": 50.0}} if "d" in inputs else {},
            "model": {"transfer": transfer},
        }
        (file := folder / "c.toml").write_text(tomli_w.dumps(tables | rest))
        rig = build_rig(file, None, 0)
        self.verdict = Verdict(rig.config)
        self.frame = Frame(rig, self.verdict)
        self.judge = Judge(self.frame)

    def add(self, cycles=1, tags=None, **values):
        def value(name):
            return values.get(name, 50.0)

        usual = {"status.state": "on", "status.stage": "constrained", "status.reason": "", "status.alarm": ""}
        for kind, names in self.frame.names.items():
            for name in names:
                at = f"{kind}.{name}"
                usual |= {f"{at}.status": "ok", f"{at}.target": value(name), f"{at}.estimate": value(name)}
        for _ in range(cycles):
            self.judge.look(usual | (tags or {}), value, value)

    def rest(self, **values):
        self.add(60, **values)
        return self.judge.rest()

    def standing(self, law):
        assert set(self.verdict.counts) <= {law}
        return BROKEN if self.verdict.counts else KEPT if self.verdict.occasions[law] else NEVER_AROSE


@pytest.fixture
def record(tmp_path):
    def make(transfer=None, cv=None, **keys):
        return Record(tmp_path, transfer or {"y": {"u": lag()}}, cv or {"y": {"setpoint": 50.0}}, **keys)

    return make


def test_the_step_responses_are_those_of_the_file(record):
    frame = record({"y": {"u": lag(2.0, 5.0, 2.0), "d": lag(-1.0, 3.0, 1.5)}}).frame
    times = np.arange(12)
    assert frame.step_response(0, 12)[:, 0] == pytest.approx(-2 * np.expm1(-np.maximum(times - 2, 0) / 5))
    assert frame.step_response(1, 12)[:, 0] == pytest.approx(np.expm1(-np.maximum(times - 1.5, 0) / 3))


@pytest.mark.parametrize(
    "tags", [{"mv.u.target": 51.0}, {"cv.y.target": 51.0}, {"cv.y.estimate": 51.0}, {"status.state": "off"}]
)
def test_a_plant_that_stands_still_is_not_always_at_rest(record, tags):
    plant = record()
    assert plant.rest()
    assert not plant.rest(tags=tags)


def test_a_lost_read_back_does_not_keep_the_plant_from_rest(record):
    assert record().rest(tags={"mv.u.status": "local", "mv.u.target": 45.0})


def test_a_level_that_creeps_is_not_at_rest(record):
    plant = record({"y": {"u": RAMP | {"gain": 0.001}}}, {"y": {"low": 20.0, "high": 80.0}})
    for k in range(60):
        plant.add(y=50 + 0.0005 * k)
    assert not plant.judge.rest()


@pytest.mark.parametrize(
    ("rests_at", "drifts_to", "moves_to", "standing"),
    [(50.0, 50.0, 50.01, KEPT), (50.0, 50.0, 49.8, BROKEN), (50.0, 50.5, 49.0, KEPT), (48.0, 48.0, 55.0, NEVER_AROSE)],
)
def test_rest_stays_rest_unless_the_plant_leaves_it_first(record, rests_at, drifts_to, moves_to, standing):
    plant = record()
    with plant.judge.watching(StaysAtRest(plant.frame, plant.rest(y=rests_at))):
        plant.add(5, {"status.state": "off"}, y=drifts_to)
        plant.add(5, u=moves_to, y=drifts_to)
    assert plant.standing("rest") == standing


@pytest.mark.parametrize(("then", "gain", "standing"), [(49, 1.2, KEPT), (48, 1.2, BROKEN), (48, -1.0, NEVER_AROSE)])
def test_an_mv_stops_at_a_limit_that_took_it_from_its_goal(record, then, gain, standing):
    plant = record()
    with plant.judge.watching(hurry.StopsAtLimit(plant.frame, plant.rest(), 0)):
        plant.verdict.acknowledged("mv.u.high", 49.0)
        for k, u in enumerate([49, 49, 49, then]):
            plant.add(1, {"mv.u.target": 49.0}, u=u, y=50 + gain * np.expm1(-k / 5))
    assert plant.standing("hurry") == standing


def test_an_inverse_response_is_not_forced(record):
    assert hurry.plain_mvs(record({"y": {"a": lag(), "b": lag() | {"leads": [-3.0]}}}).frame) == [0]


@pytest.mark.parametrize(
    ("rank", "status", "u", "aim", "standing"),
    [
        (100, "dropped", 50.2, 50.2, KEPT),
        (100, "dropped", 60.0, 60.0, BROKEN),
        (100, "dropped", 40.0, 40.0, KEPT),
        (100, "dropped", 60.0, 50.0, KEPT),
        (1, "dropped", 60.0, 60.0, NEVER_AROSE),
        (100, "predicted", 60.0, 60.0, NEVER_AROSE),
        (100, "off", 60.0, 60.0, NEVER_AROSE),
    ],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_dropped_cv_is_not_pushed_for_a_lesser_goal(record, sign, rank, status, u, aim, standing):
    limit = {"high": 55.0, "high_rank": 2} if sign > 0 else {"low": 45.0, "low_rank": 2}
    plant = record(
        {"q": {"u": lag()}, "T": {"u": lag(sign)}}, {"q": {"setpoint": 70.0, "setpoint_rank": rank}, "T": limit}
    )
    plant.add(3)
    plant.add(10, {"cv.T.status": "predicted"})
    plant.add(20, {"cv.T.status": status, "mv.u.target": aim}, u=u, T=50 + sign * (u - 50))
    assert plant.standing("blind") == standing


def test_a_move_that_was_under_way_when_a_cv_was_lost_may_be_finished(record):
    plant = record(cv={"y": {"high": 70.0}})
    plant.add(3, {"mv.u.target": 60.0})
    plant.add(20, {"cv.y.status": "dropped"}, u=60.0, y=60.0)
    assert plant.standing("blind") == KEPT


HARD = {"y": {"setpoint": 50.0, "high": 55.0, "limit_kind": "hard"}}
SHED = {"status.state": "off", "status.stage": "shed", "status.reason": "The hard high limit of y cannot be kept"}
UNWATCHED = SHED | {"status.reason": "Its hard limit cannot be watched"}


@pytest.mark.parametrize(
    ("cycles", "y", "standing"),
    [
        ([{}], 50.0, KEPT),
        ([SHED], 50.0, BROKEN),
        ([SHED], 56.0, NEVER_AROSE),
        ([SHED | {"status.reason": "The DCS does not permit control"}], 50.0, KEPT),
        ([UNWATCHED | {"cv.y.status": "dropped"}, UNWATCHED], 50.0, KEPT),
    ],
)
def test_a_plant_that_rests_within_its_hard_limits_is_not_shed(record, cycles, y, standing):
    plant = record(cv=HARD)
    with plant.judge.watching(shed.NoShedAtRest(plant.frame)):
        for tags in cycles:
            plant.add(1, tags, y=y)
    assert plant.standing("last_resort") == standing


@pytest.mark.parametrize(
    ("mv", "tags", "standing"),
    [
        ({"max_move": 0.5}, {}, KEPT),
        ({"max_move": 0.5}, SHED, BROKEN),
        ({"max_move": 0.02}, SHED, NEVER_AROSE),
        ({"low": 45.0}, SHED, NEVER_AROSE),
    ],
)
def test_a_load_sheds_only_if_no_moves_can_meet_it(record, mv, tags, standing):
    plant = record({"y": {"u": lag(1.0, 20.0, 2.0), "d": lag(1.0, 60.0, 5.0)}}, HARD, mv=mv)
    with plant.judge.watching(shed.NoShedForLoad(plant.frame, plant.rest())):
        plant.add(1, tags, d=65.0)
    assert plant.standing("last_resort") == standing


@pytest.mark.parametrize(("passed_on", "standing"), [(0.3, KEPT), (0.95, BROKEN)])
def test_a_level_takes_a_small_surge(record, passed_on, standing):
    plant = record({"y": {"u": RAMP | {"gain": -0.02}, "d": RAMP}}, {"y": {"low": 20.0, "high": 80.0}})
    assert room.surges(plant.frame) == [(0, 0)]
    with plant.judge.watching(room.TakesSurge(plant.frame, plant.rest(), 0, 0)):
        for k in range(room.SURGE_CYCLES):
            plant.add(d=54.0, u=50 + 4 * passed_on, y=50 + 0.08 * k * (1 - passed_on))
    assert plant.standing("room") == standing


@pytest.mark.parametrize(
    ("cycle", "alarm", "standing"),
    [
        (lambda k: {"y": 50.5}, "", KEPT),
        (lambda k: {"y": 53.0}, "", BROKEN),
        (lambda k: {"y": 53.0}, "The disk is nearly full", BROKEN),
        (lambda k: {"y": 53.0}, "y does not come to its target", KEPT),
        (lambda k: {"y": 50 + 9 * 0.999**k}, "", NEVER_AROSE),
        (lambda k: {"y": 50 + 3 * np.sin(k / 3)}, "", BROKEN),
        (lambda k: {"u": 50 + 4 * (k % 10 < 5)}, "", BROKEN),
        (lambda k: {"u": 50 + 0.1 * k}, "", KEPT),
    ],
)
def test_the_plant_comes_to_its_target_or_an_alarm_says_so(record, cycle, alarm, standing):
    plant = record()
    with plant.judge.watching(target.ComesToTarget(plant.frame)):
        for k in range(180):
            plant.add(1, {"cv.y.target": 50.0, "status.alarm": alarm * (k > 100)}, **cycle(k))
    assert plant.standing("target") == standing


@pytest.mark.parametrize(
    ("goal", "cost", "swing", "standing"),
    [
        ("high", -1.0, 0.1, KEPT),
        ("high", -1.0, 20.0, BROKEN),
        ("setpoint", -1.0, 20.0, KEPT),
        ("high", 0.0, 20.0, NEVER_AROSE),
    ],
)
def test_noise_moves_a_target_only_as_far_as_a_goal_needs(record, goal, cost, swing, standing):
    transfer = {"y": {"a": lag(), "b": lag(0.995)}, "z": {"a": lag(0.995), "b": lag()}}
    plant = record(transfer, {"y": {goal: 50.0}, "z": {goal: 50.0}}, mv={"cost": cost, "max_move": 1.0})
    with plant.judge.watching(travel.StaysPut(plant.frame)):
        for k in range(20):
            aim, step = (-1) ** k * swing, (-1) ** k * 0.45
            plant.add(1, {"mv.a.target": 50 + aim, "mv.b.target": 50 - aim}, a=50 + step, b=50 - step)
    assert plant.standing("travel") == standing
