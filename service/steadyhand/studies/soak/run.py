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
from steadyhand.studies.soak.faults import CALM, Fault
from steadyhand.studies.soak.outcome import Outcome, Trend
from steadyhand.studies.soak.process import GoneError
from steadyhand.studies.soak.quiet import QuietStretches
from steadyhand.studies.soak.rig import Rig
from steadyhand.studies.soak.schedule import Quiet, episodes
from steadyhand.studies.soak.shift import Shift
from steadyhand.studies.soak.verdict import Verdict


async def soak(
    rig: Rig,
    cycles: int,
    journal: Path | None = None,
    progress: Callable[[int], None] = lambda cycle: None,
    *,
    make: MakeDaemon = Daemon,
    script: Iterable[Sequence[Fault] | Quiet] | None = None,
) -> Outcome:
    """Cancelling it gives the outcome so far. `make` and `script` put the verdict itself on trial."""
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    outcome, began = Outcome(rig, Verdict(rig.config), Trend(cycles), notes=[*rig.notes]), time.monotonic()
    with tempfile.TemporaryDirectory(prefix="steadyhand-soak-") as folder:
        bench = Bench(outcome, cycles, journal or Path(folder, "soak.db"), make, progress)
        await bench.open()
        try:
            await bench.revive()
            with contextlib.suppress(Finished):
                await _work(bench, outcome, script or episodes(rig, bench.dcs))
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


async def _work(bench: Bench, outcome: Outcome, script: Iterable[Sequence[Fault] | Quiet]) -> None:
    shift = Shift(bench, outcome)
    stretches = QuietStretches(bench, shift)
    await shift.recover()
    for item in script:
        await (stretches.run(item) if isinstance(item, Quiet) else shift.episode(item))
        while bench.lost:
            await shift.start_over()
            await shift.episode((CALM,))
