"""Each method's expected update, against closed forms."""

from itertools import product

import numpy as np
import pytest
from direct import Bench
from toy import column, distance, replays

import spfl
from spfl.strategy.allocation.bound import one_step_bound

RNG = np.random.default_rng(0)
GRADIENTS = (RNG.standard_normal((3, 200)) + 0.5).astype(np.float32)
FILL = RNG.uniform(0.1, 0.5, 200).astype(np.float32)
EXAMPLES = [10, 30, 60]
WEIGHTS = np.array(EXAMPLES) / 100
RADIO = {"reference_gain_db": -62}


def bench(kind, channel=RADIO, **settings):
    return Bench(kind, GRADIENTS, EXAMPLES, channel=channel, **settings)


def over_messages(kind, count, **settings):
    return replays(kind, GRADIENTS, count, EXAMPLES, channel=RADIO, **settings)


def over_arrivals(q, update):
    """The exact mean of update(arrived) over all patterns of independent arrivals."""
    patterns = map(np.array, product([0, 1], repeat=len(q)))
    return sum(np.where(c, q, 1 - q).prod() * update(c) for c in patterns if c.any())


def mean_of_arrived(arrived, vectors=GRADIENTS):
    return WEIGHTS * arrived @ vectors / (WEIGHTS @ arrived)


@pytest.mark.parametrize(
    "kind", [spfl.SPFLStrategy, spfl.SPFLPlusStrategy, spfl.SchedulingStrategy]
)
def test_the_bench_plays_the_rounds_that_messages_do(kind):
    assert bench(kind).sample(4).estimates == pytest.approx(over_messages(kind, 4)[1], abs=1e-5)


@pytest.mark.parametrize(
    ("fading", "retries", "allocator"),
    [("independent", 0, "dual"), ("shared", 0, "uniform"), ("independent", 2, "uniform")],
)
def test_spfl(fading, retries, allocator):
    ours = bench(
        spfl.SPFLStrategy,
        channel=RADIO | {"fading": fading},
        state={"spfl/moduli": FILL},
        sign_retransmissions=retries,
        allocator={"name": allocator},
    )
    drawn, q, p = ours.sample(1200), ours.q, ours.p
    assert drawn.bases.mean(axis=0) == pytest.approx(q, abs=0.045)
    p = (np.minimum(1, p / q) if fading == "shared" else p)[:, None]
    expected = WEIGHTS @ (np.sign(GRADIENTS) * (p * np.abs(GRADIENTS) + (1 - p) * FILL))
    assert (
        distance(drawn.estimates, expected)
        < 5
        < 25
        < distance(drawn.estimates, WEIGHTS @ GRADIENTS)
    )
    assert ours.expectation() == pytest.approx(expected, abs=1e-5)


def test_seed_compensation_has_the_reported_norm():
    given = {"channel": {"reference_gain_db": -66}, "allocator": {"name": "uniform"}}
    given |= {"compensation": "seed", "server": {"max_weight": None}}
    strategy, estimates = replays(spfl.SPFLStrategy, GRADIENTS[:1], 60, **given)
    reused = [row["sign_received"] > row["modulus_received"] for row in strategy.rows]
    vectors = estimates[reused] * column(strategy, "q")
    assert len(vectors) > 2 and (np.sign(vectors) == np.sign(GRADIENTS[0])).all()
    assert np.linalg.norm(vectors, axis=1) == pytest.approx(np.linalg.norm(GRADIENTS[0]), rel=1e-4)
    assert not np.allclose(vectors[0], vectors[1])


def test_local_compensation_keeps_only_what_arrived(monkeypatch):
    estimate, kept = spfl.SPFLStrategy.estimate, []

    def watched(self, *arguments):
        result = estimate(self, *arguments)
        kept.extend(self.state.get(f"spfl/moduli/{k}") for k in range(3))
        return result

    monkeypatch.setattr(spfl.SPFLStrategy, "estimate", watched)
    strategy, _ = over_messages(
        spfl.SPFLStrategy, 30, compensation="local", allocator={"name": "uniform"}
    )
    both = [bool(row["sign_received"] and row["modulus_received"]) for row in strategy.rows]
    assert [moduli is not None for moduli in kept] == both and 0 < sum(both) < len(both)
    assert all(len(np.unique(moduli)) <= 8 for moduli in kept if moduli is not None)


def test_error_free():
    ours = bench(spfl.ErrorFreeStrategy, {"reference_gain_db": -200})
    assert distance(ours.sample(300).estimates, WEIGHTS @ GRADIENTS) < 1.5 and (ours.q == 1).all()


@pytest.mark.parametrize(
    "options",
    [{"weighting": w} for w in ("received", "devices", "inverse_q")]
    + [{"weighting": "inverse_q", "rotated_bits": 2}],
    ids=str,
)
def test_dds(options):
    ours = bench(spfl.DDSStrategy, **options)
    estimates, q = ours.sample(1200).estimates, ours.q
    expected = {
        "received": over_arrivals(q, mean_of_arrived),
        "devices": WEIGHTS * q @ GRADIENTS,
        "inverse_q": WEIGHTS @ GRADIENTS,
    }
    for weighting, mean in expected.items():
        assert (distance(estimates, mean) < 4) == (weighting == options["weighting"])
    assert ours.expectation() == pytest.approx(expected[options["weighting"]], abs=0.04)


def test_scheduling():
    ours = bench(spfl.SchedulingStrategy, share=0.6)
    estimates = ours.sample(1200).estimates
    watts = 10 ** (-3.4 - 6.2) * ours.method.link.cell.distance_m**-3.0
    received = watts * np.random.default_rng(1).exponential(size=(100_000, 3))
    scheduled = received > received.min(axis=1, keepdims=True)
    capacity = 5e6 * np.log2(1 + received / (5e6 * 10**-20.4))
    weights = WEIGHTS * (scheduled & (capacity * 0.5 >= 200 * 4 + 64))
    factors = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
    assert distance(estimates, factors.mean(axis=0) @ GRADIENTS) < 4
    assert sorted(ours.plan.beta) == [0, 0.5, 0.5]


@pytest.mark.parametrize("combine", ["vote", "mean"])
def test_one_bit(combine):
    weak = {"reference_gain_db": -69}
    ours = bench(spfl.OneBitStrategy, channel=weak, combine=combine, magnitude=0.3)
    shape = np.sign if combine == "vote" else np.asarray
    estimates, q = ours.sample(1200).estimates, ours.q
    expected = 0.3 * over_arrivals(q, lambda c: shape(mean_of_arrived(c, np.sign(GRADIENTS))))
    assert distance(estimates, expected) < 4 and (ours.plan.base_bits == 200).all()
    assert ours.expectation() == pytest.approx(expected, abs=0.04)


def test_all_methods_meet_the_same_fade():
    """Signs alone need less than a whole packet, so they must arrive whenever it does."""
    signs, whole = (
        np.array([row["sign_received"] for row in over_messages(kind, 40)[0].rows])
        for kind in (spfl.OneBitStrategy, spfl.DDSStrategy)
    )
    assert (signs >= whole).all() and whole.sum() < signs.sum() < len(signs)


@pytest.mark.parametrize(
    ("assumed", "true", "holds"), [(1, 1, True), (0.3, 0.3, True), (1, 12, False)]
)
def test_theorem_1_on_a_quadratic(assumed, true, holds):
    """F_k = L/2·‖w − c_k‖² at w = 0, with Lη = `true`. The bound needs an L at least that large."""
    step, mean = 0.1, WEIGHTS @ GRADIENTS
    ours = bench(spfl.SPFLStrategy, state={"spfl/moduli": FILL}, allocator={"smoothness": assumed})
    estimates = ours.sample(400).estimates
    curvature = true / step
    centres = -GRADIENTS / curvature

    def loss(w):
        return curvature / 2 * WEIGHTS @ ((w - centres) ** 2).sum(axis=1)

    change = np.mean([loss(-step * estimate) for estimate in estimates]) - loss(0)
    spread = WEIGHTS @ ((GRADIENTS - mean) ** 2).sum(axis=1)
    problem, plan = ours.method.problem(ours.round), ours.plan
    assert (change <= one_step_bound(problem, plan, step, mean @ mean, spread)) == holds


def test_theorem_1_is_tight_for_one_device_that_loses_nothing():
    ours = Bench(
        spfl.SPFLStrategy, GRADIENTS[:1], channel={"name": "ideal"}, quantizer={"bits": 16}
    )
    energy = float(GRADIENTS[0] @ GRADIENTS[0])
    problem, plan = ours.method.problem(ours.round), ours.plan
    assert one_step_bound(problem, plan, 0.1, energy, 0) == pytest.approx(-0.05 * energy, rel=1e-4)
