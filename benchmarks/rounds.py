"""What a round costs beyond its gradients. The data is noise of CIFAR-10's shape and size."""

import os
import re
import subprocess
import sys
import time
from contextlib import closing
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import cross_entropy

import spfl
from spfl.client_app.training import Trainer
from spfl.conf import compose
from spfl.conf.resume import resolve
from spfl.engines.federation import federation
from spfl.engines.launch import local_cohort
from spfl.engines.local import keep_freed_memory
from spfl.engines.processes import free_ports
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.loop import Run
from spfl.server_app.methods import build_server
from spfl.store import folder
from spfl.strategy.round.play import play
from spfl.strategy.threads import cores
from spfl.workload import datasets
from spfl.workload.learner import CHUNK
from spfl.workload.models import lenet

DEVICES, EACH = 20, 2000
RESNET = (
    *("model=resnet18", "partition.samples_per_device=100"),
    *("channel.bandwidth_hz=2e9", "channel.power_dbm=20"),  # A link that can carry it.
)


def paper(*words):
    """The paper's preset on noise, tested only at its end."""
    if not Path("noise.npz").exists():
        rng = np.random.default_rng(0)
        x = rng.integers(256, size=(DEVICES * EACH, 3, 32, 32), dtype=np.uint8)
        y = np.arange(len(x)) % 10
        np.savez("noise.npz", x_train=x, y_train=y, x_test=~x[:10], y_test=y[:10])
    return ["experiment=paper", "data=npz", "data.root=noise.npz", "eval_every=1e6", *words]


def round_times(words, between=lambda number: None):
    """The time of each round but the first and last, records included. `between` is not timed."""
    settings, times, mark = resolve(compose.parse([f"devices={DEVICES}", *words])), [], [0.0]

    def watch(row):
        times.append(time.perf_counter() - mark[0])
        between(row["round"])
        mark[0] = time.perf_counter()

    evaluator = Evaluator(settings, datasets.checked(settings, need_train=True))
    trainer = Trainer(settings, evaluator.data.schema)
    server = build_server(settings, evaluator.initial, evaluator.buffer_names)
    cohort = local_cohort(settings, trainer, server, lambda: False)
    with closing(cohort), folder.claimed(settings) as path:
        Run(settings, evaluator, server, path).train(cohort, partial(play, server, cohort), watch)
    return np.array(times[1:-1])


@cache
def _bare_model(batch):
    """The same model, and tensors that are ready."""
    torch.set_num_threads(1)
    return lenet((3, 32, 32), 10), torch.randn(batch, 3, 32, 32), torch.randint(10, (batch,))


def _bare_gradients(batch, count):
    model, inputs, labels = _bare_model(batch)
    for _ in range(count):
        for x, y in zip(inputs.split(CHUNK), labels.split(CHUNK), strict=True):
            torch.autograd.grad(cross_entropy(model(x), y), list(model.parameters()))


def _against_bare(batch, rounds, target):
    """After each of our rounds, as many gradients from a bare loop in a process on each core."""
    shares, bare = [len(part) for part in np.array_split(range(DEVICES), cores(None))], []
    keep_freed_memory()  # The bare loop gets our tuning of malloc too.
    with get_context("fork").Pool(len(shares)) as pool:

        def bare_round(number):
            started = time.perf_counter()
            pool.starmap(_bare_gradients, [(batch, count) for count in shares], chunksize=1)
            bare.append(time.perf_counter() - started)

        times = round_times(paper(f"train.batch_size={batch}", f"rounds={rounds}"), bare_round)
    ours, theirs = np.median(times), np.median(bare[1:-1])
    print(
        f"batch {batch}: {ours / theirs:.2f} times the bare {1e3 * theirs:.0f} ms; target {target}"
    )


def against_bare_loop():
    _against_bare(16, 100, 1.2)


def against_warm_loop():
    """On one core, against gradients in this process that are timed only once they are warm."""
    bare = []

    def bare_round(number):
        _bare_gradients(16, 5)
        started = time.perf_counter()
        _bare_gradients(16, DEVICES)
        bare.append(time.perf_counter() - started)

    ours = round_times(paper("train.batch_size=16", "rounds=100", "workers=1"), bare_round)
    theirs = np.median(bare)
    ratio = np.median(ours) / theirs
    print(f"one core: {ratio:.2f} times the warm {1e3 * theirs:.0f} ms; target 1.4")


def sweep():
    """A whole sweep on one core, report included, against the time in its rounds."""
    words = [sys.executable, "-m", "spfl", "sweep", "seed=range(16)", "rounds=100", "out=sweep"]
    one_core, started = partial(os.sched_setaffinity, 0, [0]), time.perf_counter()
    subprocess.run(words, check=True, capture_output=True, preexec_fn=one_core)
    whole = time.perf_counter() - started
    inside = sum(
        spfl.load(run.parent).summary["wall_s"] for run in Path("sweep").glob("*/summary.json")
    )
    print(f"16 runs: {whole / inside:.2f} times the {inside:.1f} s in their rounds; target 1.5")


def full_batch():
    _against_bare(EACH, 6, 1.1)


def methods_against_spfl():
    methods = ["spfl", *(name for name in compose.choices("method") if name != "spfl")]
    for gain in (-35, -45, -55):
        words = paper("train.batch_size=16", "rounds=12", f"channel.reference_gain_db={gain}")
        words.append("train.learning_rate=0.001")  # On noise, nothing may diverge.
        turns = [[round_times([*words, f"method={m}"]) for m in methods] for _ in range(3)]
        usual, *others = np.median(turns, axis=(0, 2))
        ratios = (f"{m} {t / usual:.2f}" for m, t in zip(methods[1:], others, strict=True))
        print(f"{gain} dB, against spfl's {1e3 * usual:.0f} ms: {', '.join(ratios)}; target 1.5")


def focus_against_spfl():
    """The mean over rounds 22 to 41, which renew the basis once, as any twenty of a long run do."""
    for gain in (-35, -45, -55):
        words = paper("train.batch_size=16", "rounds=42", f"channel.reference_gain_db={gain}")
        words += ["train.learning_rate=0.001", "workers=1"]
        turns = [
            [round_times([*words, f"method={m}"])[20:].mean() for m in ("spfl", "spfl_focus")]
            for _ in range(3)
        ]
        usual, ours = np.median(turns, axis=0)
        print(f"{gain} dB: {ours / usual:.2f} times spfl's {1e3 * usual:.0f} ms; target 1.5")


def pfl_round(rounds, model="lenet", device="cpu", launcher=()):
    """pfl-research's median round, in seconds."""
    script = Path(__file__).with_name("pfl_fedavg.py")
    command = [sys.executable, *launcher, script, str(rounds), model]
    environment = os.environ | {"PFL_PYTORCH_DEVICE": device}
    said = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=environment)
    return float(re.search(r"median round: ([\d.]+)", said.stdout)[1])


def against_pfl():
    """pfl-research on one core, and with a process on each core as torchrun starts them."""
    for workers in sorted({1, cores(None)}):
        spread = ["-m", "torch.distributed.run", f"--nproc-per-node={workers}"]
        spread += ["--master-addr=127.0.0.1", f"--master-port={free_ports(1)[0]}"]
        words = paper("train.batch_size=16", "rounds=100", f"workers={workers}")
        turns = []
        for _ in range(5):
            ours = [np.median(round_times([*words, f"method={m}"])) for m in ("error_free", "spfl")]
            turns.append(np.array(ours) / pfl_round(100, launcher=spread * (workers > 1)))
        plain, usual = np.median(turns, axis=0)
        print(f"{workers} cores, against pfl: spfl {usual:.2f}, error_free {plain:.2f}; target 1")


def against_fedavg():
    words = paper("train.batch_size=16", "rounds=40")
    before = round_times(words)
    with federation(Path.cwd(), str(Path.cwd())) as flower:
        flower.start_superlink(0, simulated=True)
        config = f"num-supernodes={DEVICES} client-resources-num-cpus=1"
        flower.submit(Path(__file__).with_name("fedavg_app"), "--federation-config", config).wait()
    said = Path("server.log").read_text()
    if not (found := re.search(r"median round: ([\d.]+)", said)):
        raise RuntimeError(said[-2000:])
    theirs = float(found[1])
    ours = np.median([before, round_times(words)])
    print(f"FedAvg takes {theirs / ours:.1f} times the local {1e3 * ours:.1f} ms; target 10")
