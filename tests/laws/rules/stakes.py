"""Which goals have a claim on the MVs, and the form of a law's findings.

Each law is a generator over a record. It yields `MET` wherever its premise holds, and a `Breach` where it is broken.
"""

from typing import NamedTuple

import numpy as np

from tests.laws.record import OUTWARD

MET = None
ON_SETPOINT = 0.05
"""A CV this close to its setpoint, in `scale`, asks for nothing."""
CLEAR = 1.0
"""A CV this far inside its limit and margin, in `scale`, asks for nothing."""
GIVEN_UP = 0.3
"""A target that misses a goal by this many `scale` gives it up."""
BALANCED = 1e-4
"""A level with less slope than this, in `scale` a sample, is balanced."""


class Breach(NamedTuple):
    clause: str
    at: int
    text: str


def beyond(record, values, bounds, side, i):
    """How far the values of CV i are past that side of `bounds`, in `scale`."""
    return OUTWARD[side] * (values - bounds[side, i]) / record.cv_scale[i]


def limits(goals):
    """Each (side, CV) that has a limit."""
    return [(int(side), int(i)) for side, i in np.argwhere(np.isfinite(goals.limit))]


def mvs_inside(record, k):
    """Whether no MV has to move for its own limits."""
    low, high = record[k].goals.mv_inner
    return bool(((record.before[k] > low - 1e-6) & (record.before[k] < high + 1e-6)).all())


def rivals(record, k, limit, rank):
    """Whether a goal other than `limit`, of `rank` or better, would be missed with the MVs held from sample k.

    A CV that the controller cannot predict exactly counts as missed, and so does a level that is not balanced.
    """
    goals, held = record[k].goals, record[k].held
    for side, i in limits(goals):
        if (side, i) != limit and goals.rank[side, i] <= rank:
            drifts = abs(record.slope[k, i]) > BALANCED * record.cv_scale[i] and i != limit[1]
            if drifts or not record.known[k, i] or beyond(record, held[:, i], goals.inner, side, i).max() > 1e-3:
                return True
    off = np.abs(held - goals.setpoint).max(axis=0) > ON_SETPOINT * record.cv_scale
    return bool((~np.isnan(goals.setpoint) & (goals.setpoint_rank <= rank) & (off | ~record.known[k])).any())


def course(record, first, end, i):
    """The least and the most that CV i is, is aimed at, or would become with the MVs held, over a span."""
    values = np.concatenate([record.cv_target[first:end, i], *(s.held[:, i] for s in record.samples[first:end])])
    return np.array([np.nanmin(values), np.nanmax(values)])


def clear(record, first, end, i):
    """Whether CV i asks nothing of the MVs over a span: it is off, or is seen and only has limits that are far away."""
    goals = record[first].goals
    if not goals.enabled[i]:
        return True
    if record.level[i] or not np.isnan(goals.setpoint[i]) or not record.seen[first:end, i].all():
        return False
    values, room = course(record, first, end, i), CLEAR + 5 * record.noise[i] / record.cv_scale[i]
    return all(beyond(record, values, goals.inner, side, i).max() < -room for side in (0, 1))


def left_alone(record, first, end, i):
    """Whether the MVs that act on CV i have nothing else to do over a span."""
    goals, drives = record[first].goals, record.gain[i] != 0
    if goals.priced or record[first].announced or not np.isnan(goals.ideal[drives]).all():
        return False
    shared = [n for n in range(len(record.cvs)) if n != i and record.gain[n, drives].any()]
    return mvs_inside(record, first) and all(clear(record, first, end, n) for n in shared)
