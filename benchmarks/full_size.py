"""The paper's headline at its own size: full batches, its step, and 1,200 rounds.

python benchmarks/full_size.py CIFAR_FOLDER [METHOD ...] [KEY=VALUE ...] [--jobs N]

Nothing is tuned. Each finished run's tests go to docs/results/full_size/curves.csv, and it is not
made again. A run that was cut off goes on from its checkpoint under --work.
Settings are for the machine, as in workers=8. On a GPU, use train.device=cuda workers=1 --jobs 5.
"""

import sys

import pandas as pd
from contests import CEILING
from joblib import Parallel, delayed
from markdown_tables import claim_row, means, table, tally
from matplotlib.figure import Figure
from studies import PUBLISHED_LEADS, SKEW, closeness, headline
from study_arguments import Parser

import spfl
from spfl.errors import Diverged
from spfl.report.files import write_csv
from spfl.store.tables import ROUNDS
from spfl.store.tail import tail_start
from spfl.style import Styles

TITLE = "The headline at full size"
SEEDS, CURVES = range(3), "full_size/curves.csv"
WORDS = "experiment=paper eval_every=40 channel.placement=quantiles"
RUN = [SKEW, "method", "seed"]
"""What tells one run from another."""
NAMES = {
    "spfl": "SP-FL",
    "dds": "DDS",
    "scheduling": "Scheduling",
    "one_bit": "One-bit",
    "error_free": "Error-free",
}


def stored(results):
    """Every test of every finished run."""
    path = results / CURVES
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=RUN)


def tests_of(run, words, work):
    """Make a run, and return its tests. One that diverged has those that it lived to see."""
    out, diverged = work.absolute() / "full_size" / "-".join(map(str, run)), 0
    named = dict(zip(RUN, run, strict=True))
    try:
        spfl.run(*WORDS.split(), *words, named, out=out, resume=out.exists())
    except Diverged:
        diverged = 1
    print("Made", out.name, flush=True)
    tests = pd.read_csv(out / ROUNDS).dropna(subset="accuracy")[["round", "accuracy", "loss"]]
    return tests.assign(diverged=diverged, **named)


def scores(curves):
    """Each run's mean accuracy in the last fifth of the rounds that it made."""

    def tail(run):
        return run.accuracy[run["round"] > tail_start(run["round"].max())].mean()

    runs = curves.groupby(RUN, sort=False)
    found = {
        "tail_accuracy": runs[["round", "accuracy"]].apply(tail),
        "diverged": runs.diverged.max(),
    }
    in_order = [run for run in every_run() if run in runs.groups]
    return pd.DataFrame(found).loc[in_order].reset_index()


def every_run():
    return [(skew, method, seed) for method in NAMES for skew in PUBLISHED_LEADS for seed in SEEDS]


def missing(curves):
    made = set(curves[RUN].itertuples(index=False))
    return [run for run in every_run() if run not in made]


def of_finished_methods(curves):
    """The tests of the methods that have every run, or None while the headline lacks one."""
    unfinished = {method for _, method, _ in missing(curves)}
    return None if unfinished - {CEILING} else curves[~curves.method.isin(unfinished)]


def picture(curves):
    """The paper's own figure: accuracy by round, as a mean with the range of the seeds."""
    figure, styles = Figure(figsize=(10, 4), layout="constrained"), Styles(NAMES)
    panels = figure.subplots(1, len(PUBLISHED_LEADS), sharey=True)
    for axes, skew in zip(panels, PUBLISHED_LEADS, strict=True):
        for method in (method for method in NAMES if method in set(curves.method)):
            runs = curves[(curves[SKEW] == skew) & (curves.method == method)]
            points = 100 * runs.groupby("round").accuracy.describe()
            axes.plot(
                points["mean"], **styles.line(method) | {"label": NAMES[method], "markevery": 3}
            )
            band = points.index, points["min"], points["max"]
            axes.fill_between(*band, color=styles.colour(method), alpha=0.12, lw=0)
        axes.set(xlabel="Round", title=f"CIFAR-10 at Dirichlet {skew}")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Test accuracy (%)")
    panels[0].legend()
    return figure


def draw(results):
    if (curves := of_finished_methods(stored(results))) is not None:
        picture(curves).savefig((results / CURVES).with_name("accuracy.png"), dpi=110)


def section(results):
    """This study's part of docs/results.md, and the line that sums it up."""
    parts = [
        f"## {TITLE}",
        f"`python benchmarks/full_size.py cifar10` runs `{WORDS}` on {len(SEEDS)} seeds. The "
        "batches, the step and the model's first weights are the paper's, and nothing is tuned. "
        "A run takes about an hour of one core, or a minute of a data-centre GPU. Some were made "
        "on each. The gain of −35 dB is ours, and the verdict holds for that gain.",
    ]
    made = stored(results)
    if left := missing(made):
        whose = ", ".join(dict.fromkeys(f"`{method}`" for _, method, _ in left))
        parts.append(f"**Still to make:** {len(left)} of its {len(every_run())} runs, of {whose}.")
    if (curves := of_finished_methods(made)) is None:
        return "\n\n".join(parts), "not complete"
    found = scores(curves)
    rows = [claim_row(claim, found) for claim in headline() + closeness() * (not left)]
    parts += [
        "![Test accuracy by round, with the range of the seeds](results/full_size/accuracy.png)",
        table(["Claim", "Against", "Figure", "Interval", "Verdict"], rows),
        means(found, [SKEW], "Tail accuracy (%)", "100 * tail_accuracy", ".1f"),
        f"Files: [every test](results/{CURVES}).",
    ]
    return "\n\n".join(parts), tally(rows)


def main():
    parser = Parser(__doc__, "METHOD")
    parser.add_argument("--jobs", type=int, default=1, help="how many runs to make at once")
    given = parser.read()
    methods = given.names or list(NAMES)
    if unknown := set(methods) - NAMES.keys():
        parser.error(f"{min(unknown)} is not in this study. Choose from {', '.join(NAMES)}.")
    words = given.cifar_settings + given.settings
    (path := given.results / CURVES).parent.mkdir(parents=True, exist_ok=True)
    runs = [run for run in missing(stored(given.results)) if run[1] in methods]
    side_by_side = Parallel(given.jobs, return_as="generator_unordered", batch_size=1)
    for tests in side_by_side(delayed(tests_of)(run, words, given.work) for run in runs):
        write_csv(pd.concat([stored(given.results), tests]) if path.exists() else tests, path)
    draw(given.results)


if __name__ == "__main__":
    try:
        main()
    except spfl.SpflError as error:
        sys.exit(str(error))
