"""A part of a vector, for a link that cannot carry all of it."""

import numpy as np

from spfl.channel.vectors import Values


def comb(length: int, count: int, rng: np.random.Generator) -> Values:
    """Evenly spaced places, ascending. Each is among them with chance `count` / `length`."""
    return (np.arange(count) * length + rng.integers(length)) // count
