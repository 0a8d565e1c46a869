"""What a round costs beyond its gradients. The data is noise of CIFAR-10's shape and size."""

import re
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np
import torch

from spfl.client_app.app import app
from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.engines.federation import federation
from spfl.engines.local import LocalGrid
from spfl.server_app import folder
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.loop import Run
from spfl.strategy.threads import cores
from spfl.workload.learner import CHUNK
from spfl.workload.models import lenet

DEVICES, EACH = 20, 2000


def paper(*words):
    """The paper's preset on noise, tested only at its end."""
    if not Path("noise.npz").exists():
        rng = np.random.default_rng(0)
        x = rng.integers(256, size=(DEVICES * EACH, 3, 32, 32), dtype=np.uint8)
        y = np.arange(len(x)) % 10
        np.savez("noise.npz", x_train=x, y_train=y, x_test=x[:10], y_test=y[:10])
    return ["experiment=paper", "data=npz", "data.root=noise.npz", "eval_every=1e6", *words]


def round_times(words, between=lambda number: None):
    """The time of each round but the first and last, records included. `between` is not timed."""
    settings, times, mark = resolve(compose.parse([f"devices={DEVICES}", *words])), [], [0.0]

    def watch(row):
        times.append(time.perf_counter() - mark[0])
        between(row["round"])
        mark[0] = time.perf_counter()

    with folder.claimed(settings) as path, closing(LocalGrid(app, settings.devices)) as grid:
        Run(settings, Evaluator(settings), path).train(grid, watch)
    return np.array(times[1:-1])


class BareLoop:
    """The same model and as many gradients, from tensors that are ready, and nothing else."""

    def __init__(self, batch):
        self.inputs = torch.randn(DEVICES, batch, 3, 32, 32)
        self.labels = torch.randint(10, (DEVICES, batch))
        self.model, self.pool = lenet((3, 32, 32), 10), ThreadPoolExecutor(cores(None))
        self.times = {"a device on each core": [], "each device on all cores": []}

    def gradient(self, k):
        for x, y in zip(self.inputs[k].split(CHUNK), self.labels[k].split(CHUNK), strict=True):
            loss = torch.nn.functional.cross_entropy(self.model(x), y)
            torch.autograd.grad(loss, list(self.model.parameters()))

    def __call__(self, number):
        for (name, times), spread in zip(self.times.items(), (self.pool.map, map), strict=True):
            torch.set_num_threads(cores(None) if spread is map else 1)
            started = time.perf_counter()
            list(spread(self.gradient, range(DEVICES)))
            times.append(time.perf_counter() - started)
            if name != "a device on each core":
                time.sleep(0.03)  # OpenMP's threads spin for a while, and would slow what follows.
        torch.set_num_threads(1)


def _against_bare(batch, rounds, target):
    bare = BareLoop(batch)
    ours = np.median(round_times(paper(f"train.batch_size={batch}", f"rounds={rounds}"), bare))
    loops = {name: np.median(times[1:]) for name, times in bare.times.items()}
    print(f"batch {batch}: {ours / min(loops.values()):.2f} times the bare loop; target {target}")
    print(
        f"  spfl {1e3 * ours:.1f} ms;", "; ".join(f"{n} {1e3 * t:.1f} ms" for n, t in loops.items())
    )


def against_bare_loop():
    _against_bare(16, 50, 2)


def full_batch():
    _against_bare(EACH, 6, 1.1)


def plus_against_spfl():
    for gain in (-35, -45):
        words = paper("train.batch_size=16", "rounds=20", f"channel.reference_gain_db={gain}")
        turns = [
            [round_times([*words, f"method={m}"]) for m in ("spfl", "spfl_plus")] for _ in range(2)
        ]
        spfl, plus = np.median(turns, axis=(0, 2))
        print(
            f"{gain} dB: plus takes {plus / spfl:.2f} times spfl's {1e3 * spfl:.1f} ms; target 1.5"
        )


def against_fedavg():
    words = paper("train.batch_size=16", "rounds=40")
    before = round_times(words)
    with federation(Path.cwd(), str(Path.cwd())) as flower:
        flower.start_superlink(0, simulated=True)
        config = f"num-supernodes={DEVICES} client-resources-num-cpus=1"
        flower.submit(Path(__file__).with_name("fedavg_app"), "--federation-config", config).wait()
    theirs = float(re.search(r"median round: ([\d.]+)", Path("server.log").read_text())[1])
    ours = np.median([before, round_times(words)])
    print(f"FedAvg takes {theirs / ours:.1f} times the local {1e3 * ours:.1f} ms; target 10")
