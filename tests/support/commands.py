"""Run the `spfl` command as a user does."""

import json
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
SPFL = [str(Path(sys.executable).with_name("spfl"))]
TINY = ["devices=3", "model=mlp", "model.hidden=[24]", "channel.reference_gain_db=-48"]


def command(*words, **options):
    return subprocess.run([*SPFL, *words], capture_output=True, text=True, timeout=600, **options)


def started(*words):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen([*SPFL, *words], text=True, **pipes)


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def rounds_done(folder):
    path = Path(folder) / "rounds.csv"
    return path.read_text().count("\n") - 1 if path.exists() else 0


def wait_until(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return found


def alive(processes):
    living = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                living.append(process)
    return living
