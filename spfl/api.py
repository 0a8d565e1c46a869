"""Run an experiment from Python, and get its tables back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import pandas as pd

from spfl import problem_file
from spfl.conf import compose
from spfl.conf.errors import SpflError
from spfl.conf.resume import CONFIG, resolve
from spfl.conf.settings_file import dotted, read_settings
from spfl.server_app.folder import SUMMARY, read_json
from spfl.server_app.records import DEVICES, ROUNDS


@dataclass(frozen=True)
class Result:
    """A finished run."""

    folder: Path
    summary: dict[str, Any]
    """summary.json: `accuracy`, `loss`, `rounds`, `model_sha256` and more."""
    settings: dict[str, Any]
    """Every setting, under its dotted name."""
    rounds: pd.DataFrame
    devices: pd.DataFrame


def run(
    *overrides: str | Mapping[str, Any],
    progress: bool = False,
    config_dirs: Sequence[str | PathLike[str]] = (),
    **settings: Any,
) -> Result:
    """Train as `spfl run` does. Raises `SpflError` if a setting is refused or the run fails.

    Give settings as on the command line, as dictionaries, or as keywords:

        run("method=dds", {"channel.power_dbm": 0}, rounds=50)
    """
    values: dict[str, Any] = {}
    for given in (*overrides, settings):
        values |= compose.parse([given]) if isinstance(given, str) else dotted(given)
    values = {name: fspath(v) if isinstance(v, PathLike) else v for name, v in values.items()}
    checked = resolve(values, [fspath(folder) for folder in config_dirs])

    import torch

    from spfl.engines.launch import launch

    threads = torch.get_num_threads()
    try:
        return load(launch(checked, progress)[0])
    finally:
        torch.set_num_threads(threads)


def load(folder: str | PathLike[str]) -> Result:
    """Open the folder of a finished run."""
    path = Path(folder)
    if not (path / SUMMARY).exists():
        raise SpflError(f"{path} holds no finished run: it has no {SUMMARY}.")
    summary, settings = read_json(path / SUMMARY), read_settings(path / CONFIG)
    try:
        tables = [pd.read_csv(path / n) for n in (ROUNDS, DEVICES)]
    except (OSError, ValueError) as error:
        raise SpflError(f"The tables in {path} cannot be read: {error}") from None
    return Result(path, summary, settings, *tables)


def allocate(
    problem: str | PathLike[str] | Mapping[str, Any], allocator: str = "dual"
) -> dict[str, Any]:
    """Solve one allocation problem, from a file or a dictionary, as `spfl allocate` does."""
    if isinstance(problem, Mapping):
        return problem_file.solve(problem_file.problem_from(problem), allocator)
    return problem_file.solve(problem_file.read_problem(fspath(problem)), allocator)
