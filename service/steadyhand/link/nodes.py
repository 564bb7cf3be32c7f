"""Which nodes of the plant's server a controller file names, and what their ids mean in one session."""

from collections.abc import Sequence
from urllib.parse import unquote

from asyncua import ua
from asyncua.ua.uaerrors import UaError

from steadyhand.config.errors import Problem
from steadyhand.config.schema import Config

HEARTBEAT = "plant.heartbeat_node"
ACTIVE = "plant.active_node"
PERMIT = "plant.permit_node"
ALIVE = "plant.alive_node"


class LinkError(Exception):
    """The plant's server cannot be used now. The text says why, in an engineer's words."""


def named_nodes(config: Config) -> dict[str, str]:
    """Every node id in use, by the dotted name of its key."""
    sections = {
        "plant": config.plant,
        **{f"mv.{name}": mv for name, mv in config.mv.items()},
        **{f"cv.{name}": cv for name, cv in config.cv.items() if cv.measured},
        **{f"dv.{name}": dv for name, dv in config.dv.items() if dv.measured},
    }
    return {
        f"{prefix}.{key}": text
        for prefix, section in sections.items()
        for key, text in section
        if (key == "node" or key.endswith("_node")) and text not in (None, "none")
    }


def written_keys(config: Config) -> list[str]:
    """The keys of the nodes that the daemon writes."""
    nodes = named_nodes(config)
    return [key for key in (*(f"mv.{name}.node" for name in config.mv), HEARTBEAT, ACTIVE) if key in nodes]


def node_problems(config: Config) -> list[Problem]:
    """Node ids that no server could accept."""
    problems = []
    for key, text in named_nodes(config).items():
        try:
            ua.NodeId.from_string(text)
        except UaError:
            remedy = 'write it like "ns=2;s=FC101.RSP", "ns=2;i=17" or "nsu=urn:example:dcs;s=FC101.RSP"'
            problems.append(Problem(key, f"({text!r}) is not a node id", remedy))
    return problems


def resolve(key: str, text: str, namespaces: Sequence[str]) -> ua.NodeId:
    """The id that `text` has in a session. Namespace indexes move when a server restarts; URIs do not."""
    parsed = ua.NodeId.from_string(text)
    index: int = parsed.NamespaceIndex
    if uri := getattr(parsed, "NamespaceUri", None):
        known = next((spelling for spelling in (uri, unquote(uri)) if spelling in namespaces), None)
        if known is None:
            raise LinkError(f"{key} names the namespace {uri}, but the server has only {', '.join(namespaces)}")
        index = namespaces.index(known)
    return ua.NodeId(parsed.Identifier, ua.Int16(index))
