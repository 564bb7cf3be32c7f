"""What the journal holds."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from typing import Any

FIRST_VERSION = "0.1.0"
"""The one version whose checkpoints do not name it."""

CONFIRMED, CLOCK = "clock.confirm", "clock"
"""A confirmed time in the audit trail, with the daemon's time before and after; and the event that follows it."""

Doubt = tuple[datetime, datetime]
"""The time as the daemon reckoned it, and what the machine's clock showed instead."""


class Kind(StrEnum):
    """The kinds of record, each with the keys of its `data`. A reader passes over a kind that it does not know."""

    START = "start"
    """`config` (as `Config.model_dump` gives it), `version`, `restored`. A checkpoint follows."""
    CHECKPOINT = "checkpoint"
    """`config` in force, `version`, and `snapshot` for `Controller.restore`. A reload is recorded as one.

    The version stands here too because pruning takes a run's start long before its last cycles.
    """
    CHANGE = "change"
    """`changes` as `Controller.prepare` took them, and `user`."""
    SHED = "shed"
    """`reason`, as `Controller.shed` took it. A shed within `step` is among that cycle's results instead."""
    CYCLE = "cycle"
    """`readings` and `elapsed` (with the record's time, the arguments of `step`), `timed_out`, `writes`, `results`.

    Also `postponed`: a change had to wait for its set-up. A replay passes it as the reading `setup.background`.
    While the machine's clock is in doubt, `readings` has `clock.reckoned`, which is the record's time too.
    """
    EVENT = "event"
    """`name`, `value`, `severity`, `message`."""
    GAP = "gap"
    """Records before this one were lost, so nothing can be recomputed until the next checkpoint."""


@dataclass(frozen=True)
class Record:
    """`cycle` is the count of completed cycles; it begins anew at a start that restores no state."""

    kind: str
    time: datetime
    cycle: int
    data: dict[str, Any]


def version_of(record: Record) -> str:
    """The version of Steadyhand that wrote a start or a checkpoint, and the records that follow it."""
    return str(record.data.get("version", FIRST_VERSION))


@dataclass(frozen=True)
class Audit:
    """One name of one request. `reason` says why it was refused, or why the daemon itself made the change."""

    time: datetime
    user: str
    name: str
    old: Any
    new: Any
    refused: bool = False
    reason: str = ""


@dataclass(frozen=True)
class Setting:
    """A value that differs from the file's, and what the file said at the time."""

    value: Any
    file_value: Any


@dataclass(frozen=True)
class State:
    """Where the controller stood after the cycle at `time`. `wiring` identifies the plant that it was joined to."""

    time: datetime
    cycle: int
    mode: str
    file_mode: str
    in_control: bool
    wiring: str
    snapshot: bytes
    doubt: Doubt | None = None
