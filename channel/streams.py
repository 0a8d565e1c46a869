"""Random streams keyed by (seed, purpose, round, device).

No draw depends on an earlier one, so engines, methods and resumed runs all see the same numbers.
"""

import hashlib
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from spfl.channel.vectors import Values


class Key(NamedTuple):
    """What a random stream is derived from: the run's seed, a round and a device."""

    seed: int
    round: int = 0
    device: int = 0

    def stream(self, purpose: str) -> np.random.Generator:
        """The generator for one purpose."""
        name = f"{self.seed} {purpose} {self.round} {self.device}"
        return np.random.Generator(np.random.PCG64(_Hashed(name)))  # type: ignore[arg-type]


class _Hashed(ISeedSequence):
    """A generator's state from a hash, at a third of the cost of NumPy's `SeedSequence`."""

    def __init__(self, name: str) -> None:
        self._digest = hashlib.blake2b(name.encode()).digest()

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Values:
        return np.frombuffer(self._digest, dtype, n_words)


def random_bytes(rng: np.random.Generator, count: int) -> Values:
    """`count` uniform bytes, several times faster than `rng.integers`."""
    words = rng.bit_generator.random_raw(-(-count // 8))
    return words.astype("<u8", copy=False).view(np.uint8)[:count]
