"""A deployed round against stock FedAvg's, in turns on one federation on loopback.

Both take one step of LeNet on 16 of a device's 2,000 images, and neither evaluates.
"""

import csv
import os
import re
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import psutil

from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.engines.federation import federation
from spfl.engines.flower import write_app

DEVICES, EACH, TURNS = 3, 2000, 2
FEDAVG = Path(__file__).resolve().with_name("fedavg_app")


def write_noise():
    x = np.random.default_rng(0).integers(256, size=(DEVICES * EACH, 3, 32, 32), dtype=np.uint8)
    y = np.arange(len(x)) % 10
    np.savez("noise.npz", x_train=x, y_train=y, x_test=255 - x[:10], y_test=y[:10])


def _ours(flower, rounds):
    place = Path(tempfile.mkdtemp(dir=Path.cwd()))
    words = ["experiment=paper", "data=npz", "data.root=noise.npz", "train.batch_size=16"]
    words += [f"devices={DEVICES}", f"rounds={rounds}", "eval_every=1e6", f"out={place}/run"]
    write_app(place / "app", resolve(compose.parse(words)))
    flower.submit(place / "app").wait()
    rows = list(csv.DictReader((place / "run/rounds.csv").read_text().splitlines()))
    if [int(row["devices"]) for row in rows] != [DEVICES] * rounds:
        raise RuntimeError(Path("server.log").read_text()[-2000:])
    return [float(row["wall_s"]) for row in rows]


def _fedavg(flower, rounds, quick="false"):
    config = f"devices={DEVICES} rounds={rounds} quick={quick}"
    flower.submit(FEDAVG, "--run-config", config).wait()
    said = Path("server.log").read_text()
    if said.count(f"Received {DEVICES} results and 0 failures") != rounds:
        raise RuntimeError(said[-2000:])
    return [float(word) for word in re.search(r"^rounds: (.*)", said, re.MULTILINE)[1].split()]


def _on_nodes(stock, rounds):
    """The median round of each contender. The first of a run, which starts things, is left out."""
    contenders = {
        "spfl": _ours,
        "FedAvg": _fedavg,
        "FedAvg with our server's polls": lambda *given: _fedavg(*given, quick="true"),
    }
    times = {name: [] for name in contenders}
    with federation(Path.cwd(), str(Path.cwd())) as flower:
        flower.start_superlink(DEVICES)
        nodes = [flower.start_supernode(device, DEVICES, stock) for device in range(DEVICES)]
        for turn in range(TURNS):
            for name in list(contenders)[:: -1 if turn % 2 else 1]:
                times[name] += contenders[name](flower, rounds)[1:]
        node = psutil.Process(nodes[0].pid)
        held = sum(p.memory_info().rss for p in [node, *node.children(recursive=True)])
    print(
        f"{'flower-supernode' if stock else 'spfl-node'}, which holds {held / 1e6:.0f} MB between "
        f"messages; load {os.getloadavg()[1]:.1f} on {os.cpu_count()} cores"
    )
    for name, seconds in times.items():
        low, median, high = np.percentile(seconds, [25, 50, 75])
        ratio = f"; spfl takes {np.median(times['spfl']) / median:.2f} times that" * (
            name != "spfl"
        )
        print(f"  {name}: {median:.2f} s (quartiles {low:.2f} to {high:.2f}){ratio}", flush=True)


def against_fedavg():
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        write_noise()
        _on_nodes(stock=False, rounds=7)
        _on_nodes(stock=True, rounds=3)
    print("target: 1.2 times FedAvg")


if __name__ == "__main__":
    against_fedavg()
