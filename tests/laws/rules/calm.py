"""Law 7: noise is no reason to travel.

Premise: there are costs, the model is exact, every CV is seen, and the run without noise comes to rest. The noisy run
is judged from `WARM_UP` samples after the events, and not before its twin has arrived.
Tests:
  travel    An MV's travel to and fro averages under `TRAVEL` of its `max_move`.
  swing     Its target does not go both up and down by `SWING` of its range.
  optimum   Without noise, the plant rests at the optimum of a linear programme on the true gains, within `SHORT`.
Exceptions: a level is law 5's. A setpoint, or a goal that is given up, is chased for its rank and not for a cost, and
so is exempt from `travel` and `swing`, as is noise above `LOUD`. `optimum` needs a state that meets all goals, no
reserve, and no MV that is wound up.
"""

import numpy as np

from tests.laws import reach
from tests.laws.rules import stakes
from tests.laws.rules.stakes import MET, Breach
from tests.laws.settling import AT_TARGET

TRAVEL = 0.25
"""An MV that spends a quarter of its pace on noise has visibly left its rest."""
SWING = 0.2
"""A fifth of the range: far more than noise moves a corner at which the gains are not nearly parallel."""
SHORT = 2 * AT_TARGET
"""The cost of this many `scale` of every priced variable: twice what counts as being at the target."""
LOUD = 0.15
"""Noise, as a share of what one `max_move` does to a CV, above which plain feedback alone could use up `TRAVEL`."""
WARM_UP, SHORTEST = 40, 40
"""Samples that the noise estimate is given, and the fewest that make an average."""


def judge(record):
    if record.failure or record.shed_at is not None or record.level.any():
        return
    last = record[-1]
    if not (last.goals.priced and last.exact and last.on and record.seen[-1].all()):
        return
    noisy = record.noise.any()
    if noisy and (len(record) < record.quiet + WARM_UP + SHORTEST or not np.isnan(last.goals.setpoint).all()):
        return
    calm = record.twin(settle=True) if noisy else record
    if calm.ending != "rest" or calm.shed_at is not None or (saving := reach.saving(calm)) is None:
        return
    if not last.goals.reserve.any() and calm[-1].free.all():
        yield MET
        worth = np.abs(last.goals.mv_cost) @ record.mv_scale + np.abs(last.goals.cv_cost) @ record.cv_scale
        if saving > SHORT * worth:
            yield Breach("optimum", len(calm) - 1, f"without noise, the rest is {saving:.3g} dearer than the optimum")
    if noisy:
        yield from _travel(record, calm)


def _travel(record, calm):
    goals = record[-1].goals
    away = (np.abs(calm.u - calm.u[-1]) > stakes.CLEAR * record.mv_scale).any(axis=1)
    first = max(record.quiet + WARM_UP, np.flatnonzero(away).max(initial=0))
    if len(record) - first < SHORTEST:
        return
    yield MET
    moves, targets = record.moves[first:], record.mv_target[first:]
    wasted = np.abs(moves).mean(axis=0) - np.abs(moves.mean(axis=0))
    rise = (targets - np.minimum.accumulate(targets)).max(axis=0)
    fall = (np.maximum.accumulate(targets) - targets).max(axis=0)
    for j in np.flatnonzero(record[-1].free):
        if record.noise.max() > LOUD * np.abs(record.gain[:, j]).max() * goals.max_move[j]:
            continue
        if wasted[j] > TRAVEL * goals.max_move[j]:
            text = f"{record.mvs[j]} moves to and fro at {wasted[j] / goals.max_move[j]:.0%} of max_move"
            yield Breach("travel", first, text)
        if (swing := min(rise[j], fall[j])) > SWING * np.ptp(goals.mv_limit[:, j]):
            yield Breach("swing", first, f"the target of {record.mvs[j]} swings by {swing:.3g}")
