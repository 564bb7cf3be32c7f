"""The faults, and the seeded order in which they come. Sizes count in the variable's `scale`."""

import itertools
import math
import random
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from plant_sim.dcs import Dcs
from steadyhand.studies.soak.child import LATE_READ_SECONDS
from steadyhand.studies.soak.rig import Rig

# A kill costs seconds of real time, and a leak shows only within one life of the daemon.
CYCLES_BETWEEN_KILLS = 10_000
_OVERLAP = 0.3
_UNTIL_ENDED = 1e20
_LONGEST_ABSENCE = 300


@dataclass(frozen=True)
class Fault:
    """Lasts for `cycles`, and then all that it wrote is put back."""

    kind: str
    subject: str = ""
    cycles: int = 0
    tags: Mapping[str, Any] = field(default_factory=dict)
    """Written to the plant."""
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Written to the operator server."""
    daemon: str = ""
    """What befalls the daemon: a missed `read` or `solve`, a `stall`, a `kill`, or a `kill in a write`."""
    may_shed: bool = False
    then: "Fault | None" = None
    """Follows at once, before this one is put back."""

    def __str__(self) -> str:
        return f"{self.kind} ({self.subject})" if self.subject else self.kind


CALM = Fault("no fault", cycles=30)
SETPOINT, FORBIDDEN = "setpoint change", "limit past the entry limit"


def episodes(rig: Rig, dcs: Dcs) -> Iterator[tuple[Fault, ...]]:
    """Every kind once in random order, again and again. The second fault of a pair comes while the first lasts."""
    yield (CALM,)
    rng, next_kills = random.Random(f"{rig.seed}/faults"), 0.0
    families = (_sensor_faults, _loop_faults, _operator_faults, _link_faults, _kills)
    for _ in itertools.count():
        kills = dcs.time >= next_kills
        if kills:
            next_kills = dcs.time + CYCLES_BETWEEN_KILLS * rig.sample
        deck = [(f, n) for f in families if kills or f is not _kills for n, _ in enumerate(f(rig, dcs, rng))]
        rng.shuffle(deck)
        for family, number in deck:  # drawn only now, as some depend on where the plant is
            faults = {family: list(family(rig, dcs, rng))[number]}
            other = rng.choice(families[:-1])
            if rng.random() < _OVERLAP and other is not family and {family, other} != {_link_faults, _kills}:
                faults[other] = rng.choice(list(other(rig, dcs, rng)))
            yield tuple(faults[each] for each in families if each in faults)


def _size(rng: random.Random, scale: float) -> float:
    return rng.choice((-1, 1)) * rng.uniform(0.5, 1.0) * scale


def _sensor_faults(rig: Rig, dcs: Dcs, rng: random.Random) -> Iterator[Fault]:
    variables = {name: each for name, each in {**rig.config.cv, **rig.config.dv}.items() if each.measured}
    if names := [name for name in variables if f"{name}.Bad" in dcs.tags]:
        name, cycles = rng.choice(names), rng.randint(3, 25)
        size = _size(rng, 2 * variables[name].scale)
        hidden = {"Noise": abs(size) / 4, "Offset": size, "Drift": size / cycles / rig.sample, "Freeze": True}
        for key, value in (hidden | {"Spike": 2 * size}).items():
            tags = {f"{name}.{key}": value}
            yield Fault(f"sensor {key.lower()}, hidden", name, cycles, tags)
            yield Fault(f"sensor {key.lower()}, flagged", name, cycles, tags | {f"{name}.Flagged": True})
        for key in ("Bad", "Uncertain"):
            yield Fault(f"sensor quality {key.lower()}", name, cycles, {f"{name}.{key}": True})
    if names := [name for name in rig.config.dv if name in rig.plant.dv]:
        name = rng.choice(names)
        low, high = dcs.tags[f"{name}.Value"].accepts
        value = min(max(dcs.true_value(name) + _size(rng, rig.config.dv[name].scale), low), high)
        yield Fault("disturbance", name, rng.randint(10, 40), {f"{name}.Value": value})


def _loop_faults(rig: Rig, dcs: Dcs, rng: random.Random) -> Iterator[Fault]:
    name, cycles = rng.choice(list(rig.config.mv)), rng.randint(3, 25)
    at, size = dcs.read(f"{name}.SP"), _size(rng, rig.config.mv[name].scale / 2)
    for kind, key, value in (
        ("stuck", "Stuck", True),
        ("clamped", "ClampLow" if size > 0 else "ClampHigh", at + size),
        ("disturbed", "Disturbance", size),
        ("in local", "Remote", False),
    ):
        tags = {f"{name}.{key}": value}
        yield Fault(f"loop {kind}, flagged", name, cycles, tags)
        yield Fault(f"loop {kind}, hidden", name, cycles, tags | {f"{name}.Flagged": False})
    yield Fault("loop moved by hand", name, cycles, {f"{name}.Remote": False, f"{name}.LSP": at + size})
    yield Fault("loop refuses writes", name, cycles, {f"{name}.RefuseWrites": True}, may_shed=name == "Link")


def _operator_faults(rig: Rig, dcs: Dcs, rng: random.Random) -> Iterator[Fault]:
    config, cycles = rig.config, rng.randint(5, 25)
    if names := [name for name, cv in config.cv.items() if cv.setpoint is not None]:
        cv = config.cv[name := rng.choice(names)]
        value = (cv.setpoint or 0.0) + _size(rng, 3 * cv.scale)
        value = max([value, *(low for low in (cv.low, cv.entry_low) if low is not None)])
        value = min([value, *(high for high in (cv.high, cv.entry_high) if high is not None)])
        yield Fault(SETPOINT, name, cycles, settings={f"cv.{name}.setpoint": value})
    for kind, variables in (("mv", config.mv), ("cv", config.cv)):
        ends = [(n, side) for n, v in variables.items() for side in ("low", "high") if getattr(v, side) is not None]
        if ends := [(name, side) for name, side in ends if f"{name}.PV" in dcs.tags]:
            name, side = rng.choice(ends)
            past = dcs.true_value(name) + rng.uniform(0.1, 0.5) * variables[name].scale * (1 if side == "low" else -1)
            yield Fault(f"{kind.upper()} limit moved in", name, cycles, settings={f"{kind}.{name}.{side}": past})
    mv = config.mv[name := rng.choice(list(config.mv))]
    if mv.entry_high is not None:
        yield Fault(FORBIDDEN, name, 2, settings={f"mv.{name}.high": mv.entry_high + mv.scale})
    for kind in ("mv", "cv", "dv"):
        if names := list(getattr(config, kind)):
            name = rng.choice(names)
            yield Fault(f"{kind.upper()} switched off", name, cycles, settings={f"{kind}.{name}.enabled": False})
    for mode in ("off", "advise"):
        yield Fault(f"mode {mode}", cycles=rng.randint(2, 8), settings={"mode": mode})
    yield Fault("permit withdrawn", cycles=rng.randint(1, 5), tags={"MPC.Permit": False}, may_shed=True)


def _link_faults(rig: Rig, dcs: Dcs, rng: random.Random) -> Iterator[Fault]:
    plant, fallback = rig.config.plant, rig.config.fallback
    bearable = int(min(plant.link_loss_cycles, rig.watchdog_samples - 2))
    cycles = rng.randint(1, min(max(bearable, 1), 10))
    brief = partial(Fault, cycles=cycles, may_shed=cycles > bearable)
    long = partial(Fault, cycles=_outlasting(rig, plant.link_loss_cycles + plant.alive_cycles), may_shed=True)
    for kind, tags in (
        ("server restart", {"Link.Restart": _UNTIL_ENDED}),
        ("writes refused", {"Link.RefuseWrites": True}),
        ("data frozen", {"DCS.FreezeAlive": True}),
    ):
        yield brief(f"{kind}, brief", tags=tags)
        yield long(f"{kind}, long", tags=tags)
    # A write into a silence waits for real seconds, so a long silence ends as a dropped connection.
    silence = partial(brief, tags={"Link.Silence": _UNTIL_ENDED})
    yield silence("silence, brief")
    yield silence("silence, long", may_shed=True, then=long("", tags={"Link.Restart": _UNTIL_ENDED}))
    yield Fault("replies slow", cycles=cycles, tags={"Link.Delay": LATE_READ_SECONDS / 4})
    yield brief("replies too late", tags={"Link.Delay": 5 * LATE_READ_SECONDS}, daemon="read")
    yield brief("cycles skipped", daemon="stall")
    chain = fallback.last_plan_cycles + fallback.hold_cycles
    cycles = rng.randint(1, min(chain + 2, _LONGEST_ABSENCE))
    yield Fault("solver too late", cycles=cycles, daemon="solve", may_shed=cycles > chain)


def _kills(rig: Rig, dcs: Dcs, rng: random.Random) -> Iterator[Fault]:
    hurried = min(rig.restart_samples, rig.watchdog_samples) < 5
    yield Fault("daemon killed, back at once", cycles=1, daemon="kill in a write", may_shed=hurried)
    yield Fault("daemon killed, back late", cycles=_outlasting(rig, rig.restart_samples), daemon="kill", may_shed=True)


def _outlasting(rig: Rig, samples: float) -> int:
    """Longer than that, and than the watchdog's time."""
    watchdog = rig.watchdog_samples if math.isfinite(rig.watchdog_samples) else 0
    return min(math.ceil(max(samples, watchdog)) + 2, _LONGEST_ABSENCE)
