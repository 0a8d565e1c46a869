"""Test a model on the server, and turn it into the file that a run saves."""

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from queue import SimpleQueue
from typing import Any, TypeVar

import numpy as np
import torch
from safetensors.torch import save

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.strategy.threads import cores, in_order
from spfl.workload import datasets, seeding
from spfl.workload.learner import CHUNK, Learner
from spfl.workload.snapshot import Snapshot, same
from spfl.workload.task import Metrics
from spfl.workload.trial import close

T = TypeVar("T")
Rows = Any
"""Some test examples: a slice, or an array of indices."""

# A loss this many times the untrained model's does not come back.
_BLOWN_UP = 1e4


class Evaluator:
    """Scores models on the test set, with a copy of the model for each core."""

    def __init__(self, settings: Settings, data: datasets.Loaded) -> None:
        self._settings, self.data = settings, data
        self._learners = [self._new_learner()]
        self._learner = learner = self._learners[0]
        self.initial, self.buffer_names = learner.weights.arrays(), learner.weights.buffer_names
        self._metrics = Metrics(settings, learner.form)
        self.metric_names, self.own_loss = self._metrics.names, learner.loss.own
        # A running minimum starts at inf, and stays there until a device's buffers arrive.
        self._unbounded = {n for n in self.buffer_names if not np.isfinite(self.initial[n]).all()}
        self._serial = learner.on_gpu or bool(learner.generators)
        self._refuse_unrepeatable()
        # A test set may be sorted by class, and a model that has blown up is right about one class.
        shuffled = Key(0).stream("quick test").permutation(len(data.test))
        self._sample = np.sort(shuffled[: min(4 * learner.test_chunk, CHUNK)])
        if scale := learner.target_scale(data.test):
            trained = scale.unfolded(self.initial)  # It may already answer in the targets' units.
            if self._quick_loss(trained) < self._quick_loss(self.initial) / 2:
                self.initial = trained
        if not math.isfinite(loss := self._quick_loss(self.initial)):
            raise SettingError(
                f"The test loss is {loss} before any training. Look for NaN or inf in the data, "
                "in the model and in task.loss."
            )
        self._limit = _BLOWN_UP * max(loss, 1.0)
        if self._metrics.own:  # So that a fault in one shows before the training.
            self.measure(self.initial)

    def measure(self, model: Mapping[str, Values]) -> dict[str, float]:
        """The mean loss and each metric on the test set."""
        count, size = len(self.data.test), self._learner.test_chunk
        if self._metrics.from_sums:
            return self._from_sums(model, slice(None))
        chunks = [slice(start, start + size) for start in range(0, count, size)]
        parts, labels = self._outputs(model, chunks), torch.tensor(self.data.test.labels)
        with seeding.seeded(Key(0), "metrics"), torch.no_grad():
            scores = self._metrics(torch.cat(parts), labels)
            return scores | {"loss": self._learner.loss.of_test(parts, labels)}

    def measure_groups(self, model: Mapping[str, Values], group: Values, count: int) -> Values:
        """A row for each of `count` groups of test examples: its labels, hits and summed loss.

        `group` has each example's, and is negative for none. All are scored in one pass.
        """
        learner, labels = self._learner, self.data.test.labels
        order = np.argsort(group, kind="stable")[np.count_nonzero(group < 0) :]

        def sums(scores: torch.Tensor, rows: Values) -> list[tuple[int, tuple[int, int, float]]]:
            numbers, sizes = (a.tolist() for a in np.unique(group[rows], return_counts=True))
            pieces = scores.split(sizes), torch.tensor(labels[rows]).split(sizes)
            return list(zip(numbers, map(self._sums, *pieces), strict=True))

        chunks = self._in_chunks(order)
        # A user's loss may weigh examples against each other, so it sees each group whole.
        if learner.loss.own and self._settings.task.name != "language_model":
            scores = torch.cat(self._outputs(model, chunks))
            with seeding.seeded(Key(0), "metrics"), torch.no_grad():
                parts = [sums(scores, order)]
        else:
            parts = self._each_chunk(model, chunks, sums)
        totals = np.zeros((count, 3))
        for number, found in chain.from_iterable(parts):
            totals[number] += found
        return totals

    def blown_up(self, loss: float) -> bool:
        """Whether a loss is NaN, or beyond recovery."""
        return not loss <= self._limit

    def healthy(self, model: Mapping[str, Values]) -> bool:
        """Whether a model has not diverged, judged on a sample of the test examples."""
        return not self.blown_up(self._quick_loss(model))

    def finite(self, model: Mapping[str, Values]) -> bool:
        """Whether a model is free of NaN and inf, but for buffers that began with them."""
        return all(np.isfinite(a).all() for name, a in model.items() if name not in self._unbounded)

    def serialised(self, model: Mapping[str, Values]) -> bytes:
        """The tensors of the `state_dict`, as a safetensors file that a fresh model can load."""
        scale = self._learner.target_scale(self.data.test)
        self._learner.weights.load(scale.folded(model) if scale else model)
        with self._learner.randomness(Key(0), "saving"):
            self._learner.modes.as_built()
            state = self._learner.model.state_dict()
        tensors = {name: t for name, t in state.items() if isinstance(t, torch.Tensor)}
        return save({n: t.cpu().to_dense().contiguous().clone() for n, t in tensors.items()})

    def adapter(self, model: Mapping[str, Values]) -> dict[str, bytes]:
        """The files of a model's LoRA adapter, by name. A model without one has none."""
        scale = self._learner.target_scale(self.data.test)
        self._learner.weights.load(scale.folded(model) if scale else model)
        return self._learner.adapter_files()

    def alters_weights(self, model: Mapping[str, Values]) -> bool:
        """Whether a test changes the model's parameters, as folding an adapter does."""
        learner = self._learner
        learner.weights.load(model)
        before = Snapshot(learner.model)
        with learner.randomness(Key(0), "evaluation"):
            learner.scores(self.data.test, slice(2))
        return any(isinstance(value, torch.nn.Parameter) for value in before.changed().values())

    def _sums(self, scores: torch.Tensor, labels: torch.Tensor) -> tuple[int, int, float]:
        """How many labels count, how many of them are predicted, and the sum of their losses."""
        form, hits = self._learner.form, 0
        rows, answers = form.rows(scores, labels)
        if self._settings.task.has_classes:
            hits = int((form.for_each_class(rows).argmax(dim=1) == answers).sum())
        return len(answers), hits, len(answers) * self._learner.loss(scores, labels).item()

    def _quick_loss(self, model: Mapping[str, Values]) -> float:
        rows = self._sample
        if self._metrics.from_sums:
            return self._from_sums(model, rows)["loss"]
        parts = self._outputs(model, self._in_chunks(rows))
        labels = torch.tensor(self.data.test.labels[rows])
        with seeding.seeded(Key(0), "metrics"), torch.enable_grad():
            # Scores that ask for a gradient show up a loss that gives none.
            return self._learner.loss.of_test([p.requires_grad_().clone() for p in parts], labels)

    def _from_sums(self, model: Mapping[str, Values], rows: Rows) -> dict[str, float]:
        """The loss and the metrics of some test examples, without keeping their scores."""
        group = np.full(len(self.data.test), -1)
        group[rows] = 0
        return self._metrics.of_sums(*self.measure_groups(model, group, 1)[0].tolist())

    def _outputs(self, model: Mapping[str, Values], chunks: Sequence[Rows]) -> list[torch.Tensor]:
        return self._each_chunk(model, chunks, lambda scores, rows: scores)

    def _in_chunks(self, rows: Values) -> list[Values]:
        size = self._learner.test_chunk
        return np.split(rows, range(size, len(rows), size))

    def _each_chunk(
        self,
        model: Mapping[str, Values],
        chunks: Sequence[Rows],
        reduce: Callable[[torch.Tensor, Rows], T],
    ) -> list[T]:
        """What `reduce` makes of the scores of each chunk of test examples. No scores are kept."""
        found = None if self._serial else self._in_threads(model, chunks, reduce)
        if found is None:
            self._serial, found = True, []
            for chunk in chunks:
                self._learner.weights.load(model)
                with self._learner.randomness(Key(0), "evaluation"):
                    found.append(reduce(self._learner.scores(self.data.test, chunk), chunk))
        return found

    def _in_threads(
        self,
        model: Mapping[str, Values],
        chunks: Sequence[Rows],
        reduce: Callable[[torch.Tensor, Rows], T],
    ) -> list[T] | None:
        """As `_each_chunk`, or None if the model drew from the generators that threads share."""
        workers = min(cores(self._settings.workers), len(chunks))
        self._learners += [self._new_learner() for _ in range(workers - len(self._learners))]
        idle: SimpleQueue[Learner] = SimpleQueue()
        for learner in self._learners:
            idle.put(learner)

        def score(chunk: Rows) -> T:
            learner = idle.get()
            try:
                learner.weights.load(model)
                return reduce(learner.scores(self.data.test, chunk), chunk)
            finally:
                idle.put(learner)

        with seeding.seeded(Key(0), "evaluation"):
            before = seeding.position()
            found = list(in_order(score, chunks, self._settings.workers if workers > 1 else 1))
            return found if seeding.position() == before else None

    def _refuse_unrepeatable(self) -> None:
        """Raise an error if two builds of the model differ in a part that is never sent."""
        if not self._learner.own:
            return
        self._learners.append(self._new_learner())
        one, other = (learner.weights.fixed() for learner in self._learners)
        unlike = [name for name in other if name not in one or not same(one[name], other[name])]
        answers = []
        for learner in self._learners:
            learner.weights.load(self.initial)
            with learner.randomness(Key(0), "evaluation"):
                answers.append(learner.scores(self.data.test, slice(2)))
        if unlike or not close(*answers):
            raise SettingError(
                f"model._target_={self._settings.model.target} builds another "
                f"{unlike[0] if unlike else 'constant outside its state_dict'} on each call, so "
                "devices would not share it. Give its generator a seed."
            )

    def _new_learner(self) -> Learner:
        test = self.data.test
        sample = test.batch(np.zeros(2, int))[0]
        return Learner(self._settings, sample, test.outputs, test.positions)
