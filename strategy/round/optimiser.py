"""The server's optimiser, which turns ĝ into a step of the model."""

from typing import Any

import numpy as np

from spfl.channel.vectors import Values, Vector
from spfl.conf import schema

# torch's defaults for Adam.
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8
_PLAIN: Any = {"lr": 1.0, "weight_decay": 0, "maximize": False, "foreach": False}
# Adam's step does not scale with the gradient, so the devices' step size says nothing about it.
_ADAM_STEP = 0.003


class Optimiser:
    """SGD, with or without momentum, or Adam. `step` is the devices' η."""

    def __init__(self, settings: schema.Server, step: float) -> None:
        self._settings = settings
        self._step = settings.learning_rate or (
            _ADAM_STEP if settings.optimizer == "adam" else step
        )
        self.state: dict[str, Values] = {}

    @property
    def remembers(self) -> bool:
        """Whether a step depends on the gradients of earlier rounds."""
        return self._settings.optimizer != "sgd" or bool(self._settings.momentum)

    def step_at(self, number: int) -> float:
        """The step size in a round, after the decays so far."""
        return self._step * self._settings.decay ** ((number - 1) // self._settings.decay_every)

    def change(self, number: int, gradient: Vector) -> Vector:
        """What to take off the parameters."""
        towards = self._direction(gradient) if self.remembers else gradient
        return np.float32(self.step_at(number)) * towards

    def _direction(self, gradient: Vector) -> Vector:
        """What torch's optimiser takes off at a step size of 1.

        The step size is applied apart, since torch would fuse that product on some processors only.
        """
        import torch
        from torch.optim.adam import adam
        from torch.optim.sgd import sgd

        def moment(name: str, shape: tuple[int, ...] = gradient.shape) -> Any:
            # A copy, since the last round's state may be waiting for a checkpoint.
            self.state[name] = self.state.get(name, np.zeros(shape, np.float32)).copy()
            return [torch.from_numpy(self.state[name])]

        moved, momentum = np.zeros_like(gradient), self._settings.momentum
        vectors = [torch.from_numpy(moved)], [torch.tensor(gradient)]
        if self._settings.optimizer == "sgd":
            plain = _PLAIN | {"dampening": 0, "nesterov": False}
            sgd(*vectors, moment("velocity"), **plain, momentum=momentum)
        else:
            plain = _PLAIN | {"beta2": _BETA_2, "eps": _EPSILON, "amsgrad": False}
            means = moment("adam/mean"), moment("adam/square")
            adam(*vectors, *means, [], moment("adam/steps", ()), **plain, beta1=momentum or _BETA_1)
        return -moved
