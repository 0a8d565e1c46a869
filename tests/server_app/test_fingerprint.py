"""An old run must not pass for a new one."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, TINY

import spfl

pytestmark = pytest.mark.usefixtures("no_picture")
WORDS = "data=npz", "data.root=d.npz", "model._target_=net.make", "devices=2", "workers=1"


def write_data(train_shift=0, test_shift=0):
    x, y = np.random.default_rng(0).normal(size=(20, 3)), np.arange(20) % 2
    parts = {"x_train": x[:12] + train_shift, "x_test": x[12:] + test_shift}
    np.savez("d.npz", **parts, y_train=y[:12], y_test=y[12:])


def write_code(activation="ReLU"):
    Path("parts.py").write_text(f"from torch.nn import {activation} as Bend\n")
    Path("net.py").write_text(
        "from torch import nn\nimport parts\n"
        "def make(): return nn.Sequential(nn.Linear(3, 4), parts.Bend(), nn.Linear(4, 2))\n"
    )


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda: write_data(train_shift=1), "the training data changed"),
        (lambda: write_data(test_shift=1), "the test data changed"),
        (lambda: write_code("Tanh"), "the code of parts and the untrained model changed"),
    ],
)
def test_resume_says_what_changed_and_touches_nothing(change, said):
    write_data(), write_code()
    spfl.run(*WORDS, rounds=2, out="run")
    before = {file.name: file.read_bytes() for file in Path("run").iterdir()}
    change()
    with pytest.raises(spfl.SpflError, match=said):
        spfl.run(resume=True, out="run", rounds=4)
    assert {file.name: file.read_bytes() for file in Path("run").iterdir()} == before
    write_data(), write_code()  # Written again, with the same content.
    assert spfl.run(resume=True, out="run", rounds=4).summary["rounds"] == 4


def test_a_folder_of_format_1_keeps_its_own_check_and_gains_a_fingerprint(monkeypatch):
    shutil.copytree(ROOT / "tests/support/format_1", "run")
    with monkeypatch.context() as patch, pytest.raises(spfl.SpflError, match="has changed"):
        patch.setattr("spfl.channel.cell.NEAREST_M", 999.0)
        spfl.run(resume=True, out="run", rounds=3)
    assert spfl.run(resume=True, out="run", rounds=3).summary["format_version"] == 3
    inputs = json.loads(Path("run/fingerprint.json").read_text())["inputs"]
    assert inputs.keys() == {"training data", "test data", "version of the method"}


def test_every_file_has_the_users_permissions_and_leftovers_go():
    before = os.umask(0o027)
    try:
        spfl.run(*TINY, rounds=1, out="run")
    finally:
        os.umask(before)
    files = sorted(Path("run").glob("[!.]*"))
    assert {file.stat().st_mode & 0o777 for file in files} == {0o640}
    Path("run/logs/.flower-abc/apps").mkdir(parents=True)
    for name in (".tmpA1b2C3", "model.safetensors.partial", "run.png.partial", "notes.txt"):
        Path("run", name).touch()
    spfl.run(resume=True, out="run", rounds=2)
    left = {path.name for path in Path("run").rglob("*")} - {file.name for file in files}
    assert left == {".lock", "logs", "notes.txt"}


def test_the_tail_is_the_mean_of_the_tests_in_the_last_fifth():
    words = *TINY, "eval_every=2", "workers=1"
    spfl.run(*words, rounds=19, out="run")  # Its last test is none of the longer run's.
    result = spfl.run(resume=True, out="run", rounds=21)
    tests = result.rounds.set_index("round").loc[[18, 20, 21]]
    assert result.summary["tail_accuracy"] == pytest.approx(tests.accuracy.mean())
    assert result.summary["tail_loss"] == pytest.approx(tests.loss.mean())
    assert result.summary["accuracy"] == pytest.approx(tests.accuracy[21])


def test_testing_only_the_tail_leaves_the_score_as_it_is():
    words = (*TINY, "rounds=20", "eval_every=2")
    whole, short = (spfl.run(*words, eval_tail_only=only) for only in (False, True))
    assert short.rounds.dropna(subset="accuracy")["round"].tolist() == [18, 20]
    for name in ("tail_loss", "model_sha256"):
        assert short.summary[name] == whole.summary[name]


def test_a_diverged_run_has_a_tail_too(monkeypatch):
    step_at = "spfl.strategy.round.optimiser.Optimiser.step_at"
    monkeypatch.setattr(step_at, lambda _, n: 0.2 if n < 18 else 1e9)
    with pytest.raises(spfl.SpflError, match="diverged in round 18"):
        spfl.run(*TINY, rounds=20, eval_every=1, out="run", workers=1)
    failure, last = json.loads(Path("run/failure.json").read_text()), pd.read_csv("run/rounds.csv")
    expected = (last.accuracy[16] + 3 * failure["accuracy"]) / 4
    assert failure["tail_accuracy"] == pytest.approx(expected) != failure["accuracy"]


def test_a_run_ends_when_its_airtime_is_spent():
    words = *TINY, "channel.reference_gain_db=-53", "method.sign_retransmissions=2", "workers=1"
    result = spfl.run(*words, airtime_s=6, out="run")
    clock = result.rounds.clock_s.tolist()
    assert clock[-2] < 6 <= clock[-1] and result.summary["rounds"] == len(clock) < 12
    same = spfl.run(*words, rounds=len(clock)).summary
    assert spfl.run(resume=True, out="run").summary["model_sha256"] == same["model_sha256"]
