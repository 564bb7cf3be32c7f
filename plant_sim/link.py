"""The faults of the link to the DCS. Only their state is here; a server or a simulation acts on it."""

from collections.abc import Callable

MAX_DELAY_SECONDS = 600.0


class Outage:
    """Lasts for a span of plant time. `count` tells of one that was over before anyone looked."""

    def __init__(self, now: Callable[[], float], same_time: float) -> None:
        self._now, self._same_time = now, same_time
        self._end, self.count = 0.0, 0

    def begin(self, duration: float) -> None:
        self._end = self._now() + duration
        self.count += duration > 0

    def left(self) -> float:
        left = self._end - self._now()
        return left if left > self._same_time else 0.0


class Link:
    """`delay` is in seconds of the wall clock, as a client's timeouts are."""

    def __init__(self, now: Callable[[], float], same_time: float) -> None:
        self.delay = 0.0
        self.refuse_writes = False
        self.silence, self.restart = Outage(now, same_time), Outage(now, same_time)

    @property
    def down(self) -> bool:
        return bool(self.silence.left() or self.restart.left())
