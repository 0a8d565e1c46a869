"""Statistics, counters and constants, against FedAvg and against the model without them."""

from pathlib import Path

import numpy as np
import pytest
from apps import models_of
from flwr.serverapp.strategy import FedAvg
from safetensors.numpy import load_file

import spfl
from spfl.codecs import uncoded

KINDS = [spfl.SPFLStrategy, spfl.SPFLPlusStrategy, spfl.SPFLFocusStrategy, spfl.STCStrategy]
GOAL = np.random.default_rng(0).normal(size=(40, 30)).astype("f4")
SPREAD = np.geomspace(1e-4, 3, 16).astype("f4")


def ours(kind, train, start, rounds, gain=-52, **given):
    strategy = kind(fraction_evaluate=0, channel={"reference_gain_db": gain}, **given)
    return models_of(strategy, train, start, rounds, [spfl.uplink_mod])


def towards_the_goal(k, number, model):
    return {"w": 0.7 * model["w"] + 0.3 * GOAL}


@pytest.mark.parametrize(("kind", "kept"), [*((k, 0.1) for k in KINDS), (KINDS[0], 0.9)])
def test_nameless_statistics_end_at_fedavgs_and_the_variance_stays_positive(kind, kept):
    def train(k, number, model):
        statistics = {"b": np.linspace(-2, 2, 16, dtype="f4"), "c": SPREAD}
        moved = {
            name: kept * model[name] + (1 - kept) * value for name, value in statistics.items()
        }
        return moved | towards_the_goal(k, number, model)

    start = {"w": 0 * GOAL, "a": np.ones(16, "f4"), "b": np.zeros(16, "f4"), "c": np.ones(16, "f4")}
    models, _ = ours(kind, train, start, rounds := 8 if kept < 0.5 else 130)
    wanted = models_of(FedAvg(fraction_evaluate=0), train, start, rounds, [])[0][-1]
    assert min(model["c"].min() for model in models) > 0
    assert models[-1]["c"] == pytest.approx(wanted["c"], rel=0.02)
    assert models[-1]["b"] == pytest.approx(wanted["b"], abs=1e-3)


def test_a_large_positive_array_is_coded_and_still_stays_positive():
    def train(k, number, model):
        return {"v": 0.1 * model["v"] + 0.9 * np.exp(3 * GOAL)}

    models, metrics = ours(spfl.SPFLPlusStrategy, train, {"v": np.ones_like(GOAL)}, 6, gain=-60)
    assert min(model["v"].min() for model in models) > 0 and metrics[6]["bits"] < 4 * 8 * GOAL.size


def test_a_scale_that_training_nudges_is_coded():
    def train(k, number, model):
        return {"scale": model["scale"] + 0.01 * GOAL[0, :8]} | towards_the_goal(k, number, model)

    start = {"w": 0 * GOAL, "scale": np.ones(8, "f4")}
    assert ours(spfl.OneBitStrategy, train, start, 3)[1][3]["bits"] == 4 * (GOAL.size + 8)


CONSTANTS = {
    "mask": np.tri(300, dtype=bool),
    "additive mask": np.where(np.tri(200), 0, -np.inf).astype("f4"),
    "frozen": np.random.default_rng(1).normal(size=(200, 200)).astype("f4"),
    "hashes": np.array([2**62 + 1, -805459861]),
}


@pytest.mark.parametrize("kind", [*KINDS, spfl.AirCompStrategy, spfl.RateAdaptiveStrategy])
def test_constant_arrays_cost_nothing_and_change_nothing(kind):
    plain, counted = ours(kind, towards_the_goal, {"w": 0 * GOAL}, 4)
    models, metrics = ours(kind, towards_the_goal, {**CONSTANTS, "w": 0 * GOAL}, 4)
    np.testing.assert_equal(models[-1], {**CONSTANTS, "w": plain[-1]["w"]})
    assert [said["bits"] for said in metrics.values()] == [s["bits"] for s in counted.values()]


def test_an_array_is_coded_from_when_it_thaws_until_long_after_it_freezes():
    def train(k, number, model):
        late = {"late": model["late"] - GOAL} if number in (3, 4) else {}
        return late | towards_the_goal(k, number, model)

    models, metrics = ours(
        spfl.ErrorFreeStrategy, train, {"late": 0 * GOAL, "w": 0 * GOAL}, 9, bits=15
    )
    assert models[-1]["late"] == pytest.approx(-2 * GOAL, abs=1e-3)
    arrays = [said["bits"] // (4 * 16 * GOAL.size) for said in metrics.values()]
    assert arrays == [1, 1, 2, 2, 2, 2, 2, 2, 1]


def test_named_buffers_add_to_the_evident_ones_and_integers_are_exact():
    def train(k, number, model):
        statistics = {"1": -SPREAD, "2": SPREAD, "3": model["3"] + 2 * k, "own": GOAL[0] * k}
        return statistics | {"jump": model["jump"] + 2**40 + 1} | towards_the_goal(k, number, model)

    start = {"w": 0 * GOAL, "1": 0 * SPREAD, "2": 0 * SPREAD + 1, "3": np.array(2**60)}
    start |= {"own": 0 * GOAL[0], "jump": np.array([7, 2**61], "u8")}
    model = ours(spfl.SPFLStrategy, train, start, 2, gain=-10, buffers=["own"])[0][-1]
    assert model["3"] == 2**60 + 6 and model["jump"].tolist() == [2**41 + 9, 2**61 + 2**41 + 2]
    assert (model["2"] == SPREAD).all() and model["own"] == pytest.approx(1.5 * GOAL[0])
    with pytest.raises(spfl.SpflError, match="no such array"):
        ours(spfl.SPFLStrategy, train, start, 1, buffers=["onw"])


@pytest.mark.parametrize("kind", ["?", "i1", "u2", "i4", "i8", "u8", "f2", "f4", "f8", "c8"])
@pytest.mark.parametrize("shape", [(), (2, 3)])
def test_any_array_survives_packing_and_the_mean_of_its_copies(kind, shape):
    rng = np.random.default_rng(0)
    draws = (
        rng.normal(size=(2, *shape)) if kind[0] in "fc" else rng.integers(2**63, size=(2, *shape))
    )
    before, after = map(np.asarray, draws.astype(kind))
    back = uncoded.unpack(before, uncoded.pack(before, after))
    np.testing.assert_array_equal(uncoded.mean([back] * 3, [0.1, 0.7, 0.3]), after, strict=True)


def test_the_same_holds_for_the_buffers_of_a_model_in_a_run(no_picture):
    Path("net.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Linear):\n"
        "    def __init__(self, side):\n"
        "        super().__init__(64, 10)\n"
        "        self.register_buffer('mask', torch.ones(side, side).tril())\n"
        "        self.register_buffer('seen', torch.tensor(2**55))\n"
        "    def forward(self, x):\n"
        "        self.seen += self.training\n"
        "        return super().forward(x.flatten(1))\n"
    )
    words = "model._target_=net.Net", "devices=3", "rounds=3", "workers=1"
    small, large = (spfl.run(*words, f"model.side={side}") for side in (1, 600))
    assert large.devices.equals(small.devices) and large.summary["loss"] == small.summary["loss"]
    assert load_file(large.folder / "model.safetensors")["seen"] == 2**55 + 3


ONES = np.ones(16, "f4")
OTHER_STATE = {
    "counter in a double": ({"t": np.array([1e9 + 1])}, lambda m: {"t": m["t"] + 1}),
    "seconds": ({"t": np.array(1e4, "f4")}, lambda m: {"t": m["t"] + np.float32(200.5)}),
    "observer": ({"lo": np.array(np.inf, "f4")}, lambda m: {"lo": np.minimum(m["lo"], -3)}),
    "large centre": ({"c": -900 * ONES}, lambda m: {"c": 0.5 * m["c"] - 400}),
    "stacked variances": ({"v": np.ones((4, 16), "f4")}, lambda m: {"v": m["v"] / 2 + SPREAD}),
    "slow Keras layer": (
        {"a": ONES, "b": 0 * ONES, "c": 0 * ONES, "d": ONES},
        lambda m: {"c": 0.99 * m["c"] - 0.01 * SPREAD, "d": 0.99 * m["d"] + 0.01 * SPREAD},
    ),
}


@pytest.mark.parametrize("name", OTHER_STATE)
def test_other_state_is_exact_and_adds_no_noise_to_the_weights(name):
    state, advance = OTHER_STATE[name]

    def train(k, number, model):
        return advance(model) | towards_the_goal(k, number, model)

    plain = ours(spfl.SPFLPlusStrategy, towards_the_goal, {"w": 0 * GOAL}, 4, gain=-40)[0][-1]
    model = ours(spfl.SPFLPlusStrategy, train, {"w": 0 * GOAL, **state}, 4, gain=-40)[0][-1]
    for _ in range(4):
        state = state | advance(state)
    np.testing.assert_equal({name: model[name] for name in state}, state)
    assert np.linalg.norm(model["w"] - GOAL) < 1.05 * np.linalg.norm(plain["w"] - GOAL)


def test_a_second_moment_that_starts_at_zero_never_turns_negative():
    def train(k, number, model):
        return {"v": 0.9 * model["v"] + 0.1 * np.exp(3 * GOAL)}

    models, _ = ours(spfl.SPFLPlusStrategy, train, {"v": 0 * GOAL}, 3, gain=-60)
    assert min(model["v"].min() for model in models) == 0 < models[-1]["v"].max()


def test_a_strategy_can_start_again_with_another_model():
    strategy = spfl.SPFLStrategy(fraction_evaluate=0, channel={"name": "ideal"})
    for size in (30, 7):
        start, step = {"w": np.zeros(size, "f4")}, lambda k, number, m: {"w": m["w"] - 1}
        assert (models_of(strategy, step, start, 2, [spfl.uplink_mod])[0][-1]["w"] == -2).all()
