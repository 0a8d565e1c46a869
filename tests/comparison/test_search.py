import math

import numpy as np
import pytest

from spfl import SpflError
from spfl.comparison.entries import read_entries
from spfl.comparison.search import Trial, best
from spfl.comparison.space import MOMENTUM, SERVER_STEP, STEP
from spfl.comparison.tuning_warnings import shortfalls, unfinished_tuning
from spfl.conf import compose, grid


def entries(*words, config_dirs=()):
    return read_entries(grid.axes(words), None, config_dirs, True)


def searched(entry, merit, trials=8):
    entry.trials.clear()
    for _ in range(trials):
        point = entry.search.propose(entry.trials)
        entry.trials.append(Trial(point, merit(point)))
    return entry.trials


def ridge(peak):
    """Points lost: gently below the best step, steeply above it, and some without momentum."""

    def merit(point):
        memory = -math.log2(1 - point[MOMENTUM])
        octaves = math.log2(point[STEP] / peak) + memory
        lost = 4 * (math.hypot(octaves, 1) - 1) if octaves < 0 else 4 * octaves**2
        return -math.inf if octaves > 2.5 else -lost - 0.4 * (memory - 2.3) ** 2

    return merit


def test_eight_trials_come_near_the_best_wherever_it_lies():
    [entry] = entries("method=spfl")
    peaks = 0.2 * 2.0 ** np.arange(-5, 5.1)
    lost = [-best(searched(entry, ridge(peak))).merit for peak in peaks]
    untuned = [min(-ridge(peak)({STEP: 0.2, MOMENTUM: 0}), 30) for peak in peaks]
    assert np.median(lost) < 1 and max(lost) < 3 and np.median(untuned) > 10


def test_a_search_starts_untuned_never_repeats_and_extends():
    [entry] = entries("method=dds")
    short = list(searched(entry, ridge(1), 5))
    long = searched(entry, ridge(1), 12)
    assert short[0].point == {STEP: 0.2, MOMENTUM: 0, "method.weighting": "received"}
    assert long[:5] == short and len({str(trial.point) for trial in long}) == 12


def test_of_two_steps_that_tie_the_shorter_is_chosen():
    [entry] = entries("method=error_free", "server.momentum=0")
    scores = {0.2: 0.9, 0.5: 0.951, 1.5: 0.952, 5: 0.1}
    entry.trials.extend(Trial({STEP: step}, score) for step, score in scores.items())
    assert entry.tuned == {STEP: 0.5}


def test_a_list_of_numbers_is_climbed_from_its_default():
    [entry] = entries("method=spfl")
    name, step = "allocator.smoothness", ridge(2)
    trials = searched(entry, lambda p: step(p) - 3 * abs(math.log10(p[name] / 0.1)), 12)
    assert entry.tuned[name] < 1 and max(trial.point[name] for trial in trials) <= 3


def test_a_best_value_at_an_edge_is_doubted_but_not_at_the_settings_own_limit():
    [entry] = entries("method=error_free", f"method._space_.{STEP}=[0.1,0.2,0.4]")
    searched(entry, lambda point: point[STEP] - point[MOMENTUM], 18)
    [doubt] = unfinished_tuning(entry)
    assert entry.tuned == {STEP: 0.4, MOMENTUM: 0} and f"{STEP}, 0.4, is at the edge" in doubt
    searched(entry, lambda point: -abs(point[STEP] - 0.2) - point[MOMENTUM], 18)
    assert not unfinished_tuning(entry)
    [entry] = entries("method=error_free")
    searched(entry, entry.search.effective_step, 2)
    assert "a longer one may be better" in unfinished_tuning(entry)[0]


@pytest.mark.parametrize(
    ("score", "judged", "doubted"),
    [
        ("tail_accuracy", [[0.4, 0.4], [0.1, 0.5], [0.3, 0.3], [0.3, 0.3]], ["dds at devices=2"]),
        ("tail_accuracy", [[0.8, 0.8], [0.37, 0.37], [], [0.1, 0.1]], []),
        ("tail_loss", [[0.4, 0.4], [0.1, 0.1], [0.4, None], [0.4, 0.4]], ["spfl at devices=3"]),
        ("tail_loss", [[0.5, 0.5], [0.4, 0.4], [0, 0], [None, None]], ["spfl at devices=2"]),
    ],
)
def test_a_fall_from_the_chosen_trial_is_doubted_unless_all_share_it(score, judged, doubted):
    trials = [{"point": {STEP: 1}, "score": 9}, {"point": {STEP: 2}, "score": 0.4}]
    parts = [
        {"tuned": {STEP: 2}, "trials": trials, "runs": [{"score": value} for value in runs]}
        for runs in judged
    ]
    lines = shortfalls(entries("devices=2,3", "method=spfl,dds"), parts, score)
    assert [line.split(": its chosen trial scored 0.4,")[0] for line in lines] == doubted


@pytest.mark.parametrize("method", compose.choices("method"))
def test_every_method_tunes_its_step_and_momentum(method):
    [entry] = entries(f"method={method}")
    assert (
        entry.space[STEP][0] < 0.05 < 0.2 < entry.space[STEP][-1] and 0.9 in entry.space[MOMENTUM]
    )


def test_what_is_given_is_not_tuned():
    spfl, even, dds = entries("method=spfl,dds", "allocator=dual,uniform", "server.momentum=0.5")
    assert [e.label for e in (spfl, even, dds)] == [
        "spfl (allocator=dual)",
        "spfl (allocator=uniform)",
        "dds",
    ]
    assert [list(e.space) for e in (spfl, even, dds)] == [
        [STEP, "allocator.smoothness"],
        [STEP],
        [STEP, "method.weighting"],
    ]


def test_under_adam_the_servers_step_is_tuned():
    [entry] = entries("method=error_free", "server.optimizer=adam")
    trials = searched(entry, lambda point: -abs(math.log(point[SERVER_STEP] / 0.03)))
    assert trials[0].point == {MOMENTUM: 0.9, SERVER_STEP: 0.003}
    assert 0.02 <= entry.tuned[SERVER_STEP] <= 0.05
    assert STEP in entries("server.optimizer=adam", "train.local_steps=2")[0].space


def test_a_preset_fixes_a_setting_only_in_its_own_grid(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(
        "# @package _global_\nsweep:\n"
        "- ['channel.power_dbm=0,1', 'method=dds', 'method.weighting=devices']\n"
        "- ['channel.power_dbm=0,1', 'method=scheduling']\n"
        "- ['channel.power_dbm=0', 'method=error_free']\n"
    )
    found = entries("experiment=mine", config_dirs=[str(tmp_path)])
    assert [(e.label, "method.weighting" in e.space) for e in found] == 2 * [
        ("dds", False),
        ("scheduling", True),
        ("error_free", False),
    ]


@pytest.mark.parametrize(
    ("word", "said"),
    [
        ("method._space_.server.momentum=[0,1]", "server.momentum=1 is refused"),
        ("method._space_.train.learning_rate.low=0", "above 0"),
        ("method._space_.train.learning_rate=[]", "a list of values"),
        ("method._space_.method.compensaton=[local,seed]", "Did you mean"),
        ("method._space_.channel.power_dbm=[0,10]", "every method must meet the same"),
        ("method._ignores_=channel", "a list of settings"),
    ],
)
def test_a_bad_space_is_refused(word, said):
    with pytest.raises(SpflError, match=said):
        entries(word)
