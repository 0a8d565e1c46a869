"""The scripts behind docs/benchmark.md, and the paper at full size."""

import math
import sys
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
from commands import ROOT

import spfl
from spfl.comparison.entries import read_entries
from spfl.comparison.outcome import Outcome
from spfl.comparison.tuning import Tuning
from spfl.conf import compose, grid


def named(benchmarks, name):
    return next(contest for contest in benchmarks("contests").CONTESTS if contest.name == name)


def store(benchmarks, contest, entrant, score, values, megabytes=()):
    """An entrant's outcome. It has 50% at `megabytes`, and its score at twice that."""
    figures = {"accuracy_p10": 0.1, "loss_p90": 5}
    runs = [
        {"seed": seed, "folder": None, "score": value, "diverged": 0, "figures": figures}
        for seed, value in enumerate(values)
    ]
    for run, size in zip(runs, megabytes, strict=False):
        run["milestones"] = [[0] * 4, [0.5, 1, 0, 1e6 * size], [run["score"], 2, 0, 2e6 * size]]
    entry = {"method": entrant, "condition": {}, "tuned": {}, "trials": [], "runs": runs}
    (folder := benchmarks("standings").folder_of(contest, entrant, Path())).mkdir(parents=True)
    Outcome(score, [], [entry], [], []).save(folder)


def test_all_entrants_of_a_contest_get_the_same_examples_airtime_and_bytes(benchmarks, monkeypatch):
    monkeypatch.setattr(compose, "_composed", cache(compose._composed))
    contests = benchmarks("contests")
    for contest in contests.CONTESTS:
        examples, link = set(), set()
        for entrant in contest.entrants.keys() - {contests.UNTRAINED}:
            given = grid.axes([*contest.words(entrant), "data.root=x"])
            [entry] = read_entries(given, None, [str(ROOT / "benchmarks/conf")], True)
            run = entry.settings({})
            assert "train.local_steps" not in entry.space.values
            steps = run.rounds * run.train.local_steps
            examples.add((steps * run.train.batch_size, run.rounds / run.eval_every))
            if entrant not in contests.CLASSES["No channel"]:
                budgets = run.channel.uplink_bytes or 0, run.channel.downlink_bytes or 0
                deadlines = entry.values.get("method.deadlines", 1) * (not budgets[0])
                link.add(tuple(run.rounds * each for each in (deadlines, *budgets)))
        assert len(examples) == len(link) == 1, contest.name
        rivals = {rival[0] for goal in contest.goals for rival in goal.rivals if rival}
        assert rivals <= contest.entrants.keys()


def test_an_entrant_is_run_once_and_a_goal_waits_for_all_whom_it_names(
    benchmarks, noise_launcher, monkeypatch
):
    def enter(*names, work):
        words = "rounds=1 devices=2 train.learning_rate=0.01 server.momentum=0 method.knee=1000"
        words = words.split()[: 4 + ("spfl_focus" in names[0])]
        places = "--results", "docs/results", "--work", work
        monkeypatch.setattr(sys, "argv", ["", "cifar10", *names, *words, "seed=7,8", *places])
        assert benchmarks("run_contests").main() == 0
        return page.read_text("utf-8")

    monkeypatch.setattr(benchmarks("run_contests"), "SEEDS", 2)
    monkeypatch.setattr(benchmarks("run_contests"), "RESULTS", Path("docs/results"))
    (page := Path("docs/benchmark.md")).parent.mkdir()
    page.write_text("<!-- generated -->\n<!-- end -->\n")
    goal = "| Within 1.5 points of error-free training | `error_free` |"
    assert goal not in enter("radio:spfl_focus", work="one")
    text = enter("radio:error_free", work="one")
    assert goal in text and "of its class |  |  |  | not yet judged |" in text
    assert pd.read_csv("docs/results/radio/scores.csv").seed.tolist() == [7, 8, 7, 8]
    noise_launcher.budget = 0  # The ceiling's rows serve every link, on any machine.
    enter("walking:error_free", work="another")
    with pytest.raises(spfl.SpflError, match="radio:nobody is no contest or entrant"):
        enter("radio:nobody", work="one")


@pytest.mark.parametrize("folder", ["mine", "docs/mine"])
def test_results_in_another_folder_leave_the_published_pages_alone(benchmarks, folder):
    Path(folder).mkdir(parents=True)
    Path("docs").mkdir(exist_ok=True)
    published = Path("README.md"), Path("docs/benchmark.md")
    text = "<!-- generated -->\n<!-- end -->"
    for page in published:
        page.write_text(text)
    benchmarks("results_page").write(Path(folder))
    assert [page.read_text() for page in published] == [text, text]
    assert "not complete" in Path(f"{folder}.md").read_text("utf-8")


def test_the_overview_ranks_each_class_and_shows_who_has_yet_to_run(benchmarks):
    radio, budget = named(benchmarks, "radio"), named(benchmarks, "bytes")
    for entrant, mean in {"spfl_focus": 0.5, "spfl": 0.1, "stc": 0.6, "aircomp": 0.7}.items():
        store(benchmarks, radio, entrant, "tail_accuracy", [mean - 0.01, mean, mean + 0.01])
    store(benchmarks, budget, "spfl_focus", "tail_accuracy", [0.4] * 3)
    assert benchmarks("contest_page").overview(Path()).splitlines()[2:] == [
        "| Knows the statistics | `stc` | 60.0 ± 2.5 | to run |",
        "|  | `spfl_focus` | 50.0 ± 2.5 | 40.0 ± 0.0 |",
        "|  | `spfl` | 10.0 ± 2.5 |  |",
        "| Knows the fade | `aircomp` | 70.0 ± 2.5 |  |",
    ]


def test_the_published_rows_stand_in_for_an_entrants_runs(benchmarks, noise_launcher, monkeypatch):
    """All but the digest of the data must match. A preset or a default that changes fails this."""
    contest = named(benchmarks, "radio")
    published = benchmarks("standings").folder_of(contest, "spfl_focus")
    monkeypatch.setattr("spfl.comparison.rows.Rows._changed_inputs", lambda *_: [])
    noise_launcher.budget = 0
    words = *contest.words("spfl_focus"), "data=folder", "data.root=cifar10"
    found = spfl.compare(*words, out="again", reuse=published)
    [entry] = Outcome.load(published).entries
    assert found.scores.tail_accuracy.tolist() == [run["score"] for run in entry["runs"]]


def test_the_search_asks_for_the_published_trials_of_every_entrant(benchmarks, monkeypatch):
    """If a change to the search fails this, run the entrant again. Its other rows are reused."""
    monkeypatch.setattr(compose, "_composed", cache(compose._composed))
    standings, here = benchmarks("standings"), ROOT / "benchmarks"
    for contest in benchmarks("contests").CONTESTS:
        for entrant in standings.finished(contest, ROOT / "docs/results"):
            outcome = Outcome.load(standings.folder_of(contest, entrant))
            words = grid.axes([*contest.words(entrant), f"workdir={here}"])
            [entry] = read_entries(words, None, [str(here / "conf")], True)
            tuning = Tuning(entry, outcome.score, None, 1)
            for trial in outcome.entries[0]["trials"]:
                assert tuning.request == (trial["stage"], trial["point"]), (contest.name, entrant)
                diverged = str(int(trial["ended"] != "finished"))
                row = {outcome.score: str(trial["score"] or "nan"), "diverged": diverged}
                tuning.record([entry.settings({})], [row])
            assert tuning.request is None and tuning.chosen == outcome.entries[0]["tuned"]


def test_bytes_are_set_against_fedavg_on_the_same_seed(benchmarks):
    contest, standings = named(benchmarks, "bytes"), benchmarks("standings")
    store(benchmarks, contest, "fedavg", "tail_accuracy", [0.7] * 3, [100, 200, 300])
    store(benchmarks, contest, "spfl_focus", "tail_accuracy", [0.7, 0.6, 0.55], [10, 10, 10])
    scores = standings.scores(contest, standings.outcome(contest, Path()))
    ours = scores[scores.method == "spfl_focus"]
    assert ours.fewer_bytes.tolist() == pytest.approx([150 / 15, 300 / 20, 0])
    assert "| 2 of 3 seeds |" in benchmarks("contest_page").section(contest, Path())


def test_the_share_of_the_gain_is_taken_in_logarithms(benchmarks):
    contest = named(benchmarks, "language")
    losses = {"untrained": (5, 6, 5), "error_free": (4, 4, 4), "spfl_focus": (4.19, 4.4, 4.21)}
    for entrant, logs in losses.items():
        store(benchmarks, contest, entrant, "tail_perplexity", map(math.exp, logs))
    verdict = "| 80.0 % | 77.5 to 82.5 | fails |"
    assert verdict in benchmarks("contest_page").section(contest, Path())


def test_the_paper_has_a_verdict_only_once_every_run_is_made(
    benchmarks, noise_launcher, monkeypatch
):
    script = benchmarks("full_size")
    monkeypatch.setattr(script, "SEEDS", range(2))
    monkeypatch.setattr("spfl.store.picture.draw_run", lambda *_: None)
    words = ["rounds=2", "eval_every=1", "devices=2", "workers=1", "--results", "docs"]
    monkeypatch.setattr(sys, "argv", ["", "cifar10", "dds", *words])
    script.main()
    text, state = script.section(Path("docs"))
    assert "16 of its 20 runs" in text and state == "not complete"
    monkeypatch.setattr(sys, "argv", ["", "cifar10", *words, "--work", "elsewhere"])
    script.main()
    assert not list(Path("elsewhere").glob("*/*-dds-*"))
    found = script.scores(script.stored(Path("docs"))).set_index(script.RUN)
    summary = spfl.load("elsewhere/full_size/0.01-spfl-1").summary
    assert found.tail_accuracy[0.01, "spfl", 1] == pytest.approx(summary["tail_accuracy"])
    assert "| SP-FL leads them at all, at Dirichlet 0.01 |" in script.section(Path("docs"))[0]
    assert Path("docs/full_size/accuracy.png").exists()
    assert "close to error-free" in script.section(Path("docs"))[0]
    curves = script.stored(Path("docs")).query("method != 'error_free' or seed == 0")
    curves.to_csv(Path("docs", script.CURVES), index=False)
    text = script.section(Path("docs"))[0]
    assert "leads them at all" in text and "close to" not in text and "2 of its 20 runs" in text
