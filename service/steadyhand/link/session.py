"""One OPC UA session with the plant's server, from its opening to its end. A session is never reopened."""

import asyncio
import contextlib
import socket
import struct
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds

from steadyhand.config.schema import Config
from steadyhand.link import values
from steadyhand.link.nodes import LinkError, named_nodes, resolve, written_keys

_T = TypeVar("_T")
_CLOSE_SECONDS = 2.0
_NODES_NAMED = 5
_LIMITS = (
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Session:
    """Reads and writes nodes by the dotted names of their keys, in batches that the server accepts."""

    def __init__(self, config: Config, period: float) -> None:
        self._config = config
        # The watchdog's interval is also its time-out, so it must be above the stalls that are to be survived.
        watchdog = min(max(period, 5.0), 10.0)
        self._client = Client(config.plant.url or "", timeout=max(period, 10.0), watchdog_intervall=watchdog)
        self._client.name = self._client.description = f"Steadyhand {config.name}"
        self._client.session_timeout = int(3000 * watchdog)  # a dead session holds one of the server's few places
        self._client.connection_lost_callback = self._on_lost
        self._ids: dict[str, ua.NodeId] = {}
        self._per_read = self._per_write = 0
        self.types: dict[str, ua.VariantType] = {}
        self.ended = asyncio.Event()
        self.cause = ""

    async def open(self) -> None:
        """Connect, and learn what may differ from one session to the next: ids, limits and types."""
        await self._client.connect()
        namespaces = await self._client.get_namespace_array()
        limits = await self._client.read_attributes([self._client.get_node(limit) for limit in _LIMITS])
        self._per_read, self._per_write = (int(values.number(limit) or 0) for limit in limits)
        nodes = named_nodes(self._config)
        self._ids = {key: resolve(key, text, namespaces) for key, text in nodes.items()}
        declared = await self.read(list(nodes), AttributeIds.DataType)
        missing = [
            f"{key} = {nodes[key]} ({data.StatusCode.name})"
            for key, data in declared.items()
            if data.StatusCode is not None and not values.is_good(data.StatusCode)
        ]
        if missing:
            more = f" and {len(missing) - _NODES_NAMED} more" if len(missing) > _NODES_NAMED else ""
            raise LinkError(f"the server has no variable for {', '.join(missing[:_NODES_NAMED])}{more}")
        for key, data in declared.items():
            if key.endswith(".sampled_at_node") and data.Value is not None:
                kind = await data_type_to_variant_type(self._client.get_node(data.Value.Value))
                if kind not in (ua.VariantType.DateTime, ua.VariantType.Variant):
                    raise LinkError(f"{key} is a node of type {kind.name}, but must be a DateTime")
        for key, present in (await self.read(written_keys(self._config))).items():
            self.types[key] = await self._type_to_write(key, declared[key], present)

    async def read(self, keys: Sequence[str], attribute: AttributeIds = AttributeIds.Value) -> dict[str, ua.DataValue]:
        results: list[ua.DataValue] = []
        for part in _parts([self._ids[key] for key in keys], self._per_read):
            results += await self._client.uaclient.read_attributes(part, attribute)
        return dict(zip(keys, results, strict=True))

    async def write(self, numbers: Mapping[str, float]) -> dict[str, ua.StatusCode]:
        """Write in the order given, with no status or timestamp: many PLCs refuse those."""
        items = [
            ua.WriteValue(
                NodeId=self._ids[key],
                AttributeId=AttributeIds.Value,
                Value=ua.DataValue(values.variant(number, self.types[key]), StatusCode=None),
            )
            for key, number in numbers.items()
        ]
        results: list[ua.StatusCode] = []
        for part in _parts(items, self._per_write):
            results += await self._client.uaclient.write(ua.WriteParameters(NodesToWrite=part))
        return dict(zip(numbers, results, strict=True))

    def abort(self, cause: str) -> None:
        """Reset the connection, so that a write still waiting in this machine's buffers is never delivered."""
        protocol = self._client.uaclient.protocol
        if protocol is not None and protocol.transport is not None:
            with contextlib.suppress(OSError):
                protocol.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            protocol.transport.abort()
        self.cause = self.cause or cause
        self.ended.set()

    async def close(self) -> None:
        """Free the server's session if it still answers, and leave no socket or task behind either way."""
        closing = asyncio.create_task(self._client.disconnect())
        try:
            await asyncio.wait([closing], timeout=_CLOSE_SECONDS)
        finally:
            self.abort("the session was closed")
        await closing

    async def _type_to_write(self, key: str, declared: ua.DataValue, present: ua.DataValue) -> ua.VariantType:
        assert declared.Value is not None
        kind = await data_type_to_variant_type(self._client.get_node(declared.Value.Value))
        if kind is ua.VariantType.Variant and present.Value is not None:  # an abstract type, such as Number
            kind = present.Value.VariantType
        if kind not in values.NUMERIC:
            raise LinkError(f"{key} is a node of type {kind.name}, which cannot hold a number")
        return kind

    async def _on_lost(self, _: Exception) -> None:
        self.abort("the connection was lost")


def _parts(items: list[_T], limit: int) -> Iterator[list[_T]]:
    size = limit if limit > 0 else max(len(items), 1)
    return (items[start : start + size] for start in range(0, len(items), size))
