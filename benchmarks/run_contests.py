"""Run the contests of docs/benchmark.md, and write that page.

python benchmarks/run_contests.py CIFAR_FOLDER [CONTEST[:ENTRANT] ...] [KEY=VALUE ...]

Each finished run's row goes to docs/results/CONTEST/ENTRANT/runs.csv at once, and no run with a row
is made again. So this goes on from the committed rows on any machine, and several copies of it can
work on different entrants. Without names, it runs every entrant that has not finished.
Settings go to every comparison: hydra.launcher.n_jobs=8 for the launcher, or seed=20 with another
--results to judge on other seeds. The committed trials serve there too.
"""

import sys
from dataclasses import replace
from pathlib import Path

import contest_page
import quotations
from contests import CONTESTS
from standings import finished, folder_of
from study_arguments import RESULTS, Parser

import spfl
from spfl.comparison.driver import SEEDS
from spfl.comparison.outcome import Outcome
from spfl.errors import Interrupted

HERE = Path(__file__).absolute().parent


def enter(contest, entrant, words, results, work):
    """Tune and judge one entrant. Its outcome is published once it has every seed."""
    target = folder_of(contest, entrant, results)
    found = spfl.compare(
        *contest.words(entrant),
        *words,
        workdir=HERE,
        out=folder_of(contest, entrant, work.absolute()),
        rows=target / "runs.csv",
        reuse=[results, RESULTS],
        config_dirs=[HERE / "conf"],
        progress=True,
    )
    outcome = Outcome.load(found.folder)
    [entry] = outcome.entries
    if len(entry["runs"]) < SEEDS:
        raise spfl.SpflError("Some runs failed: " + " ".join(found.failures))
    runs = [run | {"folder": None, "warnings": []} for run in entry["runs"]]
    notes = [*found.warnings, *(f"A trial failed: {line}" for line in found.failures)]
    notes = [note.replace(str(found.folder), target.name) for note in notes]
    entries = [entry | {"method": entrant, "runs": runs}]
    replace(outcome, entries=entries, warnings=notes, failures=[]).save(target)


def chosen(names, results):
    """The contests and entrants that the names stand for."""
    pairs = [(contest, entrant) for contest in CONTESTS for entrant in contest.entrants]
    if not names:
        return [pair for pair in pairs if pair[1] not in finished(pair[0], results)]
    found = []
    for name in names:
        named = [(c, e) for c, e in pairs if name in (c.name, f"{c.name}:{folder_of(c, e).name}")]
        if not named:
            known = ", ".join(contest.name for contest in CONTESTS)
            raise spfl.SpflError(f"{name} is no contest or entrant. The contests are {known}.")
        found += named
    return found


def main():
    parser = Parser(__doc__, "CONTEST[:ENTRANT]")
    parser.add_argument("--fortunes", type=Path, default=quotations.DEBIAN)
    given, status = parser.read(), 0
    given.results.mkdir(parents=True, exist_ok=True)
    for contest, entrant in chosen(given.names, given.results):
        print(f"\n{contest.name}: {entrant}", flush=True)
        try:
            if contest.data == "cifar":
                data = given.cifar_settings
            else:
                data = [f"data.root={quotations.write(given.fortunes, given.work)}"]
            enter(contest, entrant, given.settings + data, given.results, given.work)
        except Interrupted as stop:
            print(stop, file=sys.stderr)
            status = 130
            break
        except spfl.SpflError as error:  # The others need not wait for this one.
            print(f"{entrant} has not finished. {error}", file=sys.stderr)
            status = 1
    contest_page.write(given.results)
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except spfl.SpflError as error:
        sys.exit(str(error))
