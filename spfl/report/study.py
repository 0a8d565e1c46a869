"""Read the runs under a folder, and work out what was varied among them."""

import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from spfl.conf.errors import SpflError
from spfl.conf.resume import CONFIG, FREE
from spfl.conf.settings_file import read_settings
from spfl.server_app import folder
from spfl.server_app.picture import device_means
from spfl.server_app.records import ROUNDS

T = TypeVar("T")
Pairs = tuple[tuple[str, Any], ...]
_NOT_VARIED = {*FREE, "seed", "method.name", "method._target_", "model._target_"} - {
    "rounds",
    "engine",
}


@dataclass(frozen=True)
class Run:
    """A run that finished, or that diverged and counts with its last model's accuracy."""

    name: str
    settings: dict[str, Any]
    summary: dict[str, Any]
    diverged: bool
    rounds: Any
    devices: Any

    @property
    def method(self) -> str:
        """The method's name."""
        return str(self.settings["method.name"])


@dataclass(frozen=True)
class Study:
    """Runs that differ in series (a method and its own settings), condition and seed."""

    runs: list[Run]
    left_out: dict[str, str]
    conditions: list[str]
    variants: dict[str, list[str]]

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


def read_study(path: Path) -> Study:
    """The run at `path`, or the runs in the folders within it."""
    configs = [path / CONFIG] if (path / CONFIG).exists() else sorted(path.glob(f"[!.]*/{CONFIG}"))
    runs, left_out = [], {}
    for config in configs:
        try:
            runs.append(_read_run(config.parent))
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
        left_out |= {run.name: f"It repeats {first.name}." for run in repeats}
    runs[:] = [run for run in runs if run.name not in left_out]
    return study


def _read_run(path: Path) -> Run:
    finished = (path / folder.SUMMARY).exists()
    if not finished and not (path / folder.FAILURE).exists():
        raise SpflError("It has not finished.")
    summary = folder.read_json(path / (folder.SUMMARY if finished else folder.FAILURE))
    if not finished and summary["kind"] != "Diverged":
        raise SpflError(summary["message"])
    settings = read_settings(path / CONFIG)
    settings = {key: shown(v) if isinstance(v, list) else v for key, v in settings.items()}
    rounds = pd.read_csv(path / ROUNDS)
    if "bound" not in rounds:
        rounds = rounds.dropna(subset="accuracy")
    return Run(path.absolute().name, settings, summary, not finished, rounds, device_means(path))
