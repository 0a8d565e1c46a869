"""A seeded random rotation that makes any vector's coordinates near Gaussian."""

from functools import lru_cache
from math import isqrt

import numpy as np

from spfl.channel.streams import random_bytes
from spfl.channel.vectors import Vector
from spfl.codecs.packets import packed_bytes, unpack_signs

# Fast transforms mix short vectors too little for an unbiased estimate. The shortest get a
# uniformly drawn matrix, and the next a third pass.
DENSE_UP_TO = 64
THIRD_PASS_UP_TO = 4096


@lru_cache
def _shape(length: int) -> tuple[int, int]:
    """The smallest near-square grid of complex numbers that holds `length` reals and is fast."""
    from scipy.fft import next_fast_len

    pairs = -(-length // 2)
    root = isqrt(pairs)
    rows = {next_fast_len(count, real=True) for count in range(max(root // 2, 1), root + 1)}
    grids = [(count, next_fast_len(-(-pairs // count), real=True)) for count in sorted(rows)]
    return min(grids, key=lambda grid: grid[0] * grid[1])


def rotated_length(length: int) -> int:
    """n: the length of a vector after padding and rotation."""
    return length if length <= DENSE_UP_TO else 2 * int(np.prod(_shape(length)))


class Rotation:
    """An orthogonal map: random signs and a unitary two-dimensional FFT, twice.

    Neighbouring reals form one complex number. That mixes as a DCT does, in a third of the time.
    """

    def __init__(self, length: int, rng: np.random.Generator) -> None:
        self._length, self._padded = length, rotated_length(length)
        if length <= DENSE_UP_TO:
            matrix, triangle = np.linalg.qr(rng.standard_normal((length, length)))
            self._matrix = (matrix * np.sign(np.diag(triangle))).astype(np.float32)
        else:
            passes = 3 if length <= THIRD_PASS_UP_TO else 2
            self._flips = [random_bytes(rng, packed_bytes(self._padded)) for _ in range(passes)]

    def forward(self, vector: Vector) -> Vector:
        """The rotated vector, padded to `rotated_length`."""
        if self._length <= DENSE_UP_TO:
            return (self._matrix * vector).sum(axis=1)
        rotated = self._filled(vector)
        for flips in self._flips:
            rotated *= unpack_signs(flips, self._padded)
            rotated = self._transform(rotated, inverse=False)
        return rotated

    def inverse(self, leading: Vector) -> Vector:
        """Rotate back from the leading coordinates, taking the others as zero."""
        vector = self._filled(leading)
        if self._length <= DENSE_UP_TO:
            return (self._matrix.T * vector).sum(axis=1)
        for flips in reversed(self._flips):
            vector = self._transform(vector, inverse=True)
            vector *= unpack_signs(flips, self._padded)
        return vector[: self._length]

    def _filled(self, leading: Vector) -> Vector:
        vector = np.empty(self._padded, np.float32)
        vector[: len(leading)], vector[len(leading) :] = leading, 0
        return vector

    def _transform(self, vector: Vector, inverse: bool) -> Vector:
        from scipy.fft import fft2, ifft2

        grid = vector.view(np.complex64).reshape(_shape(self._length))
        mixed = (ifft2 if inverse else fft2)(grid, norm="ortho", overwrite_x=True)
        return mixed.reshape(-1).view(np.float32)


class Shuffle:
    """Stands in for `Rotation` in ablations: it reorders the coordinates and mixes nothing."""

    def __init__(self, length: int, rng: np.random.Generator) -> None:
        self._order = rng.permutation(length)

    def forward(self, vector: Vector) -> Vector:
        """The vector in the shuffled order."""
        return vector[self._order]

    def inverse(self, leading: Vector) -> Vector:
        """Put the leading coordinates back, with zeros for the others."""
        vector = np.zeros(len(self._order), np.float32)
        vector[self._order[: len(leading)]] = leading
        return vector
