"""docs/deployment.md, with its own commands, on loopback."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT, wait_until

import spfl
from spfl.engines.federation import federation
from spfl.engines.processes import free_ports

pytestmark = pytest.mark.processes


def test_the_guide_for_separate_machines(tmp_path):
    port, *node_ports = free_ports(4)
    guide = (ROOT / "docs/deployment.md").read_text("utf-8").replace("\\\n", "")
    for theirs, ours in (
        ("192.0.2.10", "127.0.0.1"),
        ("8000", str(port)),
        ("/srv/spfl", str(tmp_path)),
    ):
        guide = guide.replace(theirs, ours)

    def lines(program):
        return re.findall(rf"^{program} .*", guide, re.MULTILINE)

    def on_device(line, k):
        return line.replace("device-0", f"device-{k}").replace(
            "partition-id=0", f"partition-id={k % 2}"
        )

    for line in lines("openssl") + [on_device(lines("ssh-keygen")[0], k) for k in range(3)]:
        subprocess.run(["bash", "-c", line], check=True, capture_output=True)
    rng = np.random.default_rng(0)
    np.savez("test.npz", x_test=rng.normal(size=(8, 3)), y_test=np.arange(8) % 2)
    for k, count in enumerate((10, 30, 5)):
        np.savez(
            f"device-{k}.npz", x_train=rng.normal(size=(count, 3)), y_train=np.full(count, k % 2)
        )

    with federation(tmp_path, str(tmp_path)) as flower:
        flower.port = port
        flower.wait_for(flower.start("superlink", *shlex.split(lines("flower-superlink")[0])))
        (flower.home / "config.toml").write_text(
            re.search(r"```toml\n(.*?)```", guide, re.DOTALL)[1]
        )
        for k in range(2):
            register = shlex.split(on_device(lines("flwr supernode")[0], k))
            assert flower.start("register", *register).wait(60) == 0
        nodes = [
            flower.start(
                f"device-{k}",
                *shlex.split(on_device(lines("flower-supernode")[0], k)),
                *("--port", str(node_ports[k])),
                FLWR_HOME=str(tmp_path / f"home-{k}"),
            )
            for k in range(3)
        ]
        submit = lines("flwr run")[0].replace(" . ", f" {ROOT} ").replace("rounds=500", "rounds=1")
        flower.start("server", *shlex.split(submit))
        wait_until(Path("run/summary.json").exists)
        assert nodes[2].poll() is not None and nodes[0].poll() is None
    assert "Failed to activate SuperNode" in Path("device-2.log").read_text()
    rows = spfl.load("run").devices
    assert rows.weight.tolist() == [0.25, 0.75] and rows.modulus_received.all()
