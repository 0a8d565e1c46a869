"""Sweeps and reports meet runs of other data, and runs of earlier releases."""

import io
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT
from in_process import Launcher

import spfl
from spfl.cli import main
from spfl.conf import compose
from spfl.store.identity import essentials

WORDS = ["rounds=5", "devices=2", "workers=1", "channel=ideal", "method=dds", "partition=iid"]
WORDS += ["data=npz", "data.root=d.npz", "train.learning_rate=0.5"]
RELEASED = ROOT / "tests/support/format_1"


def write_data(mislabelled):
    y = np.arange(16) % 2
    x = 4 * np.eye(2, dtype="f4")[y] + np.linspace(0, 0.1, 16, dtype="f4")[:, None]
    np.savez("d.npz", x_train=x, y_train=1 - y if mislabelled else y, x_test=x + 0.01, y_test=y)


@pytest.fixture
def launcher(monkeypatch, no_figures):
    return Launcher(monkeypatch)


def test_a_sweep_sets_aside_the_runs_of_old_data_and_takes_them_back(launcher, capsys):
    write_data(mislabelled=True)
    assert main(["sweep", *WORDS, "seed=0,2", "out=s"]) == 0
    write_data(mislabelled=False)
    assert main(["sweep", *WORDS, "seed=0,1", "out=s"]) == 0
    assert "Changed since 2 stored runs: training data." in capsys.readouterr().out
    assert pd.read_csv("s/results.csv")[["seed", "accuracy"]].values.tolist() == [[0, 1], [1, 1]]
    assert [spfl.load(run).summary["accuracy"] for run in Path("s/superseded").iterdir()] == [0, 0]

    write_data(mislabelled=True)
    assert main(["sweep", *WORDS, "seed=0,2", "out=s"]) == 0 and len(launcher.made) == 4
    assert pd.read_csv("s/results.csv").accuracy.tolist() == [0, 0]


def test_reuse_passes_over_old_data_and_so_does_a_report(launcher, capsys):
    for seed in range(3):
        write_data(mislabelled=seed == 0)
        spfl.run(*WORDS, seed=seed, out=f"old/{seed}")
    assert main(["sweep", *WORDS, "seed=0,1", "out=s", "--reuse", "old"]) == 0
    said = capsys.readouterr()
    assert "Not reused: old/0" in said.out and [run.seed for run in launcher.made] == [0]
    assert "out of date" not in said.err
    assert main(["report", "old"]) == 0
    assert pd.read_csv("old/results.csv").seed.tolist() == [1, 2]


def test_a_released_sweep_is_found_extended_and_reported_as_one(launcher, capsys):
    shutil.copytree(RELEASED, "s/seed=0-0123456789")
    seed = spfl.load(RELEASED).settings["seed"]
    words = ["--config", str(RELEASED / "config.yaml"), f"workdir={Path.cwd()}", "out=s"]
    assert main(["sweep", *words, f"seed={seed},{seed + 1}"]) == 0
    assert "1 done, 1 to go" in capsys.readouterr().out
    means = pd.read_csv("s/means.csv")
    assert means.seeds.tolist() == [2] and means.columns[0] == "series"


def test_a_report_repeats_the_warnings_of_its_runs(launcher):
    assert main(["sweep", "rounds=2", "devices=2", "channel.power_dbm=90", "out=s"]) == 0
    assert "The channel lost nothing" in Path("s/report.html").read_text("utf-8")


def test_a_run_is_known_by_what_differs_from_the_defaults():
    given = {"method": "dds", "channel.power_dbm": 3.0, "quantizer.bits": 3, "workers": 2}
    assert essentials(compose.check(compose.layered(given))) == {
        "channel.power_dbm": 3,
        "method._target_": "spfl.strategy.dds.DDSStrategy",
        "method.name": "dds",
        "model._target_": "spfl.workload.models.auto",
        "model.name": "auto",
        "train.learning_rate": 0.2,
    }


def test_what_a_killed_sweep_left_goes_when_it_is_run_again(launcher):
    write_data(mislabelled=False)
    left = [".copying/config.yaml", ".sweep/x.yaml.partial"]
    left = [Path("s", name) for name in (*left, "figures/x.pdf.partial", "means.csv.partial")]
    for path in left:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    assert main(["sweep", *WORDS, "out=s"]) == 0 and not any(path.exists() for path in left)


def test_output_survives_a_legacy_code_page(monkeypatch):
    out = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", out)
    assert main(["settings"]) == 0 and rb"L\u03b7 in" in out.buffer.getvalue()
