"""Default tuning, with only `scale` given, on seeded random plants."""

import numpy as np
import pytest

from tests.support.loops import Plant, controller_of

CYCLES = 1000


def random_loop(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 6))
    m = int(rng.integers(1, n + 1)) if seed % 3 == 0 else n
    gains = rng.normal(size=(m, n))
    if seed % 2:  # as ill-conditioned as is promised
        left, _, right = np.linalg.svd(gains, full_matrices=False)
        gains = left * np.geomspace(2, 2 / rng.uniform(1, 100), m) @ right
    while np.linalg.cond(gains) > 100:
        gains = rng.normal(size=(m, n))
    mv_scale, cv_scale = 10 ** rng.uniform(-2, 2, n), 10 ** rng.uniform(-2, 2, m)
    transfer = {
        f"y{i}": {
            f"u{j}": {
                "gain": gains[i, j] * cv_scale[i] / mv_scale[j],
                "lags": rng.uniform(1, 20, rng.integers(1, 3)).tolist(),
                "delay": rng.uniform(0, 8),
            }
            for j in range(n)
        }
        for i in range(m)
    }
    wanted = gains @ rng.uniform(-2.9, 2.9, n) * cv_scale
    mv = {f"u{j}": {"scale": s, "low": -3 * s, "high": 3 * s, "max_move": s / 2} for j, s in enumerate(mv_scale)}
    cv = {f"y{i}": {"scale": s, "setpoint": wanted[i]} for i, s in enumerate(cv_scale)}
    return controller_of(transfer, mv=mv, cv=cv), Plant(transfer, CYCLES + 1)


def cycles_to_settle(seed):
    controller, plant = random_loop(seed)
    config, calm = controller.config, 0
    for k in range(CYCLES):
        now = plant.read()
        result = controller.step(now)
        assert result.stage in ("unconstrained", "constrained"), result.reason
        for name, mv in config.mv.items():
            assert mv.low <= result.writes[name] <= mv.high
            assert abs(result.writes[name] - now[name]) <= mv.max_move
        plant.advance(result.writes)
        calm = calm + 1 if all(abs(now[name] - cv.setpoint) < 1e-3 * cv.scale for name, cv in config.cv.items()) else 0
        if calm == 50:
            return k - 50
    return None


@pytest.mark.parametrize("seed", range(20))
def test_every_reachable_setpoint_is_reached_within_the_limits(seed):
    assert cycles_to_settle(seed) is not None
