"""The heartbeat node: what to write next, and whether anybody else writes it."""

from collections import deque

from asyncua import ua

from steadyhand.link.values import next_beat

# For how many reads a beat may still turn up, as a gateway shows writes late; and turn up again after a newer one.
_LATE_READS, _AGAIN_READS = 10, 4
_MOST_STRAYS = 32


class Heartbeat:
    """Counts on from what the node holds, and tells our own beats from another writer's."""

    def __init__(self) -> None:
        self._seen: float | None = None
        self._last = 0.0
        self._reads = 0
        self._awaited: deque[tuple[int, float]] = deque()
        self._strays: deque[float] = deque(maxlen=_MOST_STRAYS)
        """Beats whose writes got no answer. They may land at any time."""

    def begin_session(self) -> None:
        """A server that has restarted, or its redundant partner, may hold any value."""
        self._seen = None

    def observe(self, value: float | None) -> bool:
        """Take this cycle's reading, and tell whether somebody else wrote it.

        Zero proves nothing: a PLC that restarts clears the node, and so do some watchdogs.
        """
        self._reads += 1
        while self._awaited and self._reads - self._awaited[0][0] > _LATE_READS:
            self._awaited.popleft()
        before, self._seen = self._seen, value
        if value is None or value == before:
            return False
        ours = any(beat == value for _, beat in self._awaited)
        while ours and self._awaited[0][1] != value and self._reads - self._awaited[0][0] > _AGAIN_READS:
            self._awaited.popleft()
        stray = value in self._strays
        if stray:
            self._strays.remove(value)
        if (before is None or not ours) and not stray:
            self._last = value
        if before is None or stray:
            self._awaited.append((self._reads, value))
        return before is not None and not (ours or stray) and value != 0

    def next(self, kind: ua.VariantType) -> int:
        """The beat to send now. From here on it may appear in the node, whatever the server answers."""
        toggles = kind is ua.VariantType.Boolean
        beat = next_beat(self._seen if toggles and self._strays and self._seen is not None else self._last, kind)
        if toggles:
            self._strays.clear()
        while beat in self._strays:  # so that seeing one proves that its own write has landed
            beat = next_beat(beat, kind)
        self._awaited.append((self._reads, beat))
        return beat

    def accepted(self) -> None:
        """Only an accepted beat advances the count: after a refusal, a toggle would write what is there already."""
        self._last = self._awaited[-1][1]

    def unanswered(self) -> None:
        self._strays.append(self._awaited[-1][1])
