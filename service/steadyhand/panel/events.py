"""What is announced to operators, and its form as an OPC UA event."""

from dataclasses import dataclass
from datetime import datetime
from enum import IntEnum

from asyncua import ua
from asyncua.server.event_generator import EventGenerator


class Severity(IntEnum):
    """On OPC UA's scale of 1 to 1000, each in another of its five bands."""

    INFO = 100
    WARNING = 500
    ERROR = 700
    SHED = 900


@dataclass(frozen=True)
class Event:
    """The result with the dotted name `name` has taken `value`."""

    time: datetime
    cycle: int
    name: str
    value: str
    severity: Severity
    message: str


async def send(generator: EventGenerator, event: Event, namespace: int) -> None:
    """Notify the subscribers of the Server object."""
    fields = generator.event
    fields.SourceNode = ua.NodeId(ua.String(event.name), ua.Int16(namespace))
    fields.SourceName = event.name
    fields.Severity = int(event.severity)
    await generator.trigger(event.time, event.message)
