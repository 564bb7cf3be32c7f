"""Tries every node of a controller file on each of the plant's servers. Nothing is written."""

import asyncio
from dataclasses import replace

from asyncua import ua

from steadyhand.config.nodes import id_of
from steadyhand.config.rules import online_problems
from steadyhand.config.schema import Config
from steadyhand.link import values
from steadyhand.link.browsing import inspect
from steadyhand.link.connection import describe
from steadyhand.link.nodes import (
    ALIVE,
    HEARTBEAT,
    LinkError,
    endpoints,
    id_problem,
    named_nodes,
    resolve,
    shared_problems,
)
from steadyhand.link.peer import Peer
from steadyhand.link.security import security_problems
from steadyhand.studies.check.findings import Finding, Severity
from steadyhand.studies.check.plausibility import judge_nodes

_LONGEST_WATCH_SECONDS = 5.0
_LOOK_SECONDS = 0.1


async def try_nodes(config: Config) -> list[Finding]:
    """One server after the other, as some have room for very few sessions."""
    problems = [*online_problems(config), *security_problems(config)]
    findings = [Finding.of(problem) for problem in problems]
    if any(problem.place.startswith("plant.") for problem in problems):
        return findings
    urls = endpoints(config)
    for url in urls:
        peer = Peer(url, config.plant, f"{config.name} check")
        try:
            async with peer.visit():
                found = await _on_server(config, peer)
        except Exception as error:  # asyncua lets errors of any type through from a server's answer
            name = "plant.url" if url == urls[0] else "plant.redundant_urls"
            remedy = "check the address, that the server runs, and the security and login that it asks for"
            findings.append(Finding(Severity.ERROR, name, f"({url}) cannot be used: {describe(error)}", remedy))
        else:
            findings += [replace(item, text=f"at {url} {item.text}") if len(urls) > 1 else item for item in found]
    return findings


async def _on_server(config: Config, peer: Peer) -> list[Finding]:
    findings, ids = [], {}
    for key, node in named_nodes(config).items():
        text = id_of(node)
        if id_problem(key, text):  # the offline review has said so
            continue
        try:
            ids[key] = resolve(key, text, peer.namespaces)
        except LinkError as error:
            cause = str(error).removeprefix(f"{key} ")
            findings.append(Finding(Severity.ERROR, key, cause, "copy the id from `steadyhand browse`"))
    inspected = dict(zip(ids, await inspect(peer, list(ids.values())), strict=True))
    findings += judge_nodes(config, inspected)
    findings += map(Finding.of, shared_problems(config, ids))
    watched = {key: ids[key] for key in (ALIVE, HEARTBEAT) if key in ids and not inspected[key].fault}
    return findings + await _movement(config, peer, watched)


async def _movement(config: Config, peer: Peer, nodes: dict[str, ua.NodeId]) -> list[Finding]:
    """The alive counter should move, and the heartbeat should not."""
    allowed = config.plant.alive_cycles * config.sample_seconds
    seconds = min(allowed, _LONGEST_WATCH_SECONDS) if nodes else 0.0
    seen: dict[str, set[float | None]] = {key: set() for key in nodes}
    for look in range(round(seconds / _LOOK_SECONDS) + 2):
        await asyncio.sleep(_LOOK_SECONDS if look else 0)
        for key, data in zip(nodes, await peer.read_nodes(list(nodes.values())), strict=True):
            seen[key].add(values.number(data))
    moved = {key: len(numbers - {None}) > 1 for key, numbers in seen.items()}
    findings = []
    if ALIVE in nodes and not moved[ALIVE]:
        severity = Severity.ERROR if seconds == allowed else Severity.WARNING
        remedy = f"name a counter that the DCS changes at least every {allowed:g} s, or raise plant.alive_cycles"
        findings.append(Finding(severity, ALIVE, f"did not change in {seconds:g} s", remedy))
    if moved.get(HEARTBEAT):
        remedy = "unless that is this controller, stop the other writer or name another node"
        findings.append(Finding(Severity.WARNING, HEARTBEAT, "is being written by somebody", remedy))
    return findings
