"""How a model's arrays map onto the flat vector that a codec sees."""

from collections.abc import Collection, Mapping
from itertools import accumulate, pairwise

import numpy as np

from spfl.channel.vectors import Values, Vector


class Layout:
    """The coded arrays of a model, end to end. The others are named by their place in it."""

    def __init__(self, model: Mapping[str, Values], uncoded: Collection[int]) -> None:
        self.names = list(model)
        empty = [place for place, array in enumerate(model.values()) if not array.size]
        self.uncoded = sorted({*uncoded, *empty})
        self.coded = sorted(set(range(len(model))) - set(self.uncoded))
        self._arrays = [(self.names[p], model[self.names[p]].dtype) for p in self.coded]
        self.shapes = [model[name].shape for name, _ in self._arrays]
        self.sizes = [model[name].size for name, _ in self._arrays]
        self.slices = [slice(*ends) for ends in pairwise([0, *accumulate(self.sizes)])]
        self.length = sum(self.sizes)

    def join(self, model: Mapping[str, Values]) -> Vector:
        """The coded arrays as one vector."""
        parts = [model[name] for name, _ in self._arrays]
        return np.concatenate(parts, axis=None, dtype=np.float32)

    def split(self, vector: Vector) -> dict[str, Values]:
        """The inverse of `join`: arrays of their own shapes and types."""
        pieces = zip(self._arrays, self.shapes, self.slices, strict=True)
        return {
            name: vector[where].astype(kind, copy=False).reshape(shape)
            for (name, kind), shape, where in pieces
        }

    def idle(self, vector: Vector) -> list[int]:
        """The coded arrays whose part of a vector is zero throughout."""
        parts = zip(self.coded, self.slices, strict=True)
        return [p for p, where in parts if not vector[where.start] and not vector[where].any()]
