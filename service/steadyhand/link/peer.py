"""One OPC UA session with any server, from its opening to its end. A session is never reopened."""

import asyncio
import contextlib
import logging
import socket
import struct
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

from asyncua import ua
from asyncua.client.client import Client
from asyncua.common.ua_utils import data_type_to_variant_type
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes
from asyncua.ua.uaerrors import UaError, UaStatusCodeError

from steadyhand.config.online import Plant
from steadyhand.link import values
from steadyhand.link.deadline import deadline
from steadyhand.link.security import secure

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
OPEN_SECONDS = 20.0
_CLOSE_SECONDS = 2.0
_LIMITS = (
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
)
_NO_LINGER = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)


class Peer:
    """Reads and writes in batches that the server accepts. `plant` gives the security and the login."""

    def __init__(self, url: str, plant: Plant, name: str, period: float = 1.0) -> None:
        self.url = url
        self._plant = plant
        # The watchdog's interval is also its time-out, so it must be above the stalls that are to be survived.
        watchdog = min(max(period, 5.0), 10.0)
        self._client = Client(url, timeout=max(period, 10.0), watchdog_intervall=watchdog)
        self._client.name = self._client.description = f"Steadyhand {name}"
        self._client.session_timeout = int(3000 * watchdog)  # a dead session holds one of the server's few places
        self._client.connection_lost_callback = self._on_lost
        self._reads, self._writes = _Batches(), _Batches()
        self._types: dict[ua.NodeId, ua.VariantType] = {}
        self.namespaces: list[str] = []
        self.ended = asyncio.Event()
        self.cause = ""

    async def connect(self) -> None:
        """Open the session, and learn the server's namespaces and limits."""
        await secure(self._client, self._plant)
        await self._client.connect()
        self.namespaces = await self._client.get_namespace_array()
        limits = await self.read_nodes([self._client.get_node(limit).nodeid for limit in _LIMITS])
        self._reads.size, self._writes.size = (int(values.number(limit) or 0) for limit in limits)

    @contextlib.asynccontextmanager
    async def visit(self) -> AsyncIterator[None]:
        """Be connected for the length of the block, on behalf of a command that says by itself what went wrong."""
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        try:
            async with deadline(OPEN_SECONDS):
                await self.connect()
            yield
        finally:
            await self.close()

    async def read_nodes(
        self, nodes: Sequence[ua.NodeId], attribute: AttributeIds = AttributeIds.Value
    ) -> list[ua.DataValue]:
        return await self._reads.send(nodes, lambda part: self._client.uaclient.read_attributes(part, attribute))

    async def write_nodes(self, changes: Sequence[tuple[ua.NodeId, ua.Variant]]) -> list[ua.StatusCode]:
        """Write in the order given, with no status or timestamp: many PLCs refuse those."""
        items = [
            ua.WriteValue(NodeId=node, AttributeId=AttributeIds.Value, Value=ua.DataValue(value, StatusCode=None))
            for node, value in changes
        ]
        return await self._writes.send(
            items, lambda part: self._client.uaclient.write(ua.WriteParameters(NodesToWrite=part))
        )

    async def children(self, node: ua.NodeId) -> list[ua.ReferenceDescription]:
        return await self._client.get_node(node).get_children_descriptions()

    async def type_of(self, declared: ua.DataValue, present: ua.DataValue) -> ua.VariantType:
        """The built-in type behind a node's DataType; Variant if neither that nor its value tells."""
        data_type = values.content(declared)
        if not isinstance(data_type, ua.NodeId):
            return ua.VariantType.Variant
        if data_type not in self._types:
            try:
                self._types[data_type] = await data_type_to_variant_type(self._client.get_node(data_type))
            except (UaError, ValueError):  # a vendor's type whose ancestry the server does not show
                self._types[data_type] = ua.VariantType.Variant
        kind = self._types[data_type]
        if kind is ua.VariantType.Variant and present.Value is not None and present.Value.Value is not None:
            return present.Value.VariantType  # an abstract type, such as Number
        return kind

    def abort(self, cause: str) -> None:
        """Reset the connection, so that a write still waiting in this machine's buffers is never delivered."""
        protocol = self._client.uaclient.protocol
        if protocol is not None and protocol.transport is not None:
            with contextlib.suppress(OSError):
                protocol.transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _NO_LINGER)
            protocol.transport.abort()
        self.end(cause)

    def end(self, cause: str) -> None:
        """Give up a session that still answers, so that `close` can free its place on the server."""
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

    async def _on_lost(self, _: Exception) -> None:
        self.abort("the connection was lost")


class _Batches:
    """Splits one service's requests, and sends the parts one after another. A `size` of 0 is no limit."""

    size = 0

    async def send(
        self, items: Sequence[_Item], request: Callable[[list[_Item]], Awaitable[list[_Result]]]
    ) -> list[_Result]:
        results: list[_Result] = []
        while rest := list(items[len(results) :]):
            part = rest[: self.size] if self.size > 0 else rest
            try:
                answers = await request(part)
            except UaStatusCodeError as error:
                if error.code != StatusCodes.BadTooManyOperations or len(part) == 1:
                    raise
                self.size = len(part) // 2  # a limit that the server does not declare; it has done none of the part
                continue
            if len(answers) != len(part):
                raise UaError(f"it gave {len(answers)} answers to {len(part)} requests")
            results += answers
        return results
