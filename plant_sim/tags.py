"""One tag of the simulated DCS: how it is described, read, and written."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from plant_sim.errors import Refusal, TagError
from plant_sim.schema import LARGEST, Variable
from plant_sim.transmitter import Quality, Transmitter

Value = float | int | bool
INT32_MAX = 2**31 - 1


@dataclass(frozen=True)
class Tag:
    """`kind` is float, int or bool. An analogue tag takes its unit and range from `variable`."""

    name: str
    kind: type
    description: str
    get: Callable[[], Value]
    put: Callable[[Any], None] | None = None
    variable: Variable | None = None
    accepts: tuple[float, float] = (-LARGEST, LARGEST)
    refuses: Callable[[], bool] | None = None
    transmitter: Transmitter | None = None

    def peek(self) -> tuple[Value, Quality]:
        """Value and quality, without using up a spike."""
        return self.get(), self.transmitter.quality() if self.transmitter else Quality.GOOD

    def read(self) -> tuple[Value, Quality]:
        return self.transmitter.take() if self.transmitter else self.peek()

    def write(self, value: object) -> None:
        """Take the value, or raise `TagError` and change nothing."""
        if self.put is None:
            raise TagError(self.name, Refusal.READ_ONLY)
        if not isinstance(value, int | float) or not self._fits(value):
            raise TagError(self.name, Refusal.WRONG_TYPE)
        low, high = self.accepts
        if not low <= value <= high:  # NaN fails this too
            raise TagError(self.name, Refusal.OUT_OF_RANGE)
        if self.refuses and self.refuses():
            raise TagError(self.name, Refusal.FAULT)
        self.put(self.kind(value))

    def _fits(self, value: Value) -> bool:
        if isinstance(value, bool):
            return self.kind is bool
        return self.kind is float or (self.kind is int and isinstance(value, int))
