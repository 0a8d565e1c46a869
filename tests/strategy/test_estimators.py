"""Each method's plan, ĝ and E[ĝ] for arrivals that the test chooses."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from direct import Bench

import spfl
from spfl.strategy.allocation import dual

RNG = np.random.default_rng(0)
GRADIENTS = (RNG.standard_normal((3, 72)) + 0.5).astype(np.float32)
FILL = RNG.uniform(0.1, 0.5, 72).astype(np.float32)
EXAMPLES, WEIGHTS = [10, 30, 60], np.array([0.1, 0.3, 0.6])
PATTERNS = np.array(list(product([False, True], repeat=3)))
ALL, NONE = PATTERNS[-1], PATTERNS[0]
EVEN = {"allocator": {"name": "uniform"}}


def bench(kind, gain_db=-68, gradients=GRADIENTS, **settings):
    settings = {"channel": {"reference_gain_db": gain_db}} | settings
    return Bench(kind, gradients, EXAMPLES, **settings)


def chances(q):
    return np.where(PATTERNS, q, 1 - q).prod(axis=1)


def mean_of(weights):
    return weights / weights.sum() if weights.any() else weights


@pytest.mark.parametrize("weighting", ["received", "devices", "inverse_q"])
def test_dds_weights(weighting):
    ours = bench(spfl.DDSStrategy, weighting=weighting, quantizer={"bits": 16}, gain_db=-62)
    weigh = {"received": mean_of, "devices": np.asarray, "inverse_q": lambda w: w / ours.q}
    expected = np.array([weigh[weighting](WEIGHTS * c) @ GRADIENTS for c in PATTERNS])
    found = np.array([ours.estimate(c, NONE) for c in PATTERNS])
    assert np.abs(found - expected).max() < 1e-3 and ours.q.min() < 0.8
    slack = 0.03 if weighting == "received" else 2e-3  # Each device's own rate is stratified.
    assert ours.expectation() == pytest.approx(chances(ours.q) @ expected, abs=slack)
    assert ours.expectation().dtype == found.dtype == np.float32


@pytest.mark.parametrize(("bits", "size"), [(1, 72 + 32), (3, 3 * 72 + 64)])
def test_rotated_bits_include_the_sign(bits, size):
    ours = bench(spfl.DDSStrategy, rotated_bits=bits)
    assert (ours.plan.base_bits == size).all()
    along = ours.estimate([0, 1, 0], NONE) @ GRADIENTS[1]
    assert along == pytest.approx(GRADIENTS[1] @ GRADIENTS[1], rel=1e-5)


@pytest.mark.parametrize("kind", [spfl.SPFLStrategy, spfl.DDSStrategy, spfl.OneBitStrategy])
def test_buffers_are_charged_to_the_base_packet(kind):
    plain, loaded = (bench(kind, buffers=count, **EVEN) for count in (0, 5))
    assert (loaded.plan.base_bits - plain.plan.base_bits == 5 * 32).all()
    assert plain.method.whole_packet == (kind is spfl.DDSStrategy)


def test_error_free_counts_only_the_devices_that_uploaded():
    ours = bench(spfl.ErrorFreeStrategy, quantizer={"bits": 16})
    assert ours.estimate([1, 0, 1], NONE) == pytest.approx(WEIGHTS[::2] @ GRADIENTS[::2], abs=1e-4)


@pytest.mark.parametrize("weighting", ["received", "scheduled"])
@pytest.mark.parametrize(("rank_by", "chosen"), [("gain", [1, 0, 1]), ("fade", [1, 1, 0])])
def test_scheduling_knows_who_will_arrive(rank_by, chosen, weighting):
    options = {"rank_by": rank_by, "weighting": weighting, "quantizer": {"bits": 16}}
    ours = bench(spfl.SchedulingStrategy, share=0.6, **options)
    link = replace(ours.round.link, path_gain_db=np.array([-130.0, -150, -110]))
    ours.round = replace(ours.round, link=link, fade=np.array([3, 1e-4, 1e-5]))
    ours.plan = ours.method.allocate(ours.round)
    assert (2 * ours.plan.beta).tolist() == chosen
    share = 1 if weighting == "received" else WEIGHTS[0] / (WEIGHTS @ chosen)
    assert ours.estimate([1, 0, 0], NONE) == pytest.approx(share * GRADIENTS[0], abs=1e-4)
    assert ours.expectation() == pytest.approx(share * GRADIENTS[0], abs=1e-6)


@pytest.mark.parametrize(("share", "count"), [(1e-12, 1), (0.28, 7), (0.29, 8), (1, 25)])
def test_the_scheduled_share_is_rounded_up(share, count):
    """In floats, 0.28 × 25 is a little over 7."""
    plan = Bench(spfl.SchedulingStrategy, np.ones((25, 8)), share=share).plan
    assert np.count_nonzero(plan.beta) == np.count_nonzero(plan.base_bits) == count


@pytest.mark.parametrize("combine", ["vote", "mean"])
def test_one_bit_ties_and_zeros(combine):
    """0.1 + 0.2 ties with 0.3. A zero's sign is a fair coin."""
    gradients, shape = np.array([[1, 1, 0, 0], [1, -1, 0, 1], [-1, 1, 0, 0]]), np.asarray
    if combine == "vote":
        shape = np.sign
    weak = {"reference_gain_db": -82}
    ours = Bench(
        spfl.OneBitStrategy, gradients, [1, 2, 3], channel=weak, combine=combine, magnitude=2
    )

    def update(arrived, coins):
        signs = np.where(gradients == 0, 2 * coins[:, None] - 1, gradients)
        return 2 * shape(arrived * [1, 2, 3] @ signs / max(arrived @ [1, 2, 3], 1))

    assert ours.estimate(ALL, NONE)[:2] == pytest.approx(update(ALL, ALL)[:2], abs=1e-6)
    means = [np.mean([update(c, coins) for coins in PATTERNS], axis=0) for c in PATTERNS]
    assert ours.expectation() == pytest.approx(chances(ours.q) @ means, abs=0.25)
    assert ours.q.min() < 0.8 and (ours.expectation() == ours.expectation()).all()


def test_each_device_tosses_its_own_coins_for_zeros():
    """2 ± 1 ± 3 wins twice, ties once and loses once. SP-FL's coins leave no mean at all."""
    gradients, ideal = np.outer([0, 1, 0], np.ones(50)), {"name": "ideal"}
    votes = Bench(
        spfl.OneBitStrategy, gradients, [1, 2, 3], channel=ideal, combine="vote", magnitude=1
    )
    assert votes.expectation().mean() == pytest.approx(1 / 4, abs=0.03)
    ours = bench(
        spfl.SPFLStrategy, gradients=0 * gradients, state={"spfl/moduli": FILL[:50]}, **EVEN
    )
    assert not ours.expectation().any() and ours.p.min() < 0.8


@pytest.mark.parametrize("compensation", ["global", "local", "seed", "none"])
def test_spfl_fills_in_what_the_device_assumed_and_expects_its_mean(compensation):
    state = {
        "global": {"spfl/moduli": FILL},
        "local": {"spfl/moduli": FILL, "spfl/moduli/1": 2 * FILL},
    }
    options = {"compensation": compensation, "quantizer": {"bits": 16}, "seed": 5} | EVEN
    ours = bench(spfl.SPFLStrategy, -62, state=state.get(compensation), **options)
    fills = np.array([ours.estimate(one, NONE) for one in np.eye(3)]) * (ours.q / WEIGHTS)[:, None]
    assert (fills * GRADIENTS).sum(axis=1) == pytest.approx(ours.round.reports["overlap"], rel=1e-5)
    assert (np.ptp(np.abs(fills), axis=1) > 0.1).all() == (compensation != "none")
    mean = chances(ours.p) @ [ours.estimate(ALL, whole) for whole in PATTERNS]
    p = ours.p[:, None]
    expected = p * GRADIENTS + (1 - p) * fills
    assert mean == pytest.approx(WEIGHTS / ours.q @ expected, abs=1e-3) and p.min() < 0.8
    assert ours.expectation() == pytest.approx(WEIGHTS @ expected, abs=1e-5)
    ours.plan = ours.method.problem(ours.round).plan(np.ones(3), np.array([0, 0.5, 0.5]))
    assert ours.expectation() == pytest.approx(WEIGHTS[1:] @ fills[1:], abs=1e-5)


@pytest.mark.parametrize("compensation", ["global", "local"])
def test_a_round_without_arrivals_keeps_the_compensation(compensation):
    ours = bench(spfl.SPFLStrategy, state={"spfl/moduli": FILL}, compensation=compensation, **EVEN)
    assert not ours.estimate(NONE, NONE).any() and ours.method.reference(2) is FILL
    estimate = ours.estimate([1, 1, 0], [1, 0, 0])
    assert (ours.method.reference(2) == np.abs(estimate)).all()


def test_spfl_records_its_gap_and_starts_from_the_last_price(monkeypatch):
    solve, starts = dual.solve, []
    monkeypatch.setattr(dual, "solve", lambda p, price: starts.append(price) or solve(p, price))
    ours = bench(spfl.SPFLStrategy, sign_retransmissions=1)
    found, objective = solve(ours.method.problem(ours.round)), ours.plan.notes["objective"]
    assert ours.plan.retransmissions == 1 and ours.plan.notes == {
        "objective": objective,
        "solver_failures": 0,
        "lower_bound": found.lower_bound,
        "optimality_gap": objective - found.lower_bound,
        "price": found.price,
    }
    ours.estimate(ALL, NONE)
    ours.method.allocate(ours.round)
    assert starts == [None, found.price]


@pytest.mark.parametrize("kind", [spfl.SPFLStrategy, spfl.SPFLPlusStrategy])
def test_the_band_is_even_only_if_asked_or_if_nothing_is_lost(kind):
    for settings in (EVEN, {"channel": {"name": "ideal"}}):
        plan = bench(kind, **settings).plan
        assert plan.beta == pytest.approx([1 / 3] * 3) and "price" not in plan.notes
    assert (
        np.ptp(bench(kind, channel={"reference_gain_db": -40, "bandwidth_hz": 1e3}).plan.beta)
        > 0.05
    )


def test_spfl_plus_expects_the_true_mean_where_that_is_known():
    assert bench(spfl.SPFLPlusStrategy).expectation() == pytest.approx(
        WEIGHTS @ GRADIENTS, abs=1e-6
    )
    assert bench(spfl.SPFLStrategy, normalized=True, **EVEN).expectation() is None
    plain = bench(spfl.SPFLPlusStrategy, rotation=False, memory=False)
    assert plain.expectation() is None
    assert (plain.estimate([1, 0, 0], NONE) * GRADIENTS[0] >= 0).all() and not plain.method.state


def test_spfl_plus_predicts_its_error_without_the_devices_that_have_nothing_to_send():
    gradients = GRADIENTS * np.float32([[0], [0.01], [1]])
    ours = bench(spfl.SPFLPlusStrategy, -74, gradients, modulus_bits=0)
    errors = ours.method.codec.inflation(ours.plan.orders["signs"], 0)[1:] / ours.q[1:] - 1
    expected = (WEIGHTS**2 * (gradients**2).sum(axis=1))[1:] @ errors
    assert ours.plan.notes["objective"] == pytest.approx(expected, rel=1e-6)
    assert ours.plan.orders["signs"].min() < 72 and ours.estimate(ALL, NONE).dtype == np.float32


def test_a_memory_that_was_not_subtracted_fades():
    state = {"spfl_plus/memory/0": -GRADIENTS[0], "spfl_plus/memory/1": GRADIENTS[1] / 2}
    ours = bench(spfl.SPFLPlusStrategy, -50, state=state, memory_weight=0.05)
    decoded = (ours.estimate([1, 0, 0], NONE) - 0.3 * state["spfl_plus/memory/1"]) * ours.q[0] / 0.1
    memory = ours.method.reference(0)
    assert memory == pytest.approx(0.95 * state["spfl_plus/memory/0"] + 0.05 * decoded, abs=1e-5)
    assert decoded @ GRADIENTS[0] == pytest.approx(GRADIENTS[0] @ GRADIENTS[0], rel=1e-4)


@pytest.mark.parametrize(
    ("kind", "settings", "said"),
    [
        (spfl.SPFLStrategy, {"channel": {"shadowing_db": 3}}, "channel.shadowing_db=0"),
        (spfl.SPFLStrategy, {"sign_retransmissions": 1}, "method.sign_retransmissions"),
        (spfl.SPFLStrategy, {"devices": 402, "server": {"fraction": 0.5}}, "200 devices"),
        (spfl.SPFLPlusStrategy, {}, "allocator=sca cannot serve"),
    ],
)
def test_sca_is_refused_before_the_first_round(kind, settings, said):
    sca = {"name": "sca"}
    spfl.SPFLStrategy(allocator=sca, devices=400, server={"fraction": 0.5})
    kind(**settings, **EVEN)
    with pytest.raises(spfl.SpflError, match=said):
        kind(allocator=sca, **settings)
