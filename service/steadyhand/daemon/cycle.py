"""One sample: read, step, write."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

from steadyhand.control.controller import Controller
from steadyhand.daemon.clock import Clock
from steadyhand.daemon.freshness import Freshness
from steadyhand.link.plant import PlantLink

# The deadlines, as shares of the sample.
READ_BY, SOLVE_BY, WRITE_BY = 0.5, 0.85, 1.0


class Cycle:
    """Runs cycles, and carries from one to the next what the controller must be told.

    `between` is held from the step to the end of the write. Whoever holds it may change the controller, and knows
    that no move computed before the change will be sent after it.
    """

    def __init__(self, controller: Controller, link: PlantLink, clock: Clock, stopping: asyncio.Event) -> None:
        self._controller = controller
        self._link = link
        self._clock = clock
        self._stopping = stopping
        self._freshness = Freshness(controller.config.plant)
        self._thread = ThreadPoolExecutor(1, "steadyhand-step")
        self._failed: set[str] = set()
        self._overruns = 0
        self._missed_beats = 0
        self._active = False
        self.between = asyncio.Lock()
        self.reached_plant = False

    async def run(self, elapsed: int) -> dict[str, Any]:
        """Run the cycle of the present sample, `elapsed` samples after the last, and return its results."""
        began = self._clock.seconds_until(0)
        self._overruns += elapsed - 1
        now = self._clock.now()
        sample = await self._link.read(self._clock.seconds_until(READ_BY))
        problem, waiting = self._freshness.judge(sample)
        self.reached_plant |= not problem
        readings: dict[str, Any] = {} if problem else dict(sample.readings)
        readings["plant.connected"] = not problem
        readings |= {f"mv.{name}.write_failed": True for name in self._failed}
        no_pulse = self._missed_beats > self._controller.config.plant.link_loss_cycles
        if waiting := waiting or ("the heartbeat does not reach the DCS" if no_pulse else ""):
            readings["plant.waiting"] = waiting
        async with self.between:
            if no_pulse and self._active:  # the DCS is taking its loops back, and must not find us still in control
                self._controller.shed(f"the heartbeat did not reach the DCS for {self._missed_beats} cycles")
            step = partial(self._controller.step, readings, elapsed=elapsed, time=now)
            result = await asyncio.get_running_loop().run_in_executor(self._thread, step)
            active = self._active = result.state == "on"
            if problem or self._stopping.is_set() or self._clock.seconds_until(WRITE_BY) < 0:
                # No heartbeat either: if this goes on, the DCS must take its loops back.
                self._failed = set(result.writes)
                if not active:
                    await self._link.release()
            else:
                self._failed = await self._link.write(result.writes, self._controller.config, active=active)
            if not problem:  # the controller itself counts the cycles without data
                self._missed_beats = self._missed_beats + 1 if self._link.beat_owed else 0
        seconds = began - self._clock.seconds_until(0)
        return {**result.tags, "status.cycle_seconds": seconds, "status.overruns": self._overruns}

    def close(self) -> None:
        self._thread.shutdown()
