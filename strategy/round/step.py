"""Step: the server's optimiser moves the model by ĝ."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from spfl.channel.vectors import Values, Vector
from spfl.conf.schema import Server
from spfl.strategy.round.method import Method
from spfl.strategy.round.values import Model

# torch's defaults for Adam.
_BETA_1, _BETA_2, _EPSILON = 0.9, 0.999, 1e-8
_PLAIN: Any = {"lr": 1.0, "weight_decay": 0, "maximize": False, "foreach": False}


class Stepped(NamedTuple):
    """The model and the optimiser's state after a step, and the ĝ that it followed."""

    model: Model
    moments: dict[str, Values]
    gradient: Vector | None


def step(
    method: Method, number: int, model: Model, gradient: Vector | None, buffers: Vector | None
) -> Stepped:
    """w − η·direction(ĝ), and the buffers that arrived. Without a ĝ nothing moves."""
    if gradient is None:
        return Stepped(model, {}, None)
    layout = method.layout
    towards, moments = direction(method.setup.server, gradient, method.state)
    with np.errstate(over="ignore", invalid="ignore"):
        change = np.float32(method.step_at(number)) * towards
        moved = layout.parameters.split(layout.parameters.join(model) - change)
        if buffers is not None:
            moved |= layout.buffers.split(buffers)
    return Stepped(model | moved, moments, gradient)


def direction(
    server: Server, gradient: Vector, state: Mapping[str, Values]
) -> tuple[Vector, dict[str, Values]]:
    """What torch's optimiser takes off at a step size of 1, and its new state.

    The step size is applied apart, since torch would fuse that product on some processors only.
    """
    if server.optimizer == "sgd" and not server.momentum:  # A server then needs no torch.
        return gradient, {}
    import torch
    from torch.optim.adam import adam
    from torch.optim.sgd import sgd

    def moment(name: str, shape: tuple[int, ...] = gradient.shape) -> list[torch.Tensor]:
        moments[name] = state[name].copy() if name in state else np.zeros(shape, np.float32)
        return [torch.from_numpy(moments[name])]

    moments: dict[str, Values] = {}
    moved = np.zeros_like(gradient)
    vectors = [torch.from_numpy(moved)], [torch.tensor(gradient)]
    if server.optimizer == "sgd":
        sgd(
            *vectors,
            list(moment("velocity")),
            **_PLAIN,
            momentum=server.momentum,
            dampening=0,
            nesterov=False,
        )
    else:
        adam(
            *vectors,
            *(moment("adam/mean"), moment("adam/square"), [], moment("adam/steps", ())),
            **_PLAIN,
            beta1=server.momentum or _BETA_1,
            beta2=_BETA_2,
            eps=_EPSILON,
            amsgrad=False,
        )
    return -moved, moments
