"""A node's client for Flower's own routes, with fewer and shorter requests than Flower's."""

import ssl
import threading
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import httpx
from flwr.proto import fleet_pb2, message_pb2
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest, SendNodeHeartbeatResponse
from flwr.supercore.protobuf.client import ProtobufCall, ProtobufRequestContext
from flwr.supernode.fleet_http_client import FleetHttpClient

from spfl.engines.pace import Pace

_KEEP_ALIVE_S = 100.0
_FLOWERS_KEEP_ALIVE_S = 5.0
"""Flower's SuperLink closes a connection that is idle for this long."""
_FEW_OBJECTS = 3
"""A reply of one record has this many. They are not worth the handshake of a second connection."""
_PAUSE_PER_POLL, _LONGEST_BUSY_S = 4, 3.0
"""A repeated poll waits this many times as long as the last one took, to spare a busy SuperLink."""
_NEEDED_HEADERS = {
    *("host", "content-type", "content-length"),
    *("flwr-public-key", "flwr-signature", "flwr-timestamp"),
}
_RARE_CALLS = ("ActivateNode", "GetFab")
"""These keep their other headers, which check Flower's version and allow compression."""


class _ResumingSocket(ssl.SSLSocket):
    """A TLS connection that resumes its context's last session, for a shorter handshake."""

    def do_handshake(self, block: bool = False) -> None:
        if session := vars(self.context).get("last_session"):
            self.session = session
        try:
            super().do_handshake(block)
        except (ssl.SSLEOFError, TimeoutError):  # Flower gives up on any error that mentions SSL.
            raise ConnectionError("The connection was lost during its handshake.") from None

    def recv(self, buflen: int = 1024, flags: int = 0) -> bytes:
        received = super().recv(buflen, flags)
        if "remembered" not in vars(self):  # The session's ticket comes before the first answer.
            vars(self)["remembered"] = vars(self.context)["last_session"] = self.session
        return received


class _FewHeaders:
    """An interceptor that drops the headers which a SuperLink does not need."""

    def intercept(self, context: ProtobufRequestContext, call_next: ProtobufCall) -> httpx.Response:
        if not context.rpc_method.endswith(_RARE_CALLS):
            for name in context.request.headers.keys() - _NEEDED_HEADERS:
                del context.request.headers[name]
        return call_next(context)


class LeanClient(FleetHttpClient):
    """Polls at the pace of the rounds, with few headers, on as few connections as it can.

    It fetches every object of a message, though some could be worked out. A node that confirmed a
    message before the ServerApp had stored all of it would make that fail.
    """

    def __init__(self, base_url: str, *, interceptors: Any, verify: Any, **others: Any) -> None:
        super().__init__(base_url, interceptors=[*interceptors, _FewHeaders()], **others)
        tls = httpx.create_ssl_context(verify)
        tls.sslsocket_class = _ResumingSocket
        self._client = httpx.Client(
            verify=tls,
            timeout=self._client.timeout,
            follow_redirects=True,
            limits=httpx.Limits(keepalive_expiry=_KEEP_ALIVE_S),
        )
        self._pace, self._idle_since, self._least_pause = Pace(), time.monotonic(), 0.0
        self._beat, self._beating = threading.Event(), threading.Lock()
        self._in_turn: AbstractContextManager[Any] = nullcontext()

    def SendNodeHeartbeat(self, request: SendNodeHeartbeatRequest) -> SendNodeHeartbeatResponse:
        """As Flower's. A waiting poll follows at once, while the connection is open."""
        with self._beating:
            response = super().SendNodeHeartbeat(request)
        self._beat.set()
        return response

    def PullMessages(
        self, request: fleet_pb2.PullMessagesRequest
    ) -> fleet_pb2.PullMessagesResponse:
        """Wait until work is likely, and then ask for it."""
        self._beat.clear()
        pause = self._pace.pause(time.monotonic() - self._idle_since)
        if pause > _FLOWERS_KEEP_ALIVE_S:
            with self._beating:  # Hang up, or a SuperLink that is stopped would wait for that.
                self._client._transport.close()
        self._beat.wait(max(pause, self._least_pause))
        asked = time.monotonic()
        response = super().PullMessages(request)
        self._least_pause = min(_PAUSE_PER_POLL * (time.monotonic() - asked), _LONGEST_BUSY_S)
        if response.messages_list:
            about = response.messages_list[0].metadata
            self._pace.note(about.run_id, asked - self._idle_since, time.time() - about.created_at)
            self._least_pause = 0.0
        return response

    def PushMessages(
        self, request: fleet_pb2.PushMessagesRequest
    ) -> fleet_pb2.PushMessagesResponse:
        """Announce a reply."""
        response = super().PushMessages(request)
        few = len(response.objects_to_push) <= _FEW_OBJECTS
        self._in_turn = threading.Lock() if few else nullcontext()
        self._idle_since = time.monotonic()
        return response

    def PushObject(self, request: message_pb2.PushObjectRequest) -> message_pb2.PushObjectResponse:
        """Send an object of the reply. The wait for work begins after the last."""
        with self._in_turn:
            response = super().PushObject(request)
        self._idle_since = time.monotonic()
        return response
