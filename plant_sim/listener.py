"""The server's socket, on which the faults of the link are played out."""

import asyncio
from collections.abc import Callable
from typing import Any

from asyncua import Server, ua
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor

from plant_sim.link import Link
from plant_sim.security import Security

_POLL_SECONDS = 0.01
_SESSION_REQUESTS = (
    ua.ObjectIds.CreateSessionRequest_Encoding_DefaultBinary,
    ua.ObjectIds.ActivateSessionRequest_Encoding_DefaultBinary,
)


class FaultyServer(Server):
    """An asyncua server whose socket obeys a `Link`. `catch_up` brings plant time, which ends an outage, to now."""

    def __init__(self, link: Link, catch_up: Callable[[], None], security: Security) -> None:
        super().__init__(user_manager=security)
        self.security = security
        self.link, self._catch_up = link, catch_up
        self._restarts = link.restart.count
        self.port = 0

    async def start(self) -> None:
        await self._setup_server_nodes()
        await self.iserver.start()
        self.port = self.endpoint.port or 0
        try:
            await self._listen()
        except OSError:
            await self.iserver.stop()
            raise

    async def _listen(self) -> None:
        listener = _Listener(self)
        listener.set_policies(self._policies)
        await listener.start()
        self.bserver, self.port = listener, listener.port

    async def follow_link(self) -> None:
        """Close or reopen the socket as `Link.Restart` asks. Raises OSError if the port has been taken meanwhile."""
        restart = self.link.restart
        if restart.count != self._restarts:
            if self.bserver:
                listener, self.bserver = self.bserver, None
                await listener.stop()
            # asyncua keeps a session that has subscriptions for its client's return; a restart forgets it.
            for session in list(self.iserver._external_sessions.values()):
                await session.close_session()
            self._restarts = restart.count
        if not self.bserver and not restart.left():
            await self._listen()

    async def until_answering(self) -> None:
        while self.link.down or self.link.restart.count != self._restarts:
            await asyncio.sleep(_POLL_SECONDS)
            self._catch_up()


class _Listener(BinaryServer):
    def __init__(self, server: FaultyServer) -> None:
        super().__init__(server.iserver, server.endpoint.hostname or "", server.port, server.limits)
        self._owner = server

    def _make_protocol(self) -> OPCUAProtocol:
        protocol = _Connection(self.iserver, self._policies, self.clients, self.closing_tasks, self.limits)
        protocol.server = self._owner
        return protocol

    async def stop(self) -> None:
        # First, or a client could connect while the others are being closed, and be waited for without end.
        if self._server:
            self._server.close()
        await asyncio.sleep(0)
        await super().stop()


class _Connection(OPCUAProtocol):
    server: FaultyServer

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.processor:
            self.processor = _Processor(self.server, transport)
            self.processor.set_policies(self.policies)


class _Processor(UaProcessor):
    """In a silence requests wait, as in a network: they are carried out late, unless their client has hung up."""

    def __init__(self, server: FaultyServer, transport: asyncio.BaseTransport) -> None:
        super().__init__(server.iserver, transport, server.limits)
        self._server = server
        self._delay_before = 0.0
        self._late: set[asyncio.Task[None]] = set()

    async def process(self, header: Any, body: Any) -> Any:
        await self._server.until_answering()
        self._delay_before = self._server.link.delay
        return await super().process(header, body)

    async def _process_message(self, typeid: ua.NodeId, *request: Any) -> Any:
        if typeid.Identifier in _SESSION_REQUESTS:
            self._server.security.check_channel(self._connection.security_policy)
        return await super()._process_message(typeid, *request)

    async def forward_publish_response(self, result: Any, requestdata: Any) -> None:
        await self._server.until_answering()
        await super().forward_publish_response(result, requestdata)

    def send_response(self, *reply: Any, **options: Any) -> None:
        def send() -> None:
            UaProcessor.send_response(self, *reply, **options)

        # The lesser, so that the writes which begin and end the fault are both answered at once.
        if delay := min(self._delay_before, self._server.link.delay):
            task = asyncio.create_task(self._after(delay, send))
            self._late.add(task)
            task.add_done_callback(self._late.discard)
        else:
            send()

    async def _after(self, delay: float, send: Callable[[], None]) -> None:
        await asyncio.sleep(delay)
        await self._server.until_answering()
        send()

    async def close(self) -> None:
        for task in self._late:
            task.cancel()
        await super().close()
