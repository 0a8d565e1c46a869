"""Bit packing. Packets are whole bytes, and the channel charges for every one."""

import numpy as np

from spfl.channel.streams import random_bytes
from spfl.channel.vectors import Values, Vector

FLOAT = np.dtype("<f4")
_BITS_OF_BYTE = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
_SIGNS_OF_BYTE = 1 - 2 * _BITS_OF_BYTE.astype(FLOAT)


class BadReply(ValueError):
    """What a device sent cannot be what was asked for."""


def packed_bytes(count: int, bits: int = 1) -> int:
    """The size of `count` codes of `bits` bits."""
    return -(-count * bits // 8)


def pack_signs(values: Vector, rng: np.random.Generator) -> bytes:
    """One bit for each value, set where it is negative.

    An exact zero gets a random sign. A fixed one would turn a compensated modulus into a bias.
    """
    zeros = np.packbits(values == 0)
    return (np.packbits(values < 0) | (zeros & random_bytes(rng, len(zeros)))).tobytes()


def unpack_signs(packet: bytes | Values, count: int) -> Vector:
    """±1 for each of the first `count` bits."""
    octets = np.frombuffer(packet, np.uint8, packed_bytes(count))
    return _SIGNS_OF_BYTE.take(octets, axis=0).reshape(-1)[:count]


def code_type(bits: int) -> type[np.uint8] | type[np.uint16]:
    """The smallest integer type for codes of `bits` bits."""
    return np.uint8 if bits <= 8 else np.uint16


def pack_codes(codes: Values, bits: int) -> bytes:
    """Codes of 1 to 16 bits, one bit plane after another, lowest first."""
    masks = (1 << np.arange(bits)).astype(codes.dtype)
    return np.packbits(codes & masks[:, None]).tobytes()


def unpack_codes(packet: bytes, count: int, bits: int) -> Values:
    """The inverse of `pack_codes`."""
    planes = np.unpackbits(np.frombuffer(packet, np.uint8), count=count * bits).reshape(bits, count)
    codes = planes[-1].astype(code_type(bits))
    for plane in planes[-2::-1]:
        codes += codes
        codes += plane
    return codes


def pack_floats(values: Values | float) -> bytes:
    """The values as 32-bit floats."""
    return np.asarray(values, FLOAT).tobytes()


def unpack_floats(packet: bytes, count: int) -> Vector:
    """The first `count` floats of a packet, which must be finite."""
    values = np.frombuffer(packet, FLOAT, count)
    if count and not np.isfinite(values).all():
        raise BadReply("a packet holds NaN or infinity")
    return values


def comb(length: int, count: int, rng: np.random.Generator) -> Values:
    """Evenly spaced places in a vector, ascending. Each is chosen with chance count / length."""
    return (np.arange(count) * length + rng.integers(length)) // count
