"""Two studies of spfl_focus in docs/benchmark.md: an easy task, and what its parts add."""

from claims import Claim, leads, near
from contests import CEILING, OURS, OURS_WITH_FADE
from studies import GAIN, Study

EASY = Study(
    "easy",
    "An easy task on a strong link",
    "Fashion-MNIST (Xiao, Rasul and Vollgraf), with a dense network and five local steps. It is "
    "here because it favours the simpler methods.",
    (
        "experiment=fashion",
        f"{GAIN}=-35",
        f"method={CEILING},{OURS},spfl_plus,{OURS_WITH_FADE},aircomp",
    ),
    [
        near("Within a point of error-free training", OURS, CEILING, by=1),
        leads("Better than `spfl_plus`", OURS, "spfl_plus"),
        leads("Given the fade, better than `aircomp`", OURS_WITH_FADE, "aircomp"),
    ],
    common=(),
    data="fashion",
)

_ONE, _TWO = {"train.local_steps": 1}, {"train.local_steps": 2}
IDEAS = Study(
    "ideas",
    "What each idea adds",
    "At −55 dB, with 600 rounds and batches of 16. The variants are in `benchmarks/ideas.py`.",
    ("experiment=ideas",),
    [
        leads(f"{text} pays", OURS, f"without (part={part})", _ONE)
        for text, part in (
            ("Error feedback", "feedback"),
            ("Turning to the learnt basis", "basis"),
            ("Coding only what the forecast misses", "forecast"),
            ("Sending ahead", "lead"),
        )
    ]
    + [
        Claim("Two local steps of half a batch beat one", (OURS, _TWO), ((OURS, _ONE),)),
        leads("Shrinking helps `spfl_plus`", "shrunk", "spfl_plus", _ONE),
        leads("`spfl_focus` leads even that", OURS, "shrunk", _ONE),
    ],
    common=(),
)

FOCUS_STUDIES = [EASY, IDEAS]
