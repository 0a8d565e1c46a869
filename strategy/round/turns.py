"""Spread a model's running statistics over several rounds, where a budget is too small for them.

A running mean that is renewed less often only lags. Any other uncoded array goes whole, since a
counter would miss counts.
"""

from collections.abc import Collection, Mapping

import numpy as np

from spfl.channel.link import Link
from spfl.codecs import model_copy, statistics
from spfl.codecs.uncoded import turn_bytes
from spfl.protocol.messages import Model
from spfl.strategy.round.downlink import USUAL_HEADER
from spfl.strategy.round.method import Method

# With more, the statistics would lag too far behind the weights.
_MOST_TURNS = 8

Sizes = Mapping[int, int]
"""The bytes of uncoded arrays, by place."""


class Turns:
    """Chooses over how many rounds each of a model's running statistics travels."""

    def __init__(self, model: Model) -> None:
        arrays = list(model.values())
        floats = (p for p in statistics.evident(model) if arrays[p].dtype.kind == "f")
        self._running = {place for place in floats if np.isfinite(arrays[place]).all()}
        self.of: dict[int, int] = {}
        """The turns of each array that takes more than one."""

    def choose(self, method: Method, link: Link, sizes: Sizes) -> None:
        """Take the fewest turns with which these arrays leave half of each budget to the model."""
        up = down = float("inf")
        if link.uplink_bytes is not None:
            up = (link.room_bits.min() - method.least_bits()) / 8
            up /= 2 if method.sizes_packets else 1
        if link.downlink_bytes is not None:
            down = (link.downlink_bytes.min() - USUAL_HEADER) / 2
        for count in range(1, _MOST_TURNS + 1):
            self.of = self._spread(sizes, count)
            if (sent := self.bytes(sizes)) <= up and sent + _framing(sizes) <= down:
                return

    def bytes(self, sizes: Sizes) -> int:
        """What these arrays take in a round."""
        return sum(turn_bytes(size, self.of.get(place, 1)) for place, size in sizes.items())

    def least_down(self, sizes: Sizes) -> int:
        """What they take of a downlink's packet, in the most turns."""
        most = self._spread(sizes, _MOST_TURNS)
        return sum(turn_bytes(size, most.get(p, 1)) for p, size in sizes.items()) + _framing(sizes)

    def _spread(self, places: Collection[int], count: int) -> dict[int, int]:
        return dict.fromkeys(sorted(self._running & {*places}), count) if count > 1 else {}


def _framing(sizes: Sizes) -> int:
    return model_copy.ARRAY_FRAMING * len(sizes)
