"""The weights of a user's model, which is free to change anything that it holds."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from spfl.channel.vectors import Values, Vector
from spfl.errors import SettingError
from spfl.workload.packing import array_of, packed, unpacked
from spfl.workload.snapshot import Snapshot, same
from spfl.workload.weights import Weights, overlap

_ATTRIBUTE = "attribute:"


class OwnWeights(Weights):
    """Weights that the model owns: it may clip, replace or fold them in any call.

    Each `load` first puts the model back as it was built, so it does not matter what this copy
    did before. The masters are copies, and the model's own tensors are looked up by name.
    """

    def __init__(
        self, model: nn.Module, moved: Mapping[str, Any], widened: Sequence[torch.dtype]
    ) -> None:
        """`moved` is what a training pass changed. Types in `widened` get 32-bit masters."""
        self._widened = widened
        super().__init__(model)
        self._built = Snapshot(model, overwritten=self.parameters)
        self.remembers = False
        """Whether a training pass reads what the last one left outside the `state_dict`."""

        frozen = {n: p for n, p in model.named_parameters() if not p.requires_grad}
        # `max_norm` rescales an embedding's rows as they are looked up, and so on every side alike.
        renormed = {id(m.weight) for m in model.modules() if _renormalises(m)}
        self._renormed = {name for name, p in frozen.items() if id(p) in renormed}
        moved = {name: tensor for name, tensor in moved.items() if name not in self._renormed}
        held = {name: self._live(name) for name in self.buffer_names} | frozen
        self.buffer_names = [
            name
            for name, tensor in held.items()
            if _real(tensor) and (name in moved or name not in frozen)
        ]
        self._shapes = {name: held[name].shape for name in self.buffer_names}
        self._fixed = {name: tensor for name, tensor in held.items() if name not in self._shapes}
        self._saved_names = {*model.state_dict(), *dict(model.named_parameters())}
        self._refuse_changes(moved)

    def buffer_arrays(self) -> dict[str, Values]:
        """Copies of the buffers, and of the frozen parameters that the model itself updates."""
        return {
            name: array_of(self._wide(self._shaped(name, shape)))
            for name, shape in self._shapes.items()
        }

    def fixed(self) -> dict[str, Tensor]:
        """The frozen parameters, and the buffers that are complex or sparse."""
        return self._fixed

    def load(self, arrays: Mapping[str, Values]) -> None:
        """Reset the model to how it was built, in train mode, and load these arrays into it."""
        self._built.restore()
        super().load(arrays)

    def gradients(self, loss: Tensor) -> Sequence[Tensor | None]:
        """The gradients as `loss.backward()` leaves them, after every hook."""
        if not loss.requires_grad:
            raise SettingError("The model's scores depend on none of its trainable parameters.")
        loss.backward()
        pieces, earlier = [], self.parameters
        self.parameters = [self._live(name) for name in self._masters]
        for before, now in zip(earlier, self.parameters, strict=True):
            # A layer may have replaced its Parameter in this pass, before using it or after.
            first, second = _taken(before), _taken(now)
            pieces.append(first if second is None else second if first is None else first + second)
        for name, parameter in (*self._model.named_parameters(), *self._built.unregistered):
            if _taken(parameter) is not None:
                raise SettingError(
                    f"The model's {name} gets a gradient, but would not be trained: it was frozen "
                    "or missing in model.parameters() when the model was built. Register it "
                    "there, as with nn.ModuleList, or freeze it for good."
                )
        return pieces

    def write(self) -> None:
        """Bring the model up to date with the masters."""
        self.parameters = [self._live(name) for name in self._masters]
        for parameter, master in zip(self.parameters, self.masters, strict=True):
            parameter.detach().copy_(master)

    def read(self) -> Vector | None:
        """Take into the masters what the model did to its parameters, and return that change."""
        now = [(self._shaped(name, master.shape), master) for name, master in self._masters.items()]
        if all(same(live, master.to(live.dtype)) for live, master in now):
            return None
        # A value that the model left alone keeps the digits that only its master has.
        new = [master.where(live == master.to(live.dtype), live) for live, master in now]
        change = self.flattened([n - master for n, master in zip(new, self.masters, strict=True)])
        for master, value in zip(self.masters, new, strict=True):
            master.copy_(value)
        return change

    def changed_attributes(self) -> dict[str, Any]:
        """What has changed outside the `state_dict` since the model was built, by name."""
        changed = self._built.changed()
        self._refuse_changes(changed)
        return {name: value for name, value in changed.items() if name not in self._saved_names}

    def attributes(self) -> dict[str, Values]:
        """What training has changed outside the `state_dict`, for the device to keep."""
        kept: dict[str, Values] = {}
        for name, value in self.changed_attributes().items():
            if self.remembers or not getattr(value, "requires_grad", False):
                with suppress(TypeError):  # The trial refuses a model that needs such a value.
                    kept |= packed(value, _ATTRIBUTE + name)
        return kept

    def recall(self, kept: Mapping[str, Values]) -> None:
        """Give the model what `attributes` returned in the device's last round."""
        for name in kept:
            if name.startswith(_ATTRIBUTE) and "/" not in name:
                *path, attribute = name.removeprefix(_ATTRIBUTE).split(".")
                setattr(reduce(getattr, path, self._model), attribute, unpacked(kept, name))

    def _new_masters(self) -> list[Tensor]:
        memory = super()._new_masters()
        copies = copy.deepcopy(memory) if overlap(memory) else map(torch.clone, memory)
        return [self._wide(master) for master in copies]

    def _wide(self, tensor: Tensor) -> Tensor:
        return tensor.float() if tensor.dtype in self._widened else tensor

    def _shaped(self, name: str, shape: torch.Size) -> Tensor:
        tensor = self._live(name)
        if tensor is None or tensor.shape != shape:
            raise SettingError(
                f"The model's {name} changes its shape in training, so devices cannot average it."
            )
        return tensor.detach()

    def _refuse_changes(self, changed: Mapping[str, Any]) -> None:
        for name in sorted(self._fixed.keys() & (changed.keys() - self._renormed)):
            raise SettingError(
                f"The model's {name} changes in training, but is taken for a constant and does not "
                "travel. Make it a buffer that holds real numbers."
            )


def _taken(parameter: Tensor) -> Tensor | None:
    """A parameter's gradient, which is cleared."""
    if (gradient := parameter.grad) is None:
        return None
    parameter.grad = None
    return gradient.detach()


def _renormalises(layer: nn.Module) -> bool:
    return isinstance(layer, nn.Embedding | nn.EmbeddingBag) and layer.max_norm is not None


def _real(tensor: Tensor) -> bool:
    return not tensor.is_complex() and tensor.layout == torch.strided
