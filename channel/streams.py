"""Random streams keyed by (seed, purpose, round, device).

No draw depends on an earlier one, so engines, methods and resumed runs all see the same numbers.
"""

import zlib
from typing import NamedTuple

import numpy as np

from spfl.channel.vectors import Values


class Key(NamedTuple):
    """Whose randomness, and when."""

    seed: int
    round: int = 0
    device: int = 0

    def stream(self, purpose: str) -> np.random.Generator:
        """The generator for one purpose."""
        path = (zlib.crc32(purpose.encode()), self.round, self.device)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=path))


def random_bytes(rng: np.random.Generator, count: int) -> Values:
    """`count` uniform bytes, several times faster than `rng.integers`."""
    words = rng.bit_generator.random_raw(-(-count // 8))
    return words.astype("<u8", copy=False).view(np.uint8)[:count]
