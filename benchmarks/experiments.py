"""Run the studies behind docs/results.md and benchmark.md, and write those pages.

python benchmarks/experiments.py CIFAR_FOLDER [STUDY ...] [--fashion FOLDER] [KEY=VALUE ...]

Each finished run's row goes to docs/results/STUDY/runs.csv at once. No run with a row in any study
is made again, so this goes on from the committed rows on any machine. Without names, it runs every
study that is not complete. A study whose tuning.csv has no column `stage` was tuned by an earlier
rule: naming it tunes it anew, and replaces its tables.
Settings are for the launcher, as in hydra.launcher.n_jobs=8.
"""

import shutil
import sys
from pathlib import Path

import pandas as pd
import results_page
from focus_studies import FOCUS_STUDIES
from markdown_tables import SCORES
from studies import STUDIES
from study_arguments import Parser

import spfl
from spfl.comparison.driver import SEEDS
from spfl.comparison.outcome import Outcome
from spfl.errors import Interrupted
from spfl.report.files import write_csv

HERE = Path(__file__).absolute().parent


def carry_out(study, words, results, work):
    """Run a study. Its tables are published only when every method has every seed."""
    target = results / study.name
    found = spfl.compare(
        *study.common,
        *study.words,
        *words,
        workdir=HERE,
        out=work.absolute() / study.name,
        rows=target / "runs.csv",
        reuse=results,
        config_dirs=[HERE / "conf"],
        progress=True,
    )
    outcome = Outcome.load(found.folder)
    if any(len(entry["runs"]) < SEEDS for entry in outcome.entries):
        raise spfl.SpflError("Some runs failed: " + " ".join(found.failures))
    notes = [*found.warnings, *(f"A trial failed: {line}" for line in found.failures)]
    notes = [note.replace(str(found.folder), study.name) for note in notes]
    write_csv(pd.DataFrame({"warning": notes}), target / "warnings.csv")
    for name in ("tuning.csv", "verdicts.csv"):
        shutil.copy(found.folder / name, target)
    write_csv(found.scores.drop(columns="run"), target / SCORES)


def main():
    parser = Parser(__doc__, "STUDY")
    parser.add_argument("--fashion", type=Path, default=Path("data"), help="Fashion-MNIST's folder")
    arguments = parser.read()
    words, names = arguments.settings, arguments.names
    known = {study.name: study for study in STUDIES + FOCUS_STUDIES}
    if unknown := set(names) - set(known):
        parser.error(f"{min(unknown)} is no study. Choose from {', '.join(known)}.")
    results, status = arguments.results, 0
    results.mkdir(parents=True, exist_ok=True)
    data = {
        "cifar": arguments.cifar_settings,
        "fashion": [f"data.root={arguments.fashion.absolute()}"],
    }
    for name in names or [n for n in known if not (results / n / SCORES).exists()]:
        print(f"\n{name}", flush=True)
        try:
            carry_out(known[name], words + data[known[name].data], results, arguments.work)
        except Interrupted as stop:
            print(stop, file=sys.stderr)
            status = 130
            break
        except spfl.SpflError as error:  # The other studies need not wait for this one.
            print(f"{name} is not complete. {error}", file=sys.stderr)
            status = 1
    results_page.write(results)
    return status


if __name__ == "__main__":
    sys.exit(main())
