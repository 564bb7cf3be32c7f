"""The daemon: joins clock, plant link, controller and operator server, and sees to their start and end."""

import asyncio
import contextlib
import gc
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from functools import partial
from typing import Any

import structlog
from threadpoolctl import threadpool_limits

from steadyhand.config.changes import entry_problems
from steadyhand.config.errors import ConfigError, Problem
from steadyhand.config.rules import control_problems, online_problems
from steadyhand.config.schema import Config
from steadyhand.control.controller import Change, Controller
from steadyhand.control.planner import Planner
from steadyhand.daemon.clock import Clock, SampleClock
from steadyhand.daemon.cycle import SOLVE_BY, Cycle
from steadyhand.daemon.events import Events
from steadyhand.daemon.worker import Worker
from steadyhand.link.nodes import node_problems
from steadyhand.link.plant import PlantLink
from steadyhand.link.security import security_problems
from steadyhand.panel.events import Event
from steadyhand.panel.server import OperatorServer

log = structlog.get_logger()

_FIRST_CONTACT_SECONDS = 3.0
_LEAVING_SECONDS = 1.0


class RunError(OSError):
    """A fault that nobody foresaw has ended the run. To the caller it is one more reason why it cannot run."""


class Daemon:
    """One controller online. Making it does the set-up, which blocks, or raises `ConfigError`; it runs once.

    `speed` shortens the samples, for a simulated plant that runs as much faster. `on_cycle` is given each cycle's
    results, and must be quick.
    """

    def __init__(
        self,
        config: Config,
        *,
        speed: float = 1.0,
        on_cycle: Callable[[Mapping[str, Any]], None] | None = None,
        clock: Clock | None = None,
    ) -> None:
        if problems := _start_problems(config):
            raise ConfigError(problems)
        period = config.sample_seconds / speed
        self._clock = clock or SampleClock(period)
        self._on_cycle = on_cycle
        self._stopping = asyncio.Event()
        self._changing = asyncio.Lock()
        self._publishing = asyncio.Lock()
        self._unpublished = asyncio.Event()
        self._tags: dict[str, Any] = {}
        self._events = Events(config, self._clock.now)
        self._publish_failed = False
        self._times_left = 0
        self._hurry = asyncio.Event()
        self._link = PlantLink(config, period)
        self._panel = OperatorServer(config, self.submit)
        self.ready = asyncio.Event()
        self.controller = Controller(config, executor=partial(Worker, build=Planner, seconds_left=self._time_to_solve))
        self._cycle = Cycle(self.controller, self._link, self._clock, self._stopping)

    @property
    def operator_url(self) -> str:
        """Where operators connect, once `ready` is set."""
        return self._panel.url

    @property
    def reached_plant(self) -> bool:
        """Whether any cycle has had fresh data."""
        return self._cycle.reached_plant

    @property
    def recent_events(self) -> tuple[Event, ...]:
        """The latest events, oldest first."""
        return tuple(self._events.recent)

    async def run(self, cycles: int | None = None) -> None:
        """Run until `stop`, or for that many cycles.

        Raises OSError if the operator server cannot listen, and `RunError` once it has tidied up after any other fault.
        """
        try:
            await self._run(cycles)
        except OSError:
            raise
        except Exception as error:
            log.exception("internal error")
            raise RunError(f"an internal error ended control ({error!r}); please report it, with the log") from error

    async def _run(self, cycles: int | None) -> None:
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(self.controller.close)
            stack.callback(self._cycle.close)
            await self._panel.start()
            stack.push_async_callback(self._panel.stop)
            stack.enter_context(threadpool_limits(1))
            gc.freeze()  # a full collection of the address space would take longer than a fast cycle
            stack.callback(gc.unfreeze)
            log.info("started", name=self.controller.config.name, operator_url=self.operator_url)
            self.ready.set()
            tasks = [
                await stack.enter_async_context(_beside(job()))
                for job in (self._link.connection.maintain, self._keep_published, self._stopping.wait)
            ]
            stack.push_async_callback(self._link.release)
            tasks.append(await stack.enter_async_context(_beside(self._run_cycles(cycles))))
            try:
                await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                self.stop()
                async with self._cycle.between:  # a write under way is finished, not cut off
                    tasks[-1].cancel()
        log.info("stopped", cycles=self._tags.get("status.cycle", 0))

    def stop(self) -> None:
        """Ask `run` to end; no move is sent after this."""
        self._stopping.set()

    async def submit(self, changes: Mapping[str, object], user: str) -> None:
        """Apply an operator's changes between two cycles, all or none. Raises `ConfigError` to refuse them."""
        # A client that goes away must not leave a change half made.
        await asyncio.shield(self._submit(changes, user))

    async def _run_cycles(self, cycles: int | None) -> None:
        with contextlib.suppress(TimeoutError):  # with long samples, missing the first by a moment is a long wait
            async with asyncio.timeout(_FIRST_CONTACT_SECONDS):
                await self._link.connection.tried.wait()
        done = 0
        while cycles is None or done < cycles:
            self._tags = await self._cycle.run(await self._clock.tick())
            done += 1
            self._events.note(self._tags)
            self._unpublished.set()
            if self._on_cycle is not None:
                self._on_cycle(self._tags)

    def _time_to_solve(self) -> float:
        return 0.0 if self._stopping.is_set() or self._hurry.is_set() else self._clock.seconds_until(SOLVE_BY)

    async def _keep_published(self) -> None:
        """Publish beside the cycles: when that is slow, results are passed over and no cycle waits."""
        while True:
            await self._unpublished.wait()
            self._unpublished.clear()
            await self._publish()

    async def _publish(self) -> None:
        async with self._publishing:
            results = [partial(self._panel.publish, self._tags, self.controller.config)]
            events = [partial(self._panel.announce, event) for event in self._events.unsent]
            self._events.unsent.clear()
            failed = False
            for job in (*results, *events):
                try:
                    await job()
                except Exception:  # a display that fails is no reason to leave the plant alone
                    if not (failed or self._publish_failed):
                        log.exception("publishing failed")
                    failed = True
            self._publish_failed = failed

    async def _submit(self, changes: Mapping[str, object], user: str) -> None:
        try:
            if changes.keys() == {"mode"} and changes["mode"] in ("off", "advise"):
                await self._leave(changes)
            else:
                await self._change(changes)
        except ConfigError as error:
            log.warning("change refused", user=user, changes=dict(changes), cause=str(error))
            raise
        log.info("change applied", user=user, changes=dict(changes))
        if self.ready.is_set():
            await self._publish()

    async def _leave(self, changes: Mapping[str, object]) -> None:
        """Stop moving the plant, ahead of any change that is being prepared and without waiting out a hung solve."""
        timer = asyncio.get_running_loop().call_later(_LEAVING_SECONDS, self._hurry.set)
        async with self._cycle.between:
            timer.cancel()
            self._hurry.clear()
            self._times_left += 1
            await self._commit(self.controller.prepare(changes))

    async def _change(self, changes: Mapping[str, object]) -> None:
        times_left = self._times_left
        async with self._changing:
            if problems := entry_problems(self.controller.config, changes):
                raise ConfigError(problems)
            change = await asyncio.to_thread(self.controller.prepare, changes)
            async with self._cycle.between:
                mode = self.controller.config.mode
                if self._times_left != times_left and "mode" in changes and change.config.mode not in (mode, "off"):
                    change.discard()
                    raise ConfigError(Problem("mode", f"was set to {mode} after this request", "ask again if need be"))
                await self._commit(change)

    async def _commit(self, change: Change) -> None:
        """The caller holds `between`."""
        mode = self.controller.config.mode  # only now, as a shed may have come during the preparation
        asked = change.config.mode if "mode" in change.names else mode
        if problems := self._change_problems(change.config, mode, asked):
            change.discard()
            raise ConfigError(problems)
        self.controller.commit(change)
        if mode == "on" and asked != "on":
            await self._give_up_control(asked)
        elif asked == "on":
            self._events.rearm()

    def _change_problems(self, config: Config, mode: str, asked: str) -> list[Problem]:
        if self._stopping.is_set():
            return [Problem("the controller", "is stopping", "try again once it runs")]
        if asked != "on":
            return []
        if problems := control_problems(config):
            return problems
        if mode != "on" and (obstacle := self.controller.obstacle()):
            return [Problem("mode", f"cannot be on now: {obstacle}", "ask again once that has cleared")]
        return []

    async def _give_up_control(self, mode: str) -> None:
        """Tell DCS and operators now: the next cycle can be minutes away."""
        await self._link.release()
        if self._tags.get("status.state") == "on":
            self._tags = self._tags | {"status.state": mode, "status.reason": f"An operator switched to {mode}"}
            self._events.note_state(self._tags)


def _start_problems(config: Config) -> list[Problem]:
    problems = [*online_problems(config), *node_problems(config), *security_problems(config)]
    if config.mode == "on":
        problems += control_problems(config)
    return problems


@contextlib.asynccontextmanager
async def _beside(job: Coroutine[Any, Any, object]) -> AsyncIterator[asyncio.Task[object]]:
    """Run `job` for the length of the block; if it failed, its error is raised at the end."""
    task = asyncio.create_task(job)
    try:
        yield task
    finally:
        while not task.done():  # asyncua can swallow a cancellation while it closes a session
            task.cancel()
            await asyncio.wait([task], timeout=3.0)
        if not task.cancelled():
            task.result()
