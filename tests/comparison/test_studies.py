"""The studies behind docs/results.md, and the page that is written from them."""

import importlib

import pandas as pd
import pytest
from commands import ROOT

from spfl.comparison.entries import read_entries
from spfl.conf import grid


@pytest.fixture
def benchmarks(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


def test_the_page_is_that_of_the_committed_files(benchmarks):
    """To renew it, run benchmarks/results_page.py."""
    assert benchmarks("results_page").page() == (ROOT / "docs/results.md").read_text("utf-8")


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


def test_every_claim_names_entries_of_its_study(benchmarks, tmp_path):
    studies, page = benchmarks("studies"), benchmarks("results_page")
    figures = ["tail_accuracy", "allocation_s", "bound_held", "mean_bound", "mean_loss_change"]
    figures += [
        "mean_gradient_energy",
        *(f"mean_estimate_{n}" for n in ("bias", "error", "cosine")),
    ]
    for study in studies.STUDIES:
        given = grid.axes([*studies.COMMON, *study.words])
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
