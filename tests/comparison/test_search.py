"""The search, on made-up scores whose best point is known."""

import math
from functools import cache

import numpy as np
import pytest
from scipy import stats
from surfaces import CHANCE, KNOWN_MISSES, Surface, cost

from spfl.comparison.entries import Entry, read_entries
from spfl.comparison.outcome import Outcome
from spfl.comparison.protocol import Protocol
from spfl.comparison.search import BUDGET, CONFIRM, FULL, SHORT, Search
from spfl.comparison.space import MOMENTUM, SERVER_STEP, STEP
from spfl.comparison.steps import Line, Trial
from spfl.conf import grid


@cache
def space_of(*words):
    return read_entries(grid.axes(words), None, (), True)[0].space


def searched(space, merit, limit=None, by_loss=False, short=0.2):
    search = Search(space, short, limit, by_loss)
    for stage, point in search.requests():
        search.trials.append(Trial(stage, point, merit(stage, point)))
    return search


def is_bracketed(search):
    """Whether full runs that differ from the winner only in the step lie on both sides of it."""
    won = search.winner.point
    alike = [
        t.point for t in search.trials if t.point | {STEP: won[STEP]} == won and t.stage == FULL
    ]
    return min(p[STEP] for p in alike) < won[STEP] < max(p[STEP] for p in alike)


def hill(step, peak):
    return max(0.7 - 0.03 * math.log2(step / peak) ** 2, CHANCE)


def random_surface(rng):
    momentum, shape = rng.choice([0.5, 0.8, 0.9, 0.95]), rng.uniform([1, 1.2], [2.2, 3])
    peak = 10 ** rng.uniform(-4, 1.5)
    return Surface(rng.uniform(0.25, 0.9), peak, momentum, *shape, rng.random() < 0.5)


def test_the_best_step_is_found_and_bracketed_wherever_it_lies():
    space, rng = space_of("method=error_free"), np.random.default_rng(0)
    surfaces = [random_surface(rng) for _ in range(100)]
    searches, lost = zip(*(s.searched(space, n) for n, s in enumerate(surfaces)), strict=True)
    assert np.median(lost) < 0.5 and np.percentile(lost, 90) < 1.5 and max(lost) < 5
    assert np.median([s.top - s.accuracy(space.untuned) for s in surfaces]) > 0.1
    assert np.mean([cost(search) for search in searches]) < BUDGET + 0.3
    for search in searches:
        assert search.trials[0].point == space.untuned and search.winner.stage == CONFIRM
        assert is_bracketed(search) and search.bracketed
        assert len({(t.stage, *t.point.values()) for t in search.trials}) == len(search.trials)


@pytest.mark.parametrize("method", KNOWN_MISSES)
def test_scores_like_those_of_a_known_miss_are_climbed_for_about_the_budget(method):
    space = space_of(
        f"method={method}", "experiment=" + ("paper" if method == "dds" else "benchmark")
    )
    searches, lost = zip(*(KNOWN_MISSES[method].searched(space, n) for n in range(30)), strict=True)
    assert np.mean(lost) < 1.2 and np.median([cost(search) for search in searches]) <= BUDGET


@pytest.mark.parametrize("short", [0.2, 0.5, 1])
def test_a_limit_is_never_exceeded_and_a_larger_one_finds_more(short):
    space, rng, lost = space_of("method=demo"), np.random.default_rng(1), {}
    surfaces = [random_surface(rng) for _ in range(6)]
    for limit in (1, 2, 3, 5, 6, 8, 30):
        found = [surface.searched(space, 0, limit, short) for surface in surfaces]
        assert all(cost(search) <= limit for search, _ in found)
        assert limit > 1 or all(search.winner.point == space.untuned for search, _ in found)
        lost[limit] = np.median([points for _, points in found])
    assert lost[30] < 1 < lost[1]


def test_full_runs_overrule_short_ones_that_are_far_off():
    space = space_of("method=error_free", "server.momentum=0")
    for peak in (0.02, 2):
        search = searched(space, lambda s, p, peak=peak: hill(p[STEP], 0.2 if s == SHORT else peak))
        assert peak / 1.6 < search.winner.point[STEP] < peak * 1.6 and search.bracketed


def test_whatever_short_runs_say_the_choice_is_bracketed_and_no_worse_than_untuned():
    space = space_of("method=dds")
    for seed in range(60):
        surface = random_surface(rng := np.random.default_rng(seed))

        def merit(stage, point, surface=surface, rng=rng):
            return rng.uniform(0.1, 0.2) if stage == SHORT else surface.accuracy(point)

        search = searched(space, merit)
        assert search.winner.merit >= surface.accuracy(space.untuned)
        assert is_bracketed(search)


def test_a_bump_near_chance_does_not_hide_the_longer_steps():
    bump = {0.2: 0.139, 0.1: 0.143, 0.05: 0.162, 0.02: 0.136}
    space = space_of("method=error_free", "server.momentum=0")
    search = searched(space, lambda _, p: bump.get(p[STEP], max(hill(p[STEP], 7), 0.12)))
    assert 5 <= search.winner.point[STEP] <= 10


@pytest.mark.parametrize("short", [0.2, 0.5, 1])
def test_momentum_is_found_where_it_pays_only_with_a_longer_step(short):
    def merit(_, point):
        gain = 0.08 * (point[MOMENTUM] > 0)
        return hill(point[STEP], 0.5) + gain

    assert searched(space_of("method=error_free"), merit, short=short).winner.merit > 0.75


def test_of_two_momenta_that_are_level_in_short_runs_the_higher_is_tried_in_full():
    def merit(_, point):
        height = {0.9: 0, 0.95: -0.004}.get(point[MOMENTUM], -0.05)
        return hill(space.effective_step(point), 0.2) + height

    space = space_of("method=error_free", "experiment=benchmark")
    full = [trial.point for trial in searched(space, merit).trials if trial.stage == FULL]
    assert full[0][MOMENTUM] == 0.95 and full[1] == space.untuned


def test_the_untuned_setting_wins_if_the_best_two_collapse_on_the_second_seed():
    def merit(stage, point):
        return CHANCE if stage == CONFIRM and point[STEP] > 0.2 else hill(point[STEP], 1)

    search = searched(space_of("method=error_free", "server.momentum=0"), merit)
    assert search.winner.point[STEP] <= 0.2 and is_bracketed(search)


def test_the_middle_of_an_options_good_values_beats_a_lucky_one_at_their_edge():
    lost = {1000: 0.004, 3000: 0, 10000: 0.004}

    def merit(stage, point):
        luck = 0.006 * (stage == SHORT and point["method.knee"] == 10000)
        return hill(point[STEP], 0.1) - lost.get(point["method.knee"], 0.03) + luck

    search = searched(space_of("method=stc", "server.momentum=0"), merit)
    assert search.winner.point["method.knee"] == 3000


def test_the_momentum_is_judged_once_the_options_are_set():
    def merit(_, point):
        outage = point["method.outage"]
        gain = 0.3 * outage + point[MOMENTUM] * (-0.05 if outage >= 0.5 else 0.02)
        return hill(space.effective_step(point), 0.2) + gain

    space = space_of("method=fedtoe", "experiment=benchmark")
    won = searched(space, merit).winner.point
    assert won["method.outage"] >= 0.5 and won[MOMENTUM] <= 0.5


def test_what_short_runs_suggest_does_not_lose_by_its_shortened_step_alone():
    def merit(_, point):
        octaves = math.log2(space.effective_step(point) / space.effective_step(space.untuned))
        return 0.7 - 0.04 * abs(octaves) + 0.01 * (point["method.knee"] > 1000)

    space = space_of("method=stc", "experiment=benchmark", "server.momentum=0.9")
    assert searched(space, merit).winner.merit == pytest.approx(0.71)


def test_of_two_level_values_the_one_nearer_to_the_untuned_wins_whatever_is_gained_later():
    heights = {0.35: -0.03, 0.5: -0.02, 0.65: 0, 0.8: 0.002}

    def merit(_, point):
        height = heights.get(point["method.outage"], -0.1) - 0.05 * point[MOMENTUM]
        return hill(space.effective_step(point), 0.2) + height

    space = space_of("method=fedtoe", "experiment=benchmark")
    assert searched(space, merit).winner.point["method.outage"] == 0.65


def test_a_method_with_more_options_gets_the_short_runs_to_set_them_all():
    wanted = {"method.knee": 30, "method.decay": 0.9, "method.sign": False, MOMENTUM: 0}

    def merit(_, point):
        places = (
            abs(space.values[name].index(point[name]) - space.values[name].index(value))
            for name, value in wanted.items()
        )
        return hill(space.effective_step(point), 0.2) - 0.03 * sum(places)

    space = space_of("method=demo", "experiment=benchmark")
    search = searched(space, merit)
    assert search.winner.point.items() >= wanted.items() and cost(search) <= BUDGET + 2


def test_an_option_is_found_if_the_untuned_one_blows_up_at_every_step():
    def merit(_, point):
        return hill(point[STEP], 0.1) if point["method.weighting"] == "devices" else -math.inf

    assert searched(space_of("method=dds"), merit).winner.point["method.weighting"] == "devices"


@pytest.mark.parametrize("short", [0.2, 0.5, 1])
def test_an_option_is_found_if_the_untuned_one_hardly_learns_at_any_step(short):
    def merit(_, point):
        step = space.effective_step(point)
        if point["allocator.smoothness"] < 1:
            return hill(step, 0.3)
        return CHANCE + 0.03 * (0.2 < step < 2)

    space = space_of("method=spfl")
    search = searched(space, merit, short=short)
    assert search.winner.merit > 0.68 and is_bracketed(search)


def test_an_option_is_found_if_it_blows_up_at_the_untuned_ones_best_step():
    def merit(_, point):
        step = space.effective_step(point)
        if point["allocator.smoothness"] < 1:
            return hill(step, 0.1) if step < 0.3 else -math.inf
        return hill(step, 0.5) - 0.3

    space = space_of("method=spfl", "server.momentum=0")
    assert searched(space, merit).winner.merit > 0.68


def test_a_devices_step_that_hardly_matters_is_not_followed_down():
    space = space_of("method=error_free", "server.optimizer=adam", "train.local_steps=2")
    search = searched(space, lambda _, p: hill(p[SERVER_STEP], 0.03) - p[STEP] / 100)
    assert search.winner.point[SERVER_STEP] == 0.03 and cost(search) <= BUDGET + 4
    assert min(trial.point[STEP] for trial in search.trials) > 0.001


def test_full_runs_search_for_themselves_if_short_ones_learn_nothing():
    space = space_of("method=error_free", "server.momentum=0")
    search = searched(space, lambda stage, p: CHANCE if stage == SHORT else hill(p[STEP], 0.05))
    assert search.winner.point == {STEP: 0.05}


def test_a_lucky_score_at_chance_is_not_taken_for_a_peak():
    space = space_of("method=error_free", "server.momentum=0")
    search = searched(space, lambda _, p: 0.134 if p[STEP] == 0.2 else hill(p[STEP], 1e-4))
    assert search.winner.point == {STEP: 1e-4}


def test_a_method_that_never_learns_stays_untuned_at_the_usual_cost():
    space = space_of("method=spfl")
    search = searched(space, lambda *_: CHANCE)
    assert search.winner.point == space.untuned and cost(search) <= BUDGET + 1


@pytest.mark.parametrize("lucky", [SHORT, FULL])
def test_a_choice_that_suits_one_seed_does_not_win(lucky):
    def merit(stage, point):
        gain = 0.02 if stage == lucky else -0.08
        return hill(point[STEP], 0.1) + gain * (point["method.weighting"] == "inverse_q")

    search = searched(space_of("method=dds", "server.momentum=0"), merit)
    assert search.winner.point["method.weighting"] != "inverse_q"


def test_a_step_that_blows_up_on_the_second_seed_gives_way():
    def merit(stage, point):
        return -math.inf if stage == CONFIRM and point[STEP] > 0.1 else hill(point[STEP], 0.2)

    search = searched(space_of("method=error_free", "server.momentum=0"), merit)
    assert search.winner.point[STEP] <= 0.1 and search.winner.merit > 0.6


def test_both_steps_are_found_under_adam_with_local_steps():
    def loss(_, point):
        octaves = math.log2(point[SERVER_STEP] / 0.03), math.log2(point[STEP] / 0.002)
        return -1e-3 * min(1 + 0.1 * math.hypot(*octaves) ** 2, 8)

    space = space_of("method=error_free", "server.optimizer=adam", "train.local_steps=2")
    won = searched(space, loss, by_loss=True).winner.point
    assert 0.02 <= won[SERVER_STEP] <= 0.05 and 0.001 <= won[STEP] <= 0.003


def test_a_given_space_is_kept_to_and_its_edge_is_reported():
    space = space_of("method=error_free", "server.momentum=0", f"method._space_.{STEP}=[0.1,0.3,1]")
    search = searched(space, lambda _, point: hill(point[STEP], 5))
    assert search.winner.point == {STEP: 1} and not search.bracketed
    assert searched(space, lambda _, point: hill(point[STEP], 0.3)).bracketed


def test_the_peak_is_that_of_the_parabola():
    trials = [Trial(FULL, {STEP: step}, hill(step, 0.13)) for step in (0.05, 0.1, 0.3, 3)]
    assert Line(space_of("method=error_free"), trials, 0, trials[1]).peak == pytest.approx(0.13)


class Noise:
    """Runs whose scores owe nothing to the method: a seed's luck, and noise of their own."""

    def __init__(self, rng):
        self.rng, self.noise = rng, {}

    def obtain(self, wanted, place, status, span):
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


def test_tuning_and_judging_call_equal_methods_different_one_time_in_twenty(monkeypatch):
    methods = ["spfl", "dds", "one_bit", "scheduling"]
    entries = read_entries({"method": methods, "rounds": [10]}, None, [], True)
    known, check = {}, Entry.settings

    def remembered(entry, changes):
        key = entry.label, *changes.items()
        return known[key] if key in known else known.setdefault(key, check(entry, changes))

    monkeypatch.setattr(Entry, "settings", remembered)
    protocol = Protocol("tail_accuracy", 2, 1, list(range(5)))
    rng, tables = np.random.default_rng(0), []
    for _ in range(100):
        found, _ = protocol.carry_out(entries, Noise(rng))
        tables.append(Outcome("tail_accuracy", [], found, [], []).verdicts())
    assert 0.03 < np.mean([table.verdict != "unresolved" for table in tables]) < 0.07
    any_false = sum((table.verdict_holm != "unresolved").any() for table in tables)
    assert any_false <= stats.binom.ppf(0.99, len(tables), 0.05)
