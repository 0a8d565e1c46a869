"""The runs of a sweep: a folder for each, found again by its settings."""

import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from spfl.conf import compose
from spfl.conf.identity import digest, essentials
from spfl.conf.resume import CONFIG, FREE
from spfl.conf.schema import Settings
from spfl.conf.settings_file import dotted, read_settings
from spfl.errors import SpflError
from spfl.store import folder
from spfl.store.tables import ROUNDS, last_row
from spfl.sweep.inputs import Inputs

SUPERSEDED = "superseded"
"""The folder, within a sweep, for runs whose data, cell or code has since changed."""

_COPYING = ".copying"
_NAME_LENGTH = 100


@dataclass(frozen=True)
class Job:
    """One run of a sweep."""

    settings: Settings
    path: Path
    mark: str

    @property
    def failure(self) -> dict[str, Any]:
        """What the run said when it last ended early, or {}."""
        with suppress(SpflError):
            return folder.read_json(self.path / folder.FAILURE)
        return {}

    @property
    def finished(self) -> bool:
        """Whether it has a summary."""
        return (self.path / folder.SUMMARY).exists()

    @property
    def settled(self) -> bool:
        """Whether running it again would change nothing. A run diverges the same way each time."""
        return self.finished or self.failure.get("kind") == "Diverged"

    @property
    def progress(self) -> float:
        """The share of its rounds that is done."""
        return last_row(self.path / ROUNDS).get("round", 0) / self.settings.rounds


def mark_of(settings: Settings, swept: Iterable[str] = ()) -> str:
    """A digest of what decides the result, and of any other setting that is swept."""
    values = dotted(settings.plain())
    free = {name: values[name] for name in swept if name in FREE and name != "rounds"}
    return digest(essentials(settings) | free)


def arrange(runs: list[Settings], swept: list[str], out: Path) -> list[Job]:
    """A job for each distinct run, seed by seed, so that a sweep cut short compares everything."""
    wanted: dict[str, Settings] = {}
    for settings in sorted(runs, key=lambda settings: settings.seed):
        wanted.setdefault(mark_of(settings, swept), settings)
    folders = [path for path in sorted(out.glob("*-*")) if path.is_dir()]
    existing = {path.name.rpartition("-")[2]: path for path in folders}
    # Earlier releases ended a folder's name with another digest, so its settings must be read.
    if wanted.keys() - existing.keys():
        others = (path / CONFIG for mark, path in existing.items() if mark not in wanted)
        existing = {job.mark: job.path for job in _stored(others, swept)} | existing
    return [
        Job(settings, existing.get(mark, out / f"{name_of(settings, swept)}-{mark}"), mark)
        for mark, settings in wanted.items()
    ]


def bystanders(jobs: list[Job], out: Path) -> list[Job]:
    """The other runs in `out`. Its report takes them in too."""
    ours = {job.path for job in jobs}
    configs = sorted(out.glob(f"[!.]*/{CONFIG}"))
    return list(_stored(config for config in configs if config.parent not in ours))


def set_aside(jobs: list[Job], out: Path, inputs: Inputs) -> list[str]:
    """Move away the stored runs whose inputs have changed, and return a line on each change."""
    moved: dict[str, int] = {}
    for job in jobs:
        try:
            changed = ", ".join(inputs.changed(job.settings, job.path))
        except SpflError:
            continue  # Its inputs cannot be read now. A run that needs them will say so.
        if not changed:
            continue
        names = (job.path.name + f".{n}" * (n > 1) for n in count(1))
        place = next(path for name in names if not (path := out / SUPERSEDED / name).exists())
        with folder.locked(job.path), folder.writing(place):
            place.parent.mkdir(exist_ok=True)
            job.path.rename(place)
        moved[changed] = moved.get(changed, 0) + 1
    return [
        f"Changed since {number} stored run{'s' * (number > 1)}: {changed}. "
        f"Moved to {out / SUPERSEDED}, and no longer counted."
        for changed, number in moved.items()
    ]


def reuse(jobs: list[Job], source: Path, inputs: Inputs) -> list[str]:
    """Copy in the settled runs under `source` with the same settings and inputs.

    Returns a line on each run that was passed over because its inputs have changed.
    """
    wanted = {job.mark: job for job in jobs if not job.path.exists()}
    passed = {}
    for found in _stored(sorted(source.rglob(CONFIG)) if wanted else ()):
        if not found.settled or _COPYING in found.path.parts or found.mark not in wanted:
            continue
        job = wanted[found.mark]
        if changed := inputs.changed(job.settings, found.path):
            passed[job.mark] = f"Not reused: {found.path}. Changed since: {', '.join(changed)}."
            continue
        del wanted[found.mark]
        with folder.writing(job.path):
            shutil.copytree(found.path, job.path.with_name(_COPYING))
            job.path.with_name(_COPYING).rename(job.path)
    return [line for mark, line in passed.items() if mark in wanted]


def drop_half_copies(out: Path) -> None:
    """Remove what a killed `reuse` left. Earlier releases named that by the run's mark."""
    for path in (out / _COPYING, *out.glob("." + "[0-9a-f]" * 10)):
        shutil.rmtree(path, ignore_errors=True)


def _stored(configs: Iterable[Path], swept: Iterable[str] = ()) -> Iterator[Job]:
    for config in configs:
        try:
            settings = compose.check(read_settings(config))
        except SpflError:
            continue  # Not a run of ours, or one whose inputs are gone.
        yield Job(settings, config.parent, mark_of(settings, swept))


def name_of(settings: Settings, swept: list[str]) -> str:
    """The readable part of a folder's name."""
    values = dotted(settings.plain())
    shown = {key: values.get(key, values.get(f"{key}.name")) for key in swept}
    words = [f"{key.rpartition('.')[2]}={v}" for key, v in shown.items() if v is not None]
    return re.sub(r"[^A-Za-z0-9=.,_+-]", "_", ",".join(words) or "run")[:_NAME_LENGTH]
