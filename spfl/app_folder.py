"""A run's folder and report, for a Flower app that uses one of the strategies."""

import math
import os
import re
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from safetensors.numpy import save

from spfl.conf import compose
from spfl.conf.resume import CONFIG
from spfl.conf.schema import OWN_APP, Settings
from spfl.errors import SettingError
from spfl.report.files import write_csv
from spfl.report.page import write_report
from spfl.server_app import summary
from spfl.store import folder, tables
from spfl.store.picture import draw_run
from spfl.store.tail import tail_start
from spfl.strategy.base import UplinkStrategy

_SCORES = {
    name: re.compile(rf"((test|val|valid|eval|cen|central|centralized)[-_ /])?({words})", re.I)
    for name, words in (("accuracy", "acc|accuracy"), ("loss", "loss"))
}


def record(
    strategy: UplinkStrategy, out: str | os.PathLike[str] | None = None, rounds: int | None = None
) -> Path:
    """Have a Flower app's strategy write a run's folder and report. Returns that folder.

    Call it before the run. `out` must be new or empty, and by default is a new one under `runs/`.
    An app with `server_fn` must give its `rounds`, which Flower does not tell a strategy.
    """
    if not isinstance(strategy, UplinkStrategy):
        raise SettingError(f"record needs one of spfl's strategies, not {type(strategy).__name__}.")
    path = Path(out or folder.fresh(Path("runs"), _name(strategy))).expanduser().absolute()
    if path.is_file() or any(path.glob("*")):
        raise SettingError(f"{path} is taken. Give record another folder, or none for a new one.")
    strategy.tell(_Recorder(strategy, path, rounds))
    return path


class _Recorder:
    """Writes a round's row once its tests are in."""

    def __init__(self, strategy: UplinkStrategy, path: Path, rounds: int | None) -> None:
        self._strategy, self._path, self._rounds = strategy, path, rounds
        self._open, self._tables = ExitStack(), dict[str, tables.Table]()
        self._totals: dict[str, float] = {}
        self._rows: list[dict[str, float]] = []
        self._said: list[tuple[int, str, str, float]] = []
        self._since = time.perf_counter()

    def begin(self, rounds: int | None) -> None:
        self._rounds = rounds or self._rounds
        if not self._rounds:
            raise SettingError("Under `server_fn`, call spfl.record(strategy, rounds=N).")
        self._open.enter_context(folder.claimed(self._settings()))
        for name, columns in tables.columns([], diagnostics=False).items():
            table = tables.Table(self._path / name, 0, columns)
            self._tables[name] = self._open.enter_context(closing(table))
        print(f"Folder    {self._path}", flush=True)

    def hear(self, number: int, source: str, metrics: Mapping[str, Any]) -> None:
        if not self._tables:
            return
        numbers = {name: float(v) for name, v in metrics.items() if isinstance(v, Real)}
        outcome = self._strategy.outcome
        if source == "train" and outcome is not None:
            self._tables[tables.ROUNDS].append(self._rows[-1:])
            self._tables[tables.DEVICES].append(outcome.devices)
            began, self._since = self._since, time.perf_counter()
            row = {"round": number, **outcome.summary, "wall_s": self._since - began}
            self._totals, running = tables.added(self._totals, row)
            self._rows.append(row | running)
            numbers = {n: v for n, v in numbers.items() if n not in outcome.summary}
        elif self._rows and self._rows[-1]["round"] == number:
            for score, pattern in _SCORES.items():
                found = [value for name, value in numbers.items() if pattern.fullmatch(name)]
                if found and (source == "server" or score not in self._rows[-1]):
                    self._rows[-1][score] = found[0]
        self._said += [(number, source, *pair) for pair in numbers.items()]

    def end_of(self, number: int) -> None:
        if number != self._rounds or not self._tables:
            return
        with self._open:
            self._tables[tables.ROUNDS].append(self._rows[-1:])
            self._tables = {}
            said = pd.DataFrame(self._said, columns=["round", "source", "name", "value"])
            write_csv(said, self._path / "metrics.csv")
            if self._rows:
                self._finish()
                print(f"Report    {write_report(self._path)}", flush=True)

    def _finish(self) -> None:
        strategy, settings, facts = self._strategy, self._settings(), dict[str, Any]()
        assert strategy.outcome is not None
        doubts = []
        for score in _SCORES:
            if tests := {row["round"]: row[score] for row in self._rows if score in row}:
                tail = [value for n, value in tests.items() if n > tail_start(settings.rounds)]
                facts[score] = tests[max(tests)]
                facts[f"tail_{score}"] = float(np.mean(tail)) if tail else math.nan
        if not facts:
            doubts.append("No metric of the app is named like accuracy or loss; see metrics.csv.")
        if any(row.get("accuracy", 0) > 1 for row in self._rows):
            doubts.append("The app's accuracy is above 1, but the report takes it as a share.")
        model = save({name: np.array(array) for name, array in strategy.outcome.model.items()})
        facts |= {"rounds": settings.rounds, "metrics": [n for n in facts if n == "accuracy"]}
        facts["model_sha256"] = folder.write_model(self._path, model)
        folder.write_config(self._path / CONFIG, settings)
        draw_run(self._path, settings)
        facts |= summary.of_totals(settings, self._totals, strategy, "The app's own.", doubts)
        folder.write_json(self._path / folder.SUMMARY, facts)

    def _settings(self) -> Settings:
        """Those that the strategy knows. The app's model and data are its own."""
        strategy = self._strategy
        method = {"name": _name(strategy), "_target_": _target(strategy)}
        classifies = any("accuracy" in row for row in self._rows)
        return Settings.checked(
            strategy.setup.model_dump(by_alias=True)
            | {"out": str(self._path), "rounds": self._rounds, "eval_every": 1}
            | {"method": method | strategy.options.model_dump(), "data": {"name": "custom"}}
            | {"model": {"name": OWN_APP, "_target_": OWN_APP}}
            | {"task": {"name": "classification" if classifies else "regression"}}
        )


def _name(strategy: UplinkStrategy) -> str:
    """The name that the command has for this method, if any."""
    for name in compose.choices("method"):
        if compose.layered({"method": name})["method._target_"] == _target(strategy):
            return name
    return type(strategy).__name__


def _target(strategy: UplinkStrategy) -> str:
    return f"{type(strategy).__module__}.{type(strategy).__name__}"
