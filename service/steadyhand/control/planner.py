"""The links of the fallback chain that solve something, from `unconstrained` to `backup_solver`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from steadyhand.config.errors import ConfigError, Problem
from steadyhand.config.schema import Config
from steadyhand.control.design import Design
from steadyhand.control.exchange import Answer, Goal, Plan, Request, Stage, Target
from steadyhand.control.outlook import look_out
from steadyhand.control.regulator import Regulator
from steadyhand.control.runaway import Runaway
from steadyhand.control.settings import Settings
from steadyhand.control.target import GIVEN_UP, Targeter
from steadyhand.control.task import Task
from steadyhand.models.linear import Mask
from steadyhand.solvers import backends
from steadyhand.solvers.problem import Backend, SolverError

ROUNDING = 1e-5
"""A firm or hard limit that must be passed by less than this, in units of `scale`, counts as kept."""


class Planner:
    """Keeps factors and warm starts, but nothing that could change an answer: it can be replaced at any cycle."""

    def __init__(self, config: Config, design: Design | None = None) -> None:
        self._design = design = design or Design(config)
        self._targeter, self._regulator, self._runaway = Targeter(design), Regulator(config, design), Runaway(design)
        names = [config.regulator.backup_solver]
        if names == ["auto"]:
            names = (
                ["piqp", "daqp"]
                if config.regulator.solver != "piqp" and design.forms != ("stagewise",)
                else ["daqp", "piqp"]
            )
        self._backups = [backends.by_name(name) for name in names]
        settings = Settings.of(config, design.steady.integrating)
        moving = np.array([mv.enabled and mv.reserve is None for mv in config.mv.values()])
        used = np.array([cv.enabled for cv in config.cv.values()])
        try:
            if moving.any():
                self._regulator.prepare(moving, settings.weight * used)
        except SolverError as error:
            remedy = "check that each `scale` is a change that matters, and that the MVs reach every unstable CV"
            raise ConfigError(Problem("regulator", f"cannot be set up: {error}", remedy)) from None

    def close(self) -> None:
        """There is nothing to free but memory."""

    def plan(self, request: Request) -> Answer:
        with np.errstate(all="ignore"):
            try:
                answer = self._chain(request, None)
            except SolverError as error:
                answer = self._backup(request, str(error))
            answer.runaway = self._runaway.find(request)
        return answer

    def _backup(self, request: Request, trouble: str) -> Answer:
        for backend in self._backups:
            with suppress(SolverError):
                answer = self._chain(request, backend)
                return replace(answer, stage=Stage.BACKUP_SOLVER, trouble=trouble) if answer.plan else answer
        return Answer(Stage.HOLD, trouble=f"No solver gave a verified answer ({trouble})")

    def _chain(self, request: Request, backend: Backend | None) -> Answer:
        settings = request.settings
        target, needed = self._target(request, backend or backends.active_set)
        task = Task(request, target, needed | (request.reserves & request.free), np.zeros_like(target.cv_binds))
        if request.preview:
            solve = partial(self._targeter.solve, called=task.called, backend=backend or backends.active_set)
            task.outlook = look_out(self._design, request, request.preview, target, solve)
        if not settings.strict:
            return _answer(task, self._regulator.plan(task, backend), needed, ())
        given_up = target.missed[:2] > 0
        limited = np.isfinite(settings.cv.limits)
        if task.outlook:
            limited |= np.isfinite(task.outlook.cv_limits).any(axis=1)
        exact = limited & request.used & (settings.firm | settings.hard)
        if (given_up & settings.hard).any():
            return Answer(Stage.SHED, target, lost=_goals(given_up & settings.hard))
        task.kept = exact & ~given_up
        plan = self._attempt(task, backend)
        if plan is None:
            spare = np.flatnonzero(request.free & (settings.reserve > 0) & ~task.called)
            for j in sorted(spare, key=lambda j: settings.reserve[j]):
                task.called[j] = needed[j] = True
                if plan := self._attempt(task, backend):
                    break
        if plan is None:
            hard = task.kept & settings.hard
            held = self._most(task, np.zeros_like(hard), hard)
            if (hard & ~held).any() and task.outlook:  # it is too late for a coming limit, but that is not yet due
                return self._chain(replace(request, preview=None), backend)
            if (hard & ~held).any():
                return Answer(Stage.SHED, target, lost=_goals(hard & ~held))
            task.kept = self._most(task, hard, task.kept & ~hard)
            plan = self._attempt(task, backend)
        if plan is None:
            raise SolverError("it contradicted itself about the limits")
        return _answer(task, plan, needed, _goals(exact & ~task.kept))

    def _target(self, request: Request, backend: Backend) -> tuple[Target, Mask]:
        """The target, and the reserve MVs that it needs."""
        nobody = np.zeros(len(request.mv), dtype=bool)
        target = self._targeter.solve(request, nobody, backend)
        if not request.settings.reserved or not (target.missed[:2].any() or target.ramps.any()):
            return target, nobody
        spare = request.free & (request.settings.reserve > 0)
        helped = self._targeter.solve(request, spare, backend)
        gained = max((target.missed - helped.missed)[:2].max(), (np.abs(target.ramps) - np.abs(helped.ramps)).max())
        if gained <= 1e-7:
            return target, nobody
        return helped, spare & (np.abs(helped.mv - target.mv) > GIVEN_UP / 10)

    def _attempt(self, task: Task, backend: Backend | None) -> Plan | None:
        """A plan, or None if the kept limits are proved to be out of reach. Any other failure raises."""
        try:
            return self._regulator.plan(task, backend)
        except SolverError:
            if not task.kept.any():
                raise
        shortfall = self._regulator.shortfall(task)
        if shortfall > ROUNDING:
            return None
        return self._regulator.plan(replace(task, give=2 * shortfall + 1e-6), backend)

    def _most(self, task: Task, kept: Mask, wanted: Mask) -> Mask:
        """`kept`, and each of `wanted` that can be held together with those of better rank."""
        ranks = task.request.settings.ranks

        def possible(limits: Mask) -> bool:
            return self._regulator.shortfall(replace(task, kept=limits)) <= ROUNDING

        return _add_while(possible, kept, sorted(_goals(wanted), key=lambda goal: ranks[goal]))


def _answer(task: Task, plan: Plan, needed: Mask, released: tuple[Goal, ...]) -> Answer:
    stage = Stage.CONSTRAINED if plan.constrained else Stage.UNCONSTRAINED
    stage = Stage.RELEASED if released else Stage.RESERVE if np.count_nonzero(task.called) else stage
    return Answer(stage, task.target, plan, tuple(needed.nonzero()[0].tolist()), released)


def _add_while(possible: Callable[[Mask], bool], kept: Mask, goals: list[Goal]) -> Mask:
    """As if each goal were tried in turn, but testing them in halves, since most can usually be kept."""
    trial = kept.copy()
    for goal in goals:
        trial[goal] = True
    if not goals or possible(trial):
        return trial
    if len(goals) == 1:
        return kept
    middle = len(goals) // 2
    return _add_while(possible, _add_while(possible, kept, goals[:middle]), goals[middle:])


def _goals(limits: Mask) -> tuple[Goal, ...]:
    return tuple(Goal(int(side), int(cv)) for side, cv in zip(*np.nonzero(limits), strict=True))
