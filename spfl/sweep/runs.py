"""The runs of a sweep: a folder for each, found again by its settings."""

import hashlib
import json
import re
import shutil
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spfl.conf import compose
from spfl.conf.errors import SpflError
from spfl.conf.resume import CONFIG, fixed
from spfl.conf.schema import DEFAULT_DEVICES, Settings
from spfl.conf.settings_file import dotted, read_settings
from spfl.server_app import folder
from spfl.server_app.records import ROUNDS, last_row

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


def fingerprint(settings: Settings, swept: Iterable[str] = ()) -> str:
    """A digest of what decides the result, and of any other setting that is swept."""
    values = dotted(settings.plain()) | {"devices": settings.devices or DEFAULT_DEVICES}
    kept = fixed(values) | {name: values[name] for name in ("rounds", *swept) if name in values}
    return hashlib.sha256(json.dumps(kept, sort_keys=True).encode()).hexdigest()[:10]


def arrange(runs: list[Settings], swept: list[str], out: Path) -> list[Job]:
    """A job for each distinct run, seed by seed, so that a sweep cut short compares everything."""
    existing = {path.name.rpartition("-")[2]: path for path in out.glob("*-*") if path.is_dir()}
    jobs: dict[str, Job] = {}
    for settings in sorted(runs, key=lambda settings: settings.seed):
        mark, values = fingerprint(settings, swept), dotted(settings.plain())
        shown = {key: values.get(key, values.get(f"{key}.name")) for key in swept}
        words = [f"{key.rpartition('.')[2]}={v}" for key, v in shown.items() if v is not None]
        name = re.sub(r"[^A-Za-z0-9=.,_+-]", "_", ",".join(words) or "run")[:_NAME_LENGTH]
        jobs.setdefault(mark, Job(settings, existing.get(mark, out / f"{name}-{mark}"), mark))
    return list(jobs.values())


def reuse(jobs: list[Job], source: Path) -> None:
    """Copy in the runs under `source` that have settled with the same settings."""
    if not source.is_dir():
        raise SpflError(f"--reuse {source} is not a folder.")
    wanted = {job.mark: job for job in jobs if not job.path.exists()}
    for config in sorted(source.rglob(CONFIG)) if wanted else ():
        try:
            settings = compose.check(read_settings(config))
        except SpflError:
            continue  # Not a run of ours, or one whose inputs are gone.
        found = Job(settings, config.parent, fingerprint(settings))
        if found.settled and (job := wanted.pop(found.mark, None)):
            scratch = job.path.with_name(f".{job.mark}")
            with folder.writing(job.path):
                shutil.copytree(found.path, scratch, dirs_exist_ok=True)
                scratch.rename(job.path)
