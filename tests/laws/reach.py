"""What the MVs could do on the true plant, by linear programming."""

import numpy as np
from scipy.linalg import toeplitz
from scipy.optimize import linprog

from tests.laws.plant import AHEAD
from tests.laws.record import OUTWARD

MOVES = 100
"""Samples at each of which every free MV may move. Fewer than the plant allows, so the answer errs towards no."""
MOST_ROOM = 10.0
ROUNDING = 1e-6


def room(record, k, cvs, *, wait=0, slack=None):
    """By how many `scale` the best moves from sample k + `wait` on keep the limits of `cvs`; -inf if none do.

    Samples that the MVs barely reach need no room, and may pass a limit by the CV's `slack`. Levels end in balance.
    """
    sample, goals = record[k], record[k].goals
    free, now = np.flatnonzero(sample.free), record.before[k]
    count, rows, bounds = len(free) * MOVES, [], []

    def require(matrix, most, share=0.0):
        rows.append(np.column_stack([matrix, np.broadcast_to(share, len(matrix))]))
        bounds.append(np.broadcast_to(most, len(matrix)))

    for i in cvs:
        effect = np.zeros((AHEAD, count))
        for n, j in enumerate(free):
            steps = np.concatenate([np.zeros(wait), record.plant.steps[j, : AHEAD - wait, i]])
            effect[:, n * MOVES : (n + 1) * MOVES] = toeplitz(steps, np.zeros(MOVES))
        reach = np.abs(effect) @ np.repeat(np.minimum(goals.max_move[free], 100), MOVES) / record.cv_scale[i]
        share = np.minimum(reach / MOST_ROOM, 1)
        for side, outward in enumerate(OUTWARD):
            if np.isfinite(goals.limit[side, i]):
                most = outward * (goals.limit[side, i] - sample.held[:, i]) + ROUNDING
                most += (1 - share) * (0 if slack is None else slack[i])
                require(outward * effect, most, share * record.cv_scale[i])
            if record.level[i]:
                slope = np.repeat(record.gain[i, free], MOVES)[None]
                require(outward * slope, ROUNDING - outward * record.slope[k, i])
    for n, j in enumerate(free):
        travel = np.zeros((MOVES, count))
        travel[:, n * MOVES : (n + 1) * MOVES] = np.tri(MOVES)
        for side, outward in enumerate(OUTWARD):
            if np.isfinite(goals.mv_limit[side, j]):
                back = -goals.max_move[j] * np.arange(1, MOVES + 1)  # from outside, it returns at full rate
                most = np.maximum(outward * (goals.mv_limit[side, j] - now[j]), back)
                most[-1] = outward * (goals.mv_inner[side, j] - now[j])
                require(outward * travel, most)
    paces = [(-pace, pace) for pace in np.repeat(goals.max_move[free], MOVES)]
    found = linprog([0] * count + [-1], np.vstack(rows), np.concatenate(bounds), bounds=[*paces, (0, MOST_ROOM)])
    return found.x[-1] if found.status == 0 else -np.inf


def saving(record):
    """The cost rate that the best steady state saves over the run's last; None if no state meets all goals."""
    sample, goals, gain = record[-1], record[-1].goals, record.gain
    now, rest, aimed = record.before[-1], sample.held[-1], ~np.isnan(goals.setpoint)
    rows, most = np.vstack([-gain, gain]), np.concatenate([rest - goals.inner[0], goals.inner[1] - rest])
    found = linprog(
        goals.mv_cost + goals.cv_cost @ gain,
        rows[np.isfinite(most)],
        most[np.isfinite(most)],
        gain[aimed],
        (goals.setpoint - rest)[aimed],
        bounds=((goals.mv_inner - now) * sample.free).T,
    )
    return -found.fun if found.status == 0 else None
