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
from spfl.protocol.messages import Model
from spfl.report.files import write_csv
from spfl.report.page import write_report
from spfl.server_app.recorder import Recorder
from spfl.store import folder, tables
from spfl.store.tables import ROUNDS
from spfl.store.tail import tail_start
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.flower.strategy import driver_of
from spfl.strategy.round.ledger import Record
from spfl.strategy.round.server import Server

_SCORES = {
    name: re.compile(rf"((test|val|valid|eval|cen|central|centralized)[-_ /])?({words})", re.I)
    for name, words in (("accuracy", "acc|accuracy"), ("loss", "loss"))
}


def record(
    strategy: UplinkStrategy, out: str | os.PathLike[str] | None = None, rounds: int | None = None
) -> Path:
    """Have a Flower app's strategy write a run's folder and report. Returns that folder.

    Call it before the run. `out` must be new or empty, and by default is a new one under `runs/`.
    Under `server_fn` or a wrapper, give the `rounds`, which Flower does not tell a strategy.
    """
    if not isinstance(strategy, UplinkStrategy):
        raise SettingError(f"record needs one of spfl's strategies, not {type(strategy).__name__}.")
    path = Path(out or folder.fresh(Path("runs"), _name(strategy))).expanduser().absolute()
    if path.is_file() or any(path.glob("*")):
        raise SettingError(f"{path} is taken. Give record another folder, or none for a new one.")
    driver_of(strategy).listeners.append(_AppFolder(strategy, path, rounds))
    return path


class _AppFolder:
    """Listens to an app's run, and writes a round's row once its tests are in."""

    def __init__(self, strategy: UplinkStrategy, path: Path, rounds: int | None) -> None:
        self._strategy, self._path, self._rounds = strategy, path, rounds
        self._open, self._begun = ExitStack(), False
        self._rows: list[dict[str, float]] = []
        self._model: Model = {}
        self._unwritten: Record | None = None
        self._said: list[tuple[int, str, str, float]] = []
        self._tests: dict[tuple[str, str], dict[int, float]] = {}
        """By score and source, the value in each round."""

    def begin(self, rounds: int | None) -> None:
        if self._begun:
            return
        self._rounds, self._begun = rounds or self._rounds, True
        if not self._rounds:
            raise SettingError(
                "Under `server_fn` or a wrapper, call spfl.record(strategy, rounds=N)."
            )
        self._open.enter_context(folder.claimed(self._settings()))
        channel = self._strategy.setup.channel
        budgets = channel.name == "budget" or channel.downlink_bytes is not None
        self._columns = tables.columns([], diagnostics=False, budgets=budgets)
        self._recorder = self._open.enter_context(closing(Recorder(self._path, self._columns)))
        self._since = time.perf_counter()
        print(f"Folder    {self._path}", flush=True)

    def played(self, server: Server, record: Record) -> None:
        if self._rounds:
            self._write_last_round()
            began, self._since = self._since, time.perf_counter()
            self._rows.append(self._recorder.row(record, self._since - began))
            self._server, self._unwritten = server, record

    def released(self, model: Model) -> None:
        self._model = model

    def hear(self, number: int, source: str, metrics: Mapping[str, Any]) -> None:
        numbers = {name: float(v) for name, v in metrics.items() if isinstance(v, Real)}
        self._said += [(number, source, *pair) for pair in numbers.items()]
        for score, pattern in _SCORES.items():
            found = [value for name, value in numbers.items() if pattern.fullmatch(name)]
            if found and number and source != "train":
                self._tests.setdefault((score, source), {})[number] = found[0]

    def end_of(self, number: int) -> None:
        if number != self._rounds:
            return
        with self._open:
            self._write_last_round()
            said = pd.DataFrame(self._said, columns=["round", "source", "name", "value"])
            write_csv(said, self._path / "metrics.csv")
            if self._rows:
                self._finish()
                print(f"Report    {write_report(self._path)}", flush=True)
        self._rounds = None

    def _curves(self) -> dict[str, dict[int, float]]:
        """Each score by round: the server's own test if there is one, and else the clients'."""
        tests = self._tests
        curves = {s: tests.get((s, "server")) or tests.get((s, "evaluate")) or {} for s in _SCORES}
        highest = max(filter(math.isfinite, curves["accuracy"].values()), default=0)
        if highest > 1 + 1e-6:  # It is in per cent or, beyond that, no accuracy at all.
            per_cent = curves["accuracy"] if highest <= 100 + 1e-4 else {}
            curves["accuracy"] = {number: value / 100 for number, value in per_cent.items()}
        return {score: curve for score, curve in curves.items() if curve}

    def _scored(self, rows: list[dict[str, float]]) -> list[dict[str, float]]:
        curves = self._curves().items()
        return [r | {s: c[int(r["round"])] for s, c in curves if r["round"] in c} for r in rows]

    def _write_last_round(self) -> None:
        if self._unwritten is not None:
            self._recorder.write(self._unwritten, self._scored(self._rows[-1:])[0])
            self._unwritten = None

    def _finish(self) -> None:
        # Only now is it certain whose tests count, and in which unit.
        with (
            folder.replacing(self._path / ROUNDS) as scratch,
            closing(tables.Table(scratch, 0, self._columns[ROUNDS])) as table,
        ):
            table.append(self._scored(self._rows))
        settings, facts = self._settings(), dict[str, Any]()
        for score, curve in self._curves().items():
            tail = [
                value for number, value in curve.items() if number > tail_start(settings.rounds)
            ]
            facts[score] = curve[max(curve)]
            facts[f"tail_{score}"] = float(np.mean(tail)) if tail else math.nan
        unscored = "No metric of the app is named like accuracy or loss; see metrics.csv."
        facts |= {"warnings": [] if facts else [unscored], "data": "The app's own."}
        facts |= {"rounds": settings.rounds, "metrics": ["accuracy"] * ("accuracy" in facts)}
        folder.write_config(self._path / CONFIG, settings)
        model = save({name: np.array(array) for name, array in self._model.items()})
        self._recorder.finish(settings, self._server, model, facts)

    def _settings(self) -> Settings:
        """The run's settings, as far as the strategy knows them. Model and data are the app's."""
        strategy = self._strategy
        size = sum(array.size for array in self._model.values())  # It tells two apps apart.
        method = {"name": _name(strategy), "_target_": _target(strategy)}
        return Settings.checked(
            strategy.setup.model_dump(by_alias=True)
            | {"out": str(self._path), "rounds": self._rounds, "eval_every": 1}
            | {"method": strategy.options.model_dump() | method, "data": {"name": "custom"}}
            | {"model": {"name": OWN_APP, "_target_": OWN_APP, "values": size}}
            | {"task": {"name": "classification" if "accuracy" in self._curves() else "regression"}}
        )


def _name(strategy: UplinkStrategy) -> str:
    """The name that the command has for this method, if any."""
    for name in compose.choices("method"):
        if compose.layered({"method": name})["method._target_"] == _target(strategy):
            return name
    return type(strategy).__name__


def _target(strategy: UplinkStrategy) -> str:
    return f"{type(strategy).__module__}.{type(strategy).__name__}"
