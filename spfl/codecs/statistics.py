"""Tell a Flower app's statistics and counters from its parameters, as the app does not.

Coding adds noise, which training corrects in a parameter. A variance can turn negative by it, and
a statistic that takes long steps adds that noise to every other array.
"""

from collections.abc import Mapping

import numpy as np

from spfl.channel.vectors import Values
from spfl.protocol.messages import Changes

# A step that is this large beside an array's least value would, with noise, take it below zero.
_RISKY_STEP = 0.25
# Statistics are a small part of a model: at most these shares, for a vector and for another shape.
_LARGEST_VECTOR, _LARGEST_MATRIX = 1 / 4, 1 / 16
# A vector whose step has this many times the energy of the matrices' is hardly a layer's bias.
_DOMINANT = 16.0
# The scale, shift, mean and variance with which Keras starts a normalisation layer.
_KERAS_START = (1, 0, 0, 1)


def evident(model: Mapping[str, Values]) -> set[int]:
    """The places of the arrays that are known to be no parameters before any training.

    They hold something other than finite real numbers, or are a normalisation layer's mean and
    variance. PyTorch's stand before a count of batches, and Keras's are known by their start.
    """
    arrays = list(model.values())
    found = {place for place, array in enumerate(arrays) if array.dtype.kind != "f"}
    for place in [p for p in found if p >= 2 and arrays[p].shape == ()]:
        mean, variance = arrays[place - 2 : place]
        if mean.shape == variance.shape and variance.ndim == 1 and (variance >= 0).all():
            found |= {place - 2, place - 1}
    for place, (name, array) in enumerate(model.items()):
        if place in found:
            continue
        if name.endswith(("running_mean", "running_var")) or not np.isfinite(array).all():
            found.add(place)
        elif place >= 3 and array.ndim == 1:
            layer = zip(arrays[place - 3 : place + 1], _KERAS_START, strict=True)
            if all(a.shape == array.shape and (a == start).all() for a, start in layer):
                found |= {place - 1, place}
    return found


def changes(model: Mapping[str, Values], changed: Mapping[str, Values]) -> Changes:
    """What a device tells the server of the arrays that its training changed."""
    found, size = Changes([], [], [], {}), sum(array.size for array in model.values())
    of_vectors, of_others = {}, 0.0
    for place, (name, before) in enumerate(model.items()):
        if (after := changed.get(name)) is None:
            continue
        found.changed.append(place)
        if before.dtype.kind != "f" or not np.isfinite(before).all():
            continue
        vector = max(before.shape, default=1) == before.size
        small = before.size <= size * (_LARGEST_VECTOR if vector else _LARGEST_MATRIX)
        step = np.subtract(after, before, dtype=float)
        if vector and small:
            of_vectors[place] = float(np.square(step).sum())
        else:
            of_others += float(np.square(step).sum())
        if before.min() >= 0 and after.min() >= 0:
            found.least[place] = float(after.min())
            if small and np.abs(step).max() > _RISKY_STEP * float(before.min()):
                found.variances.append(place)
            elif small and not (before % 1).any() and not (after % 1).any():
                found.exact.append(place)
    found.exact.extend(p for p, energy in of_vectors.items() if energy > _DOMINANT * of_others > 0)
    return found


def with_their_means(model: Mapping[str, Values], variances: set[int]) -> set[int]:
    """The variances and their means. Every framework puts the mean just before, in one shape."""
    shapes = [array.shape for array in model.values()]
    return variances | {p - 1 for p in variances if p and shapes[p - 1] == shapes[p]}
