"""When to leave a redundant server that still answers, and when to believe the next one."""

from collections.abc import Mapping

from asyncua import ua

from steadyhand.config.schema import Config
from steadyhand.link import values
from steadyhand.link.nodes import ALIVE, endpoints
from steadyhand.link.session import Session


class Redundancy:
    """A server that has lost its controller, or is the standby of a pair, answers with bad or frozen values."""

    def __init__(self, config: Config) -> None:
        self._has_partner = len(endpoints(config)) > 1
        self._patience = config.plant.alive_cycles
        self._session: Session | None = None
        self._alive: float | None = None
        self._lifeless = 0
        self._proven = True

    def judge(self, session: Session, data: Mapping[str, ua.DataValue]) -> str:
        """Why this read is not to be used, or nothing. Ends the session if another server may do better."""
        if not self._has_partner:
            return ""
        if session is not self._session:
            # Two frozen servers hold different counts, and going from one to the other must not pass for life.
            self._proven = self._session is None
            self._session, self._alive, self._lifeless = session, None, 0
        if ALIVE in data:
            before, self._alive = self._alive, values.number(data[ALIVE])
            lively = None not in (before, self._alive) and before != self._alive
            cause = "its alive counter does not change"
        else:
            lively = any(values.is_good(item.StatusCode) for item in data.values())
            cause = "all its values are bad"
        self._proven |= lively
        self._lifeless = 0 if lively else self._lifeless + 1
        if self._lifeless > self._patience:
            session.end(cause)
            return cause
        return "" if self._proven else f"{session.url} has not shown fresh data yet"
