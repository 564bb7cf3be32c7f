"""Where each value that a controller file names lies on one server, and how it is read and written there."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds

from steadyhand.config.nodes import NodePart, id_of
from steadyhand.link import values
from steadyhand.link.nodes import LinkError, resolve
from steadyhand.link.peer import Peer
from steadyhand.link.values import Type

_CHANGED = 0xC000
"""The bits StructureChanged and SemanticsChanged of a status."""


@dataclass(frozen=True)
class Place:
    """What has been learnt of one value. It holds until a download to the PLC changes it."""

    node: ua.NodeId | None
    type: Type = Type.Variant
    """Variant while it is not known."""
    fault: str = ""
    """Why it cannot be used, as the end of a sentence that starts with its key. Then it is not read or written."""

    @property
    def identity(self) -> Hashable:
        """Equal for two spellings of one value."""
        return self.node

    def outdated_by(self, data: ua.DataValue) -> bool:
        """Whether this result of `read` shows that the place must be located again."""
        if values.quality(data) in ("BadNodeIdUnknown", "BadNodeIdInvalid") or values.status(data) & _CHANGED:
            return True
        return values.content(data) is not None and data.Value is not None and data.Value.VariantType != self.type


@dataclass(frozen=True)
class Prepared:
    """A Write request for some changes."""

    items: list[ua.WriteValue]

    def statuses(self, answers: Sequence[ua.StatusCode]) -> list[ua.StatusCode]:
        """One for each change, from the server's answers to `items`."""
        return list(answers)


async def locate(peer: Peer, nodes: Mapping[str, str | NodePart], written: Collection[str]) -> dict[str, Place]:
    """The place of each key. A value is read only where attributes tell too little, as its device may be slow."""
    places, ids = {}, {}
    for key, text in nodes.items():
        try:
            ids[key] = resolve(key, id_of(text), peer.namespaces)
        except LinkError as error:
            places[key] = Place(None, fault=str(error).removeprefix(f"{key} "))
    for (key, node), declared in zip(
        ids.items(), await peer.read_nodes(list(ids.values()), AttributeIds.DataType), strict=True
    ):
        if not values.is_good(declared.StatusCode):
            fault = f"({nodes[key]}) is no variable of the server ({values.quality(declared)})"
            places[key] = Place(node, fault=fault)
            continue
        kind = await peer.type_of(declared, ua.DataValue())
        if kind is Type.Variant and key in written:
            kind = await peer.type_of(declared, *await peer.read_nodes([node]))
        places[key] = Place(node, kind)
    return {key: places[key] for key in nodes}


async def read(peer: Peer, places: Sequence[Place]) -> list[ua.DataValue]:
    """Their values, in one request if the server allows that."""
    return await peer.read_nodes([place.node for place in places if place.node])


async def prepare(peer: Peer, changes: Sequence[tuple[Place, ua.Variant]]) -> Prepared:
    """The request that makes these changes in this order. It writes nothing, and must be sent at once."""
    return Prepared([values.write_item(place.node, value) for place, value in changes if place.node])
