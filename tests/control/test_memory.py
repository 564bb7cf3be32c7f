import numpy as np
import pytest

from steadyhand import ConfigError
from tests.support.failing import Hanging
from tests.support.loops import lag, run, single, written

KEYS = {"pair": lag(2, 9, 3.5), "mv": {"max_move": 0.2, "min_move": 0.01}, "cv": {"setpoint": 4.0, "spike": 3.0}}


@pytest.mark.parametrize("kind", ["bias", "kalman"])
def test_a_restored_controller_makes_the_same_moves_through_faults_and_retuning(kind):
    executors = Hanging(), Hanging()
    first, plant = single(**KEYS, estimator={"kind": kind}, executor=executors[0])
    second, _ = single(**KEYS, estimator={"kind": kind}, executor=executors[1], mode="off")
    run(first, plant, 8)
    run(first, plant, 2, y=None)
    second.restore(first.snapshot())
    noise = np.random.default_rng(0).normal(0, 0.1, 30)
    for k in range(30):
        readings = {**plant.read(), "y": None if k == 0 else plant.read()["y"] + noise[k]}
        for controller, executor in zip((first, second), executors, strict=True):
            executor.late = k == 0
            if k == 9:
                controller.set("model.transfer.y.u.gain", 2.5)
        ours, theirs = first.step(readings), second.step(readings)
        assert (theirs.stage, theirs.tags["status.cycle"]) == (ours.stage, 11 + k)
        assert theirs.writes == pytest.approx(ours.writes, abs=1e-9)
        assert k or ours.stage == "last_plan"
        plant.advance(ours.writes)


def test_a_small_snapshot_resumes_in_mid_transient_after_a_gap():
    first, plant = single(**KEYS)
    second, _ = single(**KEYS)
    run(first, plant, 6)
    second.restore(first.snapshot(history=False))
    plant.advance({})
    assert second.step(plant.read(), elapsed=2).writes == pytest.approx(first.step(plant.read(), elapsed=2).writes)


def test_a_shed_is_restored_as_a_shed():
    first, plant = single(**KEYS)
    second, _ = single(**KEYS)
    run(first, plant, 1, **{"plant.permit": False})
    second.restore(first.snapshot())
    assert second.get("mode") == "off"
    assert not written(run(second, plant, 2), "u").size


def test_a_snapshot_of_another_model_or_a_damaged_one_is_refused():
    stored = single(**KEYS)[0].snapshot()
    with pytest.raises(ConfigError, match="another model"):
        single(lag(2, 8, 3.5))[0].restore(stored)
    with pytest.raises(ConfigError, match="damaged"):
        single(**KEYS)[0].restore(stored[:-30])
