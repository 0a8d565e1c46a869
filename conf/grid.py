"""Expand a sweep's overrides, and a preset's grids, into the settings of each run."""

import math
from collections.abc import Sequence
from itertools import islice, product
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from spfl.conf import compose
from spfl.conf.schema import PATHS
from spfl.errors import SettingError
from spfl.usercode import own_code
from spfl.usercode.targets import locate

MAX_RUNS = 100_000
Axes = dict[str, list[Any]]


def axes(words: Sequence[str]) -> Axes:
    """The values of each KEY=A,B or KEY=range(3). A path is never split at its commas."""
    found: Axes = {}
    for word in words:
        [(key, value)] = compose.parse([word]).items()
        found[key], text = [value], word.partition("=")[2].strip()
        if key in PATHS and not text.startswith("choice("):
            continue
        try:
            override = OverridesParser.create().parse_override(f"value={text.replace('−', '-')}")
        except HydraException:
            continue
        if text.startswith("glob("):
            raise SettingError(f"{word} is refused: list the choices, as in {key}=A,B.")
        if override.is_discrete_sweep():
            values = islice(override.sweep_iterator(), MAX_RUNS + 1)
            found[key] = [getattr(value, "text", value) for value in values]
        if not found[key] or override.is_interval_sweep():
            raise SettingError(f"{word} is refused: list the values, or use range(start, stop).")
    return found


def points(
    given: Axes, file: str | None, config_dirs: Sequence[str]
) -> list[tuple[compose.Overrides, compose.Overrides]]:
    """For each run, its point of the grid and all of its values, unchecked.

    A preset's `sweep` holds grids, and what the user gives replaces their axes. An option such as
    method.compensation goes only to the methods that have it.
    """
    first = compose.over_file(file, {key: values[0] for key, values in given.items()})
    if len(given.get("experiment", ())) > 1:
        raise SettingError("Sweep one experiment at a time.")
    presets = compose.layered(first, config_dirs).get("sweep") or [[]]
    grids = [axes(words) | given for words in presets]
    if sum(math.prod(map(len, grid.values())) for grid in grids) > MAX_RUNS:
        raise SettingError(f"This sweep has more than the limit of {MAX_RUNS:,} runs.")
    chosen = [dict(zip(g, point, strict=True)) for g in grids for point in product(*g.values())]
    runs = compose.layered_all((compose.over_file(file, point) for point in chosen), config_dirs)
    for run in runs:
        own_code.refuse_unimportable(run, "a sweep or a comparison")
    offered = [_options(run) for run in runs]
    named = set().union(*offered, *(axes(words) for words in presets))
    options = {name for name in named if name.startswith("method.")}
    return [
        (point, {name: v for name, v in run.items() if name in own or name not in options})
        for point, run, own in zip(chosen, runs, offered, strict=True)
    ]


def listed(given: Axes) -> list[str]:
    """The settings that are given more than one value."""
    return [key for key, values in given.items() if len(values) > 1]


def preset_keys(run: compose.Overrides) -> list[str]:
    """The settings that the grids of a run's preset give."""
    return list(dict.fromkeys(key for words in run.get("sweep") or () for key in axes(words)))


def _options(run: compose.Overrides) -> set[str]:
    strategy = locate(run["method._target_"], "method._target_", str(run.get("workdir", ".")))
    return {
        f"method.{name}" for name in getattr(getattr(strategy, "Options", None), "model_fields", ())
    }
