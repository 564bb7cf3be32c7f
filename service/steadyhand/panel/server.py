"""The OPC UA server that operators connect to."""

import asyncio
import os
import socket
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any
from urllib.parse import urlparse

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server.event_generator import EventGenerator
from asyncua.server.internal_server import InternalServer

from steadyhand.config.schema import Config
from steadyhand.panel.addresses import NAMESPACE_PREFIX
from steadyhand.panel.events import Event, send
from steadyhand.panel.subscriptions import Subscriptions
from steadyhand.panel.tags import Tags
from steadyhand.panel.users import ANONYMOUS_ROLES, Role, Users
from steadyhand.panel.writes import GuardedWrites, Submit


class OperatorServer:
    """Shows every setting and result, and hands each valid write request to `submit`.

    `url` overrides `operator.url`. With port 0 a free one is taken, and `self.url` has it after `start`.
    """

    def __init__(
        self, config: Config, submit: Submit, *, url: str | None = None, refused: Any = None, history: Any = None
    ) -> None:
        self._refused, self._history = refused, history
        self.url = url or config.operator.url
        self._config = config
        self._submit = submit
        self._server: Server | None = None
        self._tags: Tags | None = None
        self._events: tuple[EventGenerator, int] | None = None

    async def start(self) -> None:
        """Build the nodes and listen. Raises `OSError` if the address cannot be had."""
        address = _free_address(self.url)
        anonymous = ANONYMOUS_ROLES[self._config.operator.anonymous]
        server = await _bare_server(self._config.name, anonymous)
        namespace = await server.register_namespace(NAMESPACE_PREFIX + self._config.name)
        space = server.iserver.aspace
        tags = Tags(space, namespace, self._config, anonymous or Role.VIEWER)
        self._events = await server.get_event_generator(), namespace
        server.iserver.attribute_service = GuardedWrites(space, tags, self._submit)
        server.set_endpoint(self.url)
        server.socket_address = address
        await server.start()
        self._server, self._tags = server, tags
        if address[1] == 0 and server.bserver:
            parts = urlparse(self.url)
            self.url = parts._replace(netloc=f"{parts.netloc.rpartition(':')[0]}:{server.bserver.port}").geturl()

    async def publish(self, tags: Mapping[str, object], config: Config) -> None:
        """Show what has changed among the results in `tags` and the settings in `config`, yielding as it goes."""
        if self._tags is None:
            self._config = config
        else:
            await self._tags.publish(tags, config)

    async def announce(self, event: Event) -> None:
        """Send an event to the clients that subscribe to the Server object. One call at a time."""
        if self._events is not None:
            generator, namespace = self._events
            await send(generator, event, namespace)

    async def stop(self) -> None:
        server, self._server = self._server, None
        if server is not None:
            await server.stop()


class _Internals(InternalServer):
    def __init__(self, users: Users) -> None:
        super().__init__(users)
        self.subscription_service = self.isession.subscription_service = Subscriptions(self.aspace, iserver=self)

    def register_server(self, server: Any, conf: Any = None) -> None:
        # asyncua acts as a discovery server for anyone, even without a session.
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)

    async def stop(self) -> None:
        # asyncua would wait up to a second for its clock to tick.
        clock, self.time_task = self.time_task, None
        if clock is not None:
            clock.cancel()
            await asyncio.wait([clock])
        await super().stop()


async def _bare_server(name: str, anonymous: Role | None) -> Server:
    server = Server(_Internals(Users(anonymous)))
    server.name, server.manufacturer_name, server.product_uri = f"Steadyhand {name}", "Steadyhand", "urn:steadyhand"
    server.application_type = ua.ApplicationType.Server
    await server.init()
    await server.set_application_uri(f"urn:steadyhand-server:{name}")
    await server.set_build_info(
        server.product_uri, "Steadyhand", "Steadyhand", version("steadyhand"), "", datetime.fromtimestamp(0, UTC)
    )
    server.allow_remote_admin(False)
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_identity_tokens([] if anonymous is None else [ua.AnonymousIdentityToken])
    return server


def _free_address(url: str) -> tuple[str, int]:
    """Try the address first: asyncua would find it busy only after its slow start, and log a traceback."""
    parts = urlparse(url)
    host, port = parts.hostname or "127.0.0.1", 4841 if parts.port is None else parts.port
    try:
        with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            # A name with two addresses would get a different free port on each.
            return (host if port else probe.getsockname()[0]), port
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        message = f"cannot listen on {url} ({cause}); stop what is using it, or change operator.url"
        raise OSError(error.errno, message) from error
