"""The tags of each part of the DCS."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from plant_sim.link import MAX_DELAY_SECONDS, Link
from plant_sim.loops import Loop
from plant_sim.schema import LARGEST, Variable
from plant_sim.tags import INT32_MAX, Tag
from plant_sim.transmitter import Transmitter
from plant_sim.watchdog import Watchdog

_NOT_NEGATIVE = (0.0, LARGEST)


def _field(
    name: str, text: str, part: object, field: str, put: Callable[[Any], None] | None = None, **more: Any
) -> Tag:
    """A writable tag that shows an attribute of `part`, and has the type of its present value."""
    get = partial(getattr, part, field)
    return Tag(name, type(get()), text, get, put or partial(setattr, part, field), **more)


def reading_tag(name: str, transmitter: Transmitter, variable: Variable) -> Tag:
    text = variable.description or "Measured value"
    return Tag(f"{name}.PV", float, text, transmitter.show, variable=variable, transmitter=transmitter)


def measurement_fault_tags(name: str, part: Transmitter) -> Iterator[Tag]:
    yield _field(f"{name}.Noise", "Fault: more noise, as a standard deviation", part, "noise", accepts=_NOT_NEGATIVE)
    yield _field(f"{name}.Offset", "Fault: added to the reading", part, "offset")
    yield _field(f"{name}.Drift", "Fault: the error grows at this rate; 0 removes it", part, "drift", part.set_drift)
    yield _field(f"{name}.Freeze", "Fault: the reading stands still", part, "freeze", part.set_freeze)
    yield _field(f"{name}.Spike", "Fault: added to the next reading only", part, "spike")
    yield _field(f"{name}.Bad", "Fault: the reading has Bad quality", part, "bad")
    yield _field(f"{name}.Uncertain", "Fault: the reading has Uncertain quality", part, "uncertain")
    yield _field(f"{name}.Flagged", "A reading with a fault has Bad quality", part, "flagged")


def loop_tags(name: str, loop: Loop, variable: Variable, link: Link) -> Iterator[Tag]:
    def refuses() -> bool:
        return loop.refuse_writes or link.refuse_writes

    record, put = loop.record, loop.write_remote_setpoint
    yield Tag(f"{name}.RSP", float, "Remote setpoint", lambda: loop.remote_setpoint, put, variable, refuses=refuses)
    for suffix, kind, text, get, write in (
        ("LSP", float, "Local setpoint", lambda: loop.local_setpoint, loop.write_local_setpoint),
        ("SP", float, "Working setpoint, after the clamps", lambda: loop.setpoint, None),
        ("Remote", bool, "The loop follows its remote setpoint", lambda: loop.shows_remote, loop.set_remote),
        ("Track", bool, "In local, the remote setpoint follows the working one", lambda: loop.track, loop.set_track),
        ("WindupHigh", bool, "The loop cannot follow a rise", lambda: loop.windup_high, None),
        ("WindupLow", bool, "The loop cannot follow a fall", lambda: loop.windup_low, None),
        ("Writes", int, "Writes to the remote setpoint", lambda: record.count, None),
        ("WritesInLocal", int, "Writes to the remote setpoint while in local", lambda: record.in_local, None),
        ("WriteMin", float, "Lowest remote setpoint written", lambda: record.lowest, None),
        ("WriteMax", float, "Highest remote setpoint written", lambda: record.highest, None),
        ("LargestMove", float, "Largest step of a write from the working setpoint", lambda: record.largest_move, None),
    ):
        yield Tag(f"{name}.{suffix}", kind, text, get, write, variable if kind is float else None)
    yield _field(f"{name}.Stuck", "Fault: the loop takes no new setpoint", loop, "stuck", loop.set_stuck)
    yield _field(f"{name}.Disturbance", "Fault: added to what the loop delivers", loop, "disturbance")
    yield _field(f"{name}.ClampLow", "Fault: the loop saturates here", loop, "clamp_low", loop.set_clamp_low)
    yield _field(f"{name}.ClampHigh", "Fault: the loop saturates here", loop, "clamp_high", loop.set_clamp_high)
    yield _field(f"{name}.RefuseWrites", "Fault: writes to the remote setpoint fail", loop, "refuse_writes")
    yield _field(f"{name}.Flagged", "The loop's flags and reading show its faults", loop, "flagged")


def handshake_tags(dog: Watchdog, link: Link) -> Iterator[Tag]:
    def refuses() -> bool:
        return link.refuse_writes

    whole = (-INT32_MAX - 1, INT32_MAX)
    yield _field(
        "MPC.Heartbeat", "Changed by the controller each cycle", dog, "heartbeat", accepts=whole, refuses=refuses
    )
    yield _field("MPC.Active", "Set by the controller while it is in control", dog, "active", refuses=refuses)
    yield _field("MPC.Permit", "The DCS allows control", dog, "permit", partial(setattr, dog, "allowed"))
    text = "How long the heartbeat may stand still; 0 is for ever"
    yield _field("DCS.WatchdogTime", text, dog, "time", accepts=_NOT_NEGATIVE)
    yield Tag("DCS.Tripped", bool, "The watchdog has taken the loops back", lambda: dog.tripped)
    yield Tag("DCS.Trips", int, "Counts the trips of the watchdog", lambda: dog.trips)
    yield Tag("DCS.Reset", bool, "Write true to end a trip", lambda: False, dog.reset)


def link_fault_tags(link: Link) -> Iterator[Tag]:
    yield _field("Link.Delay", "Fault: replies are late, in seconds", link, "delay", accepts=(0.0, MAX_DELAY_SECONDS))
    yield _field("Link.RefuseWrites", "Fault: the controller's writes fail", link, "refuse_writes")
    for name, text, outage in (
        ("Link.Silence", "Fault: nothing is answered for this much plant time", link.silence),
        ("Link.Restart", "Fault: the server is closed for this much plant time", link.restart),
    ):
        yield Tag(name, float, text, outage.left, outage.begin, accepts=_NOT_NEGATIVE)
