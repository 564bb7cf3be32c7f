"""A session with the plant's server, in the terms of a controller file."""

from collections.abc import Mapping, Sequence

from asyncua import ua
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from steadyhand.config.nodes import id_of, steps_of
from steadyhand.config.schema import Config
from steadyhand.link import values
from steadyhand.link.nodes import LinkError, named_nodes, resolve, shared_problems, type_problem
from steadyhand.link.peer import Peer

_NODES_NAMED = 5
_NAMESPACES = ua.NodeId(ua.Int32(ObjectIds.Server_NamespaceArray))


class Session(Peer):
    """Reads and writes nodes by the dotted names of their keys."""

    def __init__(self, url: str, config: Config, period: float) -> None:
        super().__init__(url, config.plant, config.name, period)
        self._config = config
        self._ids: dict[str, ua.NodeId] = {}
        self.types: dict[str, ua.VariantType] = {}

    async def open(self) -> None:
        """Connect, and learn what may differ from one session to the next: ids and types."""
        await self.connect()
        nodes = named_nodes(self._config)
        if any(map(steps_of, nodes.values())):
            raise LinkError("a part of a node cannot be used yet")
        self._ids = {key: resolve(key, id_of(text), self.namespaces) for key, text in nodes.items()}
        ids = list(self._ids.values())
        declared = await self.read_nodes(ids, AttributeIds.DataType)
        missing = [
            f"{key} = {nodes[key]} ({values.quality(data)})"
            for key, data in zip(nodes, declared, strict=True)
            if not values.is_good(data.StatusCode)
        ]
        if missing:
            more = f" and {len(missing) - _NODES_NAMED} more" if len(missing) > _NODES_NAMED else ""
            raise LinkError(f"the server has no variable for {', '.join(missing[:_NODES_NAMED])}{more}")
        for key, data_type, present in zip(nodes, declared, await self.read_nodes(ids), strict=True):
            self.types[key] = await self.type_of(data_type, present)
        problems = [type_problem(self._config, key, kind) for key, kind in self.types.items()]
        if problem := next(filter(None, [*problems, *shared_problems(self._config, self._ids)]), None):
            raise LinkError(str(problem))

    async def read(self, keys: Sequence[str]) -> dict[str, ua.DataValue]:
        """Raises `LinkError` if the ids no longer mean what they did: a download to a PLC need not end a session."""
        *results, table = await self.read_nodes([*(self._ids[key] for key in keys), _NAMESPACES])
        now = values.content(table)
        if isinstance(now, list) and now[: len(self.namespaces)] != self.namespaces:
            raise LinkError("its namespaces have moved")
        if all(values.quality(data) == "BadNodeIdUnknown" for data in results):
            raise LinkError("its nodes have gone")
        return dict(zip(keys, results, strict=True))

    async def write(self, numbers: Mapping[str, float]) -> dict[str, ua.StatusCode]:
        """Write in the order given, each number as its node's type."""
        changes = [(self._ids[key], values.variant(number, self.types[key])) for key, number in numbers.items()]
        return dict(zip(numbers, await self.write_nodes(changes), strict=True))
