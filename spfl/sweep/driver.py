"""`spfl sweep`: check every run, launch those that are not done, and report."""

import hashlib
import json
import sys
from collections.abc import Sequence
from pathlib import Path

from spfl.conf import compose, grid
from spfl.conf.resume import CONFIG
from spfl.errors import SettingError, SpflError
from spfl.report.files import COMPARISON
from spfl.server_app.progress import meter
from spfl.store import folder
from spfl.store.fingerprint import Inputs
from spfl.store.folder import WORK
from spfl.store.identity import ignored
from spfl.sweep.folders import SUPERSEDED, RunFolders
from spfl.sweep.job import Job
from spfl.sweep.launcher import launch, reason, split_words
from spfl.usercode.imports import IMPORTER


def sweep(
    words: Sequence[str], file: str | None, config_dirs: Sequence[str], source: str | None
) -> int:
    """Run a sweep to its report. The status is 1 if any run failed."""
    IMPORTER.forget_edited()
    words, hydra_words = split_words(words)
    given = grid.axes(words)
    given.pop("resume", None)
    named = given.pop("out", [None])[0]
    layered = [values for _, values in grid.points(given, file, config_dirs)]
    runs = [compose.check(values | {"out": None, "resume": False}) for values in layered]
    swept = list(dict.fromkeys([*grid.preset_keys(layered[0]), *grid.listed(given)]))
    name = named or f"sweeps/{default_name(given, swept, file)}"
    out = Path(runs[0].workdir) / Path(name).expanduser()
    if (out / CONFIG).exists() or (out / COMPARISON).exists() or out.is_file():
        raise SettingError(
            f"out={out} is taken by a single run, a comparison or a file. Choose another out=."
        )
    if source is not None and not Path(source).is_dir():
        raise SpflError(f"--reuse {source} is not a folder.")

    with folder.locked(out / WORK):
        folder.drop_scratch(out / WORK)
        ignores = [ignored(values, costs_count=True) for values in layered]
        folders = RunFolders(out, list(zip(runs, ignores, strict=True)), Inputs(), swept)
        notes = folders.review()
        # Seed by seed, so that a sweep that is cut short still compares everything.
        listed = (folders.job(run, swept) for run in sorted(runs, key=lambda run: run.seed))
        jobs = list({job.mark: job for job in listed}.values())
        folders.reuse(jobs, out / SUPERSEDED)  # A change may have been undone.
        for note in notes + (folders.reuse(jobs, Path(source)) if source else []):
            print(note)
        pending = [job for job in jobs if not job.settled]
        print(
            f"{len(jobs)} runs in {out}: {len(jobs) - len(pending)} done, {len(pending)} to go",
            flush=True,
        )
        if pending:
            _launch(pending, len(jobs), out / WORK, hydra_words)
        failed = [job for job in jobs if not job.finished]
        if any(job.settled for job in jobs):
            from spfl.report.page import write_report

            print(f"Report    {write_report(out)}")
    if failed:
        print(f"{len(failed)} of {len(jobs)} runs failed:", file=sys.stderr)
    for job in failed:
        print(f"  {job.path.name}: {reason(job, out / WORK)}", file=sys.stderr)
    return 1 if failed else 0


def default_name(given: grid.Axes, swept: list[str], file: str | None) -> str:
    """A name for the folder, which is the same for the same command."""
    digest = hashlib.sha256(json.dumps([given, file], sort_keys=True).encode()).hexdigest()[:8]
    words = given.get("experiment") or [key.rpartition(".")[2] for key in swept[:4]]
    return "-".join([*map(str, words), digest])


def _launch(pending: list[Job], total: int, work: Path, hydra_words: list[str]) -> None:
    with meter(total, "runs") as display:

        def watch(ended: list[Job], share: float) -> None:
            count = total - len(pending) + len(ended)
            display.show(count + share, f"{(count + share) / total:.0%}", count)

        launch(pending, work, hydra_words, watch)
