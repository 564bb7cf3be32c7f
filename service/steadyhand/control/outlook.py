"""Turns a preview into targets and limits for each sample of the horizon."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from steadyhand.control.design import Design
from steadyhand.control.exchange import Preview, Request, Target
from steadyhand.models.linear import Array

MOST_TARGETS = 12
"""Targets solved for one cycle; between them the last one holds, though limits change at their exact sample."""


@dataclass(slots=True)
class Outlook:
    """Row k of the CVs' arrays is for the reading k + 1, and of the MVs' for the write k; limits have two sides."""

    final: Target
    cv_targets: Array
    mv_targets: Array
    cv_limits: Array
    mv_limits: Array
    states: Array
    """What the DVs' coming changes add to the state, for k + 1 on."""


def look_out(
    design: Design, request: Request, preview: Preview, target: Target, solve: Callable[[Request], Target]
) -> Outlook:
    samples, dynamics = design.grid.samples, design.dynamics
    moves = np.diff(preview.dvs, axis=0, prepend=0.0)
    jumps = np.abs(moves).max(axis=1, initial=0.0)
    knots = sorted(preview.settings)[:MOST_TARGETS]
    if jumps.any():  # where the DVs have gone another equal part of their whole way
        travel = np.cumsum(jumps)
        knots += (np.searchsorted(travel, travel[-1] * np.linspace(0.1, 1 - 1e-12, MOST_TARGETS // 2)) + 1).tolist()
    cv_targets, mv_targets = np.tile(target.cv, (samples, 1)), np.tile(target.mv, (samples, 1))
    cv_limits, mv_limits = (
        np.repeat(e.limits[:, None], samples, axis=1) for e in (request.settings.cv, request.settings.mv)
    )
    settings = request.settings
    for ahead in sorted({*knots, *preview.settings}):
        settings = preview.settings.get(ahead, settings)
        cv_limits[:, ahead - 1 :], mv_limits[:, ahead:] = settings.cv.limits[:, None], settings.mv.limits[:, None]
        if ahead in knots:
            state = request.state.copy()
            state[dynamics.newest[dynamics.n_mv :]] += preview.dvs[ahead - 1]
            target = solve(replace(request, settings=settings, state=state))
            cv_targets[ahead - 1 :], mv_targets[ahead:] = target.cv, target.mv
    return Outlook(target, cv_targets, mv_targets, cv_limits, mv_limits, dynamics.disturbed(moves))
