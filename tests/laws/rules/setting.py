"""Law 8: a setting does what it says.

Tests:
  response  After a setpoint step from rest, a CV with a `response_time` has covered 63 % no sooner than `SOONEST` of
            that time, and no later than `LATEST` of it plus its dead time and `GRACE`.
  typo      While control is on, `status.reason` names a key among the readings that the controller does not know.
Exceptions: `response` needs an exact prediction, a setpoint that can be reached, and MVs with nothing else to do; it
leaves out levels and inverse responses. A CV may be late if an MV met a limit or `max_move`, or if the time is under
twice its own lags. A reason that has run out of room, or a link that is down, need not name a key.
"""

import numpy as np

from tests.laws.rules import stakes
from tests.laws.rules.stakes import MET, Breach

SOONEST, LATEST = 0.7, 1.4
"""What an engineer would still call "about" that time."""
GRACE = 5
"""Samples by which the weight on moves may delay the start."""


def judge(record):
    for k, sample in enumerate(record.samples):
        if sample.on and sample.typos and not sample.tags["status.reason"].endswith(" more"):
            yield MET
            if not any(key in sample.tags["status.reason"] for key in sample.typos):
                yield Breach("typo", k, f"{sample.typos[0]} is not named in: {sample.tags['status.reason']}")
    for first, end in record.stretches:
        for i in np.flatnonzero(record[first].goals.response_time * record.known[first]):
            yield from _response(record, first, end, i)


def _response(record, first, end, i):
    goals, scale = record[first].goals, record.cv_scale[i]
    time, step = goals.response_time[i], goals.setpoint[i] - record.y[first, i]
    if record.level[i] or record.plant.inverse[i] or not first or not abs(step) > scale:
        return
    if not abs(record[first - 1].goals.setpoint[i] - record.y[first, i]) < stakes.ON_SETPOINT * scale:
        return
    reached = np.abs(record.cv_target[first:end, i] - goals.setpoint[i]).max() < stakes.ON_SETPOINT * scale
    at_rest = np.ptp(record[first].held[:, i]) < stakes.ON_SETPOINT * scale
    if not (reached and at_rest and stakes.left_alone(record, first, end, i)):
        return
    yield MET
    there = np.flatnonzero((record.y[first:end, i] - record.y[first, i]) / step >= 0.63)
    took = there[0] if len(there) else end - first
    pairs = [pair for name, pair in record.case["model"][record.cvs[i]].items() if name in record.mvs]
    latest = LATEST * time + max(pair.get("delay", 0) for pair in pairs) + GRACE
    span, (low, high) = slice(first, first + took), goals.mv_inner
    limited = (np.abs(record.moves[span]) > 0.99 * goals.max_move) | (record.u[span] < low + 0.01)
    limited |= record.u[span] > high - 0.01
    able = not limited.any() and time >= 2 * max(sum(pair.get("lags", [])) for pair in pairs)
    if (len(there) and took < SOONEST * time) or (able and took > latest):
        text = f"{record.cvs[i]} has a response_time of {time:g}, and covers 63 % in {took}"
        yield Breach("response", first + took - 1, text + ("" if len(there) else " or more"))
