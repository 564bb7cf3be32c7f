"""Law 0, which the others take for granted: the controller keeps running.

It never raises. It neither sheds nor falls back to its last plan or a hold unless an event explains that: an order, a
link that is down, or the loss of a hard or critical CV. It writes only while on, within `max_move` and the MV limits.
A shed in the presence of a hard limit is left to law 4. The backup solver's answer is verified, and is no breach.
"""

import numpy as np

from tests.laws.rules.stakes import MET, Breach

ROUNDING = 1e-6


def judge(record):
    yield MET
    if record.failure:
        yield Breach("exception", *record.failure)
    if record.shed_at is not None and not shed_for_a_limit(record):
        yield Breach("shed", record.shed_at, record[-1].tags["status.reason"])
    for k, sample in enumerate(record.samples):
        if sample.on and sample.tags["status.stage"] in ("last_plan", "hold"):
            yield Breach("fallback", k, sample.tags["status.reason"])
        if sample.move.any():
            (low, high), before, after = sample.goals.mv_limit, record.before[k], record.u[k]
            outside = (after < np.minimum(low, before) - ROUNDING) | (after > np.maximum(high, before) + ROUNDING)
            if not sample.on or outside.any() or not (np.abs(sample.move) <= sample.goals.max_move + ROUNDING).all():
                yield Breach("write", k, f"the move from {before} to {after} is not allowed")


def shed_for_a_limit(record):
    return record[-1].goals.hard.any() and "hard" in record[-1].tags["status.reason"]
