"""The studies behind docs/results.md, and the page that is written from them."""

import importlib
import shutil
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT
from in_process import Launcher
from PIL import Image

import spfl
from spfl.comparison import rows as stored_rows
from spfl.comparison.entries import read_entries
from spfl.conf import compose, grid
from spfl.report.target import to_target
from spfl.store import identity
from spfl.store.fingerprint import Inputs


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.fixture
def launcher(monkeypatch, no_figures):
    """With noise in place of CIFAR-10."""
    rng = np.random.default_rng(0)
    for number in range(100):
        folder = Path("cifar10", "test" if number < 20 else "train", str(number % 10))
        folder.mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(rng.integers(256, size=(32, 32, 3), dtype="u1"))
        image.save(folder / f"{number}.png")
    return Launcher(monkeypatch)


def test_a_study_is_published_only_when_it_is_whole(benchmarks, launcher, monkeypatch):
    def fail_on_iid_data(pending, *given):
        launcher([job for job in pending if job.settings.partition.name != "iid"], *given)

    words = "cifar10 bound --results docs/results rounds=1 devices=2 train.learning_rate=0.05"
    monkeypatch.setattr(sys, "argv", ["experiments.py", *words.split()])
    with monkeypatch.context() as patch:
        patch.setattr("spfl.comparison.runner.launch", fail_on_iid_data)
        assert benchmarks("experiments").main() == 1
    assert not Path("docs/results/bound/scores.csv").exists()
    assert benchmarks("experiments").main() == 0
    assert len(pd.read_csv("docs/results/bound/scores.csv")) == 10
    assert "| The bound holds on average, iid |" in Path("docs/results.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "methods"),
    [("cifar_45", "spfl_focus,error_free"), ("deeper_55", "spfl"), ("deadline", "dds,error_free")],
)
def test_the_published_rows_stand_in_for_their_runs(
    name, methods, benchmarks, launcher, monkeypatch
):
    """All but the digest of the data must match. A preset or a default that changes fails this."""
    studies = benchmarks("studies").STUDIES + benchmarks("contests").CONTESTS
    [study], published = [s for s in studies if s.name == name], ROOT / "docs/results" / name
    words = [*study.common, *study.words, f"method={methods}", f"workdir={ROOT / 'benchmarks'}"]
    words += ["data=folder", f"data.root={Path('cifar10').absolute()}"]
    conf = [str(ROOT / "benchmarks/conf")]
    settings = read_entries(grid.axes(words), None, conf, False)[0].settings({})
    ours = identity.digest(sorted(identity.in_format_2(Inputs().of(settings, False)).values()))
    rows = [row | {"inputs": ours} for row in stored_rows._read(published / "runs.csv")]
    monkeypatch.setattr(stored_rows, "_read", lambda path: rows)
    launcher.budget = 0
    found = spfl.compare(*words, config_dirs=conf, reuse=published, out=Path("c").absolute())
    scores = pd.read_csv(published / "scores.csv").query(f"method in {methods.split(',')}")
    assert sorted(found.scores.tail_accuracy) == sorted(scores.tail_accuracy)


def test_the_pages_are_those_of_the_committed_files(benchmarks):
    """To renew it, run benchmarks/results_page.py."""
    for path, text in benchmarks("results_page").pages().items():
        assert path.read_text("utf-8") == text


def test_the_readme_admits_an_unfinished_study_of_any_task(benchmarks, tmp_path):
    page = benchmarks("results_page")
    for study in benchmarks("contests").CONTESTS:
        shutil.copytree(page.RESULTS / "cifar_55", tmp_path / study.name)
    assert "not all complete" not in page.headline(tmp_path)
    (tmp_path / "deeper_55/scores.csv").unlink()
    assert "not all complete" in page.headline(tmp_path)


def test_a_claim_needs_every_rival_and_its_stated_margin(benchmarks):
    claims = benchmarks("claims")
    points = {"a": [50, 60, 70], "weak": [45, 54.5, 65.5], "even": [51, 58, 70]}
    rows = [(m, seed, v / 100) for m, values in points.items() for seed, v in enumerate(values)]
    scores = pd.DataFrame(rows, columns=["method", "seed", "tail_accuracy"])

    def verdict(claim):
        word, found, rival = claim.judge(scores)
        return word, round(found.difference, 2), rival[0]

    assert verdict(claims.leads("", "a", "weak")) == ("holds", 5, "weak")
    assert verdict(claims.leads("", "a", "weak", by=9)) == ("fails", 5, "weak")
    assert verdict(claims.leads("", "a", ["weak", "even"])) == ("unresolved", 0.33, "even")
    assert verdict(claims.near("", "weak", "a")) == ("fails", -5, "a")


def test_no_claim_holds_for_want_of_evidence(benchmarks):
    claims, contests = benchmarks("claims"), benchmarks("contests")
    points = {"ours": [50, 50, 50], "same": [50, 50, 50], "ceiling": [60, 60, 60]}
    points |= {"wild": [99, 55, 99], "ahead": [55, 56, 57], "behind": [45, 44, 43]}
    points |= {"matches": [60.2, 59.9, 60], "unsteady": [75, 45, 60], "far": [45, 38, 40]}
    rows = [(m, seed, v / 100) for m, values in points.items() for seed, v in enumerate(values)]
    scores = pd.DataFrame(rows, columns=["method", "seed", "tail_accuracy"])

    def never_worse(rival):
        return contests.never_worse("", "ours", [rival]).judge(scores)[0]

    def leads(*rivals, **options):
        return claims.leads("", "ours", rivals, **options).judge(scores)[0]

    verdicts = [never_worse(rival) for rival in ("wild", "ahead", "same", "behind")]
    assert verdicts == ["unresolved", "fails", "holds", "holds"]
    assert leads("matches", "behind", unless_like="ceiling") == "holds"
    assert leads("matches", unless_like="ceiling") == leads() == "unresolved"
    assert leads("unsteady", "behind", unless_like="ceiling") == "unresolved"
    assert (leads("far"), leads("far", by=10)) == ("holds", "unresolved")
    excused = claims.leads("", "ours", "matches", unless_like="ceiling")
    assert "no rival counts" in benchmarks("markdown_tables").claim_row(excused, scores)


def test_every_claim_names_entries_of_its_study(benchmarks, tmp_path, monkeypatch):
    monkeypatch.setattr(compose, "_composed", cache(compose._composed))  # Studies share presets.
    studies, page = benchmarks("studies"), benchmarks("results_page")
    figures = ["tail_accuracy", "allocation_s", "bound_held", "mean_bound", "mean_loss_change"]
    figures += [
        "mean_gradient_energy",
        *(f"mean_estimate_{n}" for n in ("bias", "error", "cosine")),
    ]
    for study in studies.STUDIES + benchmarks("contests").CONTESTS:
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


def test_the_standings_rank_each_class_and_show_what_was_not_reached(benchmarks, tmp_path):
    board = benchmarks("leaderboard")
    methods = [method for group in board.CLASSES.values() for method in group]
    scores = [(m, s, 0.5 + 0.1 * (m == "stc") + 0.01 * s, 0) for m in methods for s in (-1, 0, 1)]
    columns = ["method", "seed", "tail_accuracy", "diverged"]
    pd.DataFrame(scores, columns=columns).to_csv(tmp_path / "scores.csv")
    curves = {"stc": [[[0.6, 10 + s, 2]] for s in (-1, 0, 1)], "dds": [[[0.6, 1, 1]], [[0, 1, 1]]]}
    to_target([({}, *pair) for pair in curves.items()], 0.55).to_csv(tmp_path / "targets.csv")
    lines = board.standings({-55: tmp_path}).splitlines()
    assert lines[3] == "| Knows the statistics | `stc` | 60.0 ± 2.5 | 10 ± 2 | 2.00 ± 0.00 |"
    assert "|  | `dds` | 50.0 ± 2.5 | 1 of 2 seeds |  |" in lines
    assert "|  | `spfl` | 50.0 ± 2.5 | never |  |" in lines
    drawn = board.picture("", {-55: tmp_path}).axes[0]
    assert drawn.get_yticklabels()[0].get_text() == "stc" and drawn.lines[1].get_xdata()[0] == 60
