"""Whom a real `spfl-link` serves, asked with Flower's own clients, and at what cost in bytes."""

import ssl
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path

import httpx
import msgpack
import numpy as np
import pytest
from commands import ROOT, wait_until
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
from relay import Relay

import spfl
from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.engines.exchange_client import ExchangeClient
from spfl.engines.federation import federation
from spfl.engines.flower import write_app
from spfl.engines.parcel import EXCHANGE, HEARTBEAT, HOLD_S, LARGEST, ROUTES, Parcel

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


def new_node(flower, kind=FleetHttpClient):
    """A client that signs with a new key, and its request to go online."""
    private, public = generate_key_pairs()
    signer, trusted = NodeAuthHttpInterceptor(private, public), flower.certificate.read_bytes()
    client = kind.from_server_address(flower.address, False, trusted, [signer])
    key = public_key_to_bytes(public)
    return client, fleet_pb2.ActivateNodeRequest(public_key=key, heartbeat_interval=30)


def with_ticket(flower, device):
    """The client of a node that is online and has a ticket, and its request for work."""
    client, activation = new_node(flower, ExchangeClient)
    flower.register(device, activation.public_key)
    poll = fleet_pb2.PullMessagesRequest(node=Node(node_id=client.ActivateNode(activation).node_id))
    client._ticket = client._ask_for_ticket(poll)
    assert client._ticket
    return client, poll


def echoing(flower, device, sizes):
    """Submit the echo app. Returns its table of answers, and the process that follows the run."""
    table = Path("answers.csv").absolute()
    config = f"device={device} sizes='{' '.join(map(str, sizes))}' table='{table}'"
    return table, flower.submit(ROOT / "tests/support/echo_app", "--run-config", config)


@pytest.mark.parametrize(
    "headers", [{}, {"authorization": "Bearer 0", TASK_TOKEN_HEADER: "0", "ticket": "0"}]
)
def test_no_route_serves_a_stranger(flower, headers):
    routes = [*PROTOBUF_REQUEST_TYPES, ("GET", "/docs"), ("GET", "/health")]
    routes += [("POST", "/v1/fleet/yet-to-come"), ("POST", "/v2/control/start-run")]
    routes += [("POST", route) for route in ROUTES]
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
    client, poll = with_ticket(flower, 3)
    node = poll.node
    metadata = Metadata(1, "reply", node.node_id ^ 1, 1, "request", "", 0.0, 60.0, "train")
    reply = make_message(metadata, error=Error(0))
    with refused(400, "only in its own name"):
        listed = [message_to_proto(reply)]
        request = fleet_pb2.PushMessagesRequest(node=node, messages_list=listed)
        FleetHttpClient.PushMessages(client, request)
    with refused(400, "only in its own name"):
        client.PushObject(PushObjectRequest(node=node, object_content=reply.deflate()))
    with refused(400, "only in its own name"):
        packed = Parcel({reply.object_id: reply.deflate()}).pack()
        client._post(EXCHANGE, msgpack.packb(["", packed, 0]), 60).raise_for_status()
    for body in (b"", msgpack.packb(["", b"\x91\xc4\x01?", 0]), msgpack.packb(["", b"\x90", 0])):
        with refused(400, "malformed"):
            client._post(EXCHANGE, body, 60).raise_for_status()


def test_a_ticket_is_for_its_own_node_and_ends_with_its_key(flower):
    (client, poll), (other, others_poll) = with_ticket(flower, 4), with_ticket(flower, 5)
    assert client._ask_for_ticket(others_poll) == ""
    assert (
        client._post(HEARTBEAT, b"", 60).is_success and other._post(HEARTBEAT, b"", 60).is_success
    )
    other._ask_for_ticket(others_poll)
    flower.register(4, new_node(flower)[1].public_key)
    for node in (client, other):
        assert [node._post(route, b"", 60).status_code for route in ROUTES] == [401] * 3
    assert client._ask_for_ticket(poll) == ""


def test_a_message_whose_answer_is_lost_comes_again(flower):
    client, poll = with_ticket(flower, 6)
    table, run = echoing(flower, 6, [10, 20])

    def pulled():
        return wait_until(lambda: client.PullMessages(poll).messages_list)[0].metadata

    first = pulled()
    client._receipt = ""  # As if it had never come.
    assert pulled() == first
    for number in range(2):
        asked = pulled() if number else first
        about = asked.run_id, "", poll.node.node_id, 1, asked.message_id, "", asked.created_at
        reply = make_message(Metadata(*about, 600, "train"), error=Error(0, f"reply {number}"))
        client._reply = Parcel({reply.object_id: reply.deflate()}).pack(), 0.1
    with ThreadPoolExecutor(1) as thread:
        last = thread.submit(client.PullMessages, poll)
        ended = run.wait(200)
        client._ask_for_ticket(poll)  # This ends the wait for more work.
        assert not last.result().messages_list
    assert ended == 0 and table.read_text() == "answer\nreply 0\nreply 1\n"


@contextmanager
def one_node(logs, stock_link):
    """A federation of its own, and the relay that counts the bytes of its one `spfl-node`."""
    with federation(logs, str(logs)) as flower:
        flower.start_superlink(nodes=1, stock=stock_link)
        with Relay(flower.port) as relay:
            node = flower.start_supernode(0, 1, via=relay.address)
            yield flower, relay
            node.terminate()
            assert node.wait(HOLD_S) == 0


def assert_echoes(flower, relay, most):
    """Rounds of 4,000 bytes down and 2,000 up. Then come a large message, and one that fails."""
    table, run = echoing(flower, 0, [*[4000] * 7, 2 * LARGEST + 2, 0])
    rounds = relay.by_round(table, run)
    assert table.read_text().splitlines()[1:] == [*["True"] * 8, "ValueError: nothing came"]
    assert np.median(rounds[1:6, :2].sum(axis=1)) < most and sum(relay.counted()) > 3 * LARGEST


def test_a_round_on_a_budget_costs_little_more_at_the_socket(tmp_path):
    """The model has 67 kB."""
    words = "devices=1 rounds=7 model=mlp model.hidden=[224] method=spfl_focus out=run"
    words += " channel=budget channel.uplink_bytes=2000 channel.downlink_bytes=4000"
    write_app(tmp_path / "app", resolve(compose.parse(words.split())))
    with one_node(tmp_path, stock_link=False) as (flower, relay):
        assert_echoes(flower, relay, 12_000)
        rounds = relay.by_round(Path("run/rounds.csv"), flower.submit(tmp_path / "app"))
    assert spfl.load("run").rounds.devices.tolist() == [1] * 7
    assert np.median(rounds[1:6, :2].sum(axis=1)) < 12_000


def test_a_node_also_serves_flowers_own_superlink(tmp_path):
    with one_node(tmp_path, stock_link=True) as (flower, relay):
        assert_echoes(flower, relay, 30_000)


def test_a_database_with_unbound_keys_is_refused(flower, tmp_path):
    database = str(tmp_path / "state.db")
    state = LinkStateFactory(database, NoOpFederationManager(), ObjectStoreFactory()).state()
    state.create_node("none", "none", new_node(flower)[1].public_key, 30)
    files = [f"--ssl-{kind}file={flower.certificate}" for kind in ("cert", "key", "ca-cert")]
    link = [sys.executable, "-m", "spfl.engines.link", "--port", str(flower.port), *files]
    assert flower.start("old", *link, "--database", database).wait(120) == 1
    assert "register each key again with --name" in (flower.logs / "old.log").read_text()
    assert (tmp_path / "state.db").stat().st_mode & 0o077 == 0


def test_waiting_nodes_neither_block_the_link_nor_keep_it_from_stopping(tmp_path):
    with federation(tmp_path, str(tmp_path)) as flower, ThreadPoolExecutor(45) as threads:
        link = flower.start_superlink(nodes=0)
        nodes = [with_ticket(flower, device) for device in range(45)]  # The link has 40 threads.
        waits = [threads.submit(client.PullMessages, poll) for client, poll in nodes]
        for client, _ in nodes:
            assert client._post(HEARTBEAT, b"", HOLD_S).is_success
        link.terminate()
        link.wait(HOLD_S)
        assert all(isinstance(w.exception(), httpx.TransportError) for w in as_completed(waits))
