"""Devices that fail or lie, in one process. tests/engines does the same with real ones."""

import os
import threading

import numpy as np
import pytest
from commands import TINY
from flwr.app import Array

import spfl
from spfl.channel import protocol
from spfl.client_app.app import app
from spfl.engines import launch
from spfl.engines.local import LocalGrid

pytestmark = pytest.mark.usefixtures("no_picture")
IDEAL = [*TINY, "channel=ideal", "eval_every=1", "workers=1"]


@pytest.fixture
def meddled(monkeypatch):
    """Run with `meddle(reply)` applied to device 1, or to all, at one step of round 2."""

    def run(step, meddle, *words, devices=(1,)):
        def client(message, context):
            reply, asked = app(message, context), message.content[protocol.UPLINK]
            if (asked["step"], asked.get("round")) == (step, 2) and asked["device"] in devices:
                meddle(reply.content)
            return reply

        monkeypatch.setattr(launch, "client_app", client)
        return spfl.run(*IDEAL, *words, rounds=3)

    return run


def setting(record, name, value):
    return lambda content: content[record].__setitem__(name, value)


def editing(name, edit):
    def meddle(content):
        array = content[protocol.VECTORS][name]
        content[protocol.VECTORS][name] = Array(
            array.dtype, array.shape, array.stype, edit(array.data)
        )

    return meddle


def opening_with(value):
    return editing("second", lambda data: np.float32(value).tobytes() + data[4:])


def crash(content):
    raise MemoryError("out of memory")


BAD = {
    "nan": ("train", setting(protocol.REPORT, "squared-norm", float("nan"))),
    "infinity": ("train", setting(protocol.REPORT, "squared-norm", float("inf"))),
    "negative": ("train", setting(protocol.REPORT, "squared-norm", -1.0)),
    "a list": ("train", setting(protocol.REPORT, "squared-norm", [1.0])),
    "no examples": ("train", setting(protocol.REPORT, "examples", 0)),
    "old report": ("train", setting(protocol.UPLINK, "round", 1)),
    "empty": ("train", lambda content: content.clear()),
    "old upload": ("upload", setting(protocol.UPLINK, "round", 1)),
    "short": ("upload", editing("first", lambda data: data[:-1])),
    "long": ("upload", editing("second", lambda data: data + b"\0")),
    "nan range": ("upload", opening_with(np.nan)),
    "huge range": ("upload", opening_with(1e30)),
}


@pytest.mark.parametrize("method", ["spfl", "spfl_plus"])
@pytest.mark.parametrize("fault", BAD)
def test_a_bad_reply_is_rejected_and_counts_as_an_absence(fault, method, meddled):
    step, meddle = BAD[fault]
    result, absent = (
        meddled(step, meddle, f"method={method}"),
        meddled(step, crash, f"method={method}"),
    )
    assert result.rounds.rejected.tolist() == absent.rounds.error.tolist() == [0, 1, 0]
    assert result.devices.status.tolist() == ["ok"] * 4 + ["rejected"] + ["ok"] * 4
    assert result.summary["model_sha256"] == absent.summary["model_sha256"]
    assert result.devices.weight[[3, 5]].tolist() == [0.5, 0.5] and result.summary["sign_loss"] == 0


@pytest.mark.parametrize("fault", ["nan", "nan range"])
def test_when_every_reply_is_bad_the_model_stays(fault, meddled):
    loss = meddled(*BAD[fault], devices=(0, 1, 2)).rounds.loss
    assert loss[0] == loss[1] != loss[2]


@pytest.mark.parametrize("step", ["train", "upload"])
def test_a_crashed_worker_costs_only_its_own_device(step, meddled):
    result = meddled(step, lambda _: os._exit(1), "workers=2", devices=(0,))
    assert result.devices.status.tolist() == ["ok"] * 3 + ["error"] + ["ok"] * 5


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("step", ["train", "upload"])
def test_a_hanging_device_times_out(step, workers, meddled):
    release = threading.Event()
    try:
        result = meddled(step, lambda _: release.wait(), "server.timeout_s=3", f"workers={workers}")
    finally:
        release.set()
    assert result.devices.status.tolist() == ["ok"] * 4 + ["timeout"] + ["ok"] * 4
    assert "1 timeout" in result.summary["warnings"][0]


def test_a_run_in_which_every_device_fails_ends_with_the_reason(monkeypatch):
    monkeypatch.setattr("spfl.client_app.training.train", lambda *_: crash(None))
    with pytest.raises(spfl.SpflError, match=r"for 5 rounds.*out of memory"):
        spfl.run(*TINY)


def with_nodes(monkeypatch, change):
    def grid(*arguments):
        change(made := LocalGrid(*arguments))
        return made

    monkeypatch.setattr(launch, "LocalGrid", grid)


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (
            lambda grid: grid.contexts.pop(3),
            r"2 of 3 devices connected\. Missing partition-id: 1\.",
        ),
        (lambda grid: grid.connect({"partition-id": 2}), "Device 2 is claimed by 2 nodes"),
        (lambda grid: grid.contexts[2].node_config.clear(), "--node-config 'partition-id=N'"),
    ],
)
def test_too_few_devices_or_two_claims(change, said, monkeypatch):
    with_nodes(monkeypatch, change)
    with pytest.raises(spfl.SpflError, match=said):
        spfl.run(*TINY, "server.connect_timeout_s=1", "workers=1")


def test_a_device_under_a_new_node_id_keeps_its_place_and_memory(monkeypatch):
    words = [*TINY, "method=spfl_plus", "rounds=6", "workers=1"]
    unbroken = spfl.run(*words)

    class Restarting(LocalGrid):
        def send_and_receive(self, messages, *, timeout=None):
            replies = super().send_and_receive(messages, timeout=timeout)
            if dict(replies[0].content[protocol.UPLINK]) == {"step": "upload", "round": 3}:
                self.connect(self.contexts.pop(3).node_config)
            return replies

    monkeypatch.setattr(launch, "LocalGrid", Restarting)
    assert spfl.run(*words).summary["model_sha256"] == unbroken.summary["model_sha256"]
