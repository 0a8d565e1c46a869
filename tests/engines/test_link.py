"""Whom a real `spfl-link` serves, asked with Flower's own clients."""

import ssl
import sys
from contextlib import contextmanager

import httpx
import pytest
from flwr.app import Error, Metadata
from flwr.app.message import make_message
from flwr.common.serde import message_to_proto
from flwr.proto import fleet_pb2
from flwr.proto.control_pb2 import RegisterNodeRequest
from flwr.proto.message_pb2 import PushObjectRequest
from flwr.proto.node_pb2 import Node
from flwr.server.superlink.linkstate import LinkStateFactory
from flwr.supercore.constant import TASK_TOKEN_HEADER
from flwr.supercore.object_store import ObjectStoreFactory
from flwr.supercore.primitives.asymmetric import generate_key_pairs, public_key_to_bytes
from flwr.supercore.protobuf.constants import PROTOBUF_MEDIA_TYPE
from flwr.supercore.protobuf.translation import PROTOBUF_REQUEST_TYPES
from flwr.superlink.federation import NoOpFederationManager
from flwr.supernode.fleet_http_client import FleetHttpClient
from flwr.supernode.node_auth_http_interceptor import NodeAuthHttpInterceptor

from spfl.engines.federation import federation

pytestmark = pytest.mark.processes


@pytest.fixture(scope="module")
def flower(tmp_path_factory):
    logs = tmp_path_factory.mktemp("link")
    with federation(logs, str(logs)) as flower:
        flower.start_superlink(nodes=0)
        yield flower


@contextmanager
def refused(status, text):
    with pytest.raises(httpx.HTTPStatusError) as caught:
        yield
    assert caught.value.response.status_code == status and text in caught.value.response.text


def new_node(flower):
    """A client that signs with a new key, and its request to go online."""
    private, public = generate_key_pairs()
    signer, trusted = NodeAuthHttpInterceptor(private, public), flower.certificate.read_bytes()
    client = FleetHttpClient.from_server_address(flower.address, False, trusted, [signer])
    key = public_key_to_bytes(public)
    return client, fleet_pb2.ActivateNodeRequest(public_key=key, heartbeat_interval=30)


@pytest.mark.parametrize("headers", [{}, {"authorization": "Bearer 0", TASK_TOKEN_HEADER: "0"}])
def test_no_route_serves_a_stranger(flower, headers):
    routes = [*PROTOBUF_REQUEST_TYPES, ("GET", "/docs"), ("GET", "/health")]
    routes += [("POST", "/v1/fleet/yet-to-come"), ("POST", "/v2/control/start-run")]
    assert ("POST", "/v1/runtime/acquire-task") in routes
    with httpx.Client(
        base_url=f"https://{flower.address}",
        headers=headers | {"content-type": PROTOBUF_MEDIA_TYPE},
        verify=ssl.create_default_context(cafile=flower.certificate),
        trust_env=False,
    ) as stranger:
        assert [route for route in routes if stranger.request(*route).status_code != 401] == []


def test_a_node_cannot_register_itself(flower):
    client, activation = new_node(flower)
    with refused(401, "Only the user who started this spfl-link"):
        client.RegisterNode(fleet_pb2.RegisterNodeFleetRequest(public_key=activation.public_key))
    with refused(412, "Failed to activate"):
        client.ActivateNode(activation)


def test_each_key_needs_a_device_of_its_own(flower):
    flower.register(1, new_node(flower)[1].public_key)
    key = new_node(flower)[1].public_key
    for name in (None, "kitchen", "partition-id=-1"):
        with refused(400, "add --name partition-id=N"):
            flower._call("register-node", RegisterNodeRequest(public_key=key, name=name))
    with refused(409, "Device 1 has a key already"):
        flower._call("register-node", RegisterNodeRequest(public_key=key, name="partition-id=01"))
    flower.register(1, key)  # This unregisters the old one first.


def test_a_restarted_node_waits_for_its_key_and_keeps_its_id(flower):
    client, activation = new_node(flower)
    flower.register(2, activation.public_key)
    node = client.ActivateNode(activation).node_id
    with refused(503, ""):
        client.ActivateNode(activation)
    client.DeactivateNode(fleet_pb2.DeactivateNodeRequest(node_id=node))
    assert client.ActivateNode(activation).node_id == node


def test_a_node_replies_only_in_its_own_name(flower):
    client, activation = new_node(flower)
    flower.register(3, activation.public_key)
    node = Node(node_id=client.ActivateNode(activation).node_id)
    metadata = Metadata(1, "reply", node.node_id ^ 1, 1, "request", "", 0.0, 60.0, "train")
    reply = make_message(metadata, error=Error(0))
    with refused(400, "only in its own name"):
        listed = [message_to_proto(reply)]
        client.PushMessages(fleet_pb2.PushMessagesRequest(node=node, messages_list=listed))
    with refused(400, "only in its own name"):
        client.PushObject(PushObjectRequest(node=node, object_content=reply.deflate()))


def test_a_database_with_unbound_keys_is_refused(flower, tmp_path):
    database = str(tmp_path / "state.db")
    state = LinkStateFactory(database, NoOpFederationManager(), ObjectStoreFactory()).state()
    state.create_node("none", "none", new_node(flower)[1].public_key, 30)
    files = [f"--ssl-{kind}file={flower.certificate}" for kind in ("cert", "key", "ca-cert")]
    link = [sys.executable, "-m", "spfl.engines.link", "--port", str(flower.port), *files]
    assert flower.start("old", *link, "--database", database).wait(120) == 1
    assert "register each key again with --name" in (flower.logs / "old.log").read_text()
    assert (tmp_path / "state.db").stat().st_mode & 0o077 == 0
