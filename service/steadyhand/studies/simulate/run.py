"""The closed loop: the same `Controller.step` as online, and the simulated DCS without its server."""

from collections import deque
from collections.abc import Callable
from contextlib import closing
from typing import Any

from plant_sim.dcs import Dcs
from plant_sim.errors import PlantError, TagError
from plant_sim.transmitter import Quality
from steadyhand.config.errors import ConfigError
from steadyhand.config.schema import Config
from steadyhand.control.controller import Controller
from steadyhand.control.report import StepResult
from steadyhand.studies.simulate.plant import tag_of
from steadyhand.studies.simulate.record import Recorder, Run
from steadyhand.studies.simulate.scenario import Scenario
from steadyhand.studies.simulate.timeline import SAME_TIME, Event, notices, starting

__all__ = ["Run", "simulate"]

_LOOP_FLAGS = {"remote": "Remote", "windup_high": "WindupHigh", "windup_low": "WindupLow"}


class _Plant:
    """The DCS on the scenario's clock, wired to a controller's names."""

    def __init__(self, scenario: Scenario, config: Config) -> None:
        self.dcs = Dcs(scenario.plant, seed=scenario.seed, noise=scenario.noise)
        self._unit, self._time, self._sample_seconds = scenario.plant_time, 0.0, config.sample_seconds
        self._beats = 0
        self._failed: list[str] = []
        self._tags = {name: f"{name}.PV" for name, variable in (config.cv | config.dv).items() if variable.measured}
        self._tags |= {name: f"{name}.SP" for name in config.mv} | {"plant.permit": "MPC.Permit"}
        self._tags |= {f"mv.{name}.{key}": f"{name}.{tag}" for name in config.mv for key, tag in _LOOP_FLAGS.items()}

    def run_until(self, time: float) -> None:
        self.dcs.advance((time - self._time) * self._unit)
        self._time = time

    def apply(self, event: Event) -> None:
        for name, value in event.plant.items():
            self.dcs.write(tag_of(self.dcs.plant, name), value)
        if event.noise is not None:
            self.dcs.noise = event.noise

    @property
    def _connected(self) -> bool:
        """A reply that takes a whole sample comes too late for its cycle."""
        return not self.dcs.link.down and self.dcs.link.delay < self._sample_seconds

    def read(self) -> dict[str, Any]:
        readings: dict[str, Any] = {f"mv.{name}.write_failed": True for name in self._failed}
        if self._connected:
            for name, tag in self._tags.items():
                value, quality = self.dcs.tags[tag].read()
                readings[name] = value if quality is Quality.GOOD else None
        return readings | {"plant.connected": self._connected}

    def write(self, result: StepResult) -> None:
        self._failed = [name for name, value in result.writes.items() if not self._took(f"{name}.RSP", value)]
        self._beats += 1
        self._took("MPC.Active", result.state == "on")
        self._took("MPC.Heartbeat", self._beats)

    def _took(self, tag: str, value: object) -> bool:
        if not self._connected:
            return False
        try:
            self.dcs.write(tag, value)
        except TagError:
            return False
        return True


def simulate(config: Config, scenario: Scenario, progress: Callable[[int, int], None] | None = None) -> Run:
    """Run a scenario, starting in mode on. `progress` is told the cycles done, and their total.

    An event reaches the plant at its exact time, and the controller at the first cycle from then on. A plant that
    diverges, or Ctrl+C, ends the run with the rows so far and a `failure`.
    """
    plant, cycles, events = _Plant(scenario, config), scenario.cycles(config), deque(scenario.events)
    recorder, now = Recorder(config, plant.dcs, cycles), 0.0
    told = deque(notices(scenario.events, config))
    with closing(Controller(starting(config, scenario.schedule, scenario.start))) as controller:
        try:
            for cycle in range(cycles):
                now = cycle * config.sample_time
                while events and events[0].at <= now + SAME_TIME * config.sample_time:
                    event = events.popleft()
                    plant.run_until(min(event.at, now))
                    plant.apply(event)
                while told and told[0].cycle <= cycle:
                    controller.commit(controller.prepare(told.popleft().changes(controller.config)))
                plant.run_until(now)
                result = controller.step(plant.read(), time=now)
                recorder.add(controller.config, result)
                plant.write(result)
                if progress:
                    progress(cycle + 1, cycles)
        except (PlantError, ConfigError) as error:
            return recorder.finish(f"stopped at {now:g} {config.time_unit}: {error}")
        except KeyboardInterrupt:
            return recorder.finish(f"interrupted at {now:g} {config.time_unit}", interrupted=True)
    return recorder.finish()
