"""A walk through a server's address space, for the variables that a controller file can name."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.uaerrors import UaStatusCodeError

from steadyhand.link import values
from steadyhand.link.nodes import LinkError, portable, resolve
from steadyhand.link.peer import Peer

_OBJECTS = f"i={ObjectIds.ObjectsFolder}"
_SERVERS_OWN = {ua.NodeId(ua.Int32(node)) for node in (ObjectIds.Server, ObjectIds.Aliases)}
_PROPERTY = ua.NodeId(ua.Int32(ObjectIds.HasProperty))
_READ, _WRITE = 1, 2


@dataclass(frozen=True)
class Inspected:
    """What a server tells of one variable. Access that it does not tell is taken as granted."""

    fault: str
    """The status that says why there is no such variable; empty if there is one."""
    type: ua.VariantType
    readable: bool
    writable: bool
    data: ua.DataValue


@dataclass(frozen=True)
class Listed:
    """A variable that the walk came by."""

    id: str
    path: str
    inspected: Inspected


@dataclass(frozen=True)
class Listing:
    """The variables in order of their paths, and what the walk left out."""

    variables: list[Listed]
    too_deep: bool
    too_many: bool
    refused: list[str]


async def inspect(peer: Peer, nodes: Sequence[ua.NodeId]) -> list[Inspected]:
    """Type, access and value of each node."""
    attributes = (AttributeIds.DataType, AttributeIds.AccessLevel, AttributeIds.UserAccessLevel, AttributeIds.Value)
    columns = [await peer.read_nodes(nodes, attribute) for attribute in attributes]
    found = []
    for declared, anyones, ours, present in zip(*columns, strict=True):
        access = _READ | _WRITE
        for level in map(values.number, (anyones, ours)):
            access &= access if level is None else int(level)
        fault = "" if values.is_good(declared.StatusCode) else values.quality(declared)
        kind = await peer.type_of(declared, present)
        found.append(Inspected(fault, kind, bool(access & _READ), bool(access & _WRITE), present))
    return found


async def walk(peer: Peer, start: str | None, depth: int, limit: int) -> Listing:
    """Breadth first from `start`, `depth` levels down, past `limit` nodes at most. The server's own are left out."""
    root = resolve("--node", start or _OBJECTS, peer.namespaces)
    (root_class,) = await peer.read_nodes([root], AttributeIds.NodeClass)
    if not values.is_good(root_class.StatusCode):
        raise LinkError(f"it has no node {start} ({values.quality(root_class)})")
    paths = {root: ""} if values.number(root_class) == ua.NodeClass.Variable else {}
    seen, waiting = {root}, deque([(root, "", 0)])
    too_deep, too_many, refused = False, False, []
    while waiting and not too_many:
        node, path, level = waiting.popleft()
        try:
            children = await peer.children(node)
        except UaStatusCodeError as error:
            refused.append(f"{path or '/'} ({ua.StatusCode(error.code).name})")
            continue
        for child in children:
            if (local := _followed(child, node in paths, peer.namespaces)) is None or local in seen:
                continue
            too_deep |= level == depth
            too_many |= level < depth and len(seen) > limit
            if level == depth or too_many:
                break
            seen.add(local)
            waiting.append((local, f"{path}/{child.BrowseName.Name}", level + 1))
            if child.NodeClass == ua.NodeClass.Variable:
                paths[local] = waiting[-1][1]
    found = zip(paths.items(), await inspect(peer, list(paths)), strict=True)
    variables = [Listed(portable(node, peer.namespaces), path, item) for (node, path), item in found]
    return Listing(sorted(variables, key=lambda listed: listed.path), too_deep, too_many, refused)


def _followed(child: ua.ReferenceDescription, of_variable: bool, namespaces: list[str]) -> ua.NodeId | None:
    """The child's id, unless it is a method, a variable's property or a node of another server."""
    target = child.NodeId
    elsewhere = getattr(target, "ServerIndex", None)
    if elsewhere or child.NodeClass not in (ua.NodeClass.Object, ua.NodeClass.Variable):
        return None
    uri = getattr(target, "NamespaceUri", None)
    if (of_variable and child.ReferenceTypeId == _PROPERTY) or (uri and uri not in namespaces):
        return None
    local = ua.NodeId(target.Identifier, ua.Int16(namespaces.index(uri) if uri else target.NamespaceIndex))
    return None if local in _SERVERS_OWN else local
