"""Whether a hard limit is beyond saving. Neither the planning grid nor noise has a say in that."""

import numpy as np

from steadyhand.control.design import Design
from steadyhand.control.exchange import Goal, Request, goals_of
from steadyhand.control.path import SIDEWAYS
from steadyhand.control.settings import OUTWARD
from steadyhand.models.linear import Array
from steadyhand.solvers.conflict import least_give
from steadyhand.solvers.problem import Qp

SOON = 10
"""Samples past a CV's dead time. A breach that lies further ahead may never come, and is fought meanwhile."""
PATIENCE = 10
"""Cycles in a row for which a small breach must be unavoidable."""
CLEAR = 1.0
"""A breach beyond this, in units of `scale`, is not waited out."""
SIGMAS = 3.0
_ROUNDING = 1e-4


def unavoidable(design: Design, request: Request, prediction: Array) -> tuple[tuple[Goal, ...], bool]:
    """The hard limits that will soon be broken whatever the MVs do, and whether that is beyond all doubt.

    `prediction` is that of the best plan found, or with no MV free, the estimate. Here each free MV may move at every
    sample.
    """
    settings, free = request.settings, request.free
    doubt = np.zeros(len(request.used)) if request.doubt is None else request.doubt
    limits = np.where(settings.hard & request.used, OUTWARD * settings.cv.limits + SIGMAS * doubt, np.inf)[:, None]
    dead = design.dead[:, free].min(axis=1, initial=design.grid.samples)
    dead = np.where(dead < design.grid.samples, dead, 0)
    times = np.arange(min(dead[settings.hard].max() + SOON, design.grid.samples))[:, None]
    limits = np.where((times >= dead) & (times < dead + SOON), limits, np.inf)
    broken = (SIDEWAYS * prediction[: len(times)] > limits + _ROUNDING).any(axis=1)
    if not broken.any():
        return (), False
    held = design.free_response(request.state) + request.offset if free.any() else prediction
    room = limits - SIDEWAYS * held[: len(times)]
    miss = _least_miss(design, request, room) if free.any() else float(-room.min())
    clear = miss > CLEAR + SIGMAS * doubt[broken.any(axis=0)].max()
    return (goals_of(broken), bool(clear)) if miss > _ROUNDING else ((), False)


def _least_miss(design: Design, request: Request, room: Array) -> float:
    """The moves are the variables of a linear program; `room` is how far they may push each CV at each sample."""
    settings, free, count = request.settings, request.free, room.shape[1]
    speed = np.where(request.blocked, 0.0, OUTWARD * settings.max_move)[:, None, free]
    reach = speed * np.arange(1, count + 1)[:, None]
    totals = np.clip((settings.mv.limits - request.mv)[:, None, free], *reach)
    samples, cvs = np.nonzero(np.isfinite(room).any(axis=0))
    ages = samples[:, None] - np.arange(count)
    effect = design.steps[np.maximum(ages, 0), cvs[:, None]][:, :, free] * (ages >= 0)[:, :, None]
    rows = np.vstack([np.kron(np.tri(count), np.eye(free.sum())), effect.reshape(len(effect), -1)])
    bounds = [np.repeat(speed, count, axis=1).reshape(2, -1), totals.reshape(2, -1), OUTWARD * room[:, samples, cvs]]
    n = rows.shape[1]
    return least_give(Qp(None, np.zeros(n), rows, *np.hstack(bounds)), n)
