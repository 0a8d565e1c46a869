"""Read the runs under a folder, and work out what was varied among them."""

import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from spfl.conf.identity import defaults, plain
from spfl.conf.resume import CONFIG, FREE
from spfl.conf.settings_file import read_settings
from spfl.errors import SpflError
from spfl.report.provenance import disagreements
from spfl.store import fingerprint, folder
from spfl.store.picture import device_means
from spfl.store.tables import ROUNDS

T = TypeVar("T")
Pairs = tuple[tuple[str, Any], ...]
_NAMED = 3
_NOT_VARIED = {*FREE, "seed", "method.name", "method._target_", "model._target_"} - {
    "rounds",
    "engine",
}


@dataclass(frozen=True)
class Run:
    """A run that finished, or that diverged and counts with its last model's score."""

    name: str
    settings: dict[str, Any]
    summary: dict[str, Any]
    diverged: bool
    rounds: Any
    devices: Any
    inputs: dict[str, str] | None
    """Its fingerprint, which the runs of early releases lack."""

    @property
    def method(self) -> str:
        """The method's name."""
        return str(self.settings["method.name"])


@dataclass(frozen=True)
class Measure:
    """What runs are ranked by, and how it is shown."""

    name: str
    label: str
    scale: float
    limits: tuple[float, float]
    digits: str

    def of(self, run: Run) -> float:
        """A run's last value. A loss may be past all numbers, and an app may have reported none."""
        if self.name not in run.summary and not run.diverged:
            return math.nan
        value = run.summary.get(self.name)
        return float(value) if value is not None else math.inf if self is LOSS else math.nan

    def show(self, value: float, sign: str = "") -> str:
        """A value in the unit of the label."""
        return "–" if math.isnan(value) else f"{self.scale * value:{sign}{self.digits}}"


ACCURACY = Measure("accuracy", "Test accuracy (%)", 100, (0, 100), ".1f")
LOSS = Measure("loss", "Test loss (lower is better)", 1, (-math.inf, math.inf), ".4g")


@dataclass(frozen=True)
class Study:
    """Runs that differ in series (a method and its own settings), condition and seed."""

    runs: list[Run]
    left_out: dict[str, str]
    conditions: list[str]
    variants: dict[str, list[str]]
    warnings: list[str] = field(default_factory=list)

    @property
    def measure(self) -> Measure:
        """Accuracy, unless some run has no classes."""
        return ACCURACY if self._classifies else LOSS

    @cached_property
    def _classifies(self) -> bool:
        return all(run.settings["task.name"] == "classification" for run in self.runs)

    @property
    def varied(self) -> list[str]:
        """Every setting that takes more than one value, but for the method and the seed."""
        own = (key for keys in self.variants.values() for key in keys)
        return list(dict.fromkeys([*self.conditions, *own]))

    def series(self, run: Run, but: str = "") -> str:
        """The run's method, with those of its own settings that vary."""
        pairs = tuple(
            (key, value)
            for key in self.variants[run.method]
            if key != but and (value := run.settings.get(key)) is not None
        )
        return run.method + (f" ({describe(pairs)})" if pairs else "")

    def condition(self, run: Run, but: str = "") -> Pairs:
        """The run's values of the other settings that vary."""
        return tuple((key, run.settings.get(key)) for key in self.conditions if key != but)


def describe(pairs: Pairs) -> str:
    """Settings in few words."""
    short = ((key.removesuffix(".name").rpartition(".")[2], value) for key, value in pairs)
    return ", ".join(f"{key}={shown(value)}" for key, value in short)


def shown(value: Any) -> str:
    """A value as it would be typed."""
    return (
        f"{value:.10g}"
        if isinstance(value, float)
        else value
        if isinstance(value, str)
        else json.dumps(value)
    )


def ordering(value: Any) -> tuple[bool, Any]:
    """A sort key: numbers by size, then the rest as text."""
    return (False, value) if isinstance(value, int | float) else (True, shown(value))


def grouped(runs: Iterable[Run], key: Callable[[Run], T]) -> dict[T, list[Run]]:
    """Runs by a key, in their order."""
    groups: dict[T, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def gathered(said: Iterable[tuple[str, Iterable[str]]]) -> list[str]:
    """Each warning once, after the names of those that gave it."""
    names: dict[str, dict[str, None]] = {}
    for name, lines in said:
        for line in lines:
            names.setdefault(line, {})[name] = None
    return [
        "; ".join(list(who)[:_NAMED])
        + (f" and {len(who) - _NAMED} more" if len(who) > _NAMED else "")
        + f": {line}"
        for line, who in names.items()
    ]


def read_study(path: Path) -> Study:
    """The run at `path`, or the runs in the folders within it."""
    configs = [path / CONFIG] if (path / CONFIG).exists() else sorted(path.glob(f"[!.]*/{CONFIG}"))
    runs, left_out = [], {}
    for config in configs:
        try:
            runs.append(read_run(config.parent))
        except (SpflError, OSError, ValueError, KeyError) as error:
            left_out[config.parent.name] = str(error)
    if not runs:
        why = "".join(f" {name}: {reason}" for name, reason in list(left_out.items())[:3])
        raise SpflError(f"{path} holds no finished run.{why}")

    def varied(among: list[Run]) -> list[str]:
        keys = dict.fromkeys(key for run in among for key in run.settings if key not in _NOT_VARIED)
        return [key for key in keys if len({run.settings.get(key) for run in among}) > 1]

    own = ("method.", "allocator.")
    variants = {
        method: [key for key in varied(among) if key.startswith(own)]
        for method, among in grouped(runs, lambda run: run.method).items()
    }
    study = Study(
        runs, left_out, [key for key in varied(runs) if not key.startswith(own)], variants
    )
    runs.sort(key=lambda run: ([ordering(v) for _, v in study.condition(run)], study.series(run)))
    # A repeat of a run is the same numbers again, and must not count as another seed.
    for first, *repeats in grouped(
        runs, lambda r: (study.condition(r), study.series(r), r.settings["seed"])
    ).values():
        for run in repeats:
            left_out[run.name] = f"It repeats {first.name}."
            if (
                first.inputs
                and run.inputs
                and (what := fingerprint.changes(first.inputs, run.inputs))
            ):
                left_out[run.name] += f" Changed between them: {', '.join(what)}."
                study.warnings.append(f"{run.name} is left out. {left_out[run.name]}")
    runs[:] = [run for run in runs if run.name not in left_out]
    study.warnings.extend(disagreements([(run.name, run.settings, run.inputs) for run in runs]))
    return study


def read_run(path: Path) -> Run:
    """The run in a folder, with the default for each setting that is newer than it."""
    finished = (path / folder.SUMMARY).exists()
    if not finished and not (path / folder.FAILURE).exists():
        raise SpflError("It has not finished.")
    summary = folder.read_json(path / (folder.SUMMARY if finished else folder.FAILURE))
    if not finished and summary["kind"] != "Diverged":
        raise SpflError(summary["message"])
    settings = read_settings(path / CONFIG)
    target = settings["method._target_"]
    # A report runs no user's code.
    usual = defaults(target if target.startswith("spfl.") else None)
    settings |= {key: value for key, value in usual.items() if key not in settings}
    settings = {key: shown(plain(v)) if isinstance(v, list) else v for key, v in settings.items()}
    rounds = pd.read_csv(path / ROUNDS)
    if "bound" not in rounds:
        rounds = rounds.dropna(subset=[n for n in ("accuracy", "loss") if n in rounds], how="all")
    devices, inputs = device_means(path), fingerprint.stored(path)
    return Run(path.absolute().name, settings, summary, not finished, rounds, devices, inputs)
