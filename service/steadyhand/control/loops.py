"""One MV's lower-level loop: whether it can be moved, whether it follows, and the moves still owed to it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from steadyhand.config.variables import Mv
from steadyhand.control.guard import guard
from steadyhand.control.readings import flag, number
from steadyhand.control.sensors import plausible


@dataclass(slots=True)
class Loop:
    value: float = math.nan
    """This cycle's read-back; NaN if it is bad."""
    status: str = "ok"
    """`ok`, or why it cannot be moved: `off`, `local` or `bad`."""
    fault: str = ""
    """What an operator should know, as the end of a sentence about the MV."""
    seen: bool = False
    missing: int = 0
    """Samples since its last good read-back."""
    anchor: float = math.nan
    """Where least movement counts from: the target, as far as the MV has really gone towards it."""
    cannot_fall: bool = False
    cannot_rise: bool = False
    resolution: float = 0.0
    single: bool = False
    written: float = math.nan
    """The last cycle's write."""
    owed: float = 0.0
    """Moves that were too small to write."""
    misses: int = 0
    missed: float = 0.0
    out_for: int = 0
    """Cycles until an MV that did not follow is tried again."""

    def check(self, name: str, keys: tuple[str, ...], readings: Mapping[str, Any], mv: Mv, retry_cycles: int) -> None:
        """`keys` are the dotted names of its `FACTS`."""
        before, value = self.value, number(readings.get(name))
        self.value = value if plausible(value, mv) else math.nan
        remote = flag(readings.get(keys[0], True), unclear=False)
        self.cannot_fall = flag(readings.get(keys[1], False), unclear=True)
        self.cannot_rise = flag(readings.get(keys[2], False), unclear=True)
        failed = flag(readings.get(keys[3], False), unclear=True)
        resolution = number(readings.get(keys[4], 0.0))
        self.resolution = resolution if resolution > 1e-30 else 0.0
        # A read-back that is the last write rounded to a Float shows the node's type, if nobody has told it.
        single = abs(self.value) > 1e-20 and float(np.float32(self.value)) == self.value
        rounded = single and not failed and self.written != self.value == float(np.float32(self.written))
        self.single = single and (self.single or rounded)
        if self.single and not self.resolution:
            self.resolution = float(np.spacing(np.float32(abs(self.value))))
        if rounded:
            self.owed, self.written = self.owed + self.written - self.value, math.nan
        if not mv.enabled or not remote:
            self.forgive()
            self.status, self.fault = ("local", "is in local") if mv.enabled else ("off", "is switched off")
        elif math.isnan(self.value):
            self.status, self.fault = "bad", "has a bad read-back"
        elif self.out_for > 1:
            self.out_for -= 1
            self.status, self.fault = "bad", "is out, as its read-back did not follow the writes"
        else:
            self.out_for = 0
            self.status, self.fault = "ok", "did not take its last write" if failed else ""
            self._compare(before, failed, mv)
            tolerance = mv.follow_tolerance or mv.scale / 100
            if self.misses >= mv.follow_cycles and (failed or self.missed > tolerance):
                self.forgive()
                self.out_for = retry_cycles
                self.status, self.fault = "bad", "is out, as its read-back did not follow the writes"
        if self.status != "ok":
            self.owed, self.anchor = 0.0, math.nan
        self.written = math.nan

    def _compare(self, before: float, failed: bool, mv: Mv) -> None:
        """Count the writes in a row of which the read-back shows less than a tenth."""
        miss, asked = self.written - self.value, self.written - before
        if math.isnan(miss) or math.isnan(asked):
            return
        if (asked > 0 and self.cannot_rise) or (asked < 0 and self.cannot_fall):
            return
        if failed or abs(miss) > 0.9 * abs(asked) + self.resolution / 2 + 1e-9 * mv.scale:
            self.misses, self.missed = self.misses + 1, self.missed + abs(miss)
        elif asked:
            self.misses, self.missed = 0, 0.0

    def follow(self, target: float) -> None:
        """So a kick beyond the target is taken back, and a target that was never approached is forgotten."""
        start = self.value if math.isnan(self.anchor) else self.anchor
        self.anchor = min(max(target, min(start, self.value)), max(start, self.value))

    def forgive(self) -> None:
        """Start afresh: an operator has dealt with the loop."""
        self.misses, self.missed, self.out_for, self.owed, self.anchor = 0, 0.0, 0, 0.0, math.nan

    def write(self, move: float, remaining: float, mv: Mv) -> float | None:
        """The value to write for this move, or None. `remaining` is the distance to where it can rest."""
        due, self.owed = self.owed + move, 0.0
        wanted = self._guarded(self.value + due, mv)
        if wanted is None:
            return None
        step = wanted - self.value
        inside = (mv.low is None or self.value >= mv.low) and (mv.high is None or self.value <= mv.high)
        if inside and abs(step) < mv.min_move * (1 - 1e-9):
            self.owed = step if remaining > mv.min_move / 2 else 0.0  # any move from here would only hunt
            return None
        if self.resolution:
            whole = math.trunc(step / self.resolution * (1 + 1e-9))
            self.owed = min(max(due - whole * self.resolution, -self.resolution), self.resolution)
            wanted = self._guarded(self.value + whole * self.resolution, mv)
        self.written = math.nan if wanted is None else wanted
        return wanted

    def _guarded(self, wanted: float, mv: Mv) -> float | None:
        # A node too coarse to take `max_move` gets one step, once the moves of enough samples add up to it.
        pace = math.inf if mv.max_move is None else max(mv.max_move, self.resolution)
        fall, rise = 0.0 if self.cannot_fall else pace, 0.0 if self.cannot_rise else pace
        return guard(wanted, self.value, mv.low, mv.high, fall, rise)
