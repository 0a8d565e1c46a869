"""Rough variances of codecs that send as much of a gradient as the link carries."""

import numpy as np

from spfl.channel.link import Link
from spfl.channel.vectors import Values

_HEADER_BITS = 64
# The error of a code points in a random direction, in which the loss is mostly flat. So it does far
# less harm than the error of 1/q, which lies along the gradient.
HARM = 0.1
FEW_VALUES_BITS = 512
"""The least that error feedback needs in a packet to be of use."""


def coding_variance(
    link: Link, share: float, whole_bits: float, extra_bits: int, chance: float = 0.5
) -> Values:
    """The variance over ‖g‖² of a part of the gradient that is scaled up to leave no bias.

    The whole takes `whole_bits`. A packet is sized for the fade that is reached with this `chance`.
    """
    bits = link.capacity(link.quantile(chance), np.full(len(link), share))
    room = np.maximum(bits - extra_bits - _HEADER_BITS, 1e-9)
    return HARM * whole_bits / room / chance


def rotated_variance(link: Link, share: float, length: int, extra_bits: int) -> Values:
    """`coding_variance` of the rotated codec, whose signs have π/2 times their values' energy."""
    return coding_variance(link, share, np.pi / 2 * length, extra_bits)
