"""The link's side of the exchange, in which one request carries a node's reply and its next work.

A node signs one request and gets a ticket, which is much shorter than a key and a signature. The
link then holds each of its requests until there is a message for it. A waiting node takes no
thread. Everything is stored and read through Flower's own handlers.
"""

import asyncio
import secrets
import zlib
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from logging import INFO
from weakref import WeakValueDictionary

import anyio
import msgpack
from fastapi import HTTPException
from flwr.common import log
from flwr.common.constant import HEARTBEAT_DEFAULT_INTERVAL
from flwr.proto import fleet_pb2, message_pb2
from flwr.proto.node_pb2 import Node
from flwr.proto.runtime_pb2 import PushAppMessagesRequest
from flwr.server.superlink.linkstate import LinkState
from flwr.supercore.constant import NodeStatus
from flwr.supercore.error import FlowerError
from flwr.supercore.protobuf.constants import PROTOBUF_MEDIA_TYPE
from flwr.superlink.routers.fleet.node_auth import authenticate_node
from flwr.superlink.servicer.fleet import fleet_handlers
from google.protobuf.message import DecodeError
from starlette.concurrency import run_in_threadpool
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from spfl.engines.node_rules import require_own_object
from spfl.engines.parcel import HEARTBEAT, HOLD_S, ROUTES, TICKET, Parcel

_MALFORMED = (ValueError, TypeError, KeyError, DecodeError, zlib.error)
Awaited = int | str
"""What a request waits for: a message to the node with this id, or the object with this id."""


class _NotYet(Exception):
    """Its argument is what must be awaited."""


@dataclass
class Mailbox:
    """One node's replies and messages. A message stays until the node says that it has it, since
    a connection can die unnoticed while it is held."""

    node: Node
    state: LinkState
    unconfirmed: fleet_pb2.PullMessagesResponse | None = None

    def take(self, body: bytes) -> None:
        """Read a request: the start of the last message's id, and any reply with its seconds."""
        try:
            received, packed, seconds = msgpack.unpackb(body)
            if self.unconfirmed is not None and received:
                sent = self.unconfirmed.messages_list[0].metadata.message_id
                if sent.startswith(received):
                    self.state.object_store.delete(sent)
                    self.unconfirmed = None
            if packed:
                self._store(Parcel.unpack(packed), float(seconds))
        except _MALFORMED as error:
            raise HTTPException(400, f"The request is malformed: {error}") from None
        except FlowerError:
            log(INFO, "Node %d replied to a run that has ended.", self.node.node_id)

    def give(self) -> Response:
        """The node's next message: as a parcel, or if it is large as Flower announces it."""
        while True:
            if self.unconfirmed is None:
                request = fleet_pb2.PullMessagesRequest(node=self.node)
                found = fleet_handlers.pull_messages(request, self.state, self.state.object_store)
                if not found.messages_list:
                    raise _NotYet(self.node.node_id)
                self.unconfirmed = found
            found = self.unconfirmed
            fetch = partial(self._fetch, found.messages_list[0].metadata.run_id)
            try:
                parcel = Parcel.collect(found.message_object_trees[0], fetch)
            except (FlowerError, LookupError):  # Its run has ended, or it has expired.
                self.unconfirmed = None
                continue
            if parcel is None:
                return Response(found.SerializeToString(), media_type=PROTOBUF_MEDIA_TYPE)
            return Response(parcel.pack())

    def _fetch(self, run: int, name: str) -> bytes:
        request = message_pb2.PullObjectRequest(node=self.node, run_id=run, object_id=name)
        found = fleet_handlers.pull_object(request, self.state)
        if not found.object_found:
            raise LookupError(name)
        if not found.object_available:
            raise _NotYet(name)
        return found.object_content

    def _store(self, parcel: Parcel, seconds: float) -> None:
        for content in parcel.objects.values():
            require_own_object(content, self.node.node_id)
        reply, tree = parcel.announcement()
        announcement = fleet_pb2.PushMessagesRequest(
            node=self.node,
            messages_list=[reply],
            message_object_trees=[tree],
            clientapp_runtime_list=[seconds],
        )
        wanted = fleet_handlers.push_messages(announcement, self.state)
        for name in wanted.objects_to_push:
            request = message_pb2.PushObjectRequest(
                node=self.node,
                run_id=reply.metadata.run_id,
                session_id=wanted.session_id,
                object_id=name,
                object_content=parcel.objects[name],
            )
            fleet_handlers.push_object(request, self.state)


@dataclass
class _Session:
    """What belongs to a ticket. Only its latest request is held."""

    mailbox: Mailbox
    hold: anyio.CancelScope | None = None
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)

    def release(self) -> None:
        if self.hold is not None:
            self.hold.cancel()


class Exchange:
    """Middleware that serves the exchange's routes, and watches Flower's for new messages."""

    def __init__(self, app: ASGIApp, state: LinkState) -> None:
        self._app, self._state = app, state
        self._sessions: dict[str, _Session] = {}
        self._tickets: dict[int, str] = {}
        self._arrivals: WeakValueDictionary[Awaited, asyncio.Event] = WeakValueDictionary()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"] in ROUTES:
            with suppress(ClientDisconnect):
                try:
                    answer = await self._answer(Request(scope, receive))
                except HTTPException as refusal:
                    answer = JSONResponse({"detail": refusal.detail}, refusal.status_code)
                await answer(scope, receive, send)
            return
        await self._app(scope, receive, send)
        match pushed := scope.get("state", {}).get("protobuf_request"):
            case PushAppMessagesRequest():
                for message in pushed.messages_list:
                    self._announce(message.metadata.dst_node_id)
            case message_pb2.PushObjectRequest():
                self._announce(pushed.object_id)

    async def _answer(self, request: Request) -> Response:
        if request.scope["path"] == TICKET:
            return Response(await self._new_ticket(request))
        session = self._sessions.get(request.headers.get("ticket", ""))
        if session is None or not await run_in_threadpool(self._is_registered, session):
            raise HTTPException(401, "This ticket is not valid.")
        if request.scope["path"] == HEARTBEAT:
            beat = session.mailbox.node.node_id, HEARTBEAT_DEFAULT_INTERVAL
            await run_in_threadpool(self._state.acknowledge_node_heartbeat, *beat)
            return Response(status_code=204)
        return await self._exchange(request, session)

    async def _new_ticket(self, request: Request) -> str:
        """A ticket for the node that signed this request, in place of its earlier one."""
        try:
            signed = fleet_pb2.PullMessagesRequest.FromString(await request.body())
        except DecodeError:
            raise HTTPException(400, "The request is malformed.") from None
        request.state.protobuf_request = signed
        await run_in_threadpool(authenticate_node, request)
        if earlier := self._tickets.get(signed.node.node_id):
            self._sessions.pop(earlier).release()
        ticket = self._tickets[signed.node.node_id] = secrets.token_urlsafe(16)
        self._sessions[ticket] = _Session(Mailbox(signed.node, self._state))
        return ticket

    def _is_registered(self, session: _Session) -> bool:
        listed = self._state.get_node_info(node_ids=[session.mailbox.node.node_id])
        return any(node.status != NodeStatus.UNREGISTERED for node in listed)

    async def _exchange(self, request: Request, session: _Session) -> Response:
        body = await request.body()
        session.release()
        async with session.turn:
            with anyio.move_on_after(HOLD_S) as hold:
                session.hold = hold
                with anyio.CancelScope(shield=True):
                    await run_in_threadpool(session.mailbox.take, body)
                hung_up = asyncio.ensure_future(request.receive())
                hung_up.add_done_callback(lambda _: hold.cancel())
                try:
                    return await self._next_message(session.mailbox)
                finally:
                    hung_up.cancel()
        return Response(status_code=204)

    async def _next_message(self, mailbox: Mailbox) -> Response:
        awaited: Awaited = mailbox.node.node_id
        while True:
            # Listen before looking, so that nothing can arrive unnoticed between the two.
            arrival = self._arrivals.setdefault(awaited, asyncio.Event())
            try:
                return await run_in_threadpool(mailbox.give)
            except _NotYet as missing:
                listened, awaited = awaited, missing.args[0]
            if awaited == listened:
                await arrival.wait()

    def _announce(self, arrived: Awaited) -> None:
        if arrival := self._arrivals.pop(arrived, None):
            arrival.set()
