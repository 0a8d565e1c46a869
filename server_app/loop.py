"""The round loop. Flower's `Strategy.start` always begins at round 1 and saves nothing."""

import hashlib
import shlex
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord
from flwr.serverapp import Grid

from spfl.channel import protocol
from spfl.channel.layout import view
from spfl.channel.vectors import Values
from spfl.client_app.training import brief_of
from spfl.conf.errors import Diverged, SpflError
from spfl.conf.resume import CONFIG
from spfl.conf.schema import Settings, Setup
from spfl.conf.targets import locate
from spfl.server_app import folder, summary
from spfl.server_app.checkpoint import CHECKPOINT, Checkpoint
from spfl.server_app.diagnostics import Diagnosis
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.records import DEVICES, ROUNDS, Table
from spfl.strategy.base import UplinkStrategy

Watcher = Callable[[dict[str, float]], None]
"""Is shown each row of rounds.csv."""

_SUMMED = (
    *("time_s", "energy_j", "bits", "report_bits", "allocation_s", "wall_s", "solver_failures"),
    *("signs_sent", "signs_lost", "moduli_sent", "moduli_lost"),
    *("devices", "timeout", "error", "rejected"),
)


def build_strategy(settings: Settings, buffers: list[str]) -> UplinkStrategy:
    """The one place where a method's name becomes a strategy."""
    kind = locate(settings.method.target, "method._target_", settings.workdir)
    setup = {name: getattr(settings, name) for name in Setup.model_fields}
    step, options = settings.train.learning_rate, settings.method.arguments
    strategy: UplinkStrategy = kind(step=step, buffers=buffers, **setup, **options)
    strategy.message_types = {
        protocol.HELLO: "query",
        protocol.UPLOAD: "train.upload",
        protocol.LOSS: "evaluate",
    }
    return strategy


class Run:
    """A run in its claimed folder, at its last checkpoint or at its start."""

    def __init__(self, settings: Settings, evaluator: Evaluator, path: Path) -> None:
        self.settings, self.path, self._evaluator = settings, path, evaluator
        self.strategy = build_strategy(settings, evaluator.buffer_names)
        cell = settings.channel.link(settings.devices, settings.seed).cell
        labels = evaluator.data.test.labels
        inputs = cell.distance_m.tobytes() + cell.power_dbm.tobytes() + labels.tobytes()
        self._last = Checkpoint(0, evaluator.initial, inputs=hashlib.sha256(inputs).hexdigest())
        if (path / CHECKPOINT).exists():
            self._last = self._continuable(Checkpoint.load(path / CHECKPOINT))
        self.strategy.state = dict(self._last.state)
        self._saved = self._last.round
        self._config = ConfigRecord({"brief": brief_of(settings, evaluator.data.schema)})
        self._tables: dict[str, Table] = {}
        self._scores: dict[str, float] | None = None
        self._unanswered = 0

    def reopen(self) -> None:
        """Mark the folder as unfinished, under the present settings."""
        with folder.writing(self.path):
            for name in (folder.SUMMARY, folder.FAILURE, folder.STOP):
                (self.path / name).unlink(missing_ok=True)
        folder.write_config(self.path / CONFIG, self.settings)

    def train(self, grid: Grid, watch: Watcher) -> dict[str, Any]:
        """Run the remaining rounds, and return the summary."""
        with ExitStack() as stack:
            for name in (ROUNDS, DEVICES):
                size = self._last.table_sizes.get(name, 0)
                table = Table(self.path / name, size, self.settings.diagnostics)
                self._tables[name] = stack.enter_context(closing(table))
            try:
                if not self._last.round:
                    self._save()
                arrays = ArrayRecord(
                    {name: Array(array) for name, array in self._last.model.items()}
                )
                for number in range(self._last.round + 1, self.settings.rounds + 1):
                    arrays, row = self._round(number, arrays, grid)
                    watch(row)
                return self._finish()
            except SpflError as error:
                raise self._ended_by(error) from error.__cause__

    def _round(
        self, number: int, arrays: ArrayRecord, grid: Grid
    ) -> tuple[ArrayRecord, dict[str, float]]:
        settings, strategy, started = self.settings, self.strategy, time.perf_counter()
        requests = strategy.configure_train(number, arrays, self._config, grid)
        diagnosis = Diagnosis(strategy) if settings.diagnostics else None
        replies = grid.send_and_receive(requests, timeout=settings.server.timeout_s)
        arrays = strategy.aggregate_train(number, replies)[0] or arrays
        outcome = strategy.outcome
        assert outcome is not None
        row = {"round": number, **outcome.summary}
        if diagnosis:
            row |= diagnosis.finish(arrays, self._config, grid)
        row["wall_s"] = time.perf_counter() - started

        model = {name: view(array) for name, array in arrays.items()}
        self._assess(model, row)
        totals = {name: self._last.totals.get(name, 0) + row.get(name, 0) for name in _SUMMED}
        row |= {"clock_s": totals["time_s"], "total_energy_j": totals["energy_j"]}
        row["total_bits"] = totals["bits"] + totals["report_bits"]
        self._tables[DEVICES].append(outcome.devices)
        self._tables[ROUNDS].append([row])
        sizes = {name: table.size for name, table in self._tables.items()}
        self._last = Checkpoint(
            number, model, dict(strategy.state), totals, sizes, self._last.inputs
        )
        if number % settings.checkpoint_every == 0 or number == settings.rounds:
            self._save()
        self._unanswered = 0 if row["devices"] else self._unanswered + 1
        if self._unanswered >= min(settings.server.patience, settings.rounds):
            device, reason = next(iter(outcome.faults.items()))
            raise SpflError(
                f"No device gave a usable reply for {self._unanswered} rounds. "
                f"Device {device}: {reason.splitlines()[-1].rstrip('.')}."
            )
        return arrays, row

    def _assess(self, model: dict[str, Values], row: dict[str, float]) -> None:
        """Test the model if that is due, and stop if it has blown up."""
        judge, number = self._evaluator, row["round"]
        sound = judge.finite(model)
        self._scores = None
        if number % self.settings.eval_every == 0 or number == self.settings.rounds:
            self._scores = judge.measure(model)
            row |= self._scores
            sound = sound and not judge.blown_up(row["loss"])
        elif row["rejected"] or judge.blown_up(row.get("train_loss", 0)):
            sound = sound and judge.healthy(model)  # A bad reply may be the device's own fault.
        if not sound:
            raise self._diverged(model, int(number))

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
        self._last.save(self.path / CHECKPOINT)
        self._saved = self._last.round

    def _ended_by(self, error: SpflError) -> SpflError:
        """Save what can be saved, leave word of the failure, and say how to go on."""
        facts: dict[str, Any] = {"kind": type(error).__name__}
        if isinstance(error, Diverged):
            facts["accuracy"] = self._scores and self._scores.get("accuracy")
        else:
            if self._last.round > self._saved:
                with suppress(SpflError):
                    self._save()
            out = shlex.quote(f"out={self.path}")
            error = type(error)(
                f"{error} Round {self._saved} is saved. To go on: spfl run resume=true {out}"
            )
        with suppress(SpflError):
            folder.write_json(self.path / folder.FAILURE, facts | {"message": str(error)})
        return error

    def _continuable(self, saved: Checkpoint) -> Checkpoint:
        refusal = f"Cannot resume {self.path}:"
        if saved.round > self.settings.rounds:
            raise SpflError(
                f"{refusal} it has done {saved.round}, more than rounds={self.settings.rounds}."
            )
        if saved.inputs != self._last.inputs:
            raise SpflError(f"{refusal} its channel.cell_file or its test data has changed.")
        shapes = [{name: a.shape for name, a in c.model.items()} for c in (saved, self._last)]
        if shapes[0] != shapes[1]:
            raise SpflError(f"{refusal} the code of model._target_ now builds another model.")
        for name, size in saved.table_sizes.items():
            Table.refuse_short(self.path / name, size)
        return saved

    def _finish(self) -> dict[str, Any]:
        from spfl.server_app.picture import draw_run

        scores = self._scores or self._evaluator.measure(self._last.model)
        digest = self._evaluator.save_model(self._last.model, self.path / folder.MODEL)
        draw_run(self.path, self.settings)
        facts = {
            **scores,
            "rounds": self._last.round,
            "model_sha256": digest,
        }
        facts |= summary.of_totals(self.settings, self._last.totals, self.strategy)
        folder.write_json(self.path / folder.SUMMARY, facts)
        return folder.read_json(self.path / folder.SUMMARY)
