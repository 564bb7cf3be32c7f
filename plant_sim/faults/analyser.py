"""An analyser beside a transmitter: rare, late results, stamped by a clock of its own."""

from collections import deque
from collections.abc import Callable
from datetime import datetime, timedelta

from plant_sim.transmitter import Transmitter


class Analyser:
    """Takes a sample at a scan, once a `period`, and gives its result `delay` later. A `period` of 0 takes none.

    Both are in plant time. `clock` is how many seconds its clock is ahead of `date`.
    """

    def __init__(self, transmitter: Transmitter, date: Callable[[], datetime], same_time: float) -> None:
        self._transmitter, self._date, self._same_time = transmitter, date, same_time
        self.period = self.delay = self.clock = 0.0
        self._samples: deque[tuple[float, float, datetime]] = deque()
        self._last_sample = 0.0
        self.result = transmitter.show()
        self._sampled_at: datetime | None = None

    @property
    def sampled_at(self) -> datetime:
        if self._sampled_at is None:
            self._sampled_at = self._date()
        return self._sampled_at

    @property
    def working(self) -> bool:
        return bool(self.period or self._samples)

    def scan(self, time: float) -> None:
        if self.period and time + self._same_time >= self._last_sample + self.period:
            self._last_sample += (time + self._same_time - self._last_sample) // self.period * self.period
            self._samples.append((time, self._transmitter.show(), self._date() + timedelta(seconds=self.clock)))
        while self._samples and time + self._same_time >= self._samples[0][0] + self.delay:
            _, self.result, self._sampled_at = self._samples.popleft()
