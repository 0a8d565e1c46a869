import json
import re
from pathlib import Path

import pandas as pd
import psutil
import pytest
from commands import TINY, alive, command, rounds_done, started, summary, wait_until

import spfl

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("no_picture")]


def test_a_sweep_is_killed_started_again_and_ends_in_a_report():
    words = ["sweep", *TINY, "devices=2,3", "channel.power_dbm=-4,0", "channel.deadline_s=0.5,1"]
    words += ["rounds=100", "checkpoint_every=5", "eval_every=50"]

    def broken():
        runs = Path().glob("sweeps/*/devices*")
        return [r for r in runs if 10 < rounds_done(r) < 60 and not (r / "summary.json").exists()]

    process = started(*words)
    try:
        wait_until(lambda: list(Path().glob("sweeps/*/*/summary.json")) and broken())
        family = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.kill()
    process.wait()
    wait_until(lambda: not alive([p for p in family if p.is_running() and "run" in _words(p)]), 60)
    finished = {file: file.stat().st_mtime_ns for file in Path().glob("sweeps/*/*/summary.json")}
    begun = {
        f: f.read_text()[:600]
        for f in Path().glob("sweeps/*/*/rounds.csv")
        if rounds_done(f.parent) > 10
    }

    again = command(*words)
    assert again.returncode == 0 and re.search(r"runs \d/8 .* left", again.stderr)
    assert all(file.stat().st_mtime_ns == then for file, then in finished.items())
    # Rows hold measured times, so a run that began again would have other text.
    assert all(file.read_text().startswith(head) for file, head in begun.items())
    [sweep] = Path("sweeps").iterdir()
    results = pd.read_csv(sweep / "results.csv")
    assert len(results) == 8 and (sweep / "report.html").exists() and 0 < len(finished) < 8
    for folder in (file.parent for file in begun if file.with_name("summary.json") not in finished):
        settings = {k: v for k, v in spfl.load(folder).settings.items() if k != "out"}
        assert spfl.run(settings).summary["model_sha256"] == summary(folder)["model_sha256"]
    assert f"{len(finished)} done, {8 - len(finished)} to go" in again.stdout


def _words(process):
    try:
        return process.cmdline()
    except psutil.NoSuchProcess:
        return []


def test_failures_are_listed_and_stop_nothing_else(tmp_path):
    (tmp_path / "fragile.py").write_text(
        "import os, torch\n"
        "def net(crash):\n"
        "    if crash: os.kill(os.getpid(), 9)\n"
        "    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(64, 10))\n"
    )
    words = "model._target_=fragile.net", "model.crash=true,false", "train.learning_rate=0.1,1e30"
    done = command("sweep", *words, "devices=2", "rounds=3", "out=my sweep")
    assert done.returncode == 1 and "3 of 4 runs failed" in done.stderr
    assert done.stderr.count("killed by signal 9") == 2 and "diverged" in done.stderr
    assert pd.read_csv("my sweep/results.csv").diverged.tolist() == [0, 1]


def test_submitit_in_its_local_mode_and_reuse():
    pytest.importorskip("submitit")
    spfl.run(*TINY, rounds=2, seed=0, out="old/run")
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=5"
    done = command("sweep", *TINY, "rounds=2", "seed=0,1", *launcher, "out=s", "--reuse", "old")
    assert done.returncode == 0 and "1 done, 1 to go" in done.stdout
    assert list(Path("s/.sweep/hydra/.submitit").iterdir())
    assert sorted(json.loads(f.read_text())["seed"] for f in Path("s").glob("*/summary.json")) == [
        0,
        1,
    ]


def test_one_bad_value_refuses_the_whole_sweep(tmp_path):
    done = command("sweep", "devices=2,0")
    assert done.returncode == 2 and "devices=0" in done.stderr and not list(tmp_path.iterdir())
