"""A codec that keeps a state: examples/error_feedback."""

import runpy

import numpy as np
import pytest
from commands import ROOT, TINY
from toy import trained

import spfl
from spfl.client_app.device import Memory
from spfl.errors import Interrupted

EXAMPLE = ROOT / "examples/error_feedback"
WORDS = [*TINY, "channel.reference_gain_db=-53", "method=feedback", f"workdir={EXAMPLE}"]
pytestmark = pytest.mark.usefixtures("no_picture")


@pytest.fixture
def run(tmp_path):
    def run(out, *words, **settings):
        words = *WORDS, "workers=1", *words
        return spfl.run(*words, config_dirs=[EXAMPLE / "conf"], out=tmp_path / out, **settings)

    return run


@pytest.mark.parametrize("fraction", [1, 0.5])
def test_error_feedback_equals_its_transcription(fraction):
    kind = runpy.run_path(EXAMPLE / "feedback.py", run_name=__name__)
    globals()["OwedSigns"] = kind["OwedSigns"]  # Devices find a codec by its module and name.
    centres = np.random.default_rng(0).standard_normal((4, 20))
    settings = {"channel": {"reference_gain_db": -72}, "server": {"fraction": fraction}}
    steps = trained(kind["Feedback"], lambda w: w - centres, 20, [1] * 4, 30, step=0.1, **settings)
    model, owed, fates = np.zeros(20), np.zeros((4, 20)), []
    for step in steps:
        estimate = 0
        for row in step.record.devices:
            k = row["device"]
            owed[k] += model - centres[k]
            sent = np.abs(owed[k]).mean() * np.sign(owed[k]) * row["sign_received"]
            owed[k] -= sent
            estimate += sent / (4 * fraction)
            fates.append(row["sign_received"])
        model = model - 0.1 * estimate
        assert step.model == pytest.approx(model, abs=1e-4)
    assert 0.2 < np.mean(fates) < 0.8


class Listening(spfl.Codec):
    """Reports what it heard, and sends the round's number twice over."""

    reports = ("squared-norm", "base", "refinement", "received")

    def recall(self, gradient, state, ack):
        return np.array([ack.base_arrived, ack.refinement_arrived, ack.received[0]]), state

    def report(self, gradient, reference, key):
        return gradient, dict(zip(self.reports, [0, *gradient], strict=True))

    def encode(self, kept, order, key):
        return bytes([key.round]), bytes([key.round])

    def decode(self, base, refinement, order, key):
        assert key.round == base[0]
        return np.full(3, base[0] + 100 * (refinement or b"\0")[0], np.float32)


def test_an_acknowledgement_tells_the_fate_of_each_packet():
    heard = []

    class Listened(spfl.DDSStrategy):
        def make_codec(self):
            return Listening(self.length)

        def allocate(self, this_round):
            heard.append([this_round.reports[name][0] for name in Listening.reports[1:]])
            return spfl.Plan([1.0], 8 * (this_round.number != 7), 8, alpha=0.5)

    channel = {"reference_gain_db": -80}
    steps = trained(Listened, lambda w: w[None], 3, [1], 40, channel=channel, step=1e-9)
    expected = [[0, 0, 0]]
    for number, step in enumerate(steps[:-1], 1):
        base = step.record.devices[0]["sign_received"]
        both = base * (step.record.totals["moduli_lost"] == 0)
        expected.append([base, both, number * (base + 100 * both)])
    assert heard == expected and len({tuple(row[:2]) for row in heard}) == 3


def test_the_state_survives_resume_and_does_not_depend_on_the_workers(run):
    sampled = "server.fraction=0.7", "devices=4"
    whole = run("whole", *sampled, rounds=40, workers=2)
    for rounds in (5, 6, 40):  # In the run of one round, some device is not given its state back.
        parts = run("parts", *sampled, rounds=rounds, resume=True)
    assert parts.summary["model_sha256"] == whole.summary["model_sha256"]
    assert (
        whole.summary["sign_loss"] > 0.1
        and whole.summary["loss"] < whole.rounds.train_loss[0] - 0.2
    )
    assert not parts.summary["warnings"]


def test_a_run_stopped_within_a_round_goes_back_to_its_last_checkpoint(run, monkeypatch):
    whole, estimate = run("whole", rounds=9), spfl.DDSStrategy.estimate

    def stopping(self, this_round, *rest):
        if this_round.number == 7:
            raise Interrupted("Stopped.")
        return estimate(self, this_round, *rest)

    with monkeypatch.context() as patch, pytest.raises(spfl.SpflError, match="Round 4 is saved"):
        patch.setattr(spfl.DDSStrategy, "estimate", stopping)
        run("parts", rounds=9, checkpoint_every=4)
    resumed = run("parts", rounds=9, resume=True)
    assert resumed.summary["model_sha256"] == whole.summary["model_sha256"]


def test_a_restarted_device_starts_afresh_and_the_run_says_so(run, tap):
    def forgetful(call, step, memory, message):
        return call(Memory() if step == "train" and message.key[1:] == (3, 1) else memory, message)

    whole = run("whole", rounds=5).summary
    tap(forgetful)
    broken = run("broken", rounds=5).summary
    assert broken["model_sha256"] != whole["model_sha256"] and not broken["error"]
    assert any("restart" in warning for warning in broken["warnings"])
