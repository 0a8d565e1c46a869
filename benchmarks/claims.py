"""A claim, and its verdict from the scores of a study."""

import math
from dataclasses import dataclass

import numpy as np

from spfl.report.statistics import paired

CLOSE = 2.0
"""Points within which one accuracy is called close to another."""
MATCHES = 1.0
"""Points within which a rival must be shown to lie, to match the ceiling."""


@dataclass(frozen=True)
class Claim:
    """That `ours` exceeds each of `rivals` in `figure`. The rival None stands for zero.

    Each side is a method's label and its condition. The claim holds if every interval lies above
    `margin`, and fails if any lies below it. Needing all of them to agree keeps the chance of a
    false "holds" at 2.5% without any correction. Higher is better, so a claim on a loss takes a
    figure such as `-log(tail_loss)`.
    """

    text: str
    ours: tuple
    rivals: tuple
    margin: float = 0.0
    figure: str = "100 * tail_accuracy"
    unit: str = "points"
    unless_like: str | None = None
    """A rival is excused if it is shown to trail this method by less than `MATCHES`."""

    def judge(self, scores):
        """The verdict, with the difference that decided it and the rival in that."""
        ours = _side(scores, self.figure, *self.ours)
        found = []
        for rival in self.rivals:
            if not self._excuses(rival, scores):
                theirs = _side(scores, self.figure, *rival) if rival else 0 * ours
                both = ours.index.intersection(theirs.index)
                found.append((paired(ours[both].tolist(), theirs[both].tolist()), rival))
        if not found:
            return "unresolved", paired([], []), None
        if failed := [pair for pair in found if pair[0].side_of(self.margin) < 0]:
            return "fails", *min(failed, key=lambda pair: pair[0].difference)
        in_doubt = [pair for pair in found if not pair[0].side_of(self.margin)]
        weakest = min(in_doubt or found, key=lambda pair: np.nan_to_num(pair[0].low, nan=-math.inf))
        return "unresolved" if in_doubt else "holds", *weakest

    def _excuses(self, rival, scores):
        if self.unless_like is None:
            return False
        return near("", rival[0], self.unless_like, rival[1], MATCHES).judge(scores)[0] == "holds"


def leads(text, method, rivals, at=None, by=0.0, unless_like=None):
    """That a method is more than `by` points ahead of each of its rivals."""
    rivals = [rivals] if isinstance(rivals, str) else rivals
    rivals = tuple((rival, at or {}) for rival in rivals)
    return Claim(text, (method, at or {}), rivals, by, unless_like=unless_like)


def near(text, method, rival, at=None, by=CLOSE):
    """That a method is at most `by` points behind."""
    return leads(text, method, rival, at, -by)


def _side(scores, figure, method, condition):
    """A method's figure under one condition, by seed."""
    rows = scores[scores.method == method]
    for key, value in condition.items():
        rows = rows[rows[key].map(spelt) == spelt(value)]
    if rows.empty or rows.seed.duplicated().any():
        raise ValueError(f"{method} at {condition} is not one entry of the study.")
    rows = rows.set_index("seed")
    return rows.eval(figure)


def spelt(value):
    """A condition's value, alike whether it was read as text or as a number."""
    try:
        return f"{float(value):g}"
    except ValueError:
        return value
