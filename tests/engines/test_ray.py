"""engine=simulation on a Ray cluster that is already running."""

import os
import re
import shlex
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from commands import command, summary, wait_until

import spfl
from spfl.client_app.actors import gpu_share
from spfl.engines.federation import federation
from spfl.engines.processes import supervised

# `ray start` adds no second node while Ray is told to stay on loopback.
CLUSTER = """
import os, signal
from ray.cluster_utils import Cluster

cluster = Cluster()
for os.environ["NODE"] in "ab":
    cluster.add_node(num_cpus=1, num_gpus=1, object_store_memory=10**8, include_dashboard=False)
print("Up at", cluster.address)
signal.pause()
"""
TIMEOUT_S = 24
MODEL = """
import os, pathlib, time, torch

SHARED = pathlib.Path({shared!r})


def once(name):
    try:
        return (SHARED / name).mkdir() is None
    except FileExistsError:
        return False


class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(64, 10)

    def forward(self, x):
        # A new actor first tries the model on two examples. Were that slow, it would time out too.
        if (node := os.environ.get("NODE")) and torch.is_grad_enabled() and len(x) > 2:
            once(f"node {{node}} with GPU {{os.environ['CUDA_VISIBLE_DEVICES']}}")
            number = (SHARED / "run/rounds.csv").read_text().count("\\n")
            if number == 2 and once("killed"):
                os.kill(os.getpid(), 9)
            if number == 3 and once("hung"):
                time.sleep(1000)
            if number == 3:  # The other actor's queue is longer than the timeout.
                time.sleep({slow_s})
        return super().forward(x.flatten(1))
"""


@pytest.fixture
def cluster(tmp_path):
    """Two nodes, each with a core and a GPU in name. Neither sees the folder `mine`."""
    (tmp_path / "mine").mkdir()
    hide = f"mount -t tmpfs none {shlex.quote(str(tmp_path / 'mine'))}"
    line = f"{hide}; exec {shlex.join([sys.executable, '-u', '-c', CLUSTER])}"
    log = tmp_path / "cluster.log"
    with (
        tempfile.TemporaryDirectory() as short,  # The sockets of Ray need a short path.
        supervised(os.environ | {"RAY_TMPDIR": short}, "/") as processes,
    ):
        nodes = processes.start(["unshare", "--mount", "bash", "-ec", line], log)
        wait_until(lambda: "Up at" in log.read_text() or nodes.poll() is not None)
        assert nodes.poll() is None, log.read_text()
        yield os.environ | {"RAY_TMPDIR": short}, re.search(r"Up at (\S+)", log.read_text())[1]


@pytest.mark.processes
@pytest.mark.cluster
def test_two_nodes_outlive_a_killed_actor_a_hung_one_and_a_long_queue(cluster, tmp_path):
    environment, address = cluster
    source = MODEL.format(shared=str(tmp_path), slow_s=TIMEOUT_S / 6.5)
    (tmp_path / "mine/net.py").write_text(source)
    words = ["engine=simulation", "model._target_=net.Net", "workdir=mine", "channel=ideal"]
    done = command(
        *("run", *words, "devices=8", "rounds=4", "train.device=auto", f"out={tmp_path}/run"),
        f"server.timeout_s={TIMEOUT_S}",
        env=environment | {"RAY_ADDRESS": address},
    )
    assert done.returncode == 0, done.stderr
    rounds = spfl.load("run").rounds
    assert rounds.error.tolist() == [0, 1, 0, 0] and rounds.timeout.tolist() == [0, 0, 1, 0]
    assert rounds.devices.tolist() == [8, 7, 7, 8] and rounds.wall_s[2] > TIMEOUT_S
    assert "1 timeout, 1 error" in done.stdout.splitlines()[-1]
    assert "1 timeout, 1 error" in summary("run")["warnings"][-1]
    places = sorted(path.name for path in tmp_path.glob("node *"))
    assert places == ["node a with GPU 0", "node b with GPU 0"]


@pytest.mark.parametrize(("given", "seen"), [("", "local 0"), ("head:6379", "head:6379 unset")])
def test_ray_leaves_this_machine_only_when_asked(given, seen, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_ADDRESS", given)
    monkeypatch.delenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
    with federation(tmp_path, str(tmp_path)) as flower:
        line = "echo $RAY_ADDRESS ${RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER:-unset}"
        flower.start("seen", "sh", "-c", line).wait()
    assert Path("seen.log").read_text().strip() == seen


def test_an_address_without_a_cluster_is_refused(monkeypatch):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setenv("RAY_ADDRESS", f"127.0.0.1:{deaf.getsockname()[1]}")
        with pytest.raises(spfl.SpflError, match="No Ray cluster answers at RAY_ADDRESS"):
            spfl.run(engine="simulation", out="run")
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("nodes", "most", "share"),
    [
        ([{"CPU": 8}], 100, 0),
        ([{"CPU": 8, "GPU": 4}], 100, 0.5),
        ([{"CPU": 8, "GPU": 4}], 3, 1),
        ([{"CPU": 3, "GPU": 1}, {"CPU": 2, "GPU": 2}, {"CPU": 64}, {"GPU": 1}], 100, 0.3333),
    ],
)
def test_actors_spread_over_the_gpus(nodes, most, share):
    assert gpu_share(nodes, 1, most) == share
