"""A sketch of the untrained model: a few random projections of its layers and their numbers.

A hash would do on one machine. But processors differ in the last bit of the weights that they draw,
and sketches can be compared with a tolerance.
"""

import zlib

import numpy as np
import torch

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.store.identity import SKETCH_TOLERANCE
from spfl.workload.building import built
from spfl.workload.seeding import plain_torch, seeded

_PROJECTIONS = 4
_NUMBER = "number "
"""The prefix for a layer's attributes that are no tensors."""
# The last bit of a 32-bit draw now and then decides how it rounds to 16 bits.
_HALF_PRECISION_WEIGHT = 2**-8


def sketch(settings: Settings, input_shape: tuple[int, ...], outputs: int) -> str:
    """The sketch of the model as seed 0 builds it, so that all seeds share one.

    It is built twice, to leave out the values that come from a clock or an unseeded generator.
    """
    first, second = (_projections(untrained(settings, input_shape, outputs)) for _ in range(2))
    total = np.zeros(_PROJECTIONS)
    for name in sorted(first.keys() & second.keys()):
        tolerance = 0 if name.startswith(_NUMBER) else SKETCH_TOLERANCE
        if np.abs(first[name] - second[name]).max() <= tolerance:
            total += first[name]
    return " ".join(f"{value:.7f}" for value in total)


def untrained(settings: Settings, input_shape: tuple[int, ...], outputs: int) -> torch.nn.Module:
    """The model as seed 0 builds it."""
    with plain_torch(), seeded(Key(0), "model"):
        return built(settings, input_shape, outputs)


def _projections(model: torch.nn.Module) -> dict[str, Values]:
    held: dict[str, torch.Tensor] = dict([*model.named_parameters(), *model.named_buffers()])
    for place, module in model.named_modules():
        held[f"{place}:{type(module).__name__}"] = torch.ones(1)
        for name, value in vars(module).items():
            if torch.is_tensor(value):
                held[f"{place}/{name}"] = value
            elif not name.startswith("_") and _is_numeric(value):  # Such as a rate of dropout.
                held[f"{_NUMBER}{place}/{name}"] = torch.tensor(np.array(value, float))
    return {
        name: _projected(name, tensor.detach())
        for name, tensor in held.items()
        if not torch.nn.parameter.is_lazy(tensor) and tensor.numel() and not tensor.is_meta
    }


def _is_numeric(value: object) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf"
    return type(value) in (int, float)


def _projected(name: str, tensor: torch.Tensor) -> Values:
    """Projections of a tensor's direction and of its norm. Small tensors count like large ones."""
    dense = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    real = torch.view_as_real(dense) if dense.is_complex() else dense
    values = np.atleast_1d(real.cpu().double().nan_to_num(0.5, 1, -1).numpy())
    matrix, norm = values.reshape(len(values), -1), np.linalg.norm(values.ravel()) + 1e-12
    rng = np.random.RandomState(zlib.crc32(name.encode()))  # NumPy never changes this stream.
    left, right, own = (rng.randn(_PROJECTIONS, size) for size in (*matrix.shape, 1))
    found = ((left @ matrix) * right).sum(axis=1) / norm + own[:, 0] * np.log(norm)
    return found * (_HALF_PRECISION_WEIGHT if real.element_size() == 2 else 1)
