"""The plan for a link that loses nothing: each device sends as much as its budget holds."""

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan


def filling_plan(link: Link, extra_bits: int, most_bytes: int) -> Plan:
    """One packet for each device, of the order's `bytes`: all its room, up to `most_bytes`.

    It needs no reports, so the orders can go down with the model.
    """
    size = (np.minimum(link.room_bits - extra_bits, 8 * most_bytes) // 8).astype(int)
    return Plan(np.full(len(link), 1 / len(link)), 8 * size + extra_bits, orders={"bytes": size})
