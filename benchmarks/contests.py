"""The contests of docs/benchmark.md: who enters each, and the goals set before any run."""

from dataclasses import dataclass

from claims import Claim, leads, near

CEILING, OURS, OURS_WITH_FADE = "error_free", "spfl_focus", "spfl_focus_fade"
FEDAVG, UNTRAINED = "fedavg", "untrained"
STEPS = 5
LOCAL = f"sparseloco ({STEPS} steps)"
"""SparseLoCo as its authors run it: it uploads after several steps, in as many deadlines."""

RIVALS = ("spfl_plus", "stc", "econtrol", "demo", "sparseloco", LOCAL, "spfl")
RIVALS_WITH_FADE = ("aircomp", "a_dsgd")
CLASSES = {
    "No channel": (CEILING, FEDAVG, UNTRAINED),
    "Knows the statistics": (OURS, *RIVALS),
    "Knows the fade": (OURS_WITH_FADE, *RIVALS_WITH_FADE),
}
LOSS_MARGIN = 0.02
"""The lead in log perplexity that a rival must be shown not to have."""


@dataclass(frozen=True)
class Contest:
    """Entrants that meet one task on one link. Each is tuned and judged by its own comparison."""

    name: str
    title: str
    heading: str
    """The few words that head its column in the README."""
    task: str
    link: str
    """The settings of the task and of the link, as on a command line."""
    entrants: dict
    """Each entrant's own settings, by its label. They win over the contest's."""
    goals: list
    data: str = "cifar"
    target: float | None = None
    """The accuracy whose cost is published."""
    margin: float = 0.01

    def words(self, entrant):
        """An entrant's settings. No link changes the ceiling, so all contests share its runs."""
        link = self.link if entrant not in CLASSES["No channel"] else ""
        # Without a gain, the preset would sweep three. The field and a budget make no use of it.
        gain = "channel.reference_gain_db=-35" * ("gain" not in link)
        return f"{self.task} {gain} {link} {self.entrants[entrant]} eval_devices=true".split()


def _methods(*names):
    return {name: f"method={name}" for name in names}


def _local_steps(rounds, eval_every, decay_every):
    """As many examples as the others meet, in fewer rounds."""
    return (
        f"method=sparseloco train.local_steps={STEPS} rounds={rounds // STEPS} "
        f"eval_every={eval_every // STEPS} server.decay_every={decay_every // STEPS}"
    )


def _on_a_radio(*schedule):
    return _methods(CEILING, OURS, *RIVALS, OURS_WITH_FADE, *RIVALS_WITH_FADE) | {
        "sparseloco": "method=sparseloco train.local_steps=1",
        LOCAL: f"{_local_steps(*schedule)} method.deadlines={STEPS}",
    }


def _close(points):
    return near(f"Within {points:g} points of error-free training", OURS, CEILING, by=points)


def _on_the_papers_radio(points):
    return [
        _close(points),
        leads("Better than every rival of its class", OURS, RIVALS),
        leads("Given the fade, better than every such rival", OURS_WITH_FADE, RIVALS_WITH_FADE),
    ]


_UNLESS = "that does not match error-free"
_IN_THE_FIELD = [
    _close(2),
    leads(f"Better than every rival of its class {_UNLESS}", OURS, RIVALS, unless_like=CEILING),
    leads(
        f"Better than every rival {_UNLESS}", OURS, RIVALS + RIVALS_WITH_FADE, unless_like=CEILING
    ),
]
# The rounds of a task, and how many lie between its tests and between the decays of its step.
_BENCHMARK, _DEEPER, _LANGUAGE = (2000, 80, 1500), (1000, 40, 750), (100, 10, 100)
_WEAK = "channel.reference_gain_db=-55"
_UP, _DOWN = 2000, 4000

CONTESTS = [
    Contest(
        "radio",
        "CIFAR-10 on the paper's radio at −55 dB",
        "The paper's radio, −55 dB",
        "experiment=benchmark",
        _WEAK,
        _on_a_radio(*_BENCHMARK),
        _on_the_papers_radio(1.5),
        target=0.55,
    ),
    Contest(
        "deeper",
        "CIFAR-10 with a deeper model, at −55 dB",
        "A deeper model there",
        "experiment=deeper",
        _WEAK,
        _on_a_radio(*_DEEPER),
        _on_the_papers_radio(4),
        target=0.5,
    ),
    Contest(
        "walking",
        "CIFAR-10 in the field, walking",
        "Field, walking",
        "experiment=benchmark",
        "channel=field",
        _on_a_radio(*_BENCHMARK),
        _IN_THE_FIELD,
        target=0.55,
    ),
    Contest(
        "standing",
        "CIFAR-10 in the field, standing still",
        "Field, standing",
        "experiment=benchmark",
        "channel=field channel.speed_mps=0.001",
        _on_a_radio(*_BENCHMARK),
        _IN_THE_FIELD,
        target=0.55,
    ),
    Contest(
        "bytes",
        "CIFAR-10 on a budget of bytes",
        "2 kB up, 4 kB down",
        "experiment=benchmark",
        f"channel=budget channel.uplink_bytes={_UP} channel.downlink_bytes={_DOWN}",
        # The packets of spfl do not fit, and a budget has no fade to know.
        _methods(CEILING, OURS, *(rival for rival in RIVALS if rival != "spfl"))
        | {
            "sparseloco": "method=sparseloco train.local_steps=1",
            LOCAL: f"{_local_steps(*_BENCHMARK)} channel.uplink_bytes={STEPS * _UP} "
            f"channel.downlink_bytes={STEPS * _DOWN}",
            # Without a budget, spfl_focus sends 32-bit floats and the server takes their mean.
            FEDAVG: "method=spfl_focus channel=budget",
        },
        [
            _close(1.5),
            Claim(
                "10 times fewer bytes to 60% than FedAvg",
                (OURS, {}),
                (None,),
                margin=10,
                figure="fewer_bytes",
                unit="times",
            ),
        ],
        target=0.6,
    ),
    Contest(
        "language",
        "LoRA on distilgpt2 in the field",
        "distilgpt2 (perplexity)",
        "experiment=language",
        "channel=field",
        _on_a_radio(*_LANGUAGE)
        | {UNTRAINED: "method=error_free rounds=1 server.learning_rate=1e-7 server.momentum=0"},
        [
            Claim(
                "Nine tenths of error-free training's gain in log perplexity",
                (OURS, {}),
                (None,),
                margin=90,
                figure="share_of_gain",
                unit="%",
            ),
            Claim(
                f"No rival leads it by {LOSS_MARGIN} in log perplexity",
                (OURS, {}),
                tuple((rival, {}) for rival in RIVALS + RIVALS_WITH_FADE),
                margin=-LOSS_MARGIN,
                figure="-log(tail_perplexity)",
                unit="nats",
            ),
        ],
        data="quotations",
        margin=LOSS_MARGIN,
    ),
]
