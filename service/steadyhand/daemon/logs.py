"""The log: readable on a terminal, JSON otherwise, with one line for a change rather than one for a cycle."""

import logging
import sys
from collections.abc import Mapping
from typing import Any, TextIO

import structlog
from structlog.typing import Processor

log = structlog.get_logger()

# What comes and goes in ordinary control is no change worth a line.
_ORDINARY = {"idle", "unconstrained", "constrained", "ok", "at_low", "at_high", "move_limited"}
_CALM_CYCLES = 10


def configure(level: int = logging.INFO, stream: TextIO | None = None) -> None:
    """Send this process's log, the libraries' included, to `stream`; by default to standard error."""
    stream = stream or sys.stderr
    stamped: list[Processor] = [structlog.stdlib.add_log_level, structlog.processors.TimeStamper(fmt="iso")]
    renderer: Processor = structlog.processors.JSONRenderer()
    if stream.isatty():
        renderer = structlog.dev.ConsoleRenderer(colors=sys.platform != "win32", repr_native_str=True, sort_keys=False)
    # Tracebacks become plain text first: a richer rendering would print local variables.
    rendering: list[Processor] = [
        structlog.stdlib.ProcessorFormatter.remove_processors_meta,
        structlog.processors.format_exc_info,
    ]
    handler = logging.StreamHandler(stream)
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(processors=[*rendering, renderer], foreign_pre_chain=stamped)
    )
    logging.basicConfig(handlers=[handler], level=level, force=True)
    # asyncua reports each retry and each refused request; the daemon says what matters once, in plant words.
    logging.getLogger("asyncua").setLevel(logging.CRITICAL)
    structlog.configure(
        processors=[*stamped, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )


class ChangeLog:
    """Logs what differs from earlier cycles.

    A trouble is logged when it first appears, and its end once it has stayed away for some cycles, so a signal that
    chatters gives two lines.
    """

    def __init__(self) -> None:
        self._state = ""
        self._overruns = 0
        self._cycle = 0
        self._last_seen: dict[tuple[str, object], int] = {}

    def note(self, tags: Mapping[str, Any]) -> None:
        self._cycle += 1
        context = {"reason": tags["status.reason"], "cycle": tags["status.cycle"]}
        if tags["status.state"] != self._state:
            self._state = tags["status.state"]
            log.info("state changed", state=self._state, **context)
        for name, value in self._troubles(tags):
            if (name, value) not in self._last_seen:
                log.warning("condition began", name=name, value=value, **context)
            self._last_seen[name, value] = self._cycle
        for (name, value), cycle in list(self._last_seen.items()):
            if self._cycle - cycle >= _CALM_CYCLES:
                del self._last_seen[name, value]
                log.info("condition ended", name=name, value=value, cycle=tags["status.cycle"] - _CALM_CYCLES + 1)

    def _troubles(self, tags: Mapping[str, Any]) -> list[tuple[str, object]]:
        troubles: list[tuple[str, object]] = []
        if tags["status.overruns"] > self._overruns:
            self._overruns = tags["status.overruns"]
            troubles.append(("status.overruns", "rising"))
        if tags["status.stage"] not in _ORDINARY:
            troubles.append(("status.stage", tags["status.stage"]))
        if not tags["status.connected"]:
            return [*troubles, ("status.connected", False)]  # every variable is bad then, for that one cause
        statuses = ((name, value) for name, value in tags.items() if name.endswith(".status"))
        return [*troubles, *((name, value) for name, value in statuses if value not in _ORDINARY)]
