"""Law 1: rest stays rest.

Premise: there is no noise, and the plant rests on its goals: since the start, or for `RESTED` samples of control with
every CV in sight. Then an event follows that is no load, DV, operator's move or change of goals.
Test: until one of those comes, no MV strays by more than `STRAY`.
Exceptions: where a cost, or an ideal that is not met, pulls against the limits, rest counts only if every MV was
free, and it ends with a change of model or a CV that is switched off, since both move the optimum.
"""

import numpy as np

from tests.laws.rules.stakes import MET, Breach, mvs_inside

STRAY = 0.1
"""In `scale`: a tenth of a change that matters, and well above what is left of a transient that is `STILL`."""
STILL = 0.005
"""At rest, no variable moves by more than this many `scale`, nor would it with the MVs held."""
RESTED = 30
"""Samples of stillness that show that the estimator has caught up: several rounds of the slowest lab."""


def judge(record):
    if record.noise.any():
        return
    since = None
    for k, sample in enumerate(record.samples):
        if sample.disturbed or (since is not None and _moves_the_optimum(record, since, sample)):
            since = None
        elif since is None and (k == 0 or sample.events or _fault_ends(record, k)) and _rests(record, k):
            since = k
        if since is None:
            continue
        if sample.events or _fault_ends(record, k):
            yield MET
        strayed = np.abs(record.u[k] - record.before[since]) / record.mv_scale
        if strayed.max() > STRAY:
            j = strayed.argmax()
            far = np.abs(record.u[k : k + 20, j] - record.before[since, j]).max()
            yield MET
            yield Breach("move", k, f"at rest at sample {since}, yet {record.mvs[j]} moves by {far:.3g}")
            return


def _fault_ends(record, k):
    return any(event["at"] + event.get("length", -k - 1) == k for event in record.case["events"])


def _pulled(record, k):
    goals = record[k].goals
    return goals.priced or (np.abs(record.before[k] - goals.ideal) > STILL * record.mv_scale).any()


def _moves_the_optimum(record, since, sample):
    return any(event["kind"] in ("model", "disable") for event in sample.events) and _pulled(record, since)


def _rests(record, k):
    sample, room = record[k], STILL * record.cv_scale
    goals, y, past = sample.goals, record.y[k], slice(max(k - RESTED, 0), k)
    inside = (y > goals.inner[0] - room) & (y < goals.inner[1] + room) & ~(np.abs(y - goals.setpoint) > room)
    if sample.announced or not inside.all() or not mvs_inside(record, k) or _moves_the_optimum(record, k, sample):
        return False
    if (np.ptp(np.vstack([record.y[past], sample.held[:RESTED]]), axis=0) > room).any():
        return False
    if (np.ptp(sample.held, axis=0) > np.where(record.level, 10, 1) * room).any():
        return False
    if k == 0:
        return not _pulled(record, k)
    before = record.samples[past]
    if k < RESTED or not record.seen[past].all() or not all(s.on and not s.disturbed for s in before):
        return False
    if any(event["kind"] in ("model", "restart") for s in before for event in s.events):
        return False
    if _pulled(record, k) and not all(s.free.all() for s in before):
        return False
    return bool((np.ptp(record.before[k - RESTED : k + 1], axis=0) <= STILL * record.mv_scale).all())
