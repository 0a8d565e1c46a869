"""Tell a Flower app's running statistics from its parameters. The app does not say which is which.

Coding adds noise, which a parameter shrugs off. A variance does not: it can turn negative.
"""

from collections.abc import Mapping

import numpy as np

from spfl.channel.vectors import Values
from spfl.protocol.messages import Changes

# A step that is this large beside an array's least value would, with noise, take it below zero.
_RISKY_STEP = 0.25
# A normalisation layer's statistics are a small part of a model.
_LARGEST_SHARE = 0.25


def evident(model: Mapping[str, Values]) -> set[int]:
    """The arrays that are known to be no parameters before any training.

    Those are all that hold no real numbers, and the mean and variance of PyTorch's normalisation
    layers, which stand before a count of batches.
    """
    arrays = list(model.values())
    found = {place for place, array in enumerate(arrays) if array.dtype.kind != "f"}
    for place in [p for p in found if p >= 2 and arrays[p].shape == ()]:
        mean, variance = arrays[place - 2 : place]
        if mean.shape == variance.shape and variance.ndim == 1 and (variance >= 0).all():
            found |= {place - 2, place - 1}
    return found | {
        p for p, name in enumerate(model) if name.endswith(("running_mean", "running_var"))
    }


def changes(model: Mapping[str, Values], changed: Mapping[str, Values]) -> Changes:
    """What a device tells the server of the arrays that its training changed."""
    found, size = Changes([], [], {}), sum(array.size for array in model.values())
    for place, (name, before) in enumerate(model.items()):
        if (after := changed.get(name)) is None:
            continue
        found.changed.append(place)
        if before.dtype.kind == "f" and before.min() >= 0 and after.min() >= 0:
            if before.min() > 0:
                found.least[place] = float(after.min())
            if _behaves_like_a_variance(before, after, size):
                found.statistics.append(place)
    return found


def _behaves_like_a_variance(before: Values, after: Values, model_size: int) -> bool:
    """Whether an array with no negative value is a short vector, and has taken a long step."""
    if max(before.shape, default=1) != before.size or before.size > _LARGEST_SHARE * model_size:
        return False
    return bool(np.abs(after - before).max() > _RISKY_STEP * before.min())


def with_their_means(model: Mapping[str, Values], variances: set[int]) -> set[int]:
    """The variances and their means. Every framework puts the mean just before, in one shape."""
    shapes = [array.shape for array in model.values()]
    return variances | {p - 1 for p in variances if p and shapes[p - 1] == shapes[p]}
