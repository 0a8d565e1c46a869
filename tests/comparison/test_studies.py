"""The studies behind docs/results.md, and the page that is written from them."""

import importlib
import shutil

import pandas as pd
import pytest
from commands import ROOT

from spfl.comparison.entries import read_entries
from spfl.conf import grid
from spfl.report.target import to_target


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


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
    excusing = claims.leads("", "a", ["weak", "even"], unless_like="a")
    assert verdict(excusing) == ("holds", 5, "weak")
    assert verdict(claims.near("", "weak", "a")) == ("fails", -5, "a")


def test_every_claim_names_entries_of_its_study(benchmarks, tmp_path):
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
