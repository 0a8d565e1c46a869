"""Arrays that are no gradient, such as running statistics and counters, travel without loss."""

from collections.abc import Sequence

import numpy as np

from spfl.channel.vectors import Values
from spfl.codecs.packets import BadReply

_SHORT = np.dtype("<i4")
_WIDEST_VALUE = 16


def differs(before: Values, after: Values) -> bool:
    """Whether any bit of an array has changed."""
    return before.tobytes() != after.tobytes()


def usual_bytes(array: Values) -> int:
    """The size of `pack`'s answer, unless a 64-bit integer makes a huge jump."""
    return _SHORT.itemsize * array.size if _is_long(array) else array.nbytes


def turn(size: int, turns: int, number: int) -> slice:
    """Which of an array's `size` bytes travel in round `number`, if it takes so many turns."""
    length = min(-(-size // (_WIDEST_VALUE * turns)) * _WIDEST_VALUE, size)
    start = min(number % turns * length, size - length)
    return slice(start, start + length)


def turn_bytes(size: int, turns: int) -> int:
    """How many those are, which is the same in every round."""
    return turn(size, turns, 0).stop


def spliced(array: Values, start: int, part: bytes) -> bytes:
    """An array's bytes, with others in their place from `start` on."""
    whole = array.tobytes()
    return whole[:start] + part + whole[start + len(part) :]


def changed_part(before: Values, after: Values) -> tuple[int, bytes]:
    """The shortest run of bytes that `spliced` needs to make `after`, and where it starts."""
    old, new = (np.frombuffer(array.tobytes(), np.uint8) for array in (before, after))
    other = old != new
    start, stop = int(other.argmax()), len(other) - int(other[::-1].argmax())
    return start, new[start:stop].tobytes()


def pack(before: Values, after: Values) -> bytes:
    """An array's new values as bytes. 64-bit integers send their change, if that fits 32 bits."""
    if _is_long(before):
        change = np.subtract(after, before).astype(np.int64)
        if (change == change.astype(_SHORT)).all():
            return change.astype(_SHORT).tobytes()
    return after.tobytes()


def unpack(before: Values, packed: bytes) -> Values:
    """The inverse of `pack`. NaN and infinity are refused wherever they are new."""
    if len(packed) not in (usual_bytes(before), before.nbytes):
        raise BadReply("an uncoded array has the wrong size")
    if len(packed) < before.nbytes:
        change = np.frombuffer(packed, _SHORT).reshape(before.shape)
        return np.asarray(np.add(before, change.astype(before.dtype)))
    after = np.frombuffer(packed, before.dtype).reshape(before.shape)
    if after.dtype.kind in "fc" and differs(before[bad := ~np.isfinite(after)], after[bad]):
        raise BadReply("a packet holds NaN or infinity")
    return after


def mean(arrays: Sequence[Values], weights: Sequence[float]) -> Values:
    """The weighted mean, in the arrays' own type. It is exact wherever they all agree."""
    stack, first = np.array(arrays), arrays[0]
    if first.dtype.kind in "fc":
        with np.errstate(invalid="ignore"):
            average = np.average(stack, axis=0, weights=weights).astype(first.dtype)
        return np.where((stack == first).all(axis=0), first, average)
    # Whole numbers may be too large for a float, but their differences are not.
    whole = stack.astype(np.int64)
    offset = np.rint(np.average(whole - whole[0], axis=0, weights=weights)).astype(np.int64)
    return np.asarray(np.add(whole[0], offset)).astype(first.dtype)


def _is_long(array: Values) -> bool:
    return array.dtype.kind in "iu" and array.itemsize > _SHORT.itemsize
