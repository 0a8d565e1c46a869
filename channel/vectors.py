"""Array types, and the one inner product that every engine computes alike."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float32]
"""A flattened gradient or model."""

Values = NDArray[Any]
"""Numbers or flags, usually one for each device."""


def inner(a: Values, b: Values) -> float:
    """⟨a, b⟩ without BLAS, which would round differently with its number of threads."""
    return float(np.einsum("i,i", a, b))


def squared_norm(a: Values) -> float:
    """‖a‖²."""
    return inner(a, a)
