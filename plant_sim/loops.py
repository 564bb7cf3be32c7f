"""A lower-level loop of the DCS, and its record of what was written to it."""

import math
from dataclasses import dataclass

from plant_sim.schema import Mv


@dataclass
class WriteRecord:
    """The writes to a remote setpoint as they came in, before any clamp. The extremes are NaN until the first."""

    count: int = 0
    in_local: int = 0
    lowest: float = math.nan
    highest: float = math.nan
    largest_move: float = 0.0

    def add(self, value: float, working_setpoint: float, remote: bool) -> None:
        self.lowest = min(self.lowest, value) if self.count else value
        self.highest = max(self.highest, value) if self.count else value
        self.largest_move = max(self.largest_move, abs(value - working_setpoint))
        self.count += 1
        self.in_local += not remote


class Loop:
    """Follows its remote setpoint in remote and its local one in local, clamped, with a first-order lag.

    In remote the local setpoint follows each write, so going to local never bumps. In local the remote setpoint
    follows only while `track` is set; without it, going back to remote jumps to the last value written.
    """

    def __init__(self, settings: Mv) -> None:
        self._settings = settings
        self.remote = settings.remote
        self.track = settings.track
        self.remote_setpoint = self.local_setpoint = self.setpoint = self.value = settings.nominal
        self.record = WriteRecord()

    @property
    def windup_high(self) -> bool:
        return self.setpoint >= self._settings.high

    @property
    def windup_low(self) -> bool:
        return self.setpoint <= self._settings.low

    def write_remote_setpoint(self, value: float) -> None:
        self.record.add(value, self.setpoint, self.remote)
        self.remote_setpoint = value
        self._select()

    def write_local_setpoint(self, value: float) -> None:
        self.local_setpoint = value
        if not self.remote:
            self._select()

    def set_remote(self, remote: bool) -> None:
        self.remote = remote
        self._select()

    def set_track(self, track: bool) -> None:
        self.track = track
        self._select()

    def _select(self) -> None:
        wanted = self.remote_setpoint if self.remote else self.local_setpoint
        self.setpoint = self.local_setpoint = min(max(wanted, self._settings.low), self._settings.high)
        if self.track and not self.remote:
            self.remote_setpoint = self.setpoint

    def advance(self, duration: float) -> float:
        """Let time pass, and return the mean of the loop's value over it: what the process really received."""
        lag = self._settings.lag
        if not lag:
            self.value = self.setpoint
            return self.value
        change = (self.value - self.setpoint) * math.expm1(-duration / lag)
        self.value += change
        return self.setpoint - change * lag / duration
