"""Write docs/results.md from the CSV files under docs/results. It needs no data and no run.

python benchmarks/results_page.py

Once a study is complete, its earlier untuned results are removed.
"""

import math
import shutil
from collections import Counter
from pathlib import Path

import pandas as pd
from claims import CLOSE, spelt
from studies import COMMON, STUDIES

from spfl.report.study import describe
from spfl.report.tables import interval

RESULTS = Path(__file__).parents[1] / "docs/results"
SCORES = "scores.csv"
"""A study is complete when it has this file."""

_COMMON = " ".join(COMMON)
INTRODUCTION = f"""\
# Results

The paper's claims against our measurements. [SP-FL+ has its own page](results-plus.md). The first
command runs the studies, and goes on from the committed rows. The second writes this page from the
CSV files alone; change `benchmarks/studies.py`, not the page.

```sh
python benchmarks/experiments.py CIFAR_FOLDER [STUDY ...]
python benchmarks/results_page.py
```

**Method.** Each study is one [`spfl compare`](compare.md) with `{_COMMON}`, on a JPEG copy of
CIFAR-10 (Krizhevsky, Nair and Hinton). Every method gets eight trials under each condition, on a
seed of their own and on held-out training images. It is then judged by `tail_accuracy` on paired
seeds.

**Verdicts.** A figure is a mean paired difference, with its 95% Student interval. Of several
rivals, the one that decides is shown. A claim *holds* if the interval against every rival bears it
out, *fails* if one rules it out, and is otherwise *unresolved*. "Close" means at most {CLOSE:g}
points behind. The intervals are not corrected for the number of claims; each study's
`verdicts.csv` also has Holm's correction.

**What was reduced.** `size=reduced` takes batches of 16 in place of 2,000, and 200 rounds in place
of 1,200. It tests on 4,000 images, and starts from He's initial weights to skip LeNet's early
plateau. So it compares early progress under noisy gradients, and cannot refute what the paper
found at full size. The paper gives no reference gain, and ours is −35 dB. A run takes about 35 s
of one AMD EPYC core.
"""


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def read_scores(path):
    """Conditions stay text, since `null` is a value there."""
    scores = pd.read_csv(path, keep_default_na=False, na_values=[""])
    return scores, list(scores.columns[1 : scores.columns.get_loc("seed")])


def claim_row(claim, scores):
    verdict, found, rival = claim.judge(scores)
    form = "+.1f" if claim.unit == "points" else "+.3g"
    against = ""
    if rival:
        other = tuple(pair for pair in rival[1].items() if pair not in claim.ours[1].items())
        against = f"`{rival[0]}`" + (f" at {describe(other)}" if other else "")
    span = "none" if math.isnan(found.low) else f"{found.low:{form}} to {found.high:{form}}"
    figure = f"{found.difference:{form}} {claim.unit}"
    return claim.text, against, figure, span, verdict


def means(scores, conditions, caption, figure, form):
    """A row for each condition, and a column for each method."""
    scores = scores.assign(figure=scores.eval(figure))
    methods, rows = list(scores.method.unique()), []
    for values, among in scores.groupby(conditions, sort=False) if conditions else [((), scores)]:
        row = [describe(tuple(zip(conditions, map(spelt, values), strict=True)))]
        for method in methods:
            runs = among[among.method == method].dropna(subset="figure")
            text = ""
            if len(runs):
                mean, half = interval(runs.figure)
                text = f"{mean:{form}} ± {half:{form}}"
            row.append(text + (f" ({runs.diverged.sum()} diverged)" if runs.diverged.any() else ""))
        rows.append(row)
    return table([caption, *(f"`{method}`" for method in methods)], rows)


def section(study, results):
    """A study's part of the page, and the line that sums it up."""
    path, link = results / study.name, f"results/{study.name}"
    command = " ".join(study.words)
    parts = [
        f"## {study.title}",
        f"`{study.name}`: `{command}`, {study.seeds} seeds. {study.about}",
    ]
    if not (path / SCORES).exists():
        stored = len(pd.read_csv(path / "runs.csv")) if (path / "runs.csv").exists() else 0
        state = f"[{stored} runs]({link}/runs.csv) are done" if stored else "It has not begun"
        parts.append(f"**This study is not complete, and has no verdict.** {state}.")
        if (note := results / "earlier" / study.name / "note.md").exists():
            parts.append(
                f"[Earlier figures](results/earlier/{study.name}) are last accuracies, untuned, "
                "in a random cell, and of one seed unless stated. "
                + note.read_text("utf-8").strip()
            )
        return "\n\n".join(parts), "not complete"

    scores, conditions = read_scores(path / SCORES)
    rows = [claim_row(claim, scores) for claim in study.claims]
    parts.append(table(["Claim", "Against", "Figure", "Interval", "Verdict"], rows))
    parts.append(means(scores, conditions, "Tail accuracy (%)", "100 * tail_accuracy", ".1f"))
    parts += [means(scores, conditions, *shown, ".3g") for shown in study.shows]
    files = ", ".join(f"[{n}]({link}/{n}.csv)" for n in ("verdicts", "scores", "tuning", "runs"))
    doubts = len(pd.read_csv(path / "warnings.csv"))
    parts.append(f"Files: {files}, and [warnings]({link}/warnings.csv) ({doubts}).")
    counts = Counter(row[-1] for row in rows)
    return "\n\n".join(parts), ", ".join(f"{word}: {n}" for word, n in sorted(counts.items()))


def page(results=RESULTS):
    sections = [section(study, results) for study in STUDIES]
    overview = [
        (f"[{study.title}](#{anchor(study.title)})", state)
        for study, (_, state) in zip(STUDIES, sections, strict=True)
    ]
    parts = [INTRODUCTION.strip(), table(["Study", "Claims"], overview)]
    return "\n\n".join([*parts, *(text for text, _ in sections)]) + "\n"


def anchor(title):
    return "".join(c for c in title.lower().replace(" ", "-") if c.isalnum() or c == "-")


def write(results=RESULTS):
    for study in STUDIES:
        if (results / study.name / SCORES).exists():
            shutil.rmtree(results / "earlier" / study.name, ignore_errors=True)
    results.with_suffix(".md").write_text(page(results), "utf-8")


if __name__ == "__main__":
    write()
