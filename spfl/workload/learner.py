"""A torch model seen as arrays: load them, take a gradient, measure a loss."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload.building import built, device_named
from spfl.workload.examples import Examples
from spfl.workload.forward import NARROW, Forward
from spfl.workload.seeding import GENERATORS, seeded
from spfl.workload.task import Loss
from spfl.workload.weights import Weights, same

CHUNK = 256
"""Examples in one pass. It bounds memory, and for LeNet it is also the fastest size."""

_UNSEEDED = nullcontext()


class Learner:
    """One copy of the model, for one thread at a time."""

    def __init__(self, settings: Settings, sample: Values, outputs: int) -> None:
        """`sample` is a batch of inputs to try the model on. `outputs` counts classes or values."""
        torch.set_num_threads(1)  # Sums would otherwise round differently on each machine.
        self._device, target = device_named(settings.train.device), settings.model.target
        self._timeout_s = settings.server.timeout_s
        with seeded(Key(settings.seed), "model"):
            self.model = built(settings, sample.shape[1:], outputs).to(self._device)
            inputs = torch.tensor(sample, device=self._device)
            self._forward = Forward(self.model, settings, inputs, outputs)
            changed = self._try_training(inputs)
        with seeded(Key(settings.seed), "loss"):
            self.loss = Loss(settings)
        # A float16 model that casts its own inputs has chosen its precision, and keeps it.
        self._widened = NARROW if self._forward.cast else (torch.bfloat16,)
        self.weights = Weights(self.model, changed, self._widened)
        if not sum(master.numel() for master in self.weights.masters):
            raise SettingError(f"model._target_={target} has no parameters to train.")
        self.used = [True] * len(self.weights.masters)
        """Which parameters the last gradient reached."""

        layers = list(self.model.modules())
        self._mixes_examples = any(isinstance(m, nn.modules.batchnorm._BatchNorm) for m in layers)
        self.generators = [v for m in layers for v in vars(m).values() if isinstance(v, GENERATORS)]
        # No trial can show that a user's code never draws, so only our own goes unseeded.
        self.may_draw = self.loss.own or not target.startswith("spfl.workload.models.")

    def gradient(self, data: Examples, batch: Values, key: Key, step: int) -> tuple[Vector, float]:
        """The gradient and the value of the mean loss on a batch."""
        total, loss, weights = None, 0.0, self.weights
        for number, chunk in enumerate(self._chunks(batch)):
            with self.randomness(key, f"{step}/{number}"):
                part = self._loss(data, chunk)
                if len(chunk) < len(batch):
                    part = part * (len(chunk) / len(batch))
                pieces = torch.autograd.grad(part, weights.parameters, allow_unused=True)
            flat, used = weights.flattened(pieces), [piece is not None for piece in pieces]
            total = flat if total is None else np.add(total, flat, out=total)
            self.used = list(map(max, used, self.used)) if number else used
            loss += part.item()
        assert total is not None
        return total, loss

    def training_loss(self, data: Examples, batch: Values, key: Key) -> float:
        """The loss that `gradient` differentiates at step 0, with the same dropout."""
        loss = 0.0
        for number, chunk in enumerate(self._chunks(batch)):
            with torch.no_grad(), self.randomness(key, f"0/{number}"):
                loss += self._loss(data, chunk).item() * min(len(chunk) / len(batch), 1)
        return loss

    def scores(self, data: Examples, part: slice) -> Tensor:
        """The model's answers to some test examples. The caller sees to the seeding."""
        self.model.eval()
        with torch.no_grad():
            scores = self._forward(torch.from_numpy(data.batch(part)[0]).to(self._device)).cpu()
        return scores if scores.dtype == torch.float64 else scores.float()

    def randomness(self, key: Key, purpose: str) -> AbstractContextManager[None]:
        """Seeds whatever the model and the loss may draw from."""
        if not self.may_draw:
            return _UNSEEDED
        return seeded(key, f"dropout {purpose}", self.generators, self._timeout_s)

    def _chunks(self, batch: Values) -> list[Values]:
        if self._mixes_examples:  # BatchNorm must see the batch whole, and refuses one example.
            return [np.repeat(batch, 2) if len(batch) == 1 else batch]
        if len(batch) <= CHUNK or self.loss.own:
            return [batch]
        return [batch[start : start + CHUNK] for start in range(0, len(batch), CHUNK)]

    def _loss(self, data: Examples, chunk: Values) -> Tensor:
        if not self.model.training:
            self.model.train()
        inputs, labels = map(torch.from_numpy, data.batch(chunk))
        if self._device.type != "cpu":
            inputs, labels = inputs.to(self._device), labels.to(self._device)
        scores = self._forward(inputs)
        return self.loss(scores.float() if scores.dtype in self._widened else scores, labels)

    def _try_training(self, inputs: Tensor) -> dict[str, Tensor]:
        """Check the model in train mode. Returns the buffers that this moved, and undoes it."""
        saved = {name: buffer.detach().clone() for name, buffer in self.model.named_buffers()}
        self.model.train()
        self._forward.tried(inputs)
        changed = {}
        for name, buffer in list(self.model.named_buffers()):
            if name in saved and not same(buffer, saved[name]):
                changed[name] = buffer
                owner, _, attribute = name.rpartition(".")
                if buffer.shape == saved[name].shape:
                    changed[name] = buffer.clone()
                    buffer.detach().copy_(saved[name])
                else:
                    setattr(self.model.get_submodule(owner), attribute, saved[name])
        return changed
