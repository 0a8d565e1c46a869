"""An extension written against the first release, and the examples of today's seams."""

from dataclasses import replace

import numpy as np
import pytest
from commands import ROOT, TINY
from toy import replays

import spfl
from spfl.channel.link import Plan
from spfl.channel.vectors import energy
from spfl.codecs.base import Codec
from spfl.strategy.round import Arrival, Round


class Floats(Codec):
    reports = ("energy", "twice")

    def report(self, gradient, reference, key):
        kept, numbers = super().report(gradient, reference, key)
        return kept, {"energy": energy(gradient), "twice": 2 * numbers["energy"]}

    def encode(self, kept, order, key):
        return kept.tobytes(), b""

    def decode(self, first, second, order, key):
        return np.frombuffer(first, np.float32)

    def check(self, first, second, report):
        super().check(first=first, second=second, report=report)
        assert report["twice"] == 2 * report["energy"] == 2 * report.get("energy")


class Released(spfl.DDSStrategy):
    def make_codec(self):
        return Floats(self.length)

    def allocate(self, now):
        assert isinstance(now, Round) and "energy" in now.reports
        plan = Plan(beta=now.reports["energy"] / now.reports["twice"].sum(), sign_bits=1)
        return replace(plan, sign_bits=32 * self.length, modulus_bits=plan.modulus_bits)

    def estimate(self, now, plan, arrivals):
        assert all(isinstance(a, Arrival) and a.second is None and a.first for a in arrivals)
        return super().estimate(now=now, plan=plan, arrivals=arrivals)


def test_a_method_in_the_released_names():
    strategy, [estimate] = replays(Released, [[3, 0], [0, 4]], 1, channel={"name": "ideal"})
    assert estimate.tolist() == [1.5, 2]
    assert strategy.exchange.plan.beta == pytest.approx([9 / 50, 16 / 50])
    assert strategy.exchange.plan.sign_bits.tolist() == [64, 64]


def test_the_example_of_an_estimator_learns(no_picture, tmp_path):
    own = f"workdir={ROOT}/examples/own_estimator", "method._target_=median.Median"
    result = spfl.run(*TINY, *own, "partition=iid", rounds=50, workers=1, out=tmp_path / "o")
    assert result.summary["accuracy"] > 0.6


def test_the_examples_of_the_seams_are_short():
    lengths = [len(file.read_text().splitlines()) for file in ROOT.glob("examples/*/*.py")]
    assert len(lengths) >= 5 and max(lengths) < 40


def test_a_subclass_of_error_free_may_replace_its_options():
    class Mine(spfl.ErrorFreeStrategy):
        class Options(spfl.Options):
            level: int = 1

    strategy = Mine(quantizer={"bits": 5})
    strategy.length, strategy.segments = 8, [8]
    assert strategy.make_codec().bits == 5
