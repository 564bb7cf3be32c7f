"""Law 6: the target is true.

Premise: there is no noise, the events are over and control is on. Gains may be wrong.
Test: every CV and MV that is read comes to rest at its target, or `status.alarm` says that one does not. The run goes
on for as long as the largest miss keeps shrinking; `tests.laws.settling` has the tolerances. On an exact model the
alarm is itself a breach.
Exceptions: a level that the controller says it does not balance has no rest to come to. An approach that is still
making progress after `LONGEST_WAIT` samples passes.
"""

from tests.laws.rules.stakes import MET, Breach


def judge(record):
    if record.ending in (None, "ramping") or record.failure or record.shed_at is not None:
        return
    yield MET
    k, astray = len(record) - 1, ", ".join(record.astray)
    if record.ending == "stalled":
        yield Breach("stalled", k, f"{astray}: off target or cycling, with no progress and no alarm")
    elif record.ending == "alarm" and record[k].exact:
        yield Breach("alarm", k, f"{astray}: off target on an exact model: {record[k].tags['status.alarm']}")
