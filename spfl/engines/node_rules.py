"""What `spfl-link` checks of nodes beyond Flower's signatures: one key is one device."""

from dataclasses import dataclass
from logging import WARNING

from fastapi import HTTPException
from flwr.app import Message
from flwr.common import log
from flwr.proto import message_pb2
from flwr.proto.control_pb2 import RegisterNodeRequest
from flwr.proto.fleet_pb2 import ActivateNodeRequest, PushMessagesRequest
from flwr.proto.node_pb2 import NodeInfo
from flwr.server.superlink.linkstate import LinkState
from flwr.supercore.constant import NodeStatus
from flwr.supercore.inflatable.inflatable_object import (
    get_object_body,
    get_object_head_values_from_object_content,
)
from starlette.concurrency import run_in_threadpool
from starlette.types import ASGIApp, Receive, Scope, Send

from spfl.strategy.flower.roster import registered_device


@dataclass
class NodeRules:
    """Middleware that sees each request once Flower has parsed and authenticated it."""

    app: ASGIApp
    state: LinkState

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        match request := scope.get("state", {}).get("protobuf_request"):
            case RegisterNodeRequest():
                await run_in_threadpool(self._require_free_id, request.name)
            case ActivateNodeRequest():
                await run_in_threadpool(self._require_idle_key, request.public_key)
            case PushMessagesRequest():
                for reply in request.messages_list:
                    _require_sender(reply, request.node.node_id)
            case message_pb2.PushObjectRequest() if scope["path"].startswith("/v1/fleet/"):
                require_own_object(request.object_content, request.node.node_id)
        await self.app(scope, receive, send)

    def _require_free_id(self, name: str) -> None:
        if (device := registered_device(name)) is None:
            raise HTTPException(400, "Say which device this key is for: add --name partition-id=N.")
        for node in registered_nodes(self.state):
            if registered_device(node.name) == device:
                raise HTTPException(
                    409,
                    f"Device {device} has a key already. To replace it, "
                    f"first run `flwr supernode unregister {node.node_id}`.",
                )

    def _require_idle_key(self, key: bytes) -> None:
        """Have a node wait while its key is online. Flower lists a crashed node for a minute,
        and would turn its successor away for good."""
        for node in self.state.get_node_info(statuses=[NodeStatus.ONLINE]):
            if node.public_key == key:
                log(WARNING, "A new node with the key of %s waits for the old one.", node.name)
                raise HTTPException(503)  # On this status a node tries again.


def registered_nodes(state: LinkState) -> list[NodeInfo]:
    """The nodes whose keys are valid, online or not."""
    return [node for node in state.get_node_info() if node.status != NodeStatus.UNREGISTERED]


def require_own_object(content: bytes, node: int) -> None:
    """Refuse an object that is another node's reply. The ServerApp reads this copy of a reply."""
    if get_object_head_values_from_object_content(content)[0] == Message.__name__:
        _require_sender(message_pb2.Message.FromString(get_object_body(content, Message)), node)


def _require_sender(reply: message_pb2.Message, node: int) -> None:
    if reply.metadata.src_node_id != node:
        raise HTTPException(400, "A node may reply only in its own name.")
