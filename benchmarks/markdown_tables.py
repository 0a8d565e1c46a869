"""A study's files as Markdown: its claims, their verdicts, and its means."""

import math
import re
from collections import Counter

import pandas as pd

from spfl.comparison.driver import SEEDS
from spfl.report.labels import in_words
from spfl.report.statistics import interval

SCORES = "scores.csv"
"""A study is complete when it has this file."""
_GENERATED = re.compile(r"(?<=<!-- generated -->\n).*(?=<!-- end -->)", re.DOTALL)


def fill(page, text):
    """A page's text, with this in place of its generated part."""
    return _GENERATED.sub(lambda _: text, page.read_text("utf-8"))


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def read_scores(path):
    """Conditions stay text, since `null` is a value there."""
    scores = pd.read_csv(path, keep_default_na=False, na_values=[""])
    return scores, list(scores.columns[1 : scores.columns.get_loc("seed")])


def _condition(pairs):
    """A condition in words. Its numbers may have been read as text."""

    def typed(value):
        try:
            return float(value)
        except ValueError:
            return value

    return in_words(tuple((key, typed(value)) for key, value in pairs))


def claim_row(claim, scores):
    verdict, found, rival = claim.judge(scores)
    # A difference is shown with its sign, and a ratio or a share without.
    form = {"points": "+.1f", "times": ".0f", "%": ".1f"}.get(claim.unit, "+.3g")
    against = ""
    if rival:
        other = tuple(pair for pair in rival[1].items() if pair not in claim.ours[1].items())
        against = f"`{rival[0]}`" + (f" at {_condition(other)}" if other else "")
    span = "none" if math.isnan(found.low) else f"{found.low:{form}} to {found.high:{form}}"
    figure = f"{found.difference:{form}} {claim.unit}" if found.seeds else "no rival counts"
    return claim.text, against, figure, span, verdict


def with_interval(values, form):
    """Their mean, and half of its 95% interval."""
    mean, half = interval(values)
    return f"{mean:{form}} ± {half:{form}}"


def means(scores, conditions, caption, figure, form):
    """A row for each condition, and a column for each method."""
    scores = scores.assign(figure=scores.eval(figure))
    methods, rows = list(scores.method.unique()), []
    for values, among in scores.groupby(conditions, sort=False) if conditions else [((), scores)]:
        row = [_condition(zip(conditions, values, strict=True)) or "Mean"]
        for method in methods:
            runs = among[among.method == method].dropna(subset="figure")
            text = with_interval(runs.figure, form) if len(runs) else ""
            row.append(text + (f" ({runs.diverged.sum()} diverged)" if runs.diverged.any() else ""))
        rows.append(row)
    return table([caption, *(f"`{method}`" for method in methods)], rows)


def section(study, results):
    """A study's part of the page, and the line that sums it up."""
    path, link = results / study.name, f"results/{study.name}"
    command = " ".join(study.words)
    parts = [
        f"## {study.title}",
        f"`{study.name}`: `{command}`, {SEEDS} seeds. {study.about}".strip(),
    ]
    if not (path / SCORES).exists():
        stored = len(pd.read_csv(path / "runs.csv")) if (path / "runs.csv").exists() else 0
        state = f"[Finished runs]({link}/runs.csv): {stored}" if stored else "It has not begun"
        parts.append(f"**This study is not complete, and has no verdict.** {state}.")
        return "\n\n".join(parts), "not complete"

    scores, conditions = read_scores(path / SCORES)
    rows = [claim_row(claim, scores) for claim in study.claims]
    parts.append(table(["Claim", "Against", "Figure", "Interval", "Verdict"], rows))
    parts.append(means(scores, conditions, "Tail accuracy (%)", "100 * tail_accuracy", ".1f"))
    parts += [means(scores, conditions, *shown, ".3g") for shown in study.shows]
    files = ", ".join(f"[{n}]({link}/{n}.csv)" for n in ("verdicts", "scores", "tuning", "runs"))
    doubts = len(pd.read_csv(path / "warnings.csv"))
    parts.append(f"Files: {files}, and [warnings]({link}/warnings.csv) ({doubts}).")
    return "\n\n".join(parts), tally(rows)


def tally(rows):
    """How many of these claims' rows have each verdict."""
    counts = Counter(row[-1] for row in rows)
    return ", ".join(f"{word}: {count}" for word, count in sorted(counts.items()))
