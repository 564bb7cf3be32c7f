"""The daemon's side of the lock-step: a process whose clock ticks when the soak says so."""

import asyncio
import contextlib
import json
import logging
import os
import signal
import socket
import time
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NoReturn

import structlog
from structlog.typing import EventDict

from steadyhand.config.errors import ConfigError
from steadyhand.config.schema import Config
from steadyhand.daemon.cycle import READ_BY, SOLVE_BY
from steadyhand.daemon.service import Daemon

MakeDaemon = Callable[..., Daemon]

# Real seconds. A sample has so many that a busy machine misses no deadline, unless the soak wants one missed.
SAMPLE_SECONDS = 60.0
LATE_READ_SECONDS = 0.02
_MISSED = {"read": (READ_BY, LATE_READ_SECONDS), "solve": (SOLVE_BY, 0.0)}
_RECONNECT_SECONDS = 30.0
_STATUS = ("status.state", "status.stage", "status.reason", "status.alarm", "status.model")
_WANTED = (*_STATUS, ".status", ".target", ".estimate", "_binds", "_backoff")


class _LockStep:
    """The daemon's `Clock`. Each tick reports the cycle before, as a line of JSON, and waits for the next order."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, now: datetime) -> None:
        self._reader, self._writer, self._now = reader, writer, now
        self._began, self._missed = time.monotonic(), ""
        self._session = asyncio.Event()
        self._unreached = ""
        self._report: dict[str, Any] = {}
        self.daemon: Daemon | None = None

    async def tick(self) -> int:
        assert self.daemon is not None
        self.send(tasks=len(asyncio.all_tasks()), operator_url=self.daemon.operator_url)
        if not (line := await self._reader.readline()):  # the soak is over, or gone
            self.daemon.stop()
            await asyncio.Event().wait()
        order = json.loads(line)
        if order["reachable"] and not self._session.is_set():  # reconnecting takes real time, but next to no samples
            try:
                await asyncio.wait_for(self._session.wait(), _RECONNECT_SECONDS)
            except TimeoutError:
                raise OSError(f"it opened no session with a plant server that was up ({self._unreached})") from None
        self._now, self._missed, self._began = datetime.fromisoformat(order["now"]), order["missed"], time.monotonic()
        return int(order["elapsed"])

    def seconds_until(self, share: float) -> float:
        missed, seconds = _MISSED.get(self._missed, (None, 0.0))
        return (seconds if share == missed else share * SAMPLE_SECONDS) - (time.monotonic() - self._began)

    def now(self) -> datetime:
        return self._now

    def send(self, **facts: object) -> None:
        self._writer.write(json.dumps(self._report | facts).encode() + b"\n")
        self._report = {}

    def on_cycle(self, tags: Mapping[str, Any]) -> None:
        self._report["tags"] = {name: value for name, value in tags.items() if name.endswith(_WANTED)}
        self._report["horizon"] = max((len(v) for name, v in tags.items() if name.endswith(".prediction")), default=0)

    def on_log(self, _: object, level: str, entry: EventDict) -> NoReturn:
        if entry["event"] == "plant connected":
            self._session.set()
        elif entry["event"] in ("plant disconnected", "plant not reached"):
            self._unreached = entry["cause"]
            self._session.clear()
        elif level in ("error", "exception", "critical") and "severity" not in entry:  # an alarm is no error
            self._report.setdefault("errors", []).append(" ".join(map(str, entry.values())))
        raise structlog.DropEvent


def serve(line: socket.socket, config: Config, now: datetime, make: MakeDaemon) -> None:
    """The whole life of the process."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ.pop("NOTIFY_SOCKET", None)  # a service manager must not take this daemon for the real one
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    asyncio.run(_serve(line, config, now, make))


async def _serve(line: socket.socket, config: Config, now: datetime, make: MakeDaemon) -> None:
    reader, writer = await asyncio.open_connection(sock=line)
    clock = _LockStep(reader, writer, now)
    structlog.configure(processors=[structlog.processors.format_exc_info, clock.on_log])
    try:
        clock.daemon = make(config, clock=clock, on_cycle=clock.on_cycle)
        await clock.daemon.run()
    except ConfigError as error:
        clock.send(problems=[(problem.place, problem.cause, problem.remedy) for problem in error.problems])
    except OSError as error:
        clock.send(ended=str(error))
    writer.close()
    with contextlib.suppress(OSError):
        await writer.wait_closed()
