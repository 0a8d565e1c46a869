import json
import os
import re
from pathlib import Path

import pandas as pd
import psutil
import pytest
from commands import TINY, alive, rounds_done, started, summary, wait_until

import spfl
from spfl.cli import main

pytestmark = [pytest.mark.processes, pytest.mark.usefixtures("no_picture", "no_figures")]

MODEL = """
import glob, os, time, torch
class Net(torch.nn.Linear):
    def __init__(self, fate):
        super().__init__(64, 10)
        self.fate = fate
        if fate == "crash":
            os.kill(os.getpid(), 9)
        if fate == "orphan" and not os.path.exists("orphaned"):
            open("orphaned", "w").close()
            os.kill(os.getppid(), 9)
    def forward(self, x):
        if self.fate == "dawdle" and os.path.exists("slow"):
            for table in glob.glob("sweeps/*/fate=dawdle*/rounds.csv"):  # From the second round on.
                time.sleep(0.5 * (len(open(table).readlines()) > 1))
        return super().forward(x.flatten(1) * (1e12 if self.fate == "diverge" else 1))
"""
# Python 3.14 checks that each help text is a string, and one of Hydra's is not.
STRICT_ARGPARSE = """
import argparse
add = argparse.ArgumentParser.add_argument
def checked(self, *names, **options):
    "%" in (options.get("help") or "")
    return add(self, *names, **options)
argparse.ArgumentParser.add_argument = checked
"""
FATED = ["sweep", "model._target_=fated.Net", "devices=2", "method=dds", "workers=1"]


def test_a_sweep_is_killed_started_again_and_ends_in_a_report(capsys):
    Path("fated.py").write_text(MODEL)
    Path("slow").touch()
    words = [*FATED, "model.fate=plain,dawdle", "rounds=40", "eval_every=20"]
    words += ["checkpoint_every=2", "hydra.launcher.n_jobs=2"]

    process = started(*words)
    try:
        [finished] = wait_until(lambda: list(Path().glob("sweeps/*/*/summary.json")))
        [broken] = wait_until(lambda: list(Path().glob("sweeps/*/fate=dawdle*")))
        wait_until(lambda: rounds_done(broken) > 2)
        family = psutil.Process(process.pid).children(recursive=True)
    finally:
        process.kill()
    process.wait()
    wait_until(lambda: not alive(family), 60)
    assert not (broken / "summary.json").exists()
    then, head = finished.stat().st_mtime_ns, (broken / "rounds.csv").read_text().splitlines()[:2]

    Path("slow").unlink()
    assert main(words) == 0
    said = capsys.readouterr()
    assert "1 done, 1 to go" in said.out and re.search(r"runs 2/2 .* left", said.err)
    assert finished.stat().st_mtime_ns == then
    # Rows hold measured times, so a run that began again would have other text.
    assert (broken / "rounds.csv").read_text().splitlines()[:2] == head
    assert len(pd.read_csv(broken.with_name("results.csv"))) == 2
    assert broken.with_name("report.html").exists()
    # The two differ only in their pace.
    assert summary(broken)["model_sha256"] == summary(finished.parent)["model_sha256"]


def test_failures_are_listed_and_not_even_a_dead_launcher_stops_the_rest(monkeypatch, capsys):
    Path("fated.py").write_text(MODEL)
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text(STRICT_ARGPARSE)
    monkeypatch.setenv("PYTHONPATH", str(Path("site").absolute()), prepend=os.pathsep)
    words = "model.fate=crash,orphan,diverge", "rounds=3", "hydra.launcher.n_jobs=1"
    assert main([*FATED, *words, "out=my sweep"]) == 1
    said = capsys.readouterr().err
    assert "2 of 3 runs failed" in said and "Trying fate=orphan" in said
    assert said.count("killed by signal 9") == 1 and "diverged" in said
    assert sorted(pd.read_csv("my sweep/results.csv").diverged) == [0, 1]


def test_submitit_in_its_local_mode_and_reuse(capsys):
    pytest.importorskip("submitit")
    spfl.run(*TINY, rounds=2, seed=0, out="old/run")
    launcher = "hydra/launcher=submitit_local", "hydra.launcher.timeout_min=5"
    assert main(["sweep", *TINY, "rounds=2", "seed=0,1", *launcher, "out=s", "--reuse", "old"]) == 0
    assert "1 done, 1 to go" in capsys.readouterr().out
    assert list(Path("s/.sweep/hydra/.submitit").iterdir())
    seeds = [json.loads(file.read_text())["seed"] for file in Path("s").glob("*/summary.json")]
    assert sorted(seeds) == [0, 1]


def test_one_bad_value_refuses_the_whole_sweep(tmp_path, capsys):
    assert main(["sweep", "devices=2,0"]) == 2
    assert "devices=0" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_launcher_that_cannot_start_says_why(capsys):
    assert main(["sweep", "seed=0", "hydra.launcher.n_jbos=2"]) == 1
    assert "hydra.launcher.n_jbos" in capsys.readouterr().err
