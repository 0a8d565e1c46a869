"""Spread work over cores without changing its result."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")
U = TypeVar("U")


def cores(workers: int | None) -> int:
    """`workers`, or else the cores that this process may use."""
    return workers or _usable_cores()


@lru_cache
def _usable_cores() -> int:
    from joblib import cpu_count  # It heeds the affinity mask, and a container's CPU quota.

    return int(cpu_count())


@lru_cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="spfl-server")


def in_order(work: Callable[[T], U], items: Iterable[T], workers: int | None) -> Iterator[U]:
    """`map` on threads. It runs only a little ahead, so that few results are held at once."""
    count = cores(workers)
    if count == 1:
        yield from map(work, items)
        return
    pending: deque[Future[U]] = deque()
    for item in items:
        pending.append(_pool(count, os.getpid()).submit(work, item))
        if len(pending) > count:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
