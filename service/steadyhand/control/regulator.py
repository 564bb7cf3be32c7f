"""The moves that take the plant to its target."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from steadyhand.config.schema import Config
from steadyhand.control.design import Design
from steadyhand.control.exchange import Plan, Request, Target
from steadyhand.control.forms import Condensing, Form, Former, Staging
from steadyhand.control.lq import Lqr
from steadyhand.control.settings import OUTWARD, vector
from steadyhand.control.sizing import FORMS
from steadyhand.control.weights import LEAST_MOVE_WEIGHT, Weights
from steadyhand.models.linear import Array, Mask
from steadyhand.solvers import backends
from steadyhand.solvers.folding import ROUNDS, Folding
from steadyhand.solvers.problem import Backend, Band, InfeasibleError, Qp, SoftQp, SolverError

IMPATIENT_ITERATIONS = 40
"""The active-set method's allowance where the stagewise form is there to take over."""


@dataclass(slots=True)
class Task:
    """One attempt at a plan."""

    request: Request
    target: Target
    called: Mask
    """Reserve MVs that may move."""
    kept: Mask
    """The CV limits that must hold exactly; two rows."""
    give: float = 0.0
    """How far those may be passed, to make up for rounding."""


class Regulator:
    """Keeps one factorised problem for each set of moving MVs and weighted CVs that it has lately met."""

    def __init__(self, config: Config, design: Design) -> None:
        self._design, self._lqr = design, config.regulator.kind == "lqr"
        self._move_weight = np.maximum(vector(v.move_weight for v in config.mv.values()), LEAST_MOVE_WEIGHT)
        self._target_weight = vector(v.target_weight for v in config.mv.values())
        terminal = config.horizon.terminal == "infinite"
        self._formers: list[Former] = [
            Condensing(design, terminal) if form == "condensed" else Staging(design, terminal) for form in design.forms
        ]
        solver = config.regulator.solver
        self._named = None if solver in FORMS else backends.by_name(solver)
        model = design.model
        probe = min(design.grid.samples, int(np.diff(model.slots).max()) + len(model.rest) + 1)
        steps = np.abs(design.dynamics.step_responses(probe, slice(0, model.n_mv)))
        felt = steps > 1e-11 * np.maximum(steps.max(axis=0), np.abs(design.rest_gain[:, : model.n_mv]))
        self._dead = np.where(felt.any(axis=0), felt.argmax(axis=0), design.grid.samples)
        """For each CV and MV, the samples that a move does not yet reach."""
        large = design.grid.samples * model.n_cv * model.n_mv * len(design.grid.starts) > 2_000_000
        self._law = lru_cache(maxsize=2 if large else 8)(self._build)

    def _build(self, moving: bytes, cv_weights: bytes) -> "Lqr | _Mpc":
        at = np.flatnonzero(np.frombuffer(moving, dtype=bool))
        weights = Weights(at, self._move_weight[at], self._target_weight[at], np.frombuffer(cv_weights))
        if self._lqr:
            return Lqr(self._design, weights)
        dead = self._dead[:, at].min(axis=1, initial=self._design.grid.samples)
        return _Mpc(self._design, weights, self._formers, np.arange(self._design.grid.samples)[:, None] >= dead)

    def prepare(self, moving: Mask, cv_weights: Array) -> None:
        """Factorise ahead of the first cycle."""
        law = self._law(moving.tobytes(), cv_weights.tobytes())
        if isinstance(law, _Mpc):
            law.prepare()

    def _freedom(self, task: Task) -> tuple["Lqr | _Mpc | None", Array, Array]:
        """The law for the MVs that can move, and the bounds on their total change and on each move."""
        request, settings = task.request, task.request.settings
        room, moving = settings.mv.limits - request.mv, request.free
        resting = (settings.reserve > 0) & ~task.called
        if resting.any():
            home = np.clip(settings.ideal - request.mv, *room)
            room = np.where(resting, home, room)
            moving = moving & ~(resting & (np.abs(home) < request.fineness))
        speed = np.where(request.blocked, 0.0, OUTWARD * settings.max_move)
        if not moving.any():
            return None, room, speed
        return (
            self._law(moving.tobytes(), (settings.weight * request.used).tobytes()),
            room[:, moving],
            speed[:, moving],
        )

    def plan(self, task: Task, backend: Backend | None = None) -> Plan:
        """Raises SolverError. With a `backend`, that one solver is used in place of the usual ones."""
        law, room, speed = self._freedom(task)
        if law is None:
            prediction = self._design.free_response(task.request.state) + task.request.offset
            return Plan(np.zeros((1, len(task.request.mv))), prediction, constrained=False)
        if isinstance(law, Lqr):
            return law.plan(task.request, task.target, room, speed)
        return law.plan(task, room, speed, backend or self._named)

    def shortfall(self, task: Task) -> float:
        """By how much the best admissible moves must still pass one of the kept limits."""
        law, room, speed = self._freedom(task)
        return law.shortfall(task, room, speed) if isinstance(law, _Mpc) and task.kept.any() else 0.0


class _Mpc:
    def __init__(self, design: Design, weights: Weights, formers: list[Former], reachable: Mask) -> None:
        self._grid, self._weights, self._formers = design.grid, weights, formers
        self._form = formers[0](weights)
        self._unreachable = np.where(reachable, 0.0, np.inf)
        self._held = np.outer(design.grid.holds, weights.target)
        self._count = len(design.grid.starts) * len(weights.moving)
        self._folding = Folding(IMPATIENT_ITERATIONS if len(formers) > 1 else 100 + 4 * self._count)
        self._last: Array | None = None

    @cached_property
    def _second_form(self) -> Form:
        return self._formers[-1](self._weights) if len(self._formers) > 1 else self._form

    def prepare(self) -> None:
        self._second_form  # noqa: B018 - built on first use

    def plan(self, task: Task, room: Array, speed: Array, backend: Backend | None) -> Plan:
        form, last, self._last = self._form, self._last, None
        problem, base = self._pose(form, task, room, speed)
        x = form.unconstrained(problem.hard.gradient, problem.hard.right)
        outputs = form.outputs @ x
        constrained = not _violates_nothing(problem, x, outputs)
        if constrained:
            found = None
            if backend is None and form.equality is None:
                guess = outputs if last is None else (np.vstack([last[1:], last[-1]]) - base).ravel()
                found = self._try_folding(problem, guess)
                if found is None and self._second_form is not form:
                    form = self._second_form
                    problem, base = self._pose(form, task, room, speed)
            x = self._with_slacks(problem, backend or backends.interior_point) if found is None else found
            outputs = form.outputs @ x
        moves = np.zeros((self._grid.starts[-1] + 1, len(task.request.mv)))
        moves[self._grid.starts[:, None], self._weights.moving] = x[: self._count].reshape(len(self._grid.starts), -1)
        self._last = base + outputs.reshape(base.shape)
        return Plan(moves, self._last, constrained)

    def _try_folding(self, problem: SoftQp, guess: Array) -> Array | None:
        impatient = len(self._formers) > 1
        if impatient and any(np.abs(band.excess(guess)).max() > 1e-6 for band in problem.bands):
            return None
        try:
            return self._folding.solve(problem, guess, 1 if impatient else ROUNDS)
        except SolverError as error:
            if isinstance(error, InfeasibleError) and problem.kept is not None:
                raise
            return None

    def _with_slacks(self, problem: SoftQp, backend: Backend) -> Array:
        qp, n = problem.with_slacks(), len(problem.hard.gradient)
        solution = backend(qp)
        # Hand the active-set method the working set that was found, so that the next cycle is quick again.
        first = len(qp.gradient)
        forces = np.concatenate([solution.forces[: self._count], solution.forces[first : first + self._count]])
        self._folding.restart(np.where(np.abs(forces) > 1e-6 * max(1.0, np.abs(forces).max()), forces, 0.0))
        return solution.x[:n]

    def shortfall(self, task: Task, room: Array, speed: Array) -> float:
        problem = self._pose(self._form, task, room, speed)[0]
        return backends.least_violation(problem.with_kept(), self._count)

    def _pose(self, form: Form, task: Task, room: Array, speed: Array) -> tuple[SoftQp, Array]:
        """The QP, and the CVs over the horizon at x = 0."""
        request, target, settings, samples = task.request, task.target, task.request.settings, self._grid.samples
        offsets = form.offsets(request, target)
        base = offsets.cv
        error = base - target.cv
        if settings.approach.any():
            error -= (request.estimate - target.cv) * settings.approach ** np.arange(1, samples + 1)[:, None]
        away = np.reshape(offsets.mv, (-1, len(room[0]))) if np.ndim(offsets.mv) else 0.0
        pull = self._held * (away - (target.mv - request.mv)[self._weights.moving])
        gradient = (
            2 * ((error * self._weights.cv).ravel() @ form.outputs + pull.ravel() @ form.values) + offsets.gradient
        )
        moves, values = _move_bounds(room, speed, len(self._grid.starts))
        free = np.full(len(gradient) - self._count, np.inf)
        low = np.concatenate([moves[0], -free, values[0] - offsets.mv])
        high = np.concatenate([moves[1], free, values[1] - offsets.mv])
        problem = SoftQp(
            Qp(form.hessian, gradient, form.values, low, high, form.equality, offsets.right), form.outputs, []
        )

        # A limit that the target gives up counts from the target, so the regulator cannot undo the ranks.
        limits = np.where(
            request.used, OUTWARD * np.maximum(OUTWARD * settings.cv.limits, OUTWARD * target.cv), OUTWARD * np.inf
        )

        def rows(bounds: Array, centre: Array) -> tuple[Array, Array]:
            return (bounds[0] - centre - self._unreachable).ravel(), (bounds[1] - centre + self._unreachable).ravel()

        def each_sample(weights: Array) -> Array:
            return np.broadcast_to(weights, base.shape).ravel()

        if task.kept.any():
            problem.kept = rows(np.where(task.kept, limits + OUTWARD * task.give, OUTWARD * np.inf), base)
            limits = np.where(task.kept, OUTWARD * np.inf, limits)
        if np.isfinite(limits).any():
            weights = each_sample(settings.limit_weight), each_sample(settings.limit_linear_weight)
            problem.bands.append(Band(*rows(limits, base), *weights))
        outside = settings.outside_weight * request.used
        if outside.any():
            band = OUTWARD * np.where(outside > 0, settings.deadband, np.inf)
            problem.bands.append(Band(*rows(band, error), each_sample(outside), np.zeros(base.size)))
        return problem, base


def _move_bounds(room: Array, speed: Array, count: int) -> tuple[Array, Array]:
    """Bounds on each of `count` moves and on the total change after each; both have a low and a high row.

    An MV outside its limits must come back as fast as it may. Those moves are fixed and their totals left free,
    because bounding both would make the QP degenerate.
    """
    moves, values = np.empty((2, count, room.shape[1])), np.empty((2, count, room.shape[1]))
    moves[:], values[:] = speed[:, None], room[:, None]
    for j in np.flatnonzero((room[0] > 0) | (room[1] < 0) | (room[0] == room[1])):
        side = int(room[0, j] > 0)
        pace = min(abs(speed[side, j]), abs(room[1 - side, j]))
        sign = OUTWARD[side, 0]
        travel = np.minimum(pace * np.arange(1, count + 1), abs(room[1 - side, j]))
        forced = (travel < abs(room[1 - side, j])) | (room[0, j] == room[1, j])
        moves[:, forced, j] = sign * np.diff(travel, prepend=0.0)[forced]
        values[:, forced, j] = OUTWARD * np.inf
    return moves.reshape(2, -1), values.reshape(2, -1)


def _violates_nothing(problem: SoftQp, x: Array, outputs: Array) -> bool:
    qp = problem.hard
    values = np.concatenate([x, qp.rows @ x])
    checks = [(values, qp.low, qp.high), *((outputs, band.low, band.high) for band in problem.bands)]
    if problem.kept is not None:
        checks.append((outputs, *problem.kept))
    return all(np.maximum(low - found, found - high).max() <= 1e-9 for found, low, high in checks)
