"""The heartbeat node: what to write next, and whether anybody else writes it."""

from collections import deque

from asyncua import ua

from steadyhand.link.values import next_beat

# For how many reads a beat may still turn up: a gateway shows writes late, and one that timed out can yet be applied.
_LATE_READS = 10


class Heartbeat:
    """Counts on from what the node holds, and tells our own beats from another writer's."""

    def __init__(self) -> None:
        self._seen: float | None = None
        self._last = 0.0
        self._reads = 0
        self._awaited: deque[tuple[int, float]] = deque()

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
        while ours and self._awaited.popleft()[1] != value:
            pass
        if before is None or not ours:
            self._last = value
        return before is not None and not ours and value != 0

    def next(self, kind: ua.VariantType) -> int:
        """The beat to send now. From here on it may appear in the node, whatever the server answers."""
        beat = next_beat(self._last, kind)
        self._awaited.append((self._reads, beat))
        return beat

    def accepted(self) -> None:
        """Only an accepted beat advances the count: after a refusal, a toggle would write what is there already."""
        self._last = self._awaited[-1][1]
