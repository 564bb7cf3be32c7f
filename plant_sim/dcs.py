"""The simulated plant as its DCS shows it: process, loops and transmitters behind named tags. No I/O, no clock."""

import math
import random
from collections.abc import Iterator
from functools import partial

from plant_sim.errors import Breakdown, DivergedError, Refusal, TagError
from plant_sim.loops import Loop
from plant_sim.plants import build_process
from plant_sim.schema import LARGEST, PlantFile, Variable
from plant_sim.tags import INT32_MAX, Tag, Value

_SAME_TIME = 1e-9  # in scans


class Transmitter:
    """Adds noise that is drawn once a scan, so that it depends on seed and time, not on who reads how often."""

    def __init__(self, deviation: float, seed: str) -> None:
        self._deviation = deviation
        self._random = random.Random(seed)
        self.scan()

    def scan(self) -> None:
        self._noise = self._random.gauss(0.0, self._deviation) if self._deviation else 0.0

    def show(self, value: float) -> float:
        return value + self._noise


class Dcs:
    """Starts at the nominal inputs. Times are in the plant file's `time_unit`."""

    def __init__(self, plant: PlantFile, *, seed: int = 0, noise: bool = True) -> None:
        self.plant = plant
        self._process = build_process(plant)
        self._loops = {name: Loop(settings) for name, settings in plant.mv.items()}
        self._disturbances = {name: settings.nominal for name, settings in plant.dv.items()}
        self._transmitters = {
            name: Transmitter(variable.noise if noise else 0.0, f"{seed}/{name}")
            for name, variable in {**plant.inputs, **plant.cv}.items()
        }
        self._heartbeat, self._active, self._permit = 0, False, True
        self._scans, self._phase = 0, 0.0
        self._true: dict[str, float] = {}
        self._observe()
        self.tags = {tag.name: tag for tag in self._make_tags()}

    @property
    def time(self) -> float:
        return (self._scans + self._phase) * self.plant.scan_time

    def advance(self, duration: float) -> None:
        """Let time pass, in steps that end at each scan. Raises `DivergedError` if the plant runs away."""
        left = duration / self.plant.scan_time
        try:
            while left > _SAME_TIME:
                part = min(left, 1 - self._phase)
                self._run(part * self.plant.scan_time)
                left -= part
                self._phase += part
                if self._phase > 1 - _SAME_TIME:
                    self._scan()
        except OverflowError:
            raise self._diverged("a state ran away") from None
        except Breakdown as error:
            raise self._diverged(str(error)) from None
        self._observe()

    def read(self, name: str) -> Value:
        return self._tag(name).get()

    def write(self, name: str, value: object) -> None:
        """Write a tag as a client would. Raises `TagError` if it is refused."""
        self._tag(name).write(value)

    def true_value(self, variable: str) -> float:
        """An MV, CV or DV as it really is, whatever its transmitter shows."""
        return self._true[variable]

    def _tag(self, name: str) -> Tag:
        if name not in self.tags:
            raise TagError(name, Refusal.UNKNOWN)
        return self.tags[name]

    def _run(self, duration: float) -> None:
        delivered = [loop.advance(duration) for loop in self._loops.values()]
        self._process.advance([*delivered, *self._disturbances.values()], duration)

    def _scan(self) -> None:
        self._scans, self._phase = self._scans + 1, 0.0
        for transmitter in self._transmitters.values():
            transmitter.scan()

    def _observe(self) -> None:
        inputs = {name: loop.value for name, loop in self._loops.items()} | self._disturbances
        try:
            outputs = dict(zip(self.plant.cv, self._process.outputs(list(inputs.values())), strict=True))
        except Breakdown as error:
            raise self._diverged(str(error)) from None
        for name, value in outputs.items():
            if math.isnan(value) or abs(value) > LARGEST:
                raise self._diverged(f"{name} ran away")
        self._true = inputs | outputs

    def _diverged(self, what: str) -> DivergedError:
        return DivergedError(
            f"the simulated plant diverged: {what} by {self.time:g} {self.plant.time_unit}; "
            "an unstable plant needs control, and a fast one a shorter scan_time"
        )

    def _disturb(self, name: str, value: float) -> None:
        self._disturbances[name] = value
        self._observe()

    def _reading(self, name: str) -> float:
        return self._transmitters[name].show(self._true[name])

    def _make_tags(self) -> Iterator[Tag]:
        for name, variable in {**self.plant.inputs, **self.plant.cv}.items():
            text = variable.description or "Measured value"
            yield Tag(f"{name}.PV", float, text, partial(self._reading, name), variable=variable)
        for name, loop in self._loops.items():
            yield from _loop_tags(name, loop, self.plant.mv[name])
        for name, variable in self.plant.dv.items():
            get, put = partial(self.true_value, name), partial(self._disturb, name)
            text = "True value; write it to disturb the plant"
            yield Tag(f"{name}.Value", float, text, get, put, variable, (variable.low, variable.high))
        for name, kind, text, field in (
            ("MPC.Heartbeat", int, "Changed by the controller each cycle", "_heartbeat"),
            ("MPC.Active", bool, "Set by the controller while it is in control", "_active"),
            ("MPC.Permit", bool, "The DCS allows control", "_permit"),
        ):
            get, put = partial(getattr, self, field), partial(setattr, self, field)
            yield Tag(name, kind, text, get, put, accepts=(-INT32_MAX - 1, INT32_MAX))
        yield Tag("DCS.Alive", int, "Counts the scans of the DCS", lambda: self._scans & INT32_MAX)


def _loop_tags(name: str, loop: Loop, variable: Variable) -> Iterator[Tag]:
    record = loop.record
    for suffix, kind, text, get, put in (
        ("RSP", float, "Remote setpoint", lambda: loop.remote_setpoint, loop.write_remote_setpoint),
        ("LSP", float, "Local setpoint", lambda: loop.local_setpoint, loop.write_local_setpoint),
        ("SP", float, "Working setpoint, after the clamps", lambda: loop.setpoint, None),
        ("Remote", bool, "The loop follows its remote setpoint", lambda: loop.remote, loop.set_remote),
        ("Track", bool, "In local, the remote setpoint follows the working one", lambda: loop.track, loop.set_track),
        ("WindupHigh", bool, "The loop cannot follow a rise", lambda: loop.windup_high, None),
        ("WindupLow", bool, "The loop cannot follow a fall", lambda: loop.windup_low, None),
        ("Writes", int, "Writes to the remote setpoint", lambda: record.count, None),
        ("WritesInLocal", int, "Writes to the remote setpoint while in local", lambda: record.in_local, None),
        ("WriteMin", float, "Lowest remote setpoint written", lambda: record.lowest, None),
        ("WriteMax", float, "Highest remote setpoint written", lambda: record.highest, None),
        ("LargestMove", float, "Largest step of a write from the working setpoint", lambda: record.largest_move, None),
    ):
        yield Tag(f"{name}.{suffix}", kind, text, get, put, variable if kind is float else None)
