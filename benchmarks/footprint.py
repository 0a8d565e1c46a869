"""Time and peak memory, each in a process of its own."""

import io
import subprocess
import sys
import time
from contextlib import redirect_stderr, redirect_stdout, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from flwr.common import serde
from grid import InProcess, through_flower
from rounds import RESNET, paper

from spfl.client_app.app import app

# The high-water mark that Linux keeps for the process. `ru_maxrss` would inherit the parent's.
_PEAK = "\nprint(next(x.split()[1] for x in open('/proc/self/status') if x.startswith('VmHWM')))"


def measured(code):
    """Seconds and peak resident gigabytes."""
    started = time.perf_counter()
    said = subprocess.run([sys.executable, "-c", code + _PEAK], capture_output=True, text=True)
    if said.returncode:
        raise RuntimeError(said.stderr)
    return time.perf_counter() - started, int(said.stdout.split()[-1]) * 1024 / 1e9


def training(out, *words):
    """The median round, and the peak memory of all the run's processes, shared pages once."""
    words = paper("train.batch_size=16", f"out={out}", *words)
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    run, peak = psutil.Popen([sys.executable, "-m", "spfl", "run", *words], **quiet), 0
    while run.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(p.memory_full_info().pss for p in [run, *run.children()]))
        time.sleep(0.25)
    assert run.returncode == 0
    return pd.read_csv(f"{out}/rounds.csv").wall_s[1:].median(), peak / 1e9


def many_devices():
    few, _ = training("few", "devices=100", "rounds=12")
    many, peak = training("many", "devices=1000", "rounds=4")
    print(f"1,000 against 100: {many / few:.1f} times {few:.2f} s, in {peak:.2f} GB; targets 11, 3")


def resnet():
    for method in ("spfl", "spfl_plus"):
        seconds, peak = training(method, *RESNET, f"method={method}", "rounds=3")
        print(
            f"ResNet-18, 20 devices, {method}: {seconds:.1f} s a round, in {peak:.2f} GB; target 4"
        )


def one_device():
    """Each exchange in a new process, as under a SuperNode. The device holds 2,000 images."""
    code = Path(__file__).with_name("one_exchange.py").read_text()
    words = paper("train.batch_size=16", "devices=1", "rounds=1", "workers=1")
    with np.load("noise.npz") as data:
        np.savez("own.npz", x_train=data["x_train"][:2000], y_train=data["y_train"][:2000])

    def replayed(message, context):
        node = replace(context, node_config={"partition-id": 0, "data-root": "own.npz"})
        Path("message.pb").write_bytes(serde.message_to_proto(message).SerializeToString())
        Path("context.pb").write_bytes(serde.context_to_proto(node).SerializeToString())
        seconds, peak = measured(code)
        lines.append(f"  {message.content['uplink']['step']}: {seconds:.2f} s, {1e3 * peak:.0f} MB")
        return app(message, context)

    for method in ("spfl", "spfl_plus"):
        lines, grid = [], InProcess(replayed, 1)
        with redirect_stdout(said := io.StringIO()), redirect_stderr(said):
            through_flower(*words, f"method={method}", grid=grid, out=f"one-{method}")
        print(method, *lines, sep="\n")
