"""Record everything that a torch module holds, see what has changed, and put it back."""

from collections import deque
from collections.abc import Iterable, Iterator
from operator import is_
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

# What every module has for torch's own use, such as its tables of hooks.
_PLUMBING = set(vars(nn.Module()))


class Snapshot:
    """A model's parameters, buffers and other attributes at one moment.

    It looks into tensors, arrays, Python's containers, and a layer's helper objects. Any other
    object counts as unchanged for as long as it is the same object.
    """

    def __init__(self, model: nn.Module, overwritten: Iterable[Tensor] = ()) -> None:
        """The values of `overwritten` tensors are not recorded, since the caller will set them."""
        self._tables = [(prefix, table, _entries(table)) for prefix, table in _tables(model)]
        registered = [*model.named_parameters(), *model.named_buffers()]
        skipped = set(map(id, overwritten))
        self._tensors = {
            id(tensor): _SavedTensor(name, tensor, with_values=id(tensor) not in skipped)
            for name, tensor in registered
            if _has_values(tensor)
        }
        self._storages = {_storage(saved.tensor) for saved in self._tensors.values()} - {0}
        self._containers: dict[int, tuple[str, Any, Any]] = {}
        self._modes = {layer: layer.training for layer in model.modules()}
        self.unregistered: list[tuple[str, nn.Parameter]] = []
        """Parameters that `model.parameters()` misses, as those of layers in a plain list."""
        for prefix, _, entries in self._tables:
            for key, value in entries.items():
                self._save(prefix + key, value)

    def changed(self) -> dict[str, Any]:
        """The present value of each attribute that differs, by its dotted name."""
        inside = {saved.name for saved in self._tensors.values() if saved.differs(saved.tensor)}
        inside |= {name for name, live, held in self._containers.values() if _differs(live, held)}
        return {
            prefix + key: value
            for prefix, table, entries in self._tables
            for key, value in _entries(table).items()
            if prefix + key in inside or self._replaces(value, entries.get(key))
        }

    def restore(self) -> None:
        """Put back the very objects that the model held, with the values that they had."""
        for _, table, entries in self._tables:
            present = _entries(table)
            for key in present.keys() - entries.keys():
                del table[key]
            for key, value in entries.items():
                if key not in present or present[key] is not value:
                    table[key] = value
        for layer, training in self._modes.items():
            if layer.training != training:
                layer.training = training
        for saved in self._tensors.values():
            saved.restore()
        for _, live, held in self._containers.values():
            if _differs(live, held):
                _refill(live, held)

    def _save(self, name: str, value: Any) -> None:
        if id(value) in self._tensors or id(value) in self._containers:
            return
        if isinstance(value, nn.Module) and value not in self._modes:
            loose = (p for p in value.parameters() if id(p) not in self._tensors)
            self.unregistered += [(name, parameter) for parameter in loose]
        elif isinstance(value, nn.Parameter):
            self.unregistered.append((name, value))
        elif isinstance(value, Tensor):
            # A view of a weight follows that weight, and is no state of its own.
            if value.is_leaf and _has_values(value) and _storage(value) not in self._storages:
                self._tensors[id(value)] = _SavedTensor(name, value)
        elif isinstance(value, np.ndarray):
            self._containers[id(value)] = name, value, value.copy()
        elif isinstance(value, dict | list | tuple | set | deque):
            if not isinstance(value, tuple):
                held = dict(value) if isinstance(value, dict) else list(value)
                self._containers[id(value)] = name, value, held
            for item in value.values() if isinstance(value, dict) else value:
                self._save(name, item)

    def _replaces(self, value: Any, old: Any) -> bool:
        if value is not old and isinstance(value, Tensor) and id(old) in self._tensors:
            return self._tensors[id(old)].differs(value)
        return value is not old


class _SavedTensor:
    """A tensor's values, and its memory, which an assignment to `.data` takes from it."""

    def __init__(self, name: str, tensor: Tensor, with_values: bool = True) -> None:
        self.name, self.tensor, self._requires_grad = name, tensor, tensor.requires_grad
        self._memory = tensor.detach()
        self._values = self._memory.clone() if with_values else None

    def differs(self, tensor: Tensor) -> bool:
        return self._values is not None and not same(tensor.detach(), self._values)

    def restore(self) -> None:
        self.tensor.data = self._memory
        if not self.tensor.is_leaf:  # A buffer that was updated in place, outside `no_grad`.
            self.tensor.detach_()
        self.tensor.requires_grad, self.tensor.grad = self._requires_grad, None
        if self._values is not None and self.differs(self._memory):
            self.tensor.detach().copy_(self._values)


def same(one: Tensor, other: Tensor) -> bool:
    """Whether two tensors are equal, counting NaN as equal to itself."""
    if (one.shape, one.dtype, one.device) != (other.shape, other.dtype, other.device):
        return False
    one, other = one.to_dense(), other.to_dense()
    if one.is_cpu and one.dtype == torch.float32:  # NumPy compares several times faster.
        if np.array_equal(one.numpy(force=True), other.numpy(force=True)):
            return True
    elif torch.equal(one, other):
        return True
    return bool(other.sum().isnan() and ((one == other) | one.isnan() & other.isnan()).all())


def _tables(model: nn.Module) -> Iterator[tuple[str, Any]]:
    """The dicts in which layers and their helpers keep attributes, each with its dotted prefix.

    A helper, such as a schedule, is a namespace or has its class in the layer's own file.
    """
    for name, layer in model.named_modules():
        prefix, file = f"{name}." if name else "", type(layer).__module__
        for table in (layer._parameters, layer._buffers, layer._modules, vars(layer)):
            yield prefix, table
        for key, value in () if file.startswith("torch.") else vars(layer).items():
            helps = type(value) is SimpleNamespace or type(value).__module__ == file
            if helps and hasattr(value, "__dict__") and not isinstance(value, nn.Module):
                yield f"{prefix}{key}.", vars(value)


def _entries(table: Any) -> dict[str, Any]:
    return {key: value for key, value in table.items() if key not in _PLUMBING}


def _has_values(tensor: Tensor) -> bool:
    return not nn.parameter.is_lazy(tensor) and not tensor.is_meta


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0


def _differs(live: Any, held: Any) -> bool:
    if isinstance(live, np.ndarray):
        return live.tobytes() != held.tobytes()
    if len(live) != len(held) or not all(map(is_, live, held)):
        return True
    return isinstance(live, dict) and not all(map(is_, live.values(), held.values()))


def _refill(live: Any, held: Any) -> None:
    if isinstance(live, np.ndarray):
        live[...] = held
    else:
        live.clear()
        (live.update if isinstance(live, dict | set) else live.extend)(held)
