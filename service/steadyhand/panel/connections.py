"""One client's connection: its pace, its size limits, and the checks in front of every request."""

import asyncio
from typing import Any

import structlog
from asyncua import ua
from asyncua.common.utils import Buffer, ServiceError
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_from_binary

from steadyhand.panel import limits
from steadyhand.panel.admission import Person
from steadyhand.panel.nodes import Ids, standard
from steadyhand.panel.sessions import Internals
from steadyhand.panel.values import Codes


def _requests(*services: str) -> set[ua.NodeId]:
    return {standard(getattr(Ids, f"{service}Request_Encoding_DefaultBinary")) for service in services}


_DISCOVERY = _requests("GetEndpoints", "FindServers", "CloseSecureChannel")
_CREATE, _ACTIVATE, _CLOSE = _requests("CreateSession"), _requests("ActivateSession"), _requests("CloseSession")
_NODE_MANAGEMENT = _requests("AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences")
log = structlog.get_logger()


class _Processor(UaProcessor):
    iserver: Internals
    _admitted: object = None

    @property
    def logged_in(self) -> bool:
        # asyncua attaches a connection to the session that it names before the login is checked.
        return self.session is not None and self.session is self._admitted and self.session.is_activated()

    async def _process_message(self, typeid: ua.NodeId, requesthdr: Any, seqhdr: Any, body: Buffer) -> Any:
        if len(body) > limits.MAX_REQUEST_BYTES:
            raise ServiceError(Codes.BadRequestTooLarge)
        if typeid in _ACTIVATE:
            return await self._activate(typeid, requesthdr, seqhdr, body)
        if typeid in _CREATE:
            await self._make_way()
        elif typeid in _CLOSE:
            self._admitted = None
        elif typeid not in _DISCOVERY:
            await self._authorise(typeid)
        return await super()._process_message(typeid, requesthdr, seqhdr, body)

    async def _make_way(self) -> None:
        """asyncua keeps one session a connection, and would leak the one before."""
        self.iserver.admission.check_channel(self._connection.security_policy, self.name[0])
        if self.logged_in:
            raise ServiceError(Codes.BadTooManySessions)
        await self.close()

    async def _activate(self, typeid: ua.NodeId, requesthdr: Any, seqhdr: Any, body: Buffer) -> Any:
        admission = self.iserver.admission
        admission.check_channel(self._connection.security_policy, self.name[0])
        session = self.session or self.iserver.lookup_external_session(requesthdr.AuthenticationToken)
        if session is None:
            raise ServiceError(Codes.BadSessionIdInvalid)
        token = struct_from_binary(ua.ActivateSessionParameters, body.copy()).UserIdentityToken
        account = await admission.identify(token, self.name[0])
        # Only its own user may take a session over to a new connection.
        if self.session is None and (not isinstance(session.user, Person) or session.user.account.name != account.name):
            admission.refuse(Codes.BadUserAccessDenied, account.name, "session refused: it is another user's")
        admission.check_room(account, self.iserver.accounts_besides(session))
        result = await super()._process_message(typeid, requesthdr, seqhdr, body)
        session.user, self._admitted = Person(account=account), session
        return result

    async def _authorise(self, typeid: ua.NodeId) -> None:
        session, admission = self.session, self.iserver.admission
        if session is None or not self.logged_in or not isinstance(session.user, Person):
            raise ServiceError(Codes.BadSessionIdInvalid)
        name = session.user.account.name
        if (account := admission.renewed(session.user.account)) is None:
            await session.close_session()
            admission.refuse(Codes.BadUserAccessDenied, name, "session ended: the user is gone or has a new password")
        session.user.account = account
        if typeid in _NODE_MANAGEMENT:
            admission.refuse(Codes.BadUserAccessDenied, name, "nodes and references cannot be added or deleted")


class _Connection(OPCUAProtocol):
    iserver: Internals
    processor: _Processor | None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        if self.transport is not None:
            self.transport.set_write_buffer_limits(limits.MAX_UNSENT_BYTES)
            self.processor = _Processor(self.iserver, transport, self.limits)
            self.processor.set_policies(self.policies)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        # asyncua would collect a chunk of any declared size before it looks at the limit.
        if len(self._buffer) > self.limits.max_recv_buffer:
            self._drop("it sent too large a chunk")

    def pause_writing(self) -> None:
        self._drop("it does not read its answers")

    async def _activation_watchdog(self) -> None:
        """Also frees the place of a connection whose session has ended."""
        await asyncio.sleep(limits.LOGIN_SECONDS)
        while self.processor is not None and self.processor.logged_in:
            await asyncio.sleep(limits.LOGIN_SECONDS)
        self._drop("it has no session")

    async def _process_one_msg(self, header: Any, buf: Buffer) -> bool:
        known = self.processor is not None and self.processor.logged_in
        cheap = header.MessageType != ua.MessageType.SecureOpen
        async with (self.iserver.members if known and cheap else self.iserver.strangers).turn():
            try:
                return await super()._process_one_msg(header, buf)
            except Exception as error:
                # asyncua would log a traceback and carry on with a channel that is half set up.
                self._drop(f"its message cannot be read ({type(error).__name__})")
                return False

    def _drop(self, reason: str) -> None:
        log.info("operator client dropped", address=self.peer_name[0], reason=reason)
        if self.transport is not None:
            self.transport.abort()


class Listener(BinaryServer):
    def _make_protocol(self) -> OPCUAProtocol:
        return _Connection(self.iserver, self._policies, self.clients, self.closing_tasks, self.limits)
