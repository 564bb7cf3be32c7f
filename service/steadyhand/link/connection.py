"""Keeps one session with the plant's server open, beside the cycle and never in its way."""

import asyncio
import socket

import structlog
from asyncua import ua
from asyncua.ua.uaerrors import UaStatusCodeError

from steadyhand.config.schema import Config
from steadyhand.link.nodes import LinkError
from steadyhand.link.session import Session

log = structlog.get_logger()

_OPEN_SECONDS = 20.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0


class Connection:
    """asyncua's own reconnection keeps stale namespace indexes and holds writes back, so each attempt starts anew."""

    def __init__(self, config: Config, period: float) -> None:
        self._config = config
        self._period = period
        self._session: Session | None = None
        self.problem = "it has not answered yet"
        self.tried = asyncio.Event()

    @property
    def session(self) -> Session | None:
        """The session that can be used now; without one, `problem` says why."""
        return self._session if self._session and not self._session.ended.is_set() else None

    async def maintain(self) -> None:
        """Connect and reconnect until cancelled."""
        pause = _FIRST_PAUSE
        while True:
            session = Session(self._config, self._period)
            try:
                async with asyncio.timeout(_OPEN_SECONDS):
                    await session.open()
            except Exception as error:  # asyncua lets errors of any type through from a server's answer
                self._note("plant not reached", describe(error))
                pause = min(2 * pause, _LONGEST_PAUSE)
            else:
                self._session, self.problem, pause = session, "", _FIRST_PAUSE
                log.info("plant connected", url=self._config.plant.url)
                self.tried.set()
                await session.ended.wait()
                self._note("plant disconnected", session.cause)
            finally:
                self._session = None
                self.tried.set()
                await session.close()
            await asyncio.sleep(pause)

    def _note(self, event: str, problem: str) -> None:
        if problem != self.problem:
            log.warning(event, url=self._config.plant.url, cause=problem)
        self.problem = problem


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
