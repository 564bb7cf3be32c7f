"""Law 4: a shed is the last resort.

Premise: a hard limit is in force under control, and holding the MVs would break it or there is noise.
Test: at a shed for a hard limit, a linear programme on the true plant looks for moves at every sample, within `low`,
`high` and `max_move`, that keep all hard limits. It must find none with `SPARE` to spare. If noise bears on a hard CV,
it must find none with `NOISE_BAND` standard deviations more, or else the run without noise must shed as well.
Exceptions: a hard or critical CV whose reading is lost sheds, as documented. A prediction that is wrong through model
error or an unmeasured change cannot be blamed, nor one that is being eased back in. An announced change may be what
cannot be met. An MV that is wound up counts as stuck.
"""

import numpy as np

from tests.laws import reach
from tests.laws.rules import stakes
from tests.laws.rules.stakes import MET, Breach
from tests.laws.rules.upkeep import shed_for_a_limit

SPARE = 0.1
"""In `scale`, so that a limit which can only just be kept is nobody's fault."""
NOISE_BAND = 3.0
"""Standard deviations by which a CV that rides its limit on noisy readings may really be past it."""


def judge(record):
    if any(_threatened(record, first) for first, _ in record.stretches):
        yield MET
    k = record.shed_at
    if k is None or not shed_for_a_limit(record):
        return
    sample, hard = record[k], np.flatnonzero(record[k].goals.hard)
    if sample.announced or not sample.exact or (sample.surprised | ~record.seen[k])[hard].any():
        return
    yield MET
    noisy = not record.known[k, hard].all()
    band = NOISE_BAND * (record.noise if record.separate else record.cv_scale * (record.noise / record.cv_scale).max())
    spare = reach.room(record, k, hard, slack=band)
    if spare > SPARE + (band / record.cv_scale)[hard].max() and not (
        noisy and record.twin(settle=False).shed_at is not None
    ):
        text = f"moves exist that keep the hard limits by {spare:.3g} scale: {sample.tags['status.reason']}"
        yield Breach("noise" if record.noise.any() else "needless", k, text)


def _threatened(record, k):
    goals, held = record[k].goals, record[k].held
    return record[k].exact and any(
        record.noise.any() or stakes.beyond(record, held[:, i], goals.limit, side, i).max() > 0
        for side, i in stakes.limits(goals)
        if goals.hard[i]
    )
