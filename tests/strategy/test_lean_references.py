"""SP-FL and SP-FL+ where the downlink has no room for a second vector."""

import numpy as np
import pytest
from toy import Toy, trained

import spfl
from spfl.channel.streams import Key
from spfl.client_app import device
from spfl.strategy.round.cohort import Answers, Fault
from spfl.strategy.round.play import play
from spfl.strategy.round.server import Server

LENGTH = 300
VECTORS = np.random.default_rng(0).standard_t(3, (3, LENGTH)).astype(np.float32)
MODEL = {"w": np.zeros(LENGTH, np.float32)}
WEAK = {"reference_gain_db": -62}
CODED = WEAK | {"downlink_bytes": 10_000}


class Unreliable(Toy):
    """Devices that restart, go back to an older memory, or whose answer is never heard."""

    def __init__(self, rng):
        super().__init__(lambda _: VECTORS, [1, 1, 1])
        self.rng, self.earlier = rng, list(self.memories)

    def ask(self, step, messages, model=None):
        if step == "train":
            for k, luck in enumerate(self.rng.random(3)):
                now = self.memories[k]
                self.memories[k] = (device.Memory(), self.earlier[k], now)[min(int(20 * luck), 2)]
                self.earlier[k] = now
        heard = super().ask(step, messages, model).answers
        lost = {k: Fault("timeout", "lost") for k in heard if self.rng.random() < 0.07}
        return Answers({k: answer for k, answer in heard.items() if k not in lost}, lost)


@pytest.mark.parametrize("channel", [CODED, {"name": "budget", "uplink_bytes": 190}], ids=str)
def test_a_device_subtracts_only_the_memory_that_the_server_adds(channel):
    """That is all that the lack of bias needs, whatever became of the device."""
    method = spfl.SPFLPlusStrategy(workers=1, channel=channel, server={"fraction": 0.7})
    server, cohort = Server(method, MODEL, 3), Unreliable(np.random.default_rng(1))
    subtracted = started_again = 0
    for number in range(1, 201):
        before = dict(method.state)
        for k, report in play(server, cohort, number, MODEL).planned.reported.reports.items():
            memory = before.get(f"spfl_plus/memory/{k}")
            anchor = memory if report.scalars["subtracted"] else 0
            assert report.scalars["squared-norm"] == pytest.approx(
                ((VECTORS[k] - anchor) ** 2).sum(), rel=1e-4
            )
            subtracted += report.scalars["subtracted"]
            started_again += memory is not None and not report.scalars["remembers"]
    assert subtracted > 150 and started_again > 10


def test_a_memory_on_the_device_gives_the_estimates_of_one_that_is_sent_down():
    sent_down, kept = (
        trained(spfl.SPFLPlusStrategy, lambda _: VECTORS, LENGTH, [1, 2, 3], 25, channel=channel)
        for channel in (WEAK, CODED)
    )
    assert sum(step.record.totals["signs_lost"] for step in kept) > 5
    assert all(
        (a.record.estimate == b.record.estimate).all() for a, b in zip(sent_down, kept, strict=True)
    )
    assert [steps[-1].strategy.reference(0).size for steps in (sent_down, kept)] == [LENGTH, 3]


def test_a_checkpoint_without_the_devices_copies_goes_on_as_an_unbroken_run():
    ideal = {"channel": {"name": "ideal"}}
    whole = trained(spfl.SPFLPlusStrategy, lambda _: VECTORS, LENGTH, [1, 1, 1], 6, **ideal)
    begun = trained(spfl.SPFLPlusStrategy, lambda _: VECTORS, LENGTH, [1, 1, 1], 3, **ideal)[-1]
    server = Server(spfl.SPFLPlusStrategy(workers=1, **ideal), MODEL, 3)
    server.method.state = {n: a for n, a in begun.strategy.state.items() if "/memory/" in n}
    cohort = Toy(lambda _: VECTORS, [1, 1, 1])
    for number in (4, 5, 6):
        estimate = play(server, cohort, number, MODEL).estimate
        assert (estimate == whole[number - 1].record.estimate).all()
        assert server.method.reference(0).size == 3


@pytest.mark.parametrize("compensation", ["global", "local", "seed", "none"])
def test_spfl_plans_for_the_true_fill_without_sending_it(compensation):
    shape = np.random.default_rng(1).lognormal(0, 1.5, LENGTH)
    vectors = np.float32(shape * (1 + 0.2 * VECTORS))
    channel = {"reference_gain_db": -50, "downlink_bytes": 10_000}
    method = spfl.SPFLStrategy(workers=1, channel=channel, compensation=compensation)
    server, cohort = Server(method, MODEL, 3), Toy(lambda _: vectors, [1, 1, 1])
    for number in range(1, 13):
        before = dict(method.state)
        allocation = play(server, cohort, number, MODEL).planned.allocation
    assert method.reference(0) is None
    told = spfl.SPFLStrategy(workers=1, compensation=compensation)
    Server(told, MODEL, 3)
    method.state = told.state = before
    problem = method.problem(allocation.round)
    for k, vector in enumerate(vectors):
        fill = told.codec.compensation(told.reference(k), (vector**2).sum(), Key(0, 12, k))
        assert problem.compensation_energy[k] == pytest.approx(fill @ fill, rel=1e-4)
        assert problem.overlap[k] == pytest.approx(np.abs(vector) @ fill, rel=0.1)
