"""The node's side of the exchange with `spfl-link`: one request for a reply and the next work."""

import time
from logging import ERROR
from typing import Any, ClassVar

import httpx
import msgpack
from flwr.common import log
from flwr.common.constant import HEARTBEAT_CALL_TIMEOUT
from flwr.proto import fleet_pb2, message_pb2
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest, SendNodeHeartbeatResponse
from flwr.supercore.object_store import ObjectStore
from flwr.supercore.protobuf.client import ProtobufRequestContext
from flwr.supercore.protobuf.constants import PROTOBUF_MEDIA_TYPE

from spfl.engines.lean_client import LeanClient
from spfl.engines.parcel import EXCHANGE, HEARTBEAT, HOLD_S, TICKET, Parcel

_ANSWER_S = HOLD_S + 20
_LOOK_S = 0.005
_RECEIPT = 8
"""This many characters of a message's id tell the link that it has arrived."""
_UNKNOWN_TICKET = (401, 404)
_RETRIED = (502, 503, 504)
"""Flower's loop repeats a call that ends so."""


class ExchangeClient(LeanClient):
    """Answers the calls of Flower's loop by the exchange, if the SuperLink gives it a ticket."""

    store: ClassVar[ObjectStore]
    """Where the node's app puts the objects of its replies."""

    def __init__(self, *given: Any, **named: Any) -> None:
        super().__init__(*given, **named)
        self._ticket: str | None = None
        """None until the SuperLink has been asked, and empty if it gives none."""
        self._receipt = ""
        self._objects: dict[str, bytes] = {}
        """Those of the last parcel that came."""
        self._reply = b"", 0.0
        """The parcel that goes with the next request, and the seconds that the app took for it."""

    def PullMessages(
        self, request: fleet_pb2.PullMessagesRequest
    ) -> fleet_pb2.PullMessagesResponse:
        """Hand in the last reply, and wait for the next message. It is safe to repeat."""
        if self._ticket is None:
            self._ticket = self._ask_for_ticket(request)
        if not self._ticket:
            return super().PullMessages(request)
        body = msgpack.packb([self._receipt, *self._reply], use_single_float=True)
        answer = self._post(EXCHANGE, body, _ANSWER_S)
        if answer.status_code in _UNKNOWN_TICKET:  # The link has restarted, or our key is revoked.
            self._ticket = None
            return fleet_pb2.PullMessagesResponse()
        if answer.is_error and self._reply[0] and answer.status_code not in _RETRIED:
            log(ERROR, "Failed to send a reply: %d %s", answer.status_code, answer.text)
            self._reply = b"", 0.0
            return fleet_pb2.PullMessagesResponse()
        announced = self._opened(answer.raise_for_status())
        self._reply = b"", 0.0
        for message in announced.messages_list:
            self._receipt = message.metadata.message_id[:_RECEIPT]
        return announced

    def PullObject(self, request: message_pb2.PullObjectRequest) -> message_pb2.PullObjectResponse:
        """An object of the last parcel, or else one from the SuperLink."""
        if (content := self._objects.get(request.object_id)) is None:
            return super().PullObject(request)
        return message_pb2.PullObjectResponse(
            object_found=True, object_available=True, object_content=content
        )

    def ConfirmMessageReceived(
        self, request: message_pb2.ConfirmMessageReceivedRequest
    ) -> message_pb2.ConfirmMessageReceivedResponse:
        """With a ticket, the next request's receipt does this."""
        if self._ticket:
            return message_pb2.ConfirmMessageReceivedResponse()
        return super().ConfirmMessageReceived(request)

    def PushMessages(
        self, request: fleet_pb2.PushMessagesRequest
    ) -> fleet_pb2.PushMessagesResponse:
        """Keep a reply for the next request, which follows at once. A large one goes by itself."""
        has_room = self._ticket and not self._reply[0]
        if has_room and (parcel := Parcel.collect(request.message_object_trees[0], self._own)):
            self._reply = parcel.pack(), request.clientapp_runtime_list[0]
            return fleet_pb2.PushMessagesResponse()
        return super().PushMessages(request)

    def SendNodeHeartbeat(self, request: SendNodeHeartbeatRequest) -> SendNodeHeartbeatResponse:
        """Say that the node is alive: by ticket, or if that fails by signature."""
        if self._ticket and self._post(HEARTBEAT, b"", HEARTBEAT_CALL_TIMEOUT).is_success:
            return SendNodeHeartbeatResponse(success=True)
        return super().SendNodeHeartbeat(request)

    def _ask_for_ticket(self, signed: fleet_pb2.PullMessagesRequest) -> str:
        request = self._client.build_request(
            "POST", self._base_url + TICKET, content=signed.SerializeToString()
        )
        answer = self._send(ProtobufRequestContext(TICKET, signed, request))
        return "" if answer.is_client_error else answer.raise_for_status().text

    def _post(self, route: str, body: bytes, timeout_s: float) -> httpx.Response:
        request = httpx.Request(  # Made by hand, it has none of the client's usual headers.
            "POST",
            self._base_url + route,
            headers={"ticket": self._ticket or ""},
            content=body,
            extensions={"timeout": httpx.Timeout(timeout_s).as_dict()},
        )
        return self._client.send(request)

    def _opened(self, answer: httpx.Response) -> fleet_pb2.PullMessagesResponse:
        """Flower's announcement of the message in an answer, if there is one."""
        if not answer.content or answer.headers.get("content-type") == PROTOBUF_MEDIA_TYPE:
            return fleet_pb2.PullMessagesResponse.FromString(answer.content)
        parcel = Parcel.unpack(answer.content)
        message, tree = parcel.announcement()
        self._objects = parcel.objects
        return fleet_pb2.PullMessagesResponse(messages_list=[message], message_object_trees=[tree])

    def _own(self, name: str) -> bytes:
        """An object of the app's reply, which announces them before it stores them."""
        while (content := self.store.get(name)) == b"":
            time.sleep(_LOOK_S)
        if content is None:
            raise LookupError(f"The app did not hand over the object {name}.")
        return content
