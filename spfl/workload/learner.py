"""A copy of the model that takes gradients and answers test examples."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload import one_output, trial
from spfl.workload.building import built
from spfl.workload.examples import PADDING, Examples
from spfl.workload.forward import NARROW, Forward, non_reentrant_checkpoints
from spfl.workload.modes import Modes
from spfl.workload.pretrained import Adapted
from spfl.workload.processor import device_named, inputs_on
from spfl.workload.scores import ScoreForm
from spfl.workload.seeding import generators_of, seeded
from spfl.workload.target_scale import Arrays, Layer, TargetScale, last_layer
from spfl.workload.task import Loss
from spfl.workload.weights import Weights

CHUNK = 256
"""Examples in one pass. It bounds memory, and for LeNet it is also the fastest size."""

_INPUTS_ON_A_GPU = 2**23
"""Input values in one pass of a built-in model on a GPU, which smaller passes leave idle."""
_TEST_SCORES = 2**24
_TRIAL_EXAMPLES = 16


class Learner:
    """One copy of the model, for one thread at a time. Each use begins with `weights.load`."""

    def __init__(
        self, settings: Settings, sample: Values, outputs: int, positions: tuple[int, ...] = ()
    ) -> None:
        """`sample` is a batch of inputs to try the model on. The rest is as `Examples` has it."""
        torch.set_num_threads(1)  # Sums would otherwise round differently on each machine.
        self._device, target = device_named(settings.train.device), settings.model.target
        self.on_gpu = self._device.type != "cpu"
        self._timeout_s = settings.server.timeout_s
        self.own = not target.startswith("spfl.workload.")
        """Whether the model is a user's, which may do anything that PyTorch allows."""
        self.weights: Weights
        with seeded(Key(settings.seed), "model"), non_reentrant_checkpoints():
            self.model = model = built(settings, sample.shape[1:], outputs).to(self._device)
            self._adapted = model if isinstance(model, Adapted) else None
            self.modes = Modes(model, settings.train.freeze_statistics)
            self.form = ScoreForm(settings.task, outputs, positions, model)
            inputs = torch.tensor(sample, device=self._device)
            trying = settings, inputs, self.form
            if self.own:
                self._forward, self.weights = trial.try_model(model, self.modes, *trying)
            else:
                self._forward, self.weights = Forward(model, *trying), Weights(model)
        if not sum(master.numel() for master in self.weights.masters):
            raise SettingError(f"model._target_={target} has no parameters to train.")
        self.used = [True] * len(self.weights.masters)
        """Which parameters the last gradient reached."""

        self.test_chunk = min(
            max(_TEST_SCORES // math.prod((*positions, self.form.width)), 1), CHUNK
        )
        """Examples in one pass of a test."""
        if self._adapted is not None:  # With no gradient to keep, twice as many fit.
            self.test_chunk = 2 * self._adapted.per_pass(np.zeros_like(sample))

        norms = trial.batch_norms(model)
        if self._adapted is not None:  # Those of its body are constants.
            norms = [layer for layer in norms if any(p.requires_grad for p in layer.parameters())]
        self._has_batch_norm = bool(norms)
        self.generators = generators_of(model)
        self._as_in_training = self._read_one_output(inputs) if self.form.one_output else None
        with seeded(Key(settings.seed), "loss"):
            self.loss = Loss(settings, self.form)
        # No trial can show that a user's code never draws, so only our own goes unseeded.
        self.may_draw = self.own or self.loss.own or self._adapted is not None
        may_scale = not settings.task.has_classes and settings.data.standardise is not False
        self._last_layer = self._find_last_layer(inputs, outputs) if may_scale else None
        self._scale: TargetScale | None = None

    def target_scale(self, data: Examples) -> TargetScale | None:
        """How the targets are standardised, if they need it and the model and loss allow it."""
        if data.target_scale is None or self._last_layer is None:
            return None
        if self._scale is None:
            with seeded(Key(0), "target scale"):
                self._scale = TargetScale(data.target_scale, self._last_layer, self.loss)
        return self._scale if self._scale.suits_loss else None

    def gradient(self, data: Examples, batch: Values, key: Key, step: int) -> tuple[Vector, float]:
        """The gradient and the value of the mean loss on a batch, in a round's step from 0 on.

        The value is in the targets' own units, even where the gradient is for standardised ones.
        """
        total, loss, weights = None, 0.0, self.weights
        for number, chunk in enumerate(self._chunks(data, batch)):
            with self._training_pass(key, step, number) as use:
                part, reported = self._losses(data, chunk, key, use)
                if (share := _share(data, chunk, batch)) < 1:
                    part, reported = part * share, reported.detach() * share
                pieces = weights.gradients(part)
            flat, used = weights.flattened(pieces), [piece is not None for piece in pieces]
            total = flat if total is None else np.add(total, flat, out=total)
            self.used = list(map(max, used, self.used)) if number else used
            loss += reported.item()
        assert total is not None
        return total, loss

    def training_loss(self, data: Examples, batch: Values, key: Key) -> float:
        """The loss that `gradient` differentiates at step 0, with the same dropout."""
        loss = 0.0
        for number, chunk in enumerate(self._chunks(data, batch)):
            with torch.set_grad_enabled(self.own), self._training_pass(key, 0, number) as use:
                part, _ = self._losses(data, chunk, key, use)
                loss += part.item() * min(_share(data, chunk, batch), 1)
        return loss

    def scores(self, data: Examples, part: Values | slice) -> Tensor:
        """The model's answers to some test examples. The caller seeds any draws."""
        self.model.eval()
        with torch.no_grad():
            scores = self._forward(inputs_on(self._device, data.stored(part)[0]))
        scores = scores.to("cpu", torch.promote_types(scores.dtype, torch.float32), copy=self.own)
        scores = self._as_in_training(scores) if self._as_in_training else scores
        return scale.in_own_units(scores) if (scale := self.target_scale(data)) else scores

    def adapter_files(self) -> dict[str, bytes]:
        """The files of the loaded weights' LoRA adapter, by name; none for any other model."""
        return {} if self._adapted is None else self._adapted.adapter_files()

    def randomness(self, key: Key, purpose: str) -> AbstractContextManager[None]:
        """A context that seeds whatever the model and the loss may draw from.

        Threads take turns in it. So on a GPU it also keeps their passes from filling its memory.
        """
        if not (self.may_draw or self.on_gpu):
            return nullcontext()
        return seeded(key, f"dropout {purpose}", self.generators, self._timeout_s)

    @contextmanager
    def _training_pass(self, key: Key, step: int, chunk: int) -> Iterator[str]:
        """Train mode and seeded draws for one chunk of one step. Yields that pass's name."""
        checkpoints = non_reentrant_checkpoints() if self.own else nullcontext()
        with self.randomness(key, name := f"{step}/{chunk}"), checkpoints:
            # A user's `train()` may do more than set the mode, so each round calls it once.
            if not self.model.training or (self.own and step == chunk == 0):
                self.modes.train()
            yield name

    def _chunks(self, data: Examples, batch: Values) -> list[Values]:
        """A large batch in parts, to bound memory, where that leaves the gradient as it is."""
        if self._has_batch_norm:  # It must see the batch whole, and refuses one example.
            return [np.repeat(batch, 2) if len(batch) == 1 else batch]
        whole = self.loss.own or (data.positions and data.redraw)  # Its padding is yet to be drawn.
        size = CHUNK if self._adapted is None else self._adapted.per_pass(data.inputs[batch])
        if self.on_gpu and not self.own and self._adapted is None:
            size = max(size, _INPUTS_ON_A_GPU // data.inputs[0].size)
        if len(batch) <= size or whole or not self._splits_safely(data, batch):
            return [batch]
        return [batch[start : start + size] for start in range(0, len(batch), size)]

    def _splits_safely(self, data: Examples, batch: Values) -> bool:
        if not self.own:
            return True
        with self.randomness(Key(0), "trial"), non_reentrant_checkpoints():
            few = inputs_on(self._device, data.stored(batch[:: len(batch) // _TRIAL_EXAMPLES])[0])
            return trial.splits_safely(self.model, self._forward, few)

    def _read_one_output(self, sample: Tensor) -> Callable[[Tensor], Tensor] | None:
        """Note if the output is a probability. Where eval mode differs, returns the way back."""

        def answers(training: bool, arrays: Arrays) -> Tensor:
            self.weights.load(arrays)
            with seeded(Key(0), "trial", self.generators), non_reentrant_checkpoints():
                self.modes.train() if training else self.model.eval()
                return self._forward.tried(sample)

        start, buffers = self.weights.arrays(), self.weights.buffer_names
        self.form.probabilities, in_tests = (
            one_output.is_probability(start, buffers, partial(answers, training))
            for training in (True, False)
        )
        self.weights.load(start)
        if in_tests == self.form.probabilities:
            return None
        return partial(torch.logit, eps=1e-7) if in_tests else torch.sigmoid

    def _find_last_layer(self, sample: Tensor, outputs: int) -> Layer | None:
        def answers(arrays: Arrays) -> Tensor:
            self.weights.load(arrays)
            with self.randomness(Key(0), "trial"):
                self.model.eval()
                return self._forward.tried(sample).clone()

        found = last_layer(start := self.weights.arrays(), outputs, answers)
        self.weights.load(start)
        return found

    def _losses(self, data: Examples, chunk: Values, key: Key, use: str) -> tuple[Tensor, Tensor]:
        """The loss to differentiate, and the loss to report."""
        inputs, answers = data.training_batch(chunk, key, f"batch {use}")
        scores, labels = self._forward(inputs_on(self._device, inputs)), torch.from_numpy(answers)
        if self.loss.own:  # It may hold tensors, such as classes' weights, and tests use the CPU.
            scores = scores.cpu()
        elif self.on_gpu:
            labels = labels.to(self._device)
        if scale := self.target_scale(data):
            return scale.losses(scores.float() if scores.dtype in NARROW else scores, labels)
        loss = self.loss(
            scores.float() if scores.dtype in self._forward.widened else scores, labels
        )
        return loss, loss


def _share(data: Examples, chunk: Values, batch: Values) -> float:
    """A chunk's weight in its batch's mean loss: its share of the labels that count."""
    if not data.positions or len(chunk) >= len(batch):
        return len(chunk) / len(batch)
    return int((data.labels[chunk] != PADDING).sum()) / data.weight(batch)
