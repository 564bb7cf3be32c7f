"""The closed loop: the same `Controller.step` as online, and the simulated DCS without its server."""

from collections import deque
from collections.abc import Callable
from contextlib import closing
from typing import Any

from plant_sim.dcs import Dcs
from plant_sim.errors import PlantError
from steadyhand.config.errors import ConfigError
from steadyhand.config.schema import Config
from steadyhand.control.controller import Controller
from steadyhand.studies.simulate.plant import tag_of
from steadyhand.studies.simulate.record import Recorder, Run
from steadyhand.studies.simulate.scenario import SAME_TIME, Event, Scenario

__all__ = ["Run", "simulate"]

_LOOP_FLAGS = {"remote": "Remote", "windup_high": "WindupHigh", "windup_low": "WindupLow"}


class _Plant:
    """The DCS on the scenario's clock, wired to a controller's names."""

    def __init__(self, scenario: Scenario, config: Config) -> None:
        self.dcs = Dcs(scenario.plant, seed=scenario.seed)
        self._noise, self._unit, self._time = scenario.noise, scenario.plant_time, 0.0
        self._measured = [name for name, variable in (config.cv | config.dv).items() if variable.measured]
        self._tags = {name: f"{name}.SP" for name in config.mv} | {"plant.permit": "MPC.Permit"}
        self._tags |= {f"mv.{name}.{key}": f"{name}.{tag}" for name in config.mv for key, tag in _LOOP_FLAGS.items()}

    def run_until(self, time: float) -> None:
        self.dcs.advance((time - self._time) * self._unit)
        self._time = time

    def apply(self, event: Event) -> None:
        for name, value in event.plant.items():
            self.dcs.write(tag_of(self.dcs.plant, name), value)
        if event.noise is not None:
            self._noise = event.noise

    def read(self) -> dict[str, Any]:
        dcs = self.dcs
        readings = {name: dcs.read(f"{name}.PV") if self._noise else dcs.true_value(name) for name in self._measured}
        return readings | {name: dcs.read(tag) for name, tag in self._tags.items()}

    def write(self, writes: dict[str, float]) -> None:
        for name, value in writes.items():
            self.dcs.write(f"{name}.RSP", value)


def simulate(config: Config, scenario: Scenario, progress: Callable[[int, int], None] | None = None) -> Run:
    """Run a scenario, starting in mode on. `progress` is told the cycles done, and their total.

    An event reaches the plant at its exact time, and the controller at the first cycle from then on. A plant that
    diverges, or Ctrl+C, ends the run with the rows so far and a `failure`.
    """
    plant, cycles, events = _Plant(scenario, config), scenario.cycles(config), deque(scenario.events)
    recorder, now = Recorder(config, plant.dcs, cycles), 0.0
    with closing(Controller(config.model_copy(update={"mode": "on"}))) as controller:
        try:
            for cycle in range(cycles):
                now = cycle * config.sample_time
                while events and events[0].at <= now + SAME_TIME * config.sample_time:
                    event = events.popleft()
                    plant.run_until(min(event.at, now))
                    plant.apply(event)
                    if event.settings:
                        controller.commit(controller.prepare(event.settings))
                plant.run_until(now)
                result = controller.step(plant.read(), time=now)
                recorder.add(controller.config, result)
                plant.write(result.writes)
                if progress:
                    progress(cycle + 1, cycles)
        except (PlantError, ConfigError) as error:
            return recorder.finish(f"stopped at {now:g} {config.time_unit}: {error}")
        except KeyboardInterrupt:
            return recorder.finish(f"interrupted at {now:g} {config.time_unit}", interrupted=True)
    return recorder.finish()
