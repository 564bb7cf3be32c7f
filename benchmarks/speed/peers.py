"""do-mpc and PIQP on the same problems. Only their own solves are timed."""

import time
import warnings
from typing import Any

import numpy as np
import piqp
from scipy import signal, sparse

from benchmarks.speed.tanks import LEVELS, PUMPS, WEIGHTS, Law
from steadyhand import Controller
from steadyhand.config.loading import parse_config
from steadyhand.models.linear import Array
from steadyhand.solvers.problem import Qp, SoftQp


def do_mpc_law(tables: dict[str, Any]) -> Law:
    """A discrete linear model with the moves as inputs, so that move limits are plain bounds.

    do-mpc has no target stage, so it is handed the estimate and target of a controller in mode `advise`, untimed.
    """
    config = parse_config(tables | {"mode": "advise", "horizon": {"prediction": 5}})
    adviser, form = Controller(config), tables["model"]["state_space"]
    a, b, *_ = signal.cont2discrete((np.array(form["a"]), np.array(form["b"]), np.eye(4), 0), config.sample_time)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mpc, parameters = _set_up(tables, a, b)
    state, start = np.zeros(4), np.full(2, 300.0)

    def law(readings: dict[str, float]) -> tuple[dict[str, float], float]:
        tags = adviser.step(readings).tags
        flows = np.array([readings[name] for name in PUMPS])
        state[:] = a @ state + b @ (flows - start)
        bias = np.array([tags[f"cv.{name}.estimate"] for name in LEVELS]) - state
        parameters["_p", 0] = np.concatenate([bias, [tags[f"cv.{name}.target"] for name in LEVELS]])
        began = time.perf_counter()
        moves = mpc.make_step(np.concatenate([state, flows]))
        seconds = time.perf_counter() - began
        return dict(zip(PUMPS, (flows + moves[:2, 0]).tolist(), strict=True)), seconds

    return law


def _set_up(tables: dict[str, Any], a: Array, b: Array) -> tuple[Any, Any]:
    import casadi
    import do_mpc

    model = do_mpc.model.Model("discrete", "SX")
    x, flows = model.set_variable("_x", "x", (4, 1)), model.set_variable("_x", "flows", (2, 1))
    moves = model.set_variable("_u", "moves", (2, 1))
    model.set_variable("_u", "slack", (4, 1))
    model.set_variable("_p", "bias", (4, 1))
    model.set_variable("_p", "target", (4, 1))
    model.set_rhs("x", a @ x + b @ (flows + moves - 300.0))
    model.set_rhs("flows", flows + moves)
    model.setup()
    mpc, pump, level = do_mpc.controller.MPC(model), tables["mv"]["F1"], tables["cv"]["h1"]
    mpc.settings.n_horizon, mpc.settings.t_step = tables["horizon"]["prediction"], tables["sample_time"]
    mpc.settings.store_full_solution, mpc.settings.use_terminal_bounds = False, True
    mpc.settings.supress_ipopt_output()
    levels = model.x["x"] + model.p["bias"]
    error = casadi.dot(casadi.DM(WEIGHTS), (levels - model.p["target"]) ** 2)
    mpc.set_objective(
        mterm=error, lterm=error + casadi.sumsqr(model.u["moves"]) + 100 * casadi.sumsqr(model.u["slack"])
    )
    mpc.set_rterm(moves=0.0, slack=0.0)
    for side, limit, move in (("lower", pump["low"], -pump["max_move"]), ("upper", pump["high"], pump["max_move"])):
        mpc.bounds[side, "_x", "flows"] = mpc.terminal_bounds[side, "flows"] = limit
        mpc.bounds[side, "_u", "moves"] = move
    # Its own soft constraints have a linear price, so a quadratic one takes slack inputs.
    following = a @ model.x["x"] + b @ (model.x["flows"] + model.u["moves"] - 300.0) + model.p["bias"]
    mpc.set_nl_cons("high", following - model.u["slack"], ub=level["high"])
    mpc.set_nl_cons("low", model.u["slack"] - following, ub=-level["low"])
    parameters = mpc.get_p_template(1)
    mpc.set_p_fun(lambda _: parameters)
    mpc.setup()
    mpc.x0 = np.array([0, 0, 0, 0, 300.0, 300.0])
    mpc.set_initial_guess()
    return mpc, parameters


class Piqp:
    """PIQP with its default tolerances, set up once and then updated, as its manual advises."""

    def __init__(self) -> None:
        self._solver, self._ready = piqp.SparseSolver(), False

    def solve(self, qp: Qp) -> tuple[Array, float]:
        n = len(qp.gradient)
        vectors = {"c": qp.gradient, "h_l": qp.low[n:], "h_u": qp.high[n:], "x_l": qp.low[:n], "x_u": qp.high[:n]}
        if not self._ready:
            self._solver.setup(P=sparse.csc_matrix(qp.hessian), G=sparse.csc_matrix(qp.rows), **vectors)
            self._ready = True
        began = time.perf_counter()
        self._solver.update(**vectors)
        self._solver.solve()
        return np.array(self._solver.result.x), time.perf_counter() - began


def piqp_with_shared_slacks(problem: SoftQp, n_cv: int) -> float:
    """Seconds for the QP that other packages often pose instead: each CV pays only for its worst violation."""
    qp, band, n = problem.hard, problem.bands[0], len(problem.hard.gradient)
    at = np.flatnonzero(np.isfinite(band.high))
    slack = np.eye(n_cv)[at % n_cv]
    rows = np.block(
        [[qp.rows, np.zeros((len(qp.rows), n_cv))], [problem.outputs[at], -slack], [problem.outputs[at], slack]]
    )
    free = np.full(len(at), np.inf)
    low, high = np.concatenate([qp.low[n:], -free, band.low[at]]), np.concatenate([qp.high[n:], band.high[at], free])
    hessian = sparse.block_diag([qp.hessian, 2 * band.weight[0] * np.eye(n_cv)]).toarray(order="F")
    bounds = {"x_l": np.pad(qp.low[:n], (0, n_cv)), "x_u": np.pad(qp.high[:n], (0, n_cv), constant_values=np.inf)}
    solver = piqp.DenseSolver()
    solver.setup(P=hessian, c=np.pad(qp.gradient, (0, n_cv)), G=np.asfortranarray(rows), h_l=low, h_u=high, **bounds)
    began = time.perf_counter()
    solver.solve()
    return time.perf_counter() - began
