"""Allocators of power and bandwidth. Each module has `solve(problem, price)`."""

from collections.abc import Callable
from importlib import import_module

from spfl.strategy.allocation.problem import Allocation, Problem

Solver = Callable[[Problem, float | None], Allocation]


def allocator(name: str) -> Solver:
    """An allocator by name. It is imported only now, since `sca` brings CVXPY."""
    return import_module(f"{__name__}.{name}").solve
