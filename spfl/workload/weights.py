"""The part of a model that travels between the server and the devices, as arrays."""

from collections.abc import Mapping, Sequence
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor, nn

from spfl.channel.vectors import Values, Vector
from spfl.errors import SettingError
from spfl.workload.packing import array_of


class Weights:
    """A model's trainable parameters and persistent buffers, a tied one once.

    This class serves the built-in models, which never change their own parameters.
    `OwnWeights` serves any other.
    """

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.parameters: list[Tensor] = list(trained.values())
        self.masters = self._new_masters()
        """The master copy of each parameter, which a local step moves and `write` hands on."""
        self._masters = dict(zip(trained, self.masters, strict=True))
        self._views = {name: m.numpy() for name, m in self._masters.items() if m.is_cpu}
        saved = model.state_dict()
        self.buffer_names = [name for name, _ in model.named_buffers() if name in saved]
        self.share_memory = overlap(self.masters)
        """Whether a step on one parameter also moves another."""

    def arrays(self) -> dict[str, Values]:
        """Copies of the parameters and buffers."""
        return {name: array_of(m) for name, m in self._masters.items()} | self.buffer_arrays()

    def buffer_arrays(self) -> dict[str, Values]:
        """Copies of the buffers, each in its own type, and bfloat16 as float32."""
        return {name: array_of(self._live(name)) for name in self.buffer_names}

    def fixed(self) -> dict[str, Tensor]:
        """The parameters and persistent buffers that never travel, since every side builds them."""
        return {}

    def load(self, arrays: Mapping[str, Values]) -> None:
        """Load these parameters and buffers into the model."""
        if arrays.keys() != {*self._masters, *self.buffer_names}:
            raise SettingError("The arrays are not those of the model that model._target_ builds.")
        for name, array in arrays.items():
            if name in self._views:
                self._views[name][...] = array
            else:
                tensor = self._masters[name] if name in self._masters else self._live(name)
                tensor.detach().copy_(torch.tensor(array))
        self.write()

    def gradients(self, loss: Tensor) -> Sequence[Tensor | None]:
        """The gradient of `loss` for each parameter, and None for one that it does not reach."""
        return torch.autograd.grad(loss, self.parameters, allow_unused=True)

    def write(self) -> None:
        """Bring the model up to date with the masters, which here are its own memory."""

    def read(self) -> Vector | None:
        """Take into the masters what the model did to its parameters, and return that change."""
        return None

    def attributes(self) -> dict[str, Values]:
        """What training has changed outside the `state_dict`, for the device to keep."""
        return {}

    def recall(self, kept: Mapping[str, Values]) -> None:
        """Give the model what `attributes` returned in the device's last round."""

    def flattened(self, pieces: Sequence[Tensor | None]) -> Vector:
        """A tensor for each parameter, end to end. None stands for zeros."""
        try:  # Nearly always they are all there, dense, in memory, and of a type that NumPy has.
            arrays = [piece.numpy() for piece in pieces]  # type: ignore[union-attr]
            return np.concatenate(arrays, axis=None, dtype=np.float32)
        except (AttributeError, TypeError):
            pass
        dense = [
            torch.zeros_like(master) if p is None else p.to_dense() if p.is_sparse else p
            for p, master in zip(pieces, self.masters, strict=True)
        ]
        return torch.cat([piece.reshape(-1).float() for piece in dense]).cpu().numpy()

    def split(self, vector: Vector) -> list[Tensor]:
        """A flat vector, cut into the shapes of the parameters."""
        whole = torch.from_numpy(vector).to(self.masters[0].device)
        pieces = whole.split([master.numel() for master in self.masters])
        return [piece.view(m.shape) for piece, m in zip(pieces, self.masters, strict=True)]

    def _new_masters(self) -> list[Tensor]:
        return [parameter.detach() for parameter in self.parameters]

    def _live(self, name: str) -> Tensor:
        """The tensor that the model holds under `name` now. It may have replaced an earlier one."""
        return attrgetter(name)(self._model)


def overlap(tensors: Sequence[Tensor]) -> bool:
    """Whether two of the tensors begin at one place in memory, as a weight and its transpose."""
    places = [tensor.data_ptr() for tensor in tensors if tensor.numel()]
    return len(set(places)) < len(places)
