"""engine=simulation on a Ray cluster that is already running."""

import os
import shlex
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from commands import command, summary, wait_until

import spfl
from spfl.client_app.actors import gpu_share
from spfl.engines.processes import free_ports, supervised

RAY = str(Path(sys.executable).with_name("ray"))
TIMEOUT_S = 20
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
        if (node := os.environ.get("NODE")) and torch.is_grad_enabled():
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
    [port] = free_ports(1)
    small = "--block --num-cpus 1 --num-gpus 1 --object-store-memory 100000000"
    with (
        tempfile.TemporaryDirectory() as short,  # The sockets of Ray need a short path.
        supervised(os.environ | {"RAY_TMPDIR": short}, "/") as processes,
    ):
        for name, role in (
            ("a", f"--head --port {port} --include-dashboard false"),
            ("b", f"--address 127.0.0.1:{port} --dashboard-agent-listen-port 0"),
        ):
            line = f"mount -t tmpfs none {shlex.quote(str(tmp_path / 'mine'))}; "
            line += f"exec {shlex.quote(RAY)} start {role} {small}"
            log = tmp_path / f"{name}.log"
            node = processes.start(["unshare", "--mount", "bash", "-ec", line], log, NODE=name)
            wait_until(lambda: "runtime started" in log.read_text() or node.poll())  # noqa: B023
            assert node.poll() is None, log.read_text()
        yield os.environ | {"RAY_TMPDIR": short}, f"127.0.0.1:{port}"


@pytest.mark.processes
@pytest.mark.cluster
def test_two_nodes_outlive_a_killed_actor_a_hung_one_and_a_long_queue(cluster, tmp_path):
    environment, address = cluster
    source = MODEL.format(shared=str(tmp_path), slow_s=TIMEOUT_S / 5)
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

    alone = command("run", *words, "devices=1", "rounds=1", env=environment)
    assert alone.returncode == 0, alone.stderr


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
