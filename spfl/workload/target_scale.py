"""Train a regression on standardised targets, and report it in their own units.

The model's last linear layer answers z in training, and the answer is mean + spread · z. That map
is folded into the layer when the model is saved, so the saved model needs nothing beside it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from spfl.channel.vectors import Values
from spfl.workload.task import Loss

Arrays = Mapping[str, Values]
Layer = tuple[str, str]
"""The names of a layer's weight and bias."""


def last_layer(arrays: Arrays, outputs: int, answers: Callable[[Arrays], Tensor]) -> Layer | None:
    """The trained layer whose output is the model's answer, found by trying each that may be.

    A model that ends otherwise, as in a sigmoid, has chosen its own range, and gets None.
    """
    plain = answers(arrays).double()
    far = 8 * (1 + float(plain.abs().max()))
    for bias in reversed([name for name in arrays if name.rpartition(".")[2] == "bias"]):
        layer = bias.removesuffix("bias") + "weight", bias
        if all(name in arrays and arrays[name].shape[:1] == (outputs,) for name in layer):
            moved = [answers(_mapped(arrays, layer, np.full(outputs, 2.0), s)) for s in (-far, far)]
            expected = torch.stack([2 * plain - far, 2 * plain + far])
            if torch.allclose(torch.stack(moved).double(), expected, rtol=0.02):
                return layer
    return None


def _mapped(arrays: Arrays, layer: Layer, factor: Values, shift: Any) -> dict[str, Values]:
    """The arrays of the model that answers shift + factor · (the present answer)."""
    weight, bias = (arrays[name] for name in layer)
    changed = (weight.T * factor).T.astype(weight.dtype), (shift + factor * bias).astype(bias.dtype)
    return {**arrays, **dict(zip(layer, changed, strict=True))}


class TargetScale:
    """The map from a layer's standardised answers to the targets' own units."""

    def __init__(self, scale: Mapping[str, Any], layer: Layer, loss: Loss) -> None:
        self._layer, self._loss = layer, loss
        self._mean, self._spread, quantiles = (
            torch.tensor(scale[name], dtype=torch.float64)
            for name in ("mean", "spread", "quantiles")
        )
        self._steepness = self._slopes(quantiles) if loss.name not in ("mse", "mae") else None
        self.suits_loss = self._steepness is None or bool(self._steepness.isfinite().all())
        """False for a loss whose scores are not estimates of the targets, such as logarithms."""

    def in_own_units(self, answers: Tensor) -> Tensor:
        """The layer's answers as the targets are measured."""
        return self._mean.to(answers) + self._spread.to(answers) * answers

    def losses(self, answers: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The loss to differentiate, whose size is free of the units; and the loss to report."""
        if self._steepness is None:
            standard = (targets - self._mean.to(answers)) / self._spread.to(answers)
            reported = self._loss(self.in_own_units(answers.detach()), targets)
            return self._loss(answers, standard), reported
        steepest, fixed = self._steepness.max(), answers.detach()
        # The same values, but each target's gradient is divided by its own steepness.
        answers = fixed + (answers - fixed) * (steepest / self._steepness).to(answers)
        reported = self._loss(self.in_own_units(answers), targets)
        return reported / float(steepest), reported

    def folded(self, arrays: Arrays) -> dict[str, Values]:
        """The arrays of a model that answers in the targets' own units."""
        return _mapped(arrays, self._layer, self._spread.numpy(), self._mean.numpy())

    def unfolded(self, arrays: Arrays) -> dict[str, Values]:
        """The inverse of `folded`."""
        spread = self._spread.numpy()
        return _mapped(arrays, self._layer, 1 / spread, -self._mean.numpy() / spread)

    def _slopes(self, quantiles: Tensor) -> Tensor:
        """For each target, the loss's slope at the mean, over that of standardised squared error.

        It is NaN unless the loss is least where the scores equal the targets.
        """
        targets, spread = quantiles.float(), self._spread.float()
        with torch.enable_grad():
            answers = torch.zeros_like(targets, requires_grad=True)
            [slope] = torch.autograd.grad(self._loss(self.in_own_units(answers), targets), answers)
        exact, *near = (self._loss(targets + k * spread / 4, targets.clone()) for k in (0, -1, 1))
        if not exact.isfinite() or any(value < exact for value in near):
            return torch.full_like(self._mean, torch.nan)
        squared = 2 * (quantiles - self._mean) / self._spread / quantiles.numel()
        steepness = slope.double().norm(dim=0) / squared.norm(dim=0)
        return steepness.where(steepness > 0, 1.0)  # A target that never varies has no slope.
