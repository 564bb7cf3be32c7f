"""Keeps one session with the plant's server open, beside the cycle and never in its way."""

import asyncio
import itertools
import socket

import structlog
from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from steadyhand.config.schema import Config
from steadyhand.link.deadline import deadline
from steadyhand.link.nodes import LinkError, endpoints
from steadyhand.link.session import Session

log = structlog.get_logger()

_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0


class Connection:
    """asyncua's own reconnection keeps stale namespace indexes and holds writes back, so each attempt starts anew."""

    def __init__(self, config: Config, period: float) -> None:
        self._config = config
        self._period = period
        self._session: Session | None = None
        self._problems: dict[str, str] = {}
        self.problem = "it has not answered yet"
        self.tried = asyncio.Event()

    @property
    def session(self) -> Session | None:
        """The session that can be used now; without one, `problem` says why."""
        return self._session if self._session and not self._session.ended.is_set() else None

    async def maintain(self) -> None:
        """Connect and reconnect until cancelled. Redundant servers take turns, each only once the last is closed."""
        urls = endpoints(self._config)
        pause = _FIRST_PAUSE
        for url in itertools.cycle(urls):
            session = Session(url, self._config, self._period)
            try:
                async with deadline(session.timeouts.connect):
                    await session.open()
            except Exception as error:  # asyncua lets errors of any type through from a server's answer
                self._note("plant not reached", url, describe(error))
            else:
                self._session, self.problem, pause = session, "", _FIRST_PAUSE
                self._problems.clear()
                log.info("plant connected", url=url)
                self.tried.set()
                await session.ended.wait()
                self._note("plant disconnected", url, session.cause)
            finally:
                self._session = None
                await session.close()
            if len(self._problems) < len(urls):
                continue
            self.tried.set()
            await asyncio.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)

    def _note(self, event: str, url: str, problem: str) -> None:
        if problem != self._problems.get(url):
            log.warning(event, url=url, cause=problem)
        self._problems[url] = self.problem = problem
        if len(set(self._problems.values())) > 1:
            self.problem = "; ".join(f"at {url}, {problem}" for url, problem in self._problems.items())


def describe(error: Exception) -> str:
    """Why a request failed, as the end of a sentence about the server."""
    match error:
        case LinkError():
            return str(error)
        case TimeoutError():
            return "it does not answer in time"
        case ConnectionRefusedError():
            return "nothing listens at that address"
        case socket.gaierror():
            return "its host name is not known"
        case ConnectionError():
            return "the connection was lost"
        case UaStatusCodeError():
            return f"it answers {ua.StatusCode(error.code).name}"
    return str(error) or type(error).__name__
