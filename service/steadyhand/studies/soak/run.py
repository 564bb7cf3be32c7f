"""A soak from start to end: fault, repair, recovery, and again."""

import asyncio
import contextlib
import logging
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from steadyhand.daemon.service import Daemon
from steadyhand.studies.soak.bench import Bench, Finished
from steadyhand.studies.soak.child import MakeDaemon
from steadyhand.studies.soak.faults import CALM, FORBIDDEN, SETPOINT, Fault, episodes
from steadyhand.studies.soak.outcome import Outcome, Tally, Trend
from steadyhand.studies.soak.process import GoneError
from steadyhand.studies.soak.rig import Rig
from steadyhand.studies.soak.verdict import Verdict

_STEADY_CYCLES = 5
_RECOVERY_CYCLES, _RECOVERY_HORIZONS = 300, 5
_LEAD_CYCLES = 2


async def soak(
    rig: Rig,
    cycles: int,
    journal: Path | None = None,
    progress: Callable[[int], None] = lambda cycle: None,
    *,
    make: MakeDaemon = Daemon,
    script: Iterable[Sequence[Fault]] | None = None,
) -> Outcome:
    """Cancelling it gives the outcome so far. `make` and `script` put the verdict itself on trial."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    outcome, began = Outcome(rig, Verdict(rig.config), Trend(cycles)), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="steadyhand-soak-") as folder:
        bench = Bench(outcome, cycles, journal or Path(folder, "soak.db"), make, progress)
        await bench.open()
        try:
            await bench.revive()
            with contextlib.suppress(Finished):
                await _Shift(bench, outcome).work(script or episodes(rig, bench.dcs))
            if not outcome.in_control:
                outcome.verdict.fail("recovery", f"control was never on: {bench.tags.get('status.reason')}")
        except GoneError as error:
            outcome.verdict.fail("daemon", str(error))
        except asyncio.CancelledError:
            outcome.interrupted = True
        finally:
            await bench.close()
    outcome.seconds = time.monotonic() - began
    return outcome


class _Shift:
    """Brings the faults on, and does what an operator would once they are over."""

    def __init__(self, bench: Bench, outcome: Outcome) -> None:
        self._bench, self._outcome, self._verdict = bench, outcome, outcome.verdict
        config = outcome.rig.config
        critical = any(each.critical for each in (*config.mv.values(), *config.cv.values(), *config.dv.values()))
        self._touchy = critical or any(cv.limit_kind == "hard" for cv in config.cv.values())

    async def work(self, script: Iterable[Sequence[Fault]]) -> None:
        await self._recover()
        for faults in script:
            await self._episode(faults)
            while self._bench.lost:
                await self._start_over()
                await self._episode((CALM,))

    async def _episode(self, faults: Sequence[Fault]) -> None:
        bench, verdict = self._bench, self._verdict
        verdict.fault, bench.shed = " with ".join(map(str, faults)), ""
        tallies = [self._outcome.faults.setdefault(fault.kind, Tally()) for fault in faults if fault is not CALM]
        for tally in tallies:
            tally.count += 1
        await self._suffer(faults, outermost=True)
        took = await self._recover()
        for tally in tallies:
            tally.sheds += bool(bench.shed)
            tally.slowest = max(tally.slowest, took)
        if bench.lost and all(fault.kind in (CALM.kind, SETPOINT) for fault in faults):
            verdict.fail("recovery", f"the plant ran away with nothing broken: {bench.lost}")
        elif bench.shed and not (bench.lost or self._touchy or any(fault.may_shed for fault in faults)):
            verdict.fail("recovery", f"control was shed for a fault that it should ride out: {bench.shed}")

    async def _suffer(self, faults: Sequence[Fault], *, outermost: bool = False) -> None:
        bench, dcs, (fault, *inner) = self._bench, self._bench.dcs, faults
        tags = {name: dcs.read(name) for name in fault.tags if not name.endswith(".LSP")}
        settings = {}
        for name, value in fault.tags.items():
            dcs.write(name, value)
        for name, value in fault.settings.items():
            before = self._verdict.setting(name)
            if not await bench.set(name, value):
                settings[name] = before
                if fault.kind == FORBIDDEN:
                    self._verdict.fail("limits", f"an operator's {name} = {value:.9g} passed the entry limit")
        if inner:
            await self._run(_LEAD_CYCLES)
            await self._suffer(inner)
        bench.befalls = fault.daemon
        await self._run(fault.cycles)
        bench.befalls = ""
        if fault.then:
            await self._suffer([fault.then])
        if fault.kind == SETPOINT and outermost:  # no controller need reach it while another fault lasts
            await self._recover()
        for name, value in tags.items():
            dcs.write(name, value)
        await bench.revive()
        for name, value in settings.items():
            if name != "mode":
                await bench.set(name, value)

    async def _run(self, cycles: int) -> None:
        for _ in range(cycles):
            if not self._bench.lost:
                await self._bench.step()

    async def _recover(self) -> int:
        """Run until all is normal, and return how many cycles that took."""
        bench, verdict, fallback = self._bench, self._verdict, self._outcome.rig.config.fallback
        began, steady, amiss = bench.cycle, 0, ""
        while steady < _STEADY_CYCLES and not bench.lost:
            await bench.step()  # first, so that a daemon which resumes by itself when it must not is caught
            problem = verdict.unrecovered(bench.tags, bench.true_values)
            if bench.dcs.read("DCS.Tripped"):
                bench.dcs.write("DCS.Reset", True)
                bench.shed = bench.shed or "the watchdog tripped"
                problem = "the watchdog trips"
            if bench.tags.get("status.state") != "on":
                problem = await bench.set("mode", "on") or problem
            steady, amiss = (0, problem) if problem else (steady + 1, amiss)
            allowed = max(_RECOVERY_CYCLES, _RECOVERY_HORIZONS * bench.horizon) + fallback.retry_cycles
            if problem and bench.cycle - began > allowed:
                verdict.fail("recovery", f"{allowed} cycles after the fault, {amiss}")
                break
        return bench.cycle - began - steady

    async def _start_over(self) -> None:
        """Hold the plant at its starting point, with control off, until the estimator has forgotten the runaway."""
        bench = self._bench
        self._outcome.losses.append(f"Cycle {bench.cycle:,}, after {self._verdict.fault}: {bench.lost}")
        await bench.set("mode", "off")
        for _ in range(max(bench.horizon, CALM.cycles)):
            bench.dcs.start_over()
            await bench.step()
        bench.dcs.start_over()
        bench.lost, self._verdict.fault = "", "the plant's restart"
        await self._recover()
