"""Serves the tags of a `Dcs` over OPC UA."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any
from urllib.parse import urlsplit

from asyncua import Node, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AddressSpace, AttributeService

from plant_sim.dcs import Dcs
from plant_sim.errors import DivergedError, PlantError, Refusal, TagError
from plant_sim.listener import FaultyServer
from plant_sim.schema import LARGEST
from plant_sim.security import Security
from plant_sim.tags import Tag, Value
from plant_sim.transmitter import Quality

NAMESPACE = "urn:steadyhand:plant"
PUBLISH_SECONDS = 0.1

_TYPES = {
    float: ua.VariantType.Float,
    int: ua.VariantType.Int32,
    bool: ua.VariantType.Boolean,
    str: ua.VariantType.String,
    datetime: ua.VariantType.DateTime,
}
_STATUS = {
    Refusal.READ_ONLY: ua.StatusCodes.BadNotWritable,
    Refusal.WRONG_TYPE: ua.StatusCodes.BadTypeMismatch,
    Refusal.OUT_OF_RANGE: ua.StatusCodes.BadOutOfRange,
    Refusal.FAULT: ua.StatusCodes.BadRequestNotAllowed,
}
_QUALITY = {
    Quality.GOOD: ua.StatusCodes.Good,
    Quality.UNCERTAIN: ua.StatusCodes.UncertainSensorNotAccurate,
    Quality.BAD: ua.StatusCodes.BadSensorFailure,
}
_LARGEST_FLOAT = 3.4e38


class _Attributes(AttributeService):
    """Answers reads and writes from the DCS itself, brought up to this instant, so that they add no delay."""

    def __init__(self, space: AddressSpace, tags: dict[ua.NodeId, Tag], catch_up: Callable[[], None]) -> None:
        super().__init__(space)
        self._tags, self._catch_up = tags, catch_up
        self._published: dict[ua.NodeId, tuple[Value, Quality]] = {}

    def _tag(self, item: ua.ReadValueId | ua.WriteValue) -> Tag | None:
        return self._tags.get(item.NodeId) if item.AttributeId == ua.AttributeIds.Value else None

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        self._catch_up()
        return [
            _data_value(tag, *tag.read())
            if (tag := self._tag(item))
            else self._aspace.read_attribute_value(item.NodeId, item.AttributeId)
            for item in params.NodesToRead
        ]

    async def write(self, params: ua.WriteParameters, user: User | None = None) -> list[ua.StatusCode]:
        if user is None or user.role is UserRole.Admin:  # the server's own session
            return await super().write(params)
        self._catch_up()
        return [ua.StatusCode(ua.UInt32(self._write_one(item))) for item in params.NodesToWrite]

    def _write_one(self, item: ua.WriteValue) -> int:
        tag, variant, status = self._tag(item), item.Value.Value, item.Value.StatusCode
        if item.NodeId not in self._aspace:
            return ua.StatusCodes.BadNodeIdUnknown
        if tag is None or tag.put is None:
            return ua.StatusCodes.BadNotWritable
        if item.IndexRange or (status is not None and not status.is_good()):
            return ua.StatusCodes.BadWriteNotSupported
        if variant is None or variant.VariantType != _TYPES[tag.kind]:
            return ua.StatusCodes.BadTypeMismatch
        try:
            tag.write(variant.Value)
        except TagError as error:
            return _STATUS[error.refusal]
        return ua.StatusCodes.Good

    async def publish(self) -> None:
        """Copy changed values into the address space, which is where subscriptions look."""
        for node, tag in self._tags.items():
            shown = tag.peek()
            if shown != self._published.get(node):  # within a tuple, the same NaN equals itself
                self._published[node] = shown
                await self._aspace.write_attribute_value(node, ua.AttributeIds.Value, _data_value(tag, *shown))


def _data_value(tag: Tag, value: Value, quality: Quality) -> ua.DataValue:
    now: Any = datetime.now(UTC)
    if isinstance(value, float) and abs(value) > _LARGEST_FLOAT:  # a drift has no bound, and a Float has
        value = math.copysign(math.inf, value)
    status = ua.StatusCode(ua.UInt32(_QUALITY[quality]))
    return ua.DataValue(ua.Variant(value, _TYPES[tag.kind]), status, SourceTimestamp=now, ServerTimestamp=now)


async def _add_tag(parent: Node, index: int, tag: Tag) -> ua.NodeId:
    name = ua.QualifiedName(tag.name.rpartition(".")[2], index)
    node = await parent.add_variable(_node_id(tag.name, index), name, tag.get(), _TYPES[tag.kind])
    await node.write_attribute(ua.AttributeIds.Description, ua.DataValue(ua.Variant(ua.LocalizedText(tag.description))))
    await node.write_value_rank(ua.ValueRank.Scalar)
    if tag.put:
        await node.set_writable()
    if variable := tag.variable:
        unit = ua.EUInformation(UnitId=ua.Int32(-1), DisplayName=ua.LocalizedText(variable.unit))
        properties: dict[str, Any] = {"EngineeringUnits": unit}
        if variable.low > -LARGEST and variable.high < LARGEST:
            properties["EURange"] = ua.Range(ua.Double(variable.low), ua.Double(variable.high))
        for key, value in properties.items():
            await node.add_property(_node_id(f"{tag.name}.{key}", index), ua.QualifiedName(key, 0), value)
    return node.nodeid


def _node_id(name: str, index: int) -> ua.NodeId:
    return ua.NodeId(ua.String(name), ua.Int16(index))


class PlantServer:
    """`catch_up` brings the DCS to the present; it is called before each read, write and publication.

    With `aliases` it serves those tags, each under the node id that is its key, in place of the DCS's own.
    """

    def __init__(
        self,
        dcs: Dcs,
        catch_up: Callable[[], None],
        security: Security | None = None,
        aliases: Mapping[str, Tag] | None = None,
    ) -> None:
        self._dcs, self._catch_up, self._aliases = dcs, catch_up, aliases
        self._server = FaultyServer(dcs.link, self._catch_up_quietly, security or Security())
        self._following = asyncio.Lock()
        self._tags: dict[ua.NodeId, Tag] = {}
        self._attributes = _Attributes(self._server.iserver.aspace, self._tags, self._catch_up_quietly)

    def _catch_up_quietly(self) -> None:
        # A plant that has diverged is reported by the timer, which ends the server.
        with contextlib.suppress(DivergedError):
            self._catch_up()

    async def start(self, url: str) -> str:
        """Accept clients, and return the real address: port 0 takes a free port."""
        server = self._server
        await server.init()
        server.set_endpoint(url)
        server.set_server_name(f"Simulated plant: {self._dcs.plant.name}")
        await server.security.apply(server)
        await (self._add_aliases(self._aliases) if self._aliases else self._add_tags())
        server.iserver.attribute_service = self._attributes
        try:
            await server.start()
        except OSError as error:
            raise PlantError(
                f"cannot listen on {url}: {error.strerror}; choose another address with --url (port 0 takes a free one)"
            ) from None
        parts = urlsplit(url)
        url = parts._replace(netloc=f"{parts.netloc.rpartition(':')[0]}:{server.port}").geturl()
        for endpoint in server.iserver.endpoints:
            endpoint.EndpointUrl = ua.String(url)
            endpoint.Server.DiscoveryUrls = [ua.String(url)]
        return url

    async def _add_tags(self) -> None:
        index = await self._server.register_namespace(NAMESPACE)
        owners: dict[str, Node] = {}
        for tag in self._dcs.tags.values():
            owner = tag.name.partition(".")[0]
            if owner not in owners:
                name = ua.QualifiedName(owner, index)
                owners[owner] = await self._server.nodes.objects.add_object(_node_id(owner, index), name)
            self._tags[await _add_tag(owners[owner], index, tag)] = tag

    async def _add_aliases(self, aliases: Mapping[str, Tag]) -> None:
        ids = {text: ua.NodeId.from_string(text) for text in aliases}
        numbered = {node.NamespaceIndex for node in ids.values()}
        for text, node in ids.items():
            index: int = node.NamespaceIndex
            if uri := getattr(node, "NamespaceUri", None):
                while (free := len(await self._server.get_namespace_array())) in numbered:
                    await self._server.register_namespace(f"{NAMESPACE}:{free}")
                index = await self._server.register_namespace(uri)
            node, tag = ua.NodeId(node.Identifier, ua.Int16(index)), aliases[text]
            if node.has_null_identifier() or node in self._server.iserver.aspace:
                raise PlantError(f"{tag.name} ({text}) is an id that OPC UA reserves")
            name = ua.QualifiedName(tag.name, index)
            await self._server.nodes.objects.add_variable(node, name, tag.peek()[0], _TYPES[tag.kind])
            self._tags[node] = tag

    async def refresh(self) -> None:
        """Bring the plant, the socket and the subscriptions to the present."""
        self._catch_up()
        try:
            async with self._following:
                await self._server.follow_link()
        except OSError as error:
            cause = f"cannot listen on port {self._server.port} again after Link.Restart: {error.strerror}"
            raise PlantError(f"{cause}; give --url a port that nothing else uses") from None
        if not self._dcs.link.down:
            await self._attributes.publish()

    async def serve_until(self, stop: asyncio.Event) -> None:
        """Keep the plant and the subscriptions going, then close the server."""
        try:
            while not stop.is_set():
                await self.refresh()
                await asyncio.sleep(PUBLISH_SECONDS)
        finally:
            await self.stop()

    async def stop(self) -> None:
        await self._server.stop()
