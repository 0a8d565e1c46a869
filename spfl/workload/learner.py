"""A torch model seen as arrays: load them, take a gradient, measure a loss."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property

import numpy as np
import torch
from torch import nn
from torch.nn.functional import cross_entropy

from spfl.channel.protocol import MAX_PARAMETERS
from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.conf.errors import SettingError
from spfl.conf.schema import Settings
from spfl.conf.targets import build
from spfl.workload.examples import Examples
from spfl.workload.seeding import seeded

CHUNK = 256
"""Examples in one pass. It bounds memory, and for LeNet it is also the fastest size."""


class Learner:
    """One copy of the model, for one thread at a time.

    Only trainable parameters and persistent buffers are exchanged, a tied one once. Frozen
    parameters never travel: every side builds them from the seed.
    """

    def __init__(self, settings: Settings, sample: Values, classes: int) -> None:
        """`sample` is a batch of inputs, on which the model is tried."""
        torch.set_num_threads(1)  # Sums would otherwise round differently on each machine.
        self._device = _device(settings.train.device)
        self._target = settings.model.target
        with seeded(Key(settings.seed), "model"):
            self.model = _built(settings, sample.shape[1:], classes).to(self._device)
            self._draws = self._try(sample, classes)
        self._parameters = {n: p for n, p in self.model.named_parameters() if p.requires_grad}
        kept = self.model.state_dict()
        self.buffer_names = [name for name, _ in self.model.named_buffers() if name in kept]
        self._mixes_examples = any(
            isinstance(module, nn.modules.batchnorm._BatchNorm) for module in self.model.modules()
        )
        if not sum(parameter.numel() for parameter in self._parameters.values()):
            raise SettingError(f"model._target_={self._target} has no parameters to train.")

    def arrays(self) -> dict[str, Values]:
        """Copies of the parameters and buffers."""
        return {
            name: tensor.detach().cpu().numpy().copy() for name, tensor in self._tensors().items()
        }

    def buffers(self) -> Vector:
        """The buffers, end to end."""
        parts = [self.model.get_buffer(name).cpu().numpy().ravel() for name in self.buffer_names]
        return np.concatenate(parts, dtype=np.float32) if parts else np.empty(0, np.float32)

    def load(self, arrays: Mapping[str, Values]) -> None:
        """Take on these parameters and buffers."""
        tensors = self._tensors()
        if tensors.keys() != arrays.keys():
            raise SettingError(f"The arrays are not those of model._target_={self._target}.")
        for name, tensor in tensors.items():
            if tensor.is_cpu:
                tensor.detach().numpy()[...] = arrays[name]
            else:
                tensor.detach().copy_(torch.tensor(arrays[name]))

    def gradient(self, data: Examples, batch: Values, key: Key, step: int) -> tuple[Vector, float]:
        """The gradient and the value of the mean loss on a batch."""
        if not self.model.training:
            self.model.train()
        total, loss = None, 0.0
        for number, chunk in enumerate(self._chunks(batch)):
            part = self._loss(data, chunk, key, f"{step}/{number}")
            if len(chunk) < len(batch):
                part = part * (len(chunk) / len(batch))
            pieces = torch.autograd.grad(part, self._trained, materialize_grads=True)
            flat = self._flattened(pieces)
            total = flat if total is None else np.add(total, flat, out=total)
            loss += part.item()
        assert total is not None
        return total, loss

    def training_loss(self, data: Examples, batch: Values, key: Key) -> float:
        """The loss that `gradient` differentiates at step 0, with the same dropout."""
        self.model.train()
        with torch.no_grad():
            return sum(
                self._loss(data, chunk, key, f"0/{number}").item() * min(len(chunk) / len(batch), 1)
                for number, chunk in enumerate(self._chunks(batch))
            )

    def descend(self, gradient: Vector, rate: float) -> None:
        """One local step."""
        pieces = (
            torch.from_numpy(gradient).to(self._device).split([p.numel() for p in self._trained])
        )
        for parameter, piece in zip(self._trained, pieces, strict=True):
            parameter.detach().sub_(piece.view(parameter.shape), alpha=rate)

    def score(self, data: Examples, part: slice) -> tuple[int, float]:
        """The right answers and the summed loss on some test examples."""
        self.model.eval()
        inputs, labels = self._on_device(data, part)
        with torch.no_grad(), self._randomness(Key(0), "evaluation"):
            scores = self.model(inputs)
        loss = cross_entropy(scores, labels, reduction="sum")
        return int((scores.argmax(dim=1) == labels).sum()), loss.item()

    @cached_property
    def _trained(self) -> list[nn.Parameter]:
        return list(self._parameters.values())

    def _flattened(self, pieces: Sequence[torch.Tensor]) -> Vector:
        dense = [piece.to_dense() if piece.is_sparse else piece for piece in pieces]
        if self._device.type != "cpu":
            return torch.cat([piece.reshape(-1) for piece in dense]).float().cpu().numpy()
        return np.concatenate([piece.numpy() for piece in dense], axis=None, dtype=np.float32)

    def _tensors(self) -> dict[str, torch.Tensor]:
        return {**self._parameters, **{n: self.model.get_buffer(n) for n in self.buffer_names}}

    def _chunks(self, batch: Values) -> list[Values]:
        if (
            self._mixes_examples
        ):  # BatchNorm must see the batch whole, and refuses a single example.
            return [np.repeat(batch, 2) if len(batch) == 1 else batch]
        return [batch[start : start + CHUNK] for start in range(0, len(batch), CHUNK)]

    def _on_device(self, data: Examples, part: Values | slice) -> list[torch.Tensor]:
        tensors = [torch.from_numpy(array) for array in data.batch(part)]
        return tensors if self._device.type == "cpu" else [t.to(self._device) for t in tensors]

    def _loss(self, data: Examples, chunk: Values, key: Key, purpose: str) -> torch.Tensor:
        inputs, labels = self._on_device(data, chunk)
        with self._randomness(key, purpose):
            return cross_entropy(self.model(inputs), labels)

    def _randomness(self, key: Key, purpose: str) -> AbstractContextManager[None]:
        return seeded(key, f"dropout {purpose}") if self._draws else nullcontext()

    def _try(self, sample: Values, classes: int) -> bool:
        """Check the model on a batch, and learn whether it draws random numbers."""
        inputs, before = torch.tensor(sample, device=self._device), torch.get_rng_state()
        try:
            with torch.no_grad():
                self.model.eval()(inputs)  # Lazy layers take their shapes here.
                saved = copy.deepcopy(dict(self.model.named_buffers()))
                scores = self.model.train()(inputs)
                for name, buffer in self.model.named_buffers():
                    buffer.copy_(saved[name])
        except Exception as error:
            raise SettingError(
                f"model._target_={self._target} fails on inputs shaped {sample.shape[1:]}: {error}"
            ) from error
        shape = tuple(getattr(scores, "shape", ()))
        if len(shape) != 2 or shape[0] != len(sample) or shape[1] < classes:
            raise SettingError(
                f"model._target_={self._target} must return a score for each of {classes} classes, "
                f"but for {len(sample)} examples it returns {shape or type(scores).__name__}."
            )
        return self._device.type != "cpu" or not torch.equal(before, torch.get_rng_state())


def _built(settings: Settings, input_shape: tuple[int, ...], classes: int) -> nn.Module:
    def make() -> nn.Module:
        target, arguments = settings.model.target, settings.model.arguments
        offered = {"input_shape": input_shape, "classes": classes, "num_classes": classes}
        model = build(target, arguments, "model", settings.workdir, **offered)
        if not isinstance(model, nn.Module):
            raise SettingError(f"model._target_={target} gives no torch.nn.Module.")
        return model

    def refuse_if_huge(model: nn.Module) -> nn.Module:
        sizes = [
            p.numel() for p in model.parameters() if p.requires_grad and not nn.parameter.is_lazy(p)
        ]
        if sum(sizes) > MAX_PARAMETERS:
            raise SettingError(
                f"The model has {sum(sizes):,} parameters; the limit is {MAX_PARAMETERS:,}."
            )
        return model

    try:  # A dry run without storage finds the size before any memory is taken.
        with torch.device("meta"), warnings.catch_warnings(), seeded(Key(0), "dry run"):
            warnings.simplefilter("ignore")
            outline = make()
    except SettingError:  # Some models need real numbers to be built. Any true fault recurs below.
        pass
    else:
        refuse_if_huge(outline)
    return refuse_if_huge(make())


def _device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except Exception as error:
        reason = str(error).splitlines()[0][:160]
        raise SettingError(f"train.device={name} is not usable here: {reason}") from None
