"""The scripts that run the studies behind docs/results.md, and the rows that they stored."""

import sys
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from commands import ROOT

import spfl
from spfl.comparison.entries import read_entries
from spfl.conf import compose, grid


def test_a_study_is_published_only_when_it_is_whole(benchmarks, noise_launcher, monkeypatch):
    def fail_on_iid_data(pending, *given):
        noise_launcher([job for job in pending if job.settings.partition.name != "iid"], *given)

    words = "cifar10 bound --results docs/results rounds=1 devices=2 train.learning_rate=0.05"
    monkeypatch.setattr(sys, "argv", ["experiments.py", *words.split()])
    with monkeypatch.context() as patch:
        patch.setattr("spfl.comparison.runner.launch", fail_on_iid_data)
        assert benchmarks("experiments").main() == 1
    assert not Path("docs/results/bound/scores.csv").exists()
    assert benchmarks("experiments").main() == 0
    assert len(pd.read_csv("docs/results/bound/scores.csv")) == 10
    assert "| The bound holds on average, iid |" in Path("docs/results.md").read_text("utf-8")


def test_the_published_rows_stand_in_for_their_runs(benchmarks, noise_launcher, monkeypatch):
    """All but the digest of the data must match. A preset or a default that changes fails this."""
    [study] = [study for study in benchmarks("studies").STUDIES if study.name == "compensation"]
    published = ROOT / "docs/results" / study.name
    monkeypatch.setattr("spfl.comparison.rows.Rows._changed_inputs", lambda *_: [])
    noise_launcher.budget = 0
    words = *study.common, *study.words, "data=folder", "data.root=cifar10"
    found = spfl.compare(*words, out="again", reuse=published)
    theirs = pd.read_csv(published / "scores.csv")
    assert found.scores.tail_accuracy.tolist() == theirs.tail_accuracy.tolist()


def test_a_known_miss_is_set_beside_the_best_values_known(benchmarks, noise_launcher, monkeypatch):
    words = "cifar10 dds --results docs rounds=1 devices=2 train.learning_rate=0.03"
    monkeypatch.setattr(sys, "argv", ["known_misses.py", *words.split()])
    monkeypatch.setattr("spfl.comparison.driver.SEEDS", 2)
    status = benchmarks("known_misses").main()
    [row] = pd.read_csv("docs/known_misses/summary.csv").to_dict("records")
    runs = pd.read_csv("docs/known_misses/runs.csv").query("scored_on == 'test'")
    known = runs[
        runs.settings.str.contains('"server.momentum":0.5')
        & ~runs.settings.str.contains("weighting")
    ]
    assert row["known"] == pytest.approx(100 * known.tail_accuracy.mean()) and len(known) == 2
    assert row["tuning_cost"] == sum(bool(run.data.holdout) for run in noise_launcher.made)
    assert row["reached"] == (row["tuned"] >= row["known"] - 0.5) == (status == 0)


def test_every_claim_names_entries_of_its_study(benchmarks, tmp_path, monkeypatch):
    monkeypatch.setattr(compose, "_composed", cache(compose._composed))  # Studies share presets.
    studies, page = benchmarks("studies"), benchmarks("results_page")
    figures = ["tail_accuracy", "allocation_s", "bound_held", "mean_bound", "mean_loss_change"]
    figures += [
        "mean_gradient_energy",
        *(f"mean_estimate_{n}" for n in ("bias", "error", "cosine")),
    ]
    for study in studies.STUDIES + benchmarks("focus_studies").FOCUS_STUDIES:
        given = grid.axes([*study.common, *study.words, f"workdir={ROOT / 'benchmarks'}"])
        rows = [
            {"method": entry.label, **dict(entry.condition), "seed": seed, "diverged": 0}
            | dict.fromkeys(figures, 0.5)
            for entry in read_entries(given, None, [str(ROOT / "benchmarks/conf")], False)
            for seed in range(2)
        ]
        assert page.section(study, tmp_path)[1] == "not complete"
        (tmp_path / study.name).mkdir()
        pd.DataFrame(rows).to_csv(tmp_path / study.name / "scores.csv", index=False)
        (tmp_path / study.name / "warnings.csv").write_text("warning\n")
        text = page.section(study, tmp_path)[0]
        assert all(claim.text in text for claim in study.claims) and "50.0 ± 0.0" in text
