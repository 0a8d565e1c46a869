"""Run the sweeps behind docs/results-plus.md, and copy their tables and figures beside it.

python benchmarks/plus_results.py CIFAR_FOLDER FASHION_MNIST_FOLDER [NAME ...] [--seeds N]

It can be stopped and started again. Runs that experiments share are done once.
"""

import argparse
import shutil
from pathlib import Path

import matplotlib as mpl

from spfl.cli import main
from spfl.report import figures
from spfl.report.study import read_study
from spfl.report.style import Styles

RESULTS = Path(__file__).parents[1] / "docs/results"
THREE_SEEDS = ("starved", "ablation")


def experiments(cifar, fashion):
    images = ["data=folder", f"data.root={cifar}"]
    clothes = ["data=fashion_mnist", f"data.root={fashion}", "channel.reference_gain_db=-45"]
    return {
        "ablation": ["experiment=ablation", "size=reduced", *images],
        "starved": ["experiment=starved", *images],
        "fashion": ["experiment=starved", "size=reduced", *clothes],
    }


def publish(sweep, target):
    """The small tables, and the figures that compare: by setting, or else the curves."""
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir(parents=True)
    drawn = sweep / "figures"
    chosen = [*drawn.glob("accuracy-by-*")]
    if not any("method." not in file.name for file in chosen):
        chosen = drawn.glob("curves*")
    for file in [*(sweep / f"{n}.csv" for n in ("results", "means", "differences")), *chosen]:
        shutil.copy(file, target)


def headline(sweep):
    study = read_study(sweep)
    runs = [
        run
        for run in study.runs
        if run.method == "error_free" or run.settings["channel.reference_gain_db"] == -45
    ]
    with mpl.rc_context({"font.size": 10}):
        figures.curves(study, Styles(study), runs, ["round"]).savefig(
            RESULTS / "headline.png", dpi=130
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cifar")
    parser.add_argument("fashion")
    parser.add_argument("names", nargs="*")
    parser.add_argument("--seeds", type=int, help="default: as many as the results have")
    arguments = parser.parse_args()
    known = experiments(arguments.cifar, arguments.fashion)
    Path("sweeps").mkdir(exist_ok=True)
    for name in arguments.names or known:
        seeds = f"seed=range({arguments.seeds or (3 if name in THREE_SEEDS else 1)})"
        # Status 1 means that some runs failed or diverged, which the report records.
        if (
            status := main(
                ["sweep", *known[name], seeds, f"out=sweeps/{name}", "--reuse", "sweeps"]
            )
        ) > 1:
            raise SystemExit(status)
        publish(Path("sweeps") / name, RESULTS / name)
        if name == "starved":
            headline(Path("sweeps") / name)
