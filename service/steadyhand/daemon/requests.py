"""Operators' changes: each is checked, stored, and only then put into force between two cycles."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

import structlog

from steadyhand.config.changes import entry_problems
from steadyhand.config.errors import ConfigError, Problem
from steadyhand.config.rules import control_problems
from steadyhand.control.controller import Change, Controller
from steadyhand.daemon.cycle import Cycle
from steadyhand.daemon.recorder import Recorder

log = structlog.get_logger()

_LEAVING_SECONDS = 1.0
_NOT_IN_CONTROL = ("off", "advise")


class Requests:
    """`on_mode` is given the mode before and after a change of it, while no cycle can run."""

    def __init__(
        self,
        controller: Controller,
        cycle: Cycle,
        recorder: Recorder,
        stopping: asyncio.Event,
        on_mode: Callable[[str, str], Awaitable[None]],
    ) -> None:
        self._controller = controller
        self._cycle = cycle
        self._recorder = recorder
        self._stopping = stopping
        self._on_mode = on_mode
        self._changing = asyncio.Lock()
        self._times_left = 0
        self.hurry = False
        """Whether a request to leave control has waited long enough for a solve."""

    async def submit(self, changes: Mapping[str, object], user: str) -> None:
        """All or none. Raises `ConfigError` to refuse them."""
        try:
            if changes.keys() == {"mode"} and changes["mode"] in _NOT_IN_CONTROL:
                await self._leave(changes, user)
            else:
                await self._change(changes, user)
        except ConfigError as error:
            log.warning("change refused", user=user, changes=dict(changes), cause=str(error))
            self._recorder.refused(changes, user, str(error))
            raise
        log.info("change applied", user=user, changes=dict(changes))

    async def _leave(self, changes: Mapping[str, object], user: str) -> None:
        """Stop moving the plant, ahead of any change that is being prepared, a hung solve or a full disk."""
        timer = asyncio.get_running_loop().call_later(_LEAVING_SECONDS, setattr, self, "hurry", True)
        async with self._cycle.between:
            timer.cancel()
            self.hurry = False
            self._times_left += 1
            change = self._controller.prepare(changes)
            self._check(change, self._times_left)
            durable = await self._commit(change, changes, user)
        await durable

    async def _change(self, changes: Mapping[str, object], user: str) -> None:
        times_left = self._times_left
        async with self._changing:
            if problems := entry_problems(self._controller.config, changes):
                raise ConfigError(problems)
            change = await asyncio.to_thread(self._controller.prepare, changes)
            try:
                self._check(change, times_left)
                await self._store(change, user)
                async with self._cycle.between:
                    self._check(change, times_left)  # again, as a shed may have come while the disk was busy
                    durable = await self._commit(change, changes, user)
            except ConfigError:
                change.discard()
                self._recorder.take_back()
                raise
            await durable

    async def _store(self, change: Change, user: str) -> None:
        try:
            await self._recorder.store(change.config, user)
        except ConfigError as error:
            mode = change.config.mode
            if "mode" not in change.names or mode not in _NOT_IN_CONTROL:
                raise
            await self._leave({"mode": mode}, user)
            left = Problem("mode", f"is {mode} all the same", "the rest was refused")
            raise ConfigError([*error.problems, left]) from None

    async def _commit(self, change: Change, changes: Mapping[str, object], user: str) -> "asyncio.Future[None]":
        """The caller holds `between`, and awaits the result once it has let go."""
        before = self._controller.config.mode
        self._controller.commit(change)
        durable = asyncio.ensure_future(self._recorder.committed(changes, user, before))
        if "mode" in changes:
            await self._on_mode(before, self._controller.config.mode)
        return durable

    def _check(self, change: Change, times_left: int) -> None:
        mode = self._controller.config.mode
        asked = change.config.mode if "mode" in change.names else mode
        if self._stopping.is_set():
            raise ConfigError(Problem("the controller", "is stopping", "try again once it runs"))
        if self._times_left != times_left and asked not in (mode, "off"):
            raise ConfigError(Problem("mode", f"was set to {mode} after this request", "ask again if need be"))
        if asked != "on":
            return
        if problems := control_problems(change.config):
            raise ConfigError(problems)
        # A restored controller would judge by a cycle from before the restart.
        obstacle = self._controller.obstacle() if self._cycle.has_run else "the plant has not been read yet"
        if mode != "on" and obstacle:
            raise ConfigError(Problem("mode", f"cannot be on now: {obstacle}", "ask again once that has cleared"))
