import numpy as np
import pytest
from scipy.optimize import linprog

from steadyhand.solvers.conflict import least_give
from steadyhand.solvers.problem import Qp


@pytest.mark.parametrize("seed", range(20))
def test_the_give_is_that_of_the_whole_linear_program(seed):
    rng = np.random.default_rng(seed)
    rows, centres = np.vstack([np.tri(6), rng.normal(size=(60, 6))]), np.append(np.zeros(6), rng.normal(size=60))
    widths = np.append(np.ones(6), np.full(60, rng.uniform(1.5, 3.0)))
    qp = Qp(None, np.zeros(6), rows, np.append(-np.ones(6), centres - widths), np.append(np.ones(6), centres + widths))
    give = -1.0 * (np.arange(66) >= 6)[:, None]
    matrix, bounds = np.block([[rows, give], [-rows, give]]), np.concatenate([centres + widths, widths - centres])
    expected = linprog(np.eye(7)[6], matrix, bounds, bounds=[(-1, 1)] * 6 + [(0, None)]).fun
    assert least_give(qp, 6) == pytest.approx(expected, rel=2e-3, abs=1e-6)
    assert (least_give(qp, 6, enough=1e-5) > 1e-5) == (expected > 1e-5)
