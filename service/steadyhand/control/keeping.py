"""Firm and hard limits: the bounds that a plan keeps exactly, and what is left of them when it cannot."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from steadyhand.control.design import Design
from steadyhand.control.exchange import Goal, Plan, goals_of
from steadyhand.control.path import SIDEWAYS
from steadyhand.control.regulator import Regulator
from steadyhand.control.settings import OUTWARD
from steadyhand.control.task import Task
from steadyhand.models.linear import Array, Mask
from steadyhand.solvers.problem import Backend, SolverError

ROUNDING = 1e-5
"""A firm or hard limit that must be passed by less than this, in units of `scale`, counts as kept."""

_Step = tuple[Goal, Array]
"""One limit, and the bounds to take it from."""


class Keeper:
    """Its own bounds count outwards on both sides, so that the tighter of two is the smaller."""

    def __init__(self, design: Design, regulator: Regulator) -> None:
        self._regulator = regulator
        steps = design.steps if design.model.growth == 1 else np.ones((1, design.model.n_cv, 1))
        both_ways = np.minimum(steps.max(axis=0), -steps.min(axis=0)) > 0.01 * np.abs(steps).max(axis=0)
        self._contrary = both_ways.any(axis=1) | (design.model.growth > 1)
        """CVs that may have to get worse before they can get better."""

    def wanted(self, task: Task) -> Array | None:
        """The bounds if all goes well: each firm or hard limit, or where the target gives a firm one up, no harm."""
        request, path, settings = task.request, task.path, task.request.settings
        assert path.held is not None
        bounds = SIDEWAYS * path.stated
        if request.doubt is not None:  # to pass a limit by less than the noise is no reason for a violent move
            bounds = np.clip(SIDEWAYS * path.held, bounds, bounds + request.jitter)
        if path.given_up is not None:
            bounds = np.where(path.given_up & ~settings.hard, np.maximum(self._harmless(task), bounds), bounds)
        if (fences := task.target.fences) is not None:
            own = np.maximum(OUTWARD * settings.cv.limits, np.maximum(OUTWARD * fences, OUTWARD * task.target.cv))
            bounds = np.where(np.isfinite(fences)[:, None], own[:, None] + ROUNDING / 10, bounds)
        bounds = np.where(settings.firm | settings.hard, bounds, np.inf)
        return SIDEWAYS * bounds if np.isfinite(bounds).any() else None

    def attempt(self, task: Task, backend: Backend | None) -> Plan | None:
        """A plan, or None if the bounds are proved to be out of reach. Any other failure raises."""
        try:
            return self._regulator.plan(task, backend)
        except SolverError:
            if task.bounds is None:
                raise
        shortfall = self._regulator.shortfall(replace(task, bounds=None), task.bounds, ROUNDING)
        if shortfall > ROUNDING:
            return None
        return self._regulator.plan(replace(task, bounds=task.bounds + SIDEWAYS * (2 * shortfall + 1e-6)), backend)

    def most(self, task: Task) -> tuple[Array, Mask]:
        """The tightest bounds that can be kept, by rank, and the limits that had to be released.

        A hard limit is then passed by as little as can be. No released limit is passed further than with the MVs held,
        unless a better one needs that.
        """
        assert task.bounds is not None
        settings, harmless = task.request.settings, self._harmless(task)
        wanted = np.broadcast_to(SIDEWAYS * task.bounds, harmless.shape)
        harmless, limited = np.maximum(harmless, wanted), np.isfinite(wanted).any(axis=1)
        free = replace(task, bounds=None)

        def possible(bounds: Array) -> bool:
            return self._regulator.shortfall(free, SIDEWAYS * bounds, ROUNDING) <= ROUNDING

        hard = limited & settings.hard
        in_force = np.maximum(wanted, SIDEWAYS * settings.cv.limits[:, None])  # they come before any that are announced
        steps = [(goal, source) for source in (in_force, wanted) for goal in goals_of(hard)]
        kept = _add_while(possible, np.full(wanted.shape, np.inf), steps)
        lost = hard & (kept > wanted).any(axis=1)
        if lost.any():
            nearest = np.where(lost[:, None], wanted, np.inf)
            others = replace(task, bounds=SIDEWAYS * (kept + 2 * ROUNDING))
            miss = self._regulator.shortfall(others, SIDEWAYS * nearest)
            kept = np.minimum(kept + 2 * ROUNDING, nearest + 1.01 * miss + ROUNDING)
        firm = sorted(goals_of(limited & ~hard), key=lambda goal: settings.ranks[goal])
        steps = [(goal, harmless) for goal in goals_of(lost)]
        for rank in sorted({settings.ranks[goal] for goal in firm}):
            steps += [(goal, source) for source in (harmless, wanted) for goal in firm if settings.ranks[goal] == rank]
        kept = _add_while(possible, kept, steps)
        return SIDEWAYS * kept, lost | (limited & ~hard & (kept > wanted).any(axis=1))

    def _harmless(self, task: Task) -> Array:
        """The path's limits, widened to where the CVs would go with the MVs held."""
        assert task.path.held is not None
        bounds = np.maximum(SIDEWAYS * task.path.limits, SIDEWAYS * task.path.held + ROUNDING / 10)
        return np.where(self._contrary, np.inf, bounds)


def _add_while(possible: Callable[[Array], bool], kept: Array, steps: list[_Step]) -> Array:
    """As if each step were tried in turn, but testing them in halves, since most can usually be taken."""
    trial = kept.copy()
    for (side, cv), source in steps:
        trial[side, :, cv] = np.minimum(trial[side, :, cv], source[side, :, cv])
    if np.array_equal(trial, kept) or possible(trial):
        return trial
    if len(steps) == 1:
        return kept
    middle = len(steps) // 2
    return _add_while(possible, _add_while(possible, kept, steps[:middle]), steps[middle:])
