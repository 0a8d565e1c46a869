"""The round loop. Flower's `Strategy.start` always begins at round 1 and saves nothing."""

import shlex
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from spfl.channel.vectors import Values
from spfl.client_app.training import brief_of
from spfl.codecs.layout import view
from spfl.conf.resume import CONFIG
from spfl.conf.schema import Settings, Setup
from spfl.errors import Diverged, SpflError
from spfl.server_app import summary
from spfl.server_app.diagnostics import Diagnosis
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.resuming import starting_point
from spfl.store import fingerprint, folder, tables
from spfl.store.checkpoint import CHECKPOINT, Checkpoint
from spfl.store.tables import DEVICES, ROUNDS, Table
from spfl.store.tail import is_tested, tail_scores
from spfl.strategy.base import UplinkStrategy
from spfl.usercode.targets import locate

Watcher = Callable[[dict[str, float]], None]
"""Is shown each row of rounds.csv."""


def build_strategy(settings: Settings, buffers: list[str]) -> UplinkStrategy:
    """The one place where a method's name becomes a strategy."""
    if settings.channel.target is not None:  # So that the channel finds it without a workdir.
        locate(settings.channel.target, "channel._target_", settings.workdir)
    kind = locate(settings.method.target, "method._target_", settings.workdir)
    setup = {name: getattr(settings, name) for name in Setup.model_fields}
    step, options = settings.train.learning_rate, settings.method.arguments
    strategy = kind(step=step, buffers=buffers, **setup, **options)
    strategy._in_an_app = False
    return strategy


class Run:
    """A run in its claimed folder, at its last checkpoint or at its start."""

    def __init__(
        self, settings: Settings, evaluator: Evaluator, strategy: UplinkStrategy, path: Path
    ) -> None:
        self.settings, self.path = settings, path
        self._evaluator, self._strategy = evaluator, strategy
        self._inputs = fingerprint.of(settings, evaluator.data)
        self._last = starting_point(path, settings, evaluator, self._inputs)
        strategy.restore(self._last.state)
        self._saved = self._last.round
        self._config = ConfigRecord({"brief": brief_of(settings, evaluator.data.schema)})
        self._tables: dict[str, Table] = {}
        self._scores: dict[str, float] = {}
        self._faults: set[str] = set()
        self._unanswered = 0

    def reopen(self) -> None:
        """Mark the folder as unfinished, under the present settings."""
        folder.reopen(self.path)
        folder.write_config(self.path / CONFIG, self.settings)
        if fingerprint.stored(self.path) is None:
            fingerprint.store(self.path, self._inputs)

    def train(self, grid: Grid, watch: Watcher) -> dict[str, Any]:
        """Run the remaining rounds, and return the summary."""
        layouts = tables.columns(self._evaluator.metric_names, bool(self.settings.diagnostics))
        with ExitStack() as stack:
            for name, columns in layouts.items():
                table = Table(self.path / name, self._last.table_sizes.get(name, 0), columns)
                self._tables[name] = stack.enter_context(closing(table))
            try:
                arrays = ArrayRecord({name: Array(a) for name, a in self._last.model.items()})
                self._strategy.prepare(arrays, self.settings.devices or 1)
                if not self._last.round:
                    self._save()
                while not self._over(self._last.round, self._last.totals):
                    arrays, row = self._round(self._last.round + 1, arrays, grid)
                    watch(row)
                return self._finish()
            except SpflError as error:
                raise self._ended_by(error) from error.__cause__

    def _over(self, number: int, totals: dict[str, float]) -> bool:
        budget = self.settings.airtime_s
        spent = budget is not None and totals.get("time_s", 0) >= budget * (1 - 1e-9)
        return spent or number >= self.settings.rounds

    def _round(
        self, number: int, arrays: ArrayRecord, grid: Grid
    ) -> tuple[ArrayRecord, dict[str, float]]:
        settings, strategy, started = self.settings, self._strategy, time.perf_counter()
        requests = strategy.configure_train(number, arrays, self._config, grid)
        theorem = settings.diagnostics != "estimate"
        diagnosis = Diagnosis(strategy, theorem) if settings.diagnostics else None
        replies = grid.send_and_receive(requests, timeout=settings.server.timeout_s)
        arrays = strategy.aggregate_train(number, replies)[0] or arrays
        outcome = strategy.outcome
        assert outcome is not None
        row = {
            "round": number,
            **outcome.summary,
            **(diagnosis.finish(arrays) if diagnosis else {}),
        }
        row["wall_s"] = time.perf_counter() - started

        model = {name: view(array) for name, array in arrays.items()}
        totals, running = tables.added(self._last.totals, row)
        last = self._over(number, totals)
        row |= running | self._assess(model, row, last or is_tested(settings, number))
        self._tables[DEVICES].append(outcome.devices)
        self._tables[ROUNDS].append([row])
        sizes = {name: table.size for name, table in self._tables.items()}
        self._last = Checkpoint(number, model, dict(strategy.state), totals, sizes)
        if last or number % settings.checkpoint_every == 0:
            self._save()
        self._note_faults(number, outcome.faults, answered=bool(row["devices"]))
        return arrays, row

    def _note_faults(self, number: int, faults: dict[int, str], answered: bool) -> None:
        """Keep each new traceback, and give up if no device has answered for too long."""
        for device, reason in faults.items():
            if "\n" in reason and reason not in self._faults:
                self._faults.add(reason)
                folder.log_fault(self.path, f"Round {number}, device {device}:\n{reason}")
        self._unanswered = 0 if answered else self._unanswered + 1
        if self._unanswered >= min(self.settings.server.patience, self.settings.rounds):
            device, reason = next(iter(faults.items()))
            raise SpflError(
                f"No device gave a usable reply for {self._unanswered} rounds. "
                f"Device {device}: {reason.splitlines()[-1].rstrip('.')}."
                + f" Its traceback is in {self.path / folder.FAULTS}."
                * (reason in self._faults)
            )

    def _assess(
        self, model: dict[str, Values], row: dict[str, float], due: bool
    ) -> dict[str, float]:
        """The model's scores if a test is due. Raises `Diverged` if it has blown up."""
        judge = self._evaluator
        self._scores, sound = judge.measure(model) if due else {}, judge.finite(model)
        if due:
            sound = sound and not judge.blown_up(self._scores["loss"])
        elif row["rejected"] or judge.blown_up(row.get("train_loss", 0)):
            sound = sound and judge.healthy(model)  # A bad reply may be the device's own fault.
        if not sound:
            raise self._diverged(model, int(row["round"]))
        return self._scores

    def _diverged(self, model: dict[str, Values], number: int) -> Diverged:
        self._scores = self._evaluator.measure(model)
        return Diverged(
            f"Training diverged in round {number}: the test loss is {self._scores['loss']:.3g}. "
            f"The last good checkpoint, of round {self._saved}, is kept in {self.path}. "
            "Try a lower train.learning_rate, or a better channel."
        )

    def _save(self) -> None:
        if not self._evaluator.healthy(self._last.model):
            raise self._diverged(self._last.model, self._last.round)
        for table in self._tables.values():
            table.sync()
        state = self._last.state | self._strategy.collect_device_states()
        replace(self._last, state=state).save(self.path / CHECKPOINT)
        self._saved = self._last.round

    def _ended_by(self, error: SpflError) -> SpflError:
        """Save what can be saved, leave word of the failure, and say how to go on."""
        facts: dict[str, Any] = {"kind": type(error).__name__}
        if isinstance(error, Diverged):
            facts |= self._with_tail(self._scores, self.settings.rounds)
            facts["assumes"] = self._strategy.assumed()
        else:
            # Devices that keep a state may be part of the way into the next round.
            if self._last.round > self._saved and not self._strategy.codec.keeps_state:
                with suppress(SpflError):
                    self._save()
            out = shlex.quote(f"out={self.path}")
            error = type(error)(
                f"{error} Round {self._saved} is saved. To go on: spfl run resume=true {out}"
            )
        with suppress(SpflError):
            folder.write_json(self.path / folder.FAILURE, facts | {"message": str(error)})
        return error

    def _with_tail(self, scores: dict[str, float], rounds: int) -> dict[str, float]:
        return scores | tail_scores(self.path, rounds, self.settings.eval_every, scores)

    def _finish(self) -> dict[str, Any]:
        from spfl.store.picture import draw_run

        judge, last = self._evaluator, self._last
        facts: dict[str, Any] = self._with_tail(
            self._scores or judge.measure(last.model), last.round
        )
        facts["rounds"], facts["metrics"] = last.round, judge.metric_names
        folder.write_json(self.path / "data.json", judge.data.preparation)
        facts["model_sha256"] = folder.write_model(self.path, judge.serialised(last.model))
        draw_run(self.path, self.settings)
        data = judge.data.note, judge.data.warnings
        facts |= summary.of_totals(self.settings, last.totals, self._strategy, *data)
        folder.write_json(self.path / folder.SUMMARY, facts)
        return folder.read_json(self.path / folder.SUMMARY)
