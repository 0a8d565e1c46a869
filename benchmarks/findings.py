"""The five lines that open docs/results.md: what holds of the paper.

The words are typed and the figures are read from the studies. Each line names the verdicts that
its words rest on, and gives way to a notice if a study no longer has them.
"""

from collections import Counter
from functools import cache

import full_size
from markdown_tables import SCORES, read_scores
from studies import STUDIES, headline


class OutdatedError(Exception):
    """A study's verdicts are not those that a line describes."""


def _sizes(judged, verdict, study):
    """The sizes of the differences behind some claims, which must all have this verdict."""
    if {word for word, _, _ in judged} != {verdict}:
        raise OutdatedError(study)
    return [abs(gap.difference) for _, gap, _ in judged]


def findings(results):
    """The opening paragraphs, or none before the studies are complete."""
    studies = {study.name: study for study in STUDIES}

    @cache
    def scores(name):
        return read_scores(results / name / SCORES)[0]

    def judged(name, *parts):
        claims = [c for c in studies[name].claims if all(part in c.text for part in parts)]
        return [claim.judge(scores(name)) for claim in claims]

    def figures(verdict, name, *parts):
        return _sizes(judged(name, *parts), verdict, name)

    def cells(*parts):
        return Counter(word for word, _, _ in judged("map", *parts))

    def lead():
        if (curves := full_size.of_finished_methods(full_size.stored(results))) is None:
            return "The headline [at full size](#the-headline-at-full-size) has no verdict yet."
        runs = full_size.scores(curves)
        mild, strong, *_ = _sizes([claim.judge(runs) for claim in headline()], "fails", "full_size")
        return (
            "**The lead of 9.96 and 8.47 points [fails at the paper's own size]"
            f"(#the-headline-at-full-size).** SP-FL trails the best baseline by {mild:.1f} points "
            f"at Dirichlet 0.1, and by {strong:.1f} at 0.01."
        )

    def closeness():
        [strong] = figures("holds", "power", "close to error-free")
        mild, skewed = figures("fails", "non_iid", "SP-FL is close")
        return (
            f"**It is close to error-free on [a strong link](#transmit-power)**, {strong:.1f} "
            f"points behind at 6 dBm. At the paper's power and label skews it is {mild:.0f} and "
            f"{skewed:.0f} behind."
        )

    def allocator():
        gains = figures("holds", "map", "allocator pays", "-45 dB")
        figures("holds", "allocators", "`barrier` is close")
        return (
            "**The allocator [pays](#where-sign-reuse-and-the-allocator-pay)**, by "
            f"{min(gains):.0f} to {max(gains):.0f} points on the weakest link, and its "
            "low-complexity form is [close to the full one](#allocators)."
        )

    def reuse():
        figures("holds", "estimates", "Sign reuse turns")
        counts = cells("Sign reuse pays")
        [cost] = figures("fails", "retransmission", "again helps")
        return (
            "**Sign reuse [improves the estimate](#why-the-quality-of-each-estimate)**, but shows "
            f"a gain in accuracy in {counts['holds']} of {counts.total()} settings, and a loss in "
            f"{counts['fails']}. Sending signs again [costs](#retransmission) {cost:.1f} points at "
            "equal airtime."
        )

    def bound():
        slack = figures("holds", "bound", "holds on average")
        figures("fails", "bound", "It is close")
        change = scores("bound").mean_loss_change.mean()
        return (
            "**Theorem 1's bound [holds](#theorem-1), but is loose:** it allows the loss to rise "
            f"by {min(slack):.0f} or more in a round in which it falls by {-change:.1g}."
        )

    lines = []
    for line in (lead, closeness, allocator, reuse, bound):
        try:
            lines.append(f"- {line()}")
        except FileNotFoundError:
            return []
        except OutdatedError as study:
            lines.append(
                f"- The verdicts of `{study}` have changed: rewrite benchmarks/findings.py."
            )
    return [
        "What holds of the paper. All lines but the first rest on runs of reduced size.",
        "\n".join(lines),
    ]
