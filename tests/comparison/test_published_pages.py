"""Claims, and the pages that are written from the committed studies."""

import shutil

import pandas as pd


def test_the_pages_are_those_of_the_committed_files(benchmarks):
    """To renew it, run benchmarks/results_page.py."""
    for path, text in benchmarks("results_page").pages().items():
        assert path.read_text("utf-8") == text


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
    claims = benchmarks("claims")
    points = {"ours": [50, 50, 50], "same": [50, 50, 50], "ceiling": [60, 60, 60]}
    points |= {"wild": [99, 55, 99], "ahead": [55, 56, 57], "behind": [45, 44, 43]}
    points |= {"matches": [60.2, 59.9, 60], "unsteady": [75, 45, 60], "far": [45, 38, 40]}
    points["loose"] = [59.8, 59, 59.3]  # Too few seeds to show that it trails the ceiling.
    rows = [(m, seed, v / 100) for m, values in points.items() for seed, v in enumerate(values)]
    scores = pd.DataFrame(rows, columns=["method", "seed", "tail_accuracy"])

    def never_worse(rival, margin=0):
        return claims.near("", "ours", [rival], by=margin).judge(scores)[0]

    def leads(*rivals, **options):
        return claims.leads("", "ours", rivals, **options).judge(scores)[0]

    verdicts = [never_worse(rival) for rival in ("wild", "ahead", "same", "behind")]
    assert verdicts == ["unresolved", "fails", "unresolved", "holds"]
    verdicts = [never_worse(rival, 1) for rival in ("wild", "ahead", "same", "behind")]
    assert verdicts == ["unresolved", "fails", "holds", "holds"]
    assert leads("loose", "behind", unless_like="ceiling") == "fails"
    assert leads("matches", "behind", unless_like="ceiling") == "holds"
    assert leads("matches", unless_like="ceiling") == leads() == "unresolved"
    assert leads("unsteady", "behind", unless_like="ceiling") == "unresolved"
    assert (leads("far"), leads("far", by=10)) == ("holds", "unresolved")
    excused = claims.leads("", "ours", "matches", unless_like="ceiling")
    assert "no rival counts" in benchmarks("markdown_tables").claim_row(excused, scores)


def test_a_finding_is_withdrawn_when_its_verdict_turns(benchmarks, tmp_path):
    findings, published = benchmarks("findings").findings, benchmarks("results_page").RESULTS
    for file in published.glob("*/scores.csv"):
        (tmp_path / file.parent.name).mkdir()
        shutil.copy(file, tmp_path / file.parent.name)
    shutil.copytree(published / "full_size", tmp_path / "full_size")
    for name, score in {"non_iid/scores": "tail_accuracy", "full_size/curves": "accuracy"}.items():
        rows = pd.read_csv(tmp_path / f"{name}.csv")
        rows.loc[rows.method == "spfl", score] += 0.2
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    lines = findings(tmp_path)[1].splitlines()
    assert ["have changed" in line for line in lines] == [True, True, False, False, False]
