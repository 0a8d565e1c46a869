"""Set examples aside for testing and tuning, where each example is some user's."""

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.workload.examples import Examples


def within_users(
    pool: Examples, group: Values, drawn: Values, shares: tuple[float, float], seed: int
) -> tuple[Values, Values]:
    """Which examples are trained on and which are scored, if each user gives up a part.

    `group` is the first example with the same input, and `drawn` are those firsts that may be held
    out. `shares` are those of the test set and of the holdout. Each user keeps an example.
    """
    assert pool.users is not None
    one_each = np.ones(len(pool.user_names), int)
    kept = _evenly(pool.users, pool.strata, one_each, Key(0).stream("kept"))
    free = ~np.isin(drawn, group[kept])
    aside, scored = _set_aside(pool.users[drawn], pool.strata[drawn], free, shares, seed)
    if not scored.any():
        raise SettingError(
            f"None of the {kept.sum():,} users has examples enough to hold one out. Check "
            "partition.column, or set partition.held_out=users."
        )
    return ~np.isin(group, drawn[aside]), np.isin(group, drawn[scored])


def whole_users(
    pool: Examples, group: Values, shares: tuple[float, float], seed: int
) -> tuple[Values, Values]:
    """As `within_users`, if some users give up all. An input that two users have is not scored."""
    assert pool.users is not None
    users, first = np.unique(pool.users, return_index=True)
    free = np.ones(len(users), bool)
    aside, scored = _set_aside(np.zeros_like(users), pool.strata[first], free, shares, seed)
    if aside.all() or not scored.any():
        raise SettingError(f"partition.held_out=users needs more users than {len(users)}.")
    shared = np.isin(group, group[pool.users != pool.users[group]])
    if not (tested := np.isin(pool.users, users[scored]) & ~shared).any():
        raise SettingError("The users who are held out have only inputs that others have too.")
    return ~np.isin(pool.users, users[aside]), tested


def _set_aside(
    owners: Values, classes: Values, free: Values, shares: tuple[float, float], seed: int
) -> tuple[Values, Values]:
    """Which of the `free` items leave training, and which of those are scored, owner by owner.

    The seed draws the test set from one fixed half, and the holdout is a fixed part of the other.
    """

    def drawn(among: Values, wanted: Values, rng: np.random.Generator) -> Values:
        chosen = np.zeros(len(owners), bool)
        chosen[among] = _evenly(owners[among], classes[among], wanted, rng)
        return chosen

    def count(among: Values) -> Values:
        return np.bincount(owners[among], minlength=owners.max() + 1)

    def part(share: float, among: Values) -> Values:
        return np.maximum(np.rint(share * count(among)), 1).astype(int)

    test_share, holdout_share = shares
    tested = np.zeros(len(owners), bool)
    if test_share:
        half = drawn(free, (count(free) + 1) // 2, Key(0).stream("halves"))
        tested = drawn(half, part(test_share, ~tested), Key(seed).stream("split"))
        free = free & ~half
    if not holdout_share:
        return tested, tested
    tuned = drawn(free, part(holdout_share, ~tested), Key(0).stream("holdout"))
    return tested | tuned, tuned


def _evenly(owners: Values, classes: Values, wanted: Values, rng: np.random.Generator) -> Values:
    """Choose `wanted[k]` of owner k's items, or all if there are fewer, in the mix of its classes.

    This is systematic sampling: at even steps through the items by class, from a random start.
    """
    order = np.lexsort((rng.random(len(owners)), classes, owners))
    sizes, owner = np.bincount(owners, minlength=len(wanted)), owners[order]
    place = np.arange(len(order)) - (np.cumsum(sizes) - sizes)[owner]
    start = rng.integers(np.maximum(sizes, 1))[owner]
    chosen = np.empty(len(order), bool)
    chosen[order] = (place * wanted[owner] + start) % sizes[owner] < wanted[owner]
    return chosen
