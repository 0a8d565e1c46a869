"""Tell whether a Dataset draws at random when it is read, as one that augments does."""

from collections.abc import Iterator
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from spfl.channel.vectors import Values
from spfl.workload.examples import Part
from spfl.workload.seeding import GENERATORS

_PROBED = 64
# Deep enough for a generator in a transform, in a Compose, in a Dataset, in a Subset.
_DEPTH = 6
_MOST_PARTS = 100


def own_generators(dataset: Any) -> list[Any]:
    """The generators that a Dataset or its transforms hold, or that their modules do."""
    seen: set[int] = set()
    level, found = [dataset], []
    for _ in range(_DEPTH):
        level = list({id(item): item for item in level if id(item) not in seen}.values())
        seen.update(map(id, level))
        found += [item for item in level if issubclass(type(item), GENERATORS)]
        level = [part for item in level for part in _parts(item)]
    return found


def _parts(item: Any) -> Iterator[Any]:
    """What an object holds, and the generators that its code can reach."""
    if isinstance(item, list | tuple | dict):
        if len(item) <= _MOST_PARTS:  # Longer ones hold examples.
            yield from item.values() if isinstance(item, dict) else item
    elif isinstance(item, partial):
        yield from (item.func, item.args, item.keywords)
    elif not isinstance(item, type | ModuleType):
        yield from getattr(item, "__dict__", {}).values()
        for code in (
            item,
            *(getattr(type(item), name, None) for name in ("__getitem__", "__call__")),
        ):
            cells = getattr(code, "__closure__", None) or ()
            values = [*getattr(code, "__globals__", {}).values(), *map(_content, cells)]
            yield from (value for value in values if issubclass(type(value), GENERATORS))


def _content(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # It was never assigned.
        return None


def probe_rows(count: int) -> Values:
    """The rows of the few examples that are read twice, to see whether they change."""
    return np.arange(0, count, count // _PROBED + 1)


def differ(one: Part, other: Part) -> bool:
    """Whether two readings gave other inputs or labels."""
    return any(a.tobytes() != b.tobytes() for a, b in zip(one[:2], other[:2], strict=True))


def is_augmented_copy(one: Part, other: Part) -> bool:
    """Whether `other` is `one` augmented anew, and not new examples from the same law.

    Each input is then nearer to its own counterpart than to another example of its class.
    """
    count = min(len(one.inputs), len(other.inputs), 1000)
    order = np.argsort(one.labels[:count].reshape(count, -1)[:, 0], kind="stable")
    ours, theirs = (part.inputs[order].reshape(count, -1).astype("f4") for part in (one, other))
    own, next_one = (np.square(theirs - np.roll(ours, shift, 0)).sum(1) for shift in (0, 1))
    lead = np.sign(next_one - own).sum()
    return bool(lead > 4 * count**0.5)  # Four standard errors.
