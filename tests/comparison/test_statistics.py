import math

import numpy as np
import pytest
from scipy import stats

from spfl.comparison.entries import read_entries
from spfl.comparison.outcome import Outcome
from spfl.comparison.protocol import Protocol
from spfl.report.statistics import holm, paired, seeds_needed


def outcome(score="tail_accuracy", **scores):
    entries = [
        {"method": name, "condition": {}, "runs": [{"seed": s, "score": v} for s, v in runs]}
        for name, runs in scores.items()
    ]
    return Outcome(score, [], entries, [], []).verdicts()


def test_the_interval_is_students_on_the_pairs():
    rng = np.random.default_rng(0)
    luck = rng.normal(0.5, 0.2, 6)
    ours, theirs = luck + rng.normal(0.03, 0.01, 6), luck
    found, expected = paired(ours, theirs), stats.ttest_rel(ours, theirs)
    assert (found.low, found.high) == pytest.approx(expected.confidence_interval())
    assert found.p_value == pytest.approx(expected.pvalue) and found.sign == 1
    assert paired(theirs, ours).sign == -1


def test_pairs_are_matched_by_seed_and_a_lower_loss_is_better():
    ours, theirs = [(0, 1.0), (1, 9.0), (2, 5.1), (3, 7.0)], [(2, 6.0), (1, 10.1), (0, 2.0)]
    [row] = outcome("tail_loss", a=ours, b=theirs).to_dict("records")
    assert (row["seeds"], row["verdict"], row["difference"]) == (3, "better", pytest.approx(-1))
    assert outcome(a=ours, b=theirs).verdict[0] == "worse"


@pytest.mark.parametrize(
    ("ours", "theirs", "sign", "low"),
    [
        ([], [], 0, math.nan),
        ([0.9], [0.1], 0, math.nan),
        ([0.5] * 5, [0.5] * 5, 0, 0),
        ([0.3, 0.4], [0.2, 0.3], 0, math.nan),  # Equal but for rounding, and only two.
        ([0.3, 0.4, 0.5, 0.6, 0.7], [0.2, 0.3, 0.4, 0.5, 0.6], 1, 0.1),
        ([math.inf, 2, 3, 4, 5], [1] * 5, 1, math.nan),
        ([math.inf, 2, 3, 4, 0], [1] * 5, 0, math.nan),
        ([math.inf] * 5, [math.inf] * 5, 0, 0),
    ],
)
def test_differences_that_give_no_t_statistic(ours, theirs, sign, low):
    found = paired(ours, theirs)
    assert (found.sign, found.low) == (sign, pytest.approx(low, nan_ok=True))


def test_the_seeds_needed_settle_a_pair_four_times_in_five():
    count = int(seeds_needed(0.5, 5))
    assert count == 34  # Cohen's table for a paired test.
    draws = np.random.default_rng(0).normal(0.5, 1, (4000, count))
    assert (stats.ttest_1samp(draws, 0, axis=1).pvalue < 0.05).mean() == pytest.approx(
        0.8, abs=0.03
    )
    assert math.isnan(seeds_needed(0.01, 5))


def test_holm_steps_down_and_stops():
    assert holm([0.04, 0.012, 0.016, 0.03]) == [False, True, True, False]
    assert holm([math.nan, 0.02]) == [False, True]


class Noise:
    """Runs whose scores owe nothing to the method: a seed's luck, and noise of their own."""

    def __init__(self, rng):
        self.rng, self.noise = rng, {}

    def obtain(self, wanted, place, status):
        return [
            {"diverged": "0", "tail_accuracy": f"{self.score(entry, settings):.3f}"}
            for entry, settings in wanted
        ]

    def score(self, entry, settings):
        run = entry.label, settings.seed, settings.train.learning_rate
        luck = self.noise.setdefault(settings.seed, self.rng.uniform(0.3, 0.7))
        return luck + self.noise.setdefault(run, self.rng.normal(0, 0.03))

    def job(self, settings, place):
        return type("Job", (), {"settled": False})


def test_tuning_and_judging_call_equal_methods_different_one_time_in_twenty():
    entries = read_entries({"method": ["spfl", "dds", "one_bit", "scheduling"]}, None, [], True)
    protocol = Protocol("tail_accuracy", 2, [100], list(range(5)))
    rng, tables = np.random.default_rng(0), []
    for _ in range(100):
        for entry in entries:
            entry.trials.clear()
        found = protocol.carry_out(entries, Noise(rng))
        tables.append(Outcome("tail_accuracy", [], found, [], []).verdicts())
    assert 0.03 < np.mean([table.verdict != "unresolved" for table in tables]) < 0.07
    any_false = sum((table.verdict_holm != "unresolved").any() for table in tables)
    assert any_false <= stats.binom.ppf(0.99, len(tables), 0.05)
