"""How a loop's read-back answers its writes, and so where the loop stands while a write has not shown yet.

A gateway may show a write some samples late (OPC UA Part 4, 5.10.4). Counting a move from such a read-back would
break the move limit at the plant, and waiting for each write to show would make the loop slow.
"""

import math
from dataclasses import dataclass, field

from steadyhand.control.guard import guard

PROOF = 3
"""After this many writes have shown at once, one that does not is more likely lost than late."""
REMEMBERED = 20
"""A loop counts as late until this many moves have gone by without one that showed late."""
SHORTEST_TRAIL = 12
_LIKENESS, _ROUNDING = 0.02, 1e-9


@dataclass(slots=True)
class Echo:
    trail: list[float] = field(default_factory=list)
    """What the loop was to hold after each of the last samples, newest last."""
    shown: float = math.nan
    """The last good read-back."""
    sent: float = math.nan
    """The last write that was accepted, unless something else has moved the loop since."""
    doubtful: float = math.nan
    """A later write that failed, and may have reached the loop all the same."""
    behind: int = 0
    """By how many samples the read-back is behind the trail, if that can be told."""
    lag: int = 0
    """The same, as of the last write that showed."""
    prompt: int = 0
    late: int = 0
    leading: bool = False
    """Whether the writes have run ahead of a read-back that has stood still since."""
    quiet: int = 0
    """Samples since the last write."""

    def advance(self, written: float, accepted: bool, elapsed: int, window: int) -> None:
        """Take the outcome of the last cycle's write, which is NaN if there was none."""
        length, wrote = max(window + 2, SHORTEST_TRAIL), not math.isnan(written)
        self.quiet = elapsed - 1 if wrote else self.quiet + elapsed
        if wrote and accepted:
            self.sent, self.doubtful = written, math.nan
        elif wrote:
            self.doubtful = written
        if self.trail:
            self.trail += [written if wrote and accepted else self.trail[-1]] * min(elapsed, length)
            del self.trail[:-length]
        if self.quiet > length and not self.leading:
            self.sent = self.doubtful = math.nan

    def place(self, shown: float, remote: bool, window: int, tolerance: float) -> tuple[float, bool]:
        """Where the loop stands, given this read-back; and whether that has just shown one of the writes."""
        before, was_behind, trail = self.shown, self.behind, self.trail
        self.shown, moved = shown, not abs(shown - before) <= tolerance
        age = self._age(shown, tolerance) if window else None
        self.behind = age if age is not None and age <= window else 0
        answered = moved and age is not None and age <= window
        stepped = len(trail) > 1 and abs(trail[-1] - trail[-2]) > tolerance
        if answered and was_behind:
            self.late, self.lag = REMEMBERED, self.behind or (0 if stepped else was_behind)
        elif stepped:
            self.late = max(self.late - 1, 0)
            self.prompt += answered and not age
            self.lag *= bool(self.late)
        if age == 0:
            self.leading = False
            if abs(shown - self.sent) > _ROUNDING * abs(shown):  # the node has rounded it
                self.sent = shown
            return shown, answered
        recent = trail[-window - 1 :]
        expected = bool(self.late and window and recent) and min(recent) - tolerance <= shown <= max(recent) + tolerance
        if expected or (self.behind and remote and not moved and self.prompt < PROOF):
            self.leading = True
            return trail[-1], answered
        if self.leading and not moved:  # the benefit of the doubt has been spent
            self.late, self.prompt = 0, PROOF
        self.leading &= not moved
        approaching = min(before, self.sent) <= shown <= max(before, self.sent)
        if not window or math.isnan(self.sent) or (moved and age is None and not approaching):
            self.trail, self.sent, self.leading = [shown], math.nan, False
            self.doubtful = math.nan if moved or not window else self.doubtful
        return shown, answered

    def _age(self, shown: float, tolerance: float) -> int | None:
        """How many samples ago the loop was to hold this value."""
        trail = self.trail
        if not trail or abs(shown - trail[-1]) <= tolerance:
            return 0 if trail else None
        miss, age = min((abs(shown - value), age) for age, value in enumerate(reversed(trail)))
        return age if miss <= tolerance + _LIKENESS * abs(trail[-1 - age] - trail[-1]) and age else None

    def reach(self, pace: float, window: int) -> tuple[float, float]:
        """The range of writes that are within `pace` of whichever of the last ones the plant has."""
        known = [value for value in (self.sent, self.doubtful) if not math.isnan(value)]
        if not known:
            return -math.inf, math.inf
        low, high = _within(max(known), -pace), _within(min(known), pace)
        if self.behind and self.leading and not self.late:  # a read-back that was never seen late may well be stuck
            low, high = max(low, self.shown - window * pace), min(high, self.shown + window * pace)
        return low, high


def _within(start: float, step: float) -> float:
    """As the guard reckons it, which never rounds outwards."""
    return guard(start + step, start, None, None, abs(step), abs(step)) or 0.0
