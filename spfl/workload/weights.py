"""The part of a model that travels, as arrays."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from spfl.channel.vectors import Values, Vector
from spfl.errors import SettingError


class Weights:
    """Trainable parameters and persistent buffers, a tied one once.

    Frozen parameters never travel: every side builds them from the seed. Nor do the constant
    buffers that 32-bit floats cannot carry, such as a mask that holds −inf.
    """

    def __init__(
        self, model: nn.Module, changed: Mapping[str, Tensor], widened: Sequence[torch.dtype]
    ) -> None:
        """`changed` are the buffers that training moved. Types in `widened` travel as float32."""
        self._model, self._widened = model, widened
        trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.parameters = list(trained.values())
        self.masters = [self._wide(parameter) for parameter in self.parameters]
        """What a step moves: each parameter's own memory, or a 32-bit copy of a narrow one."""
        self._masters = dict(zip(trained, self.masters, strict=True))
        self._narrow = [
            (parameter.detach(), master)
            for parameter, master in zip(self.parameters, self.masters, strict=True)
            if master.dtype != parameter.dtype
        ]
        self._views = {name: m.numpy() for name, m in self._masters.items() if m.is_cpu}

        kept = model.state_dict()
        buffers = {name: buffer for name, buffer in model.named_buffers() if name in kept}
        self._constants = {
            name: buffer.detach().clone()
            for name, buffer in buffers.items()
            if not _carried(changed.get(name, buffer))
        }
        self.buffer_names = [name for name in buffers if name not in self._constants]
        self._names = {*trained, *self.buffer_names}
        self._refuse_moved(changed)

    def arrays(self) -> dict[str, Values]:
        """Copies of the parameters and buffers."""
        tensors = self._masters | {name: self._buffer(name) for name in self.buffer_names}
        return {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}

    def buffers(self) -> Vector:
        """The buffers, end to end."""
        if self._constants:
            self._refuse_moved({name: self._model.get_buffer(name) for name in self._constants})
        parts = [self._buffer(name).cpu().numpy().ravel() for name in self.buffer_names]
        return np.concatenate(parts, dtype=np.float32) if parts else np.empty(0, np.float32)

    def fixed(self) -> dict[str, Tensor]:
        """The frozen parameters and the constant buffers, which never travel."""
        frozen = {n: p for n, p in self._model.named_parameters() if not p.requires_grad}
        return frozen | self._constants

    def load(self, arrays: Mapping[str, Values]) -> None:
        """Take on these parameters and buffers."""
        if self._names != arrays.keys():
            raise SettingError("The arrays are not those of the model that model._target_ builds.")
        for name, array in arrays.items():
            if name in self._views:
                self._views[name][...] = array
            else:
                tensor = self._masters[name] if name in self._masters else self._held(name)
                tensor.copy_(torch.tensor(array))
        self.round_off()

    def round_off(self) -> None:
        """Bring narrow parameters up to date with their masters."""
        for parameter, master in self._narrow:
            parameter.copy_(master)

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

    def _wide(self, tensor: Tensor) -> Tensor:
        return tensor.detach().float() if tensor.dtype in self._widened else tensor.detach()

    def _held(self, name: str) -> Tensor:
        return self._model.get_buffer(name).detach()  # Asked anew, as a model may replace it.

    def _buffer(self, name: str) -> Tensor:
        return self._wide(self._model.get_buffer(name))

    def _refuse_moved(self, buffers: Mapping[str, Tensor]) -> None:
        for name, constant in self._constants.items():
            if name in buffers and not same(buffers[name], constant):
                raise SettingError(
                    f"The model's buffer {name} changes in training, but holds values that "
                    "cannot be averaged as 32-bit floats, such as inf. Keep it finite and real."
                )


def same(one: Tensor, other: Tensor) -> bool:
    """Whether two tensors are equal, counting NaN as equal to itself."""
    one, other = one.to_dense(), other.to_dense()
    if one.shape != other.shape or one.dtype != other.dtype:
        return False
    return torch.equal(one, other) or bool(((one == other) | one.isnan() & other.isnan()).all())


def _carried(buffer: Tensor) -> bool:
    if buffer.is_complex() or buffer.layout != torch.strided:
        return False
    if buffer.is_floating_point():
        return bool(buffer.float().isfinite().all())
    return torch.equal(buffer.float().to(buffer.dtype), buffer)
