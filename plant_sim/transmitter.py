"""What stands between a true value and its reading: noise, and the faults of a measurement."""

import enum
import random
from collections.abc import Callable


class Quality(enum.Enum):
    """How far the DCS says that a reading can be trusted."""

    GOOD = enum.auto()
    UNCERTAIN = enum.auto()
    BAD = enum.auto()


class Transmitter:
    """Noise is drawn once a scan, so that it depends on seed and time, not on who reads how often.

    `signal` is the true value, and `deviation` the size of its ordinary noise just now.
    """

    def __init__(self, signal: Callable[[], float], deviation: Callable[[], float], seed: str) -> None:
        self._signal, self._deviation = signal, deviation
        self._random = random.Random(seed)
        self.noise = self.offset = self.drift = self.spike = 0.0
        self.bad = self.uncertain = self.flagged = False
        self._drifted = 0.0
        self._held: float | None = None
        self.scan(0.0)

    def scan(self, scan_time: float) -> None:
        self._draw = self._random.gauss(0.0, 1.0)
        self._drifted += self.drift * scan_time

    def set_drift(self, rate: float) -> None:
        """A rate of 0 is the repair: it also removes what has built up."""
        self.drift = rate
        if not rate:
            self._drifted = 0.0

    @property
    def freeze(self) -> bool:
        return self._held is not None

    def set_freeze(self, freeze: bool) -> None:
        self._held = self.show() if freeze else None

    def show(self) -> float:
        if self._held is not None:
            return self._held
        return self._signal() + self._draw * (self._deviation() + self.noise) + self.offset + self._drifted

    def quality(self) -> Quality:
        faulty = self.noise or self.offset or self.drift or self.freeze
        if self.bad or (self.flagged and faulty):
            return Quality.BAD
        return Quality.UNCERTAIN if self.uncertain else Quality.GOOD

    def take(self) -> tuple[float, Quality]:
        """One reading, which uses up a waiting spike."""
        spike, self.spike = self.spike, 0.0
        return self.show() + spike, Quality.BAD if spike and self.flagged else self.quality()
