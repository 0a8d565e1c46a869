"""The studies behind docs/results.md, and the page that is written from them."""

import importlib

import pandas as pd
import pytest
from commands import ROOT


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
