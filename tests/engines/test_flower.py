"""Real SuperLinks, SuperNodes and Ray."""

import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from commands import ROOT, TINY, alive, command, rounds_done, started, summary, wait_until

import spfl
from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.engines.federation import federation
from spfl.engines.flower import write_app
from spfl.engines.processes import free_ports

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("no_picture")]
SMALL = [*TINY, "devices=2", "train.batch_size=16", "rounds=2"]


@pytest.mark.parametrize("engine", ["simulation", "deployment"])
@pytest.mark.parametrize(
    "method",
    [
        pytest.param(name, marks=() if name.startswith("spfl") else pytest.mark.exhaustive)
        for name in compose.choices("method")
    ],
)
def test_one_seed_gives_one_model(method, engine, tmp_path):
    (tmp_path / "my cell.csv").write_text("device,distance_m\n0,150\n1,330\n")
    words = [*SMALL, f"method={method}", "channel.cell_file=my cell.csv"]
    if not method.startswith("spfl"):  # The baselines keep nothing from one round to the next.
        words.append("rounds=1")
    local, remote = spfl.run(*words), spfl.run(*words, f"engine={engine}", "out=a run")
    assert remote.summary["model_sha256"] == local.summary["model_sha256"]
    assert remote.devices.equals(local.devices) and local.devices.sign_received.any()


@pytest.fixture
def flwr_run(tmp_path):
    """Plain `flwr run`, with a SuperLink of its own that is stopped afterwards."""
    port, scripts = free_ports(1)[0], Path(sys.executable).parent
    env = os.environ | {
        "FLWR_HOME": str(tmp_path / "flwr"),
        "PATH": f"{scripts}:{os.environ['PATH']}",
    }
    env["FLWR_LOCAL_SUPERLINK_HTTP_API_PORT"] = str(port)

    def run(app, nodes, config):
        words = ["--federation-config", f"num-supernodes={nodes}", "--run-config", config]
        line = [scripts / "flwr", "run", app, "--stream", *words]
        return subprocess.run(line, env=env, capture_output=True, text=True, timeout=400).stdout

    yield run
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get("FLWR_HOME") == env["FLWR_HOME"]:
                process.kill()


def test_plain_flwr_run_gives_the_same_model(flwr_run):
    words = [word for word in SMALL if not word.startswith("devices")]
    said = flwr_run(ROOT, 3, f'overrides="{" ".join(words)} out=flower"')
    assert spfl.run(*words, devices=3).summary["model_sha256"] in said
    assert summary("flower")["devices"] == 3 and Path("flower/run.png").exists()


def test_the_drop_in_example_learns_under_flwr_run(flwr_run):
    app = ROOT / "examples/flower_app"
    changed = [
        x for f in app.rglob("*_app.py") for x in f.read_text().splitlines() if x.endswith("# spfl")
    ]
    assert len(changed) == 4 and all(
        line in (ROOT / "docs/extending.md").read_text() for line in changed
    )
    said = flwr_run(app, 3, "num-server-rounds=3")
    assert float(re.search(r"Held-out accuracy: ([\d.]+)", said)[1]) > 0.6
    assert "moduli_lost" in said


def test_deployment_stays_on_loopback_stops_on_ctrl_c_and_resumes():
    process = started("run", *SMALL, "engine=deployment", "rounds=50", "out=run")
    try:
        wait_until(lambda: rounds_done("run") >= 1)
        family, addresses = psutil.Process(process.pid).children(recursive=True), []
        for member in family:
            with suppress(psutil.NoSuchProcess):
                addresses += [c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"]
    finally:
        process.send_signal(signal.SIGINT)
    said = process.communicate(timeout=120)[0]
    assert len(addresses) >= 3 and set(addresses) == {"127.0.0.1"}
    assert process.returncode == 130 and "is saved. To go on: spfl run resume=true" in said
    assert not alive(family)
    resumed = spfl.run(resume=True, out="run", engine="local", rounds=5)
    assert resumed.summary["model_sha256"] == spfl.run(*SMALL, rounds=5).summary["model_sha256"]


def test_a_killed_server_app_fails_the_command_and_resumes():
    words = [*SMALL, "devices=1", "checkpoint_every=1"]
    process = started("run", *words, "engine=deployment", "rounds=50", "out=run")
    try:
        wait_until(lambda: rounds_done("run") >= 1)
        family = psutil.Process(process.pid).children(recursive=True)
        for member in family:
            with suppress(psutil.NoSuchProcess):
                if any("devices.csv" in file.path for file in member.open_files()):
                    member.kill()
        said = process.communicate(timeout=200)[0]
    finally:
        process.terminate()
    assert process.returncode == 1 and "ended early" in said and not alive(family)
    resumed = spfl.run(resume=True, out="run", engine="local", rounds=2)
    assert resumed.summary["model_sha256"] == spfl.run(*words).summary["model_sha256"]
    assert resumed.rounds["round"].tolist() == [1, 2]


def test_a_failed_run_exits_non_zero():
    failed = command("run", *SMALL, "devices=1", "engine=deployment", "train.learning_rate=1e30")
    assert (
        failed.returncode == 1 and "diverged" in failed.stderr and "Traceback" not in failed.stderr
    )


def test_devices_raise_hang_die_and_come_back(tmp_path):
    words = [*TINY, "devices=4", "channel=ideal", "rounds=4", "server.timeout_s=22", "out=run"]
    with federation(tmp_path, str(tmp_path)) as flower:
        write_app(app := tmp_path / "app", resolve(compose.parse(words)))
        shutil.copy(ROOT / "tests/support/faulty_client.py", app / "spfl_client.py")
        flower.start_superlink(nodes=5)
        nodes = [flower.start_supernode(device, 4) for device in range(4)]
        flower.submit(app)
        wait_until(lambda: nodes[3].poll() is not None)
        flower.start_supernode(3, 4)
        wait_until(lambda: Path("run/summary.json").exists(), 400)
    rows = spfl.load("run").devices
    status = rows.pivot(index="device", columns="round", values="status").to_numpy().tolist()
    assert status[0] == ["ok"] * 4
    assert status[1] == ["error", "timeout", "ok", "timeout"]
    assert status[2] == ["error", "timeout", "timeout", "timeout"]
    assert status[3][0] == "timeout" and status[3][2:] == ["ok", "ok"]
    assert (rows.groupby("device").distance_m.nunique() == 1).all() and summary("run")[
        "sign_loss"
    ] == 0


@pytest.mark.parametrize(
    ("claims", "said"),
    [([0, 0], "Device 0 is claimed by 2 nodes"), ([1], "Missing partition-id: 0")],
)
def test_a_federation_that_cannot_start_says_why(claims, said, tmp_path):
    with federation(tmp_path, str(tmp_path)) as flower:
        words = [*SMALL, "server.connect_timeout_s=20", "out=run"]
        write_app(tmp_path / "app", resolve(compose.parse(words)))
        flower.start_superlink(len(claims))
        for device in claims:
            flower.start_supernode(device, 2)
        flower.submit(tmp_path / "app")
        wait_until(Path("run/failure.json").exists)
    assert said in Path("run/failure.json").read_text()
