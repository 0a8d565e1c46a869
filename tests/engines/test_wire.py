"""The parts that spare a node's link, each by itself. test_link.py has them in real processes."""

import hashlib
import socket
import ssl
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Error, Metadata, RecordDict
from flwr.app.message import make_message, remove_content_from_message
from flwr.common.serde import message_to_proto
from flwr.proto.heartbeat_pb2 import SendNodeHeartbeatRequest
from flwr.supercore.fab import Fab
from flwr.supercore.inflatable.inflatable_object import get_all_nested_objects, get_object_tree

from spfl.engines.bundles import cached_bundle
from spfl.engines.keys import write_certificate
from spfl.engines.lean_client import LeanClient
from spfl.engines.pace import Pace
from spfl.engines.parcel import LARGEST, Parcel

NOISE = np.random.default_rng(0).bytes(4000)


def parcel_of(**body):
    message = make_message(Metadata(1, "", 2, 1, "a" * 64, "7", 1.8e9, 60.0, "train"), **body)
    message.metadata.__dict__["_message_id"] = message.object_id
    objects = {name: part.deflate() for name, part in get_all_nested_objects(message).items()}
    return message, objects, Parcel.collect(get_object_tree(message), objects.get)


@pytest.mark.parametrize(
    "body",
    [
        {"error": Error(2, "on fire")},
        {"content": RecordDict()},
        {"content": RecordDict({"a": ConfigRecord({"b": NOISE}), "c": ConfigRecord({"b": NOISE})})},
        {"content": RecordDict({"a": ArrayRecord([np.full(3, k % 700) for k in range(900)])})},
    ],
)
def test_a_parcel_arrives_as_flower_would_have_sent_it(body):
    message, objects, parcel = parcel_of(**body)
    arrived = Parcel.unpack(parcel.pack())
    bare = message_to_proto(remove_content_from_message(message))
    assert arrived.objects == objects and arrived.announcement() == (bare, get_object_tree(message))


def test_a_parcel_adds_little_and_has_a_limit():
    *_, parcel = parcel_of(content=RecordDict({"a": ConfigRecord({"b": NOISE})}))
    assert len(parcel.pack()) < len(NOISE) + 200
    _, objects, parcel = parcel_of(content=RecordDict({"a": ConfigRecord({"b": bytes(LARGEST)})}))
    assert parcel is None
    with pytest.raises(ValueError, match="too large"):
        Parcel.unpack(Parcel(objects).pack())


def polled(waits, offset=0.0):
    """The polls and the delay of each round, if its work is ready after these waits."""
    pace, rounds = Pace(), []
    for wait in waits:
        waited, polls = pace.pause(0), 1
        while waited < wait:
            waited, polls = waited + pace.pause(waited), polls + 1
        pace.note(1, waited, waited - wait + offset)
        rounds.append((polls, waited - wait))
    return np.array(rounds).T


@pytest.mark.parametrize("offset", [0, -200, 4])
@pytest.mark.parametrize("wait", [0.3, 1, 10, 60])
def test_steady_rounds_take_few_polls_and_little_delay_whatever_the_clock(wait, offset):
    polls, delays = polled([0.05, *wait * np.random.default_rng(0).uniform(0.97, 1.03, 40)], offset)
    assert polls[4:].max() <= 6 and delays[4:].max() <= max(0.1 * wait, 0.05)


def test_the_pace_follows_a_change_and_never_sleeps_through_a_timeout():
    waits = np.array([0.05, *[0.5] * 4, *[12] * 4, *[0.5] * 4, 60, 0.5, 3600])
    polls, delays = polled(waits)
    assert delays[:13].max() <= 7.2 and delays[[11, 12, 14]].max() <= 0.1
    assert polls[13] <= 16 and delays[13] <= 15 and polls[15] < 60


def test_a_short_wait_is_not_slept_through_because_a_long_one_came_before():
    polls, delays = polled([0.05, *[60, 0.2] * 5])
    assert delays[4::2].max() <= 0.05 and delays[3::2].max() <= 3 and polls[5:].max() <= 10


def test_a_bundle_is_fetched_once_and_again_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("FLWR_HOME", str(tmp_path))
    digest, runs = hashlib.sha256(NOISE).hexdigest(), []

    def fetch(name, run):
        runs.append(run)
        return Fab(name, NOISE, {})

    got = [cached_bundle(fetch, digest, run) for run in (1, 2)]
    (tmp_path / "bundles" / digest).write_bytes(NOISE[:100])
    got += [cached_bundle(fetch, digest, run) for run in (3, 4)]
    assert runs == [1, 3] and got == [Fab(digest, NOISE, {})] * 4


def test_a_new_connection_resumes_the_tls_session_and_a_stranger_is_refused(tmp_path):
    for name in ("own", "other"):
        write_certificate(tmp_path / f"{name}.crt", tmp_path / f"{name}.key", "127.0.0.1")
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain("own.crt", "own.key")
    resumed = []

    class Closing(BaseHTTPRequestHandler):
        def do_POST(self):
            resumed.append(self.connection.session_reused)
            self.send_response(204)
            self.end_headers()

    def client(trusted):
        address = f"127.0.0.1:{server.server_port}"
        return LeanClient.from_server_address(address, False, (tmp_path / trusted).read_bytes(), [])

    with HTTPServer(("127.0.0.1", 0), Closing) as server, client("own.crt") as node:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        for _ in range(3):
            node.SendNodeHeartbeat(SendNodeHeartbeatRequest())
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE_VERIFY_FAILED"):
            client("other.crt").SendNodeHeartbeat(SendNodeHeartbeatRequest())
        server.shutdown()
    assert resumed == [False, True, True]


def test_a_handshake_that_is_cut_off_is_not_called_a_fault_of_tls():
    """Flower's node would end on such a message, where it should try again."""

    def hang_up():
        with listener.accept()[0] as connection:
            connection.recv(65536)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=hang_up, daemon=True).start()
        address = f"127.0.0.1:{listener.getsockname()[1]}"
        node = LeanClient.from_server_address(address, False, None, [])
        with pytest.raises(httpx.ConnectError) as caught:
            node.SendNodeHeartbeat(SendNodeHeartbeatRequest())
    assert not any(word in str(caught.value).lower() for word in ("certificate", "ssl", "tls"))
