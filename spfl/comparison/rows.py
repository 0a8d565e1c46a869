"""A row for each finished run, which stands in for the run on any machine.

A row is matched by the settings that differ from their defaults, and by a digest of the data and
the user's code. No path counts.
"""

import csv
import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from spfl.comparison.entries import FIRST_TUNING_SEED, within
from spfl.conf.identity import digest, essentials
from spfl.conf.schema import PATHS, Settings
from spfl.errors import SettingError, SpflError
from spfl.report.files import write_csv
from spfl.report.tables import assumptions
from spfl.report.target import milestones
from spfl.store import folder
from spfl.store.tables import ROUNDS
from spfl.sweep.inputs import Inputs
from spfl.sweep.runs import Job

ROWS = "runs.csv"
Row = dict[str, str]
"""As the file holds it, so that a stored row and a new one lead to the same choices."""

_FIGURES = (
    "accuracy",
    "loss",
    "rounds",
    "sign_loss",
    "modulus_loss",
    "clock_s",
    "energy_j",
    "bits",
)
_TIMES = ("allocation_s", "wall_s")
_DIAGNOSTICS = ("gradient_energy", "estimate_bias", "estimate_error", "estimate_cosine")
_BOUND = ("bound", "loss_change")
_NEEDED = {"inputs", "settings", "diverged"}


class Rows:
    """The rows of the file at `path`, which grows, and of other files, which are only read."""

    def __init__(self, path: Path, sources: Sequence[Path], inputs: Inputs) -> None:
        self._path, self._inputs = path, inputs
        self._known: dict[tuple[Any, Any], list[tuple[dict[str, Any], Row]]] = {}
        self._unsaved: list[Row] = []
        self.outdated: set[str] = set()
        """Runs that have a row only from other data or code."""
        files = [path] if path.exists() else []
        for source in sources:
            if not source.exists():
                raise SettingError(f"--reuse {source} does not exist.")
            files += sorted(source.rglob(ROWS)) if source.is_dir() else [source]
        for row in (row for file in files for row in _read(file)):
            self._learn(row)

    def key(self, settings: Settings, ignores: Sequence[str]) -> str:
        """Equal for runs that must give the same scores."""
        return digest([_without(_portable(settings), ignores), self._digest(settings)])

    def find(self, settings: Settings, ignores: Sequence[str]) -> Row | None:
        """The row of this run, if there is one. It is kept with this file's own."""
        wanted = _without(_portable(settings), ignores)
        known = self._known.get(_shelf(wanted), [])
        alike = [row for values, row in known if _without(values, ignores) == wanted]
        for row in alike:
            if row["inputs"] == self._digest(settings):
                self._unsaved.append(row)
                return row
        if alike:
            self.outdated.add(digest(wanted))
        return None

    def add(self, job: Job) -> None:
        """Take the row of a run that has settled."""
        facts = folder.read_json(job.path / folder.SUMMARY) if job.finished else job.failure
        names = [*(name for name in facts if name.startswith("tail_")), *_FIGURES, *_TIMES]
        figures = {name: facts[name] for name in names if name in facts}
        if job.settings.diagnostics:
            figures |= _diagnostics(job.path)
        row = {"method": job.settings.method.name, "seed": str(job.settings.seed)}
        row["scored_on"] = "holdout" if job.settings.data.holdout else "test"
        row["diverged"] = str(int(not job.finished))
        row |= {name: "" if v is None else f"{v:.8g}" for name, v in figures.items()}
        row["assumes"] = assumptions(facts)
        reached = milestones(pd.read_csv(job.path / ROUNDS))
        row["milestones"] = " ".join(":".join(f"{v:.6g}" for v in point) for point in reached)
        row["warnings"] = "\n".join(facts.get("warnings", ()))
        row["inputs"] = self._digest(job.settings)
        row["settings"] = json.dumps(_portable(job.settings), separators=(",", ":"))
        self._learn(row)
        self._unsaved.append(row)

    def save(self) -> None:
        """Add the rows that were found or made to the file. It loses none."""
        stored = _read(self._path) if self._path.exists() else []
        rows = {(row["inputs"], row["settings"]): row for row in stored}
        new = {(row["inputs"], row["settings"]): row for row in self._unsaved}
        if new.keys() - rows.keys():
            table = pd.DataFrame([*rows.values(), *(r for k, r in new.items() if k not in rows)])
            last = [
                name
                for name in ("assumes", "milestones", "warnings", "inputs", "settings")
                if name in table
            ]
            with folder.writing(self._path):
                self._path.parent.mkdir(parents=True, exist_ok=True)
            write_csv(table[[*table.columns.drop(last), *last]], self._path)
        self._unsaved = []

    def _learn(self, row: Row) -> None:
        values = json.loads(row["settings"])
        self._known.setdefault(_shelf(values), []).append((values, row))

    def _digest(self, settings: Settings) -> str:
        # A drawn cell follows from the settings, and its last bits may differ among processors.
        drawn = "cell" if settings.channel.cell_file is None else None
        return digest(sorted(v for name, v in self._inputs.of(settings).items() if name != drawn))


def number(row: Row, name: str) -> float:
    """A figure of a row. A diverged run's loss may be past all numbers."""
    if not row.get(name) and row["diverged"] == "1" and name.endswith("loss"):
        return math.inf
    try:
        return float(row[name])
    except (KeyError, ValueError):
        raise SpflError(f"A stored row of {row.get('method')} has no number for {name}.") from None


def _portable(settings: Settings) -> dict[str, Any]:
    # A trial is asked for its score alone, which the earlier tests do not enter.
    idle = (*PATHS, *["eval_tail_only"] * (settings.seed >= FIRST_TUNING_SEED))
    values = {name: v for name, v in essentials(settings).items() if name not in idle}
    return json.loads(json.dumps(values, default=str))


def _without(values: dict[str, Any], ignores: Sequence[str]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if not within(name, ignores)}


def _shelf(values: dict[str, Any]) -> tuple[str, str]:
    return str(values.get("method._target_")), str(values.get("seed"))


def _diagnostics(path: Path) -> dict[str, float]:
    rounds = pd.read_csv(path / ROUNDS)
    found = {f"mean_{n}": rounds[n].mean() for n in (*_DIAGNOSTICS, *_BOUND) if n in rounds}
    if set(_BOUND) <= set(rounds) and len(both := rounds.dropna(subset=list(_BOUND))):
        found["bound_held"] = (both.loss_change <= both.bound).mean()
    return {name: value for name, value in found.items() if math.isfinite(value)}


def _read(path: Path) -> list[Row]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            lines = csv.DictReader(file, restval="")
            if missing := _NEEDED - set(lines.fieldnames or ()):
                raise ValueError(f"it has no column {min(missing)}")
            rows = list(lines)
        for line, row in enumerate(rows, 2):
            if None in row or not isinstance(json.loads(row["settings"] or "0"), dict):
                raise ValueError(f"line {line} is not the row of a run")
    except (OSError, ValueError, csv.Error) as error:
        raise SettingError(f"{path} cannot be read as the rows of a comparison: {error}.") from None
    return rows
