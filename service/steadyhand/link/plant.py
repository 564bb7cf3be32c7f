"""The plant as the cycle sees it: one read that gives readings, and one write of moves and handshake."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import structlog
from asyncua import ua

from steadyhand.config.schema import Config
from steadyhand.control.preview import LONGEST_FORECAST
from steadyhand.link import values
from steadyhand.link.connection import Connection, describe
from steadyhand.link.deadline import deadline
from steadyhand.link.heartbeat import Heartbeat
from steadyhand.link.nodes import ACTIVE, ALIVE, HEARTBEAT, PERMIT, LinkError, named_nodes, variable_of
from steadyhand.link.redundancy import Redundancy
from steadyhand.link.scaling import to_units
from steadyhand.link.session import Session

log = structlog.get_logger()

# A session is given up once this many reads in a row have gone unanswered, over at least this long.
_SILENT_READS, _SILENT_SECONDS = 2, 2.0


@dataclass(frozen=True)
class Sample:
    """One read. `readings` has the keys that `Controller.step` takes; it is empty if there is a `problem`."""

    readings: dict[str, float | bool | datetime | list[float] | None] = field(default_factory=dict)
    alive: float | None = None
    problem: str = ""
    other_writer: bool = False
    """Whether the heartbeat node has changed, since the last read, to a value that we did not write."""


class PlantLink:
    """Neither `read` nor `write` raises, or waits for a connection."""

    def __init__(self, config: Config, period: float) -> None:
        self.connection = Connection(config, period)
        self._config = config
        self._redundancy = Redundancy(config)
        self._write_seconds = min(max(period / 2, 2.0), 10.0)
        self._nodes = named_nodes(config)
        self._numbers, self._windups = _sources(config, self._nodes)
        self._stamps = [key for name in config.cv if (key := f"cv.{name}.sampled_at_node") in self._nodes]
        self._forecasts = [key for key in self._nodes if key.endswith(".forecast_node")]
        # An MV's own node is read only if it is the read-back too.
        unread = {f"mv.{name}.node" for name in config.mv} - set(self._numbers.values())
        self._keys = [key for key in self._nodes if key not in unread]
        self._read_from: Session | None = None
        self._readbacks: dict[str, float | None] = {}
        self._heartbeat = Heartbeat()
        self._active: bool | None = None
        self._unanswered = 0
        self._answered_at = 0.0
        self._refused: dict[str, str] = {}
        self.beat_owed = False
        """Whether the DCS is not known to have had a heartbeat since the last read."""
        self.watching = False
        """While this is set nothing is written, not even heartbeat or active flag: they may be another daemon's."""

    async def read(self, seconds: float) -> Sample:
        """Read every node, waiting no longer than `seconds`."""
        self._readbacks = {}
        self.beat_owed = HEARTBEAT in self._nodes and not self.watching
        session = self.connection.session
        if session is None:
            return Sample(problem=self.connection.problem or "the connection was lost")
        try:
            async with deadline(seconds):
                data = await session.read(self._keys)
        except TimeoutError as error:
            self._unanswered += 1
            if self._unanswered >= _SILENT_READS and time.monotonic() - self._answered_at > _SILENT_SECONDS:
                self._unanswered, self._answered_at = 0, time.monotonic()
                session.abort(describe(error))
            return Sample(problem=describe(error))
        except LinkError as error:
            session.end(str(error))
            return Sample(problem=session.cause)
        except Exception as error:  # as in `Connection.maintain`
            session.abort(describe(error))
            return Sample(problem=session.cause)
        self._unanswered, self._answered_at = 0, time.monotonic()
        if problem := self._redundancy.judge(session, data):
            return Sample(problem=problem)
        return self._interpret(session, data)

    async def write(self, moves: Mapping[str, float], config: Config, *, active: bool) -> set[str]:
        """Complete the cycle of the last read. Returns the MVs whose write failed or has an unknown outcome."""
        session = self.connection.session
        if self.watching:
            self.beat_owed = False
            return set(moves)
        if session is None or session is not self._read_from:
            return set(moves)
        numbers: dict[str, float] = {}
        unread = set()
        for name, wanted in moves.items():
            key, readback = f"mv.{name}.node", self._readbacks.get(name)
            if readback is None:
                unread.add(name)
            elif (value := values.representable(wanted, session.types[key], readback, config.mv[name])) is not None:
                numbers[key] = value
        if ACTIVE in self._nodes and active != self._active:
            numbers[ACTIVE] = active
        if HEARTBEAT in self._nodes:
            numbers[HEARTBEAT] = self._heartbeat.next(session.types[HEARTBEAT])
        failed = numbers.keys() - await self._send(session, numbers)
        self.beat_owed = HEARTBEAT in failed
        if HEARTBEAT in numbers and not self.beat_owed:
            self._heartbeat.accepted()
        return unread | {name for name in moves if f"mv.{name}.node" in failed}

    async def release(self) -> None:
        """Tell the DCS, if it does not know yet, that the controller is not in control."""
        session = self.connection.session
        if session is not None and ACTIVE in self._nodes and self._active is not False and not self.watching:
            await self._send(session, {ACTIVE: False})

    def _interpret(self, session: Session, data: Mapping[str, ua.DataValue]) -> Sample:
        numbers = {key: values.number(item) for key, item in data.items()}
        if session is not self._read_from:
            self._heartbeat.begin_session()
        if session is not self._read_from or self.watching:
            # The flag is compared with the server's only here: rewriting it later would lock the operator out.
            self._active = None if numbers.get(ACTIVE) is None else bool(numbers[ACTIVE])
        self._read_from = session
        readings: dict[str, float | bool | datetime | list[float] | None] = {}
        for name, key in self._numbers.items():
            raw = numbers[key]
            readings[name] = numbers[key] = None if raw is None else to_units(raw, variable_of(self._config, key))
        readings |= {key.removesuffix("_node"): values.moment(data[key]) for key in self._stamps}
        for key in self._forecasts:
            if series := values.series(data[key], LONGEST_FORECAST):
                dv = variable_of(self._config, key)
                zero, per_count = to_units(0, dv), to_units(1, dv) - to_units(0, dv)  # exact sums would take too long
                readings[key.removesuffix("_node")] = [zero + per_count * raw for raw in series]
        # A flag that cannot be read takes the value that allows less.
        if PERMIT in numbers:
            readings["plant.permit"] = numbers[PERMIT] == 1
        readings |= {name: numbers[key] != 0 for name, key in self._windups.items()}
        for name, mv in self._config.mv.items():
            if (key := f"mv.{name}.remote_node") in data:
                readings[f"mv.{name}.remote"] = values.is_remote(data[key], mv.remote_values)
            readback = self._readbacks[name] = numbers[self._numbers[name]]
            if readback is not None:
                readings[f"mv.{name}.resolution"] = values.resolution(readback, session.types[f"mv.{name}.node"], mv)
        return Sample(readings, alive=numbers.get(ALIVE), other_writer=self._heartbeat.observe(numbers.get(HEARTBEAT)))

    async def _send(self, session: Session, numbers: Mapping[str, float]) -> set[str]:
        """Write once, never again, and return the keys that are known to have been written."""
        if ACTIVE in numbers:
            self._active = None
        try:
            async with deadline(self._write_seconds):
                statuses = await session.write(numbers)
        except Exception as error:
            session.abort(f"a write has an unknown outcome: {describe(error)}")
            return set()
        written = {key for key, status in statuses.items() if values.is_good(status)}
        if ACTIVE in written:
            self._active = bool(numbers[ACTIVE])
        for key, status in statuses.items():
            if key in written:
                if self._refused.pop(key, None):
                    log.info("writes accepted again", name=key)
            elif self._refused.get(key) != status.name:
                self._refused[key] = status.name
                log.warning("write refused", name=key, node=self._nodes[key], status=status.name)
        return written


def _sources(config: Config, nodes: Mapping[str, object]) -> tuple[dict[str, str], ...]:
    """The node key behind each reading, for numbers and for windup flags."""
    numbers = {name: f"cv.{name}.node" for name in config.cv} | {name: f"dv.{name}.node" for name in config.dv}
    windups: dict[str, str] = {}
    for name in config.mv:
        mv = f"mv.{name}"
        numbers[name] = f"{mv}.readback_node" if f"{mv}.readback_node" in nodes else f"{mv}.node"
        windups |= {f"{mv}.{flag}": f"{mv}.{flag}_node" for flag in ("windup_high", "windup_low")}
    return tuple({name: key for name, key in keys.items() if key in nodes} for keys in (numbers, windups))
