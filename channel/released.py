"""Names of the first release that have since been bettered. Programs that use them keep working."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")

_ARGUMENTS = {"now": "this_round", "first": "base", "second": "refinement"}
_REPORTS = {"energy": "squared-norm", "compensation-energy": "compensation-squared-norm"}


def report_name(name: str) -> str:
    """Today's name for a scalar in a device's report."""
    return _REPORTS.get(name, name)


class Reported(dict[str, T]):
    """Reported values under today's names, which answer to their released names too."""

    def __init__(self, values: Mapping[str, T]) -> None:
        super().__init__(values)
        for old in _REPORTS.keys() & self.keys():
            self[_REPORTS[old]] = self.pop(old)

    def __missing__(self, name: str) -> T:
        if name not in _REPORTS:
            raise KeyError(name)
        return self[_REPORTS[name]]

    def __contains__(self, name: Any) -> bool:
        return super().__contains__(name) or super().__contains__(report_name(name))

    def get(self, name: str, default: Any = None) -> Any:
        """As a dictionary's."""
        return self[name] if name in self else default  # noqa: SIM401 (this is `get`)


def keep_keywords(kind: type[T]) -> type[T]:
    """Let a class's own methods take their renamed arguments under the released keywords."""
    for name, member in list(vars(kind).items()):
        if inspect.isfunction(member):
            taken = inspect.signature(member).parameters
            renamed = {o: new for o, new in _ARGUMENTS.items() if new in taken and o not in taken}
            if renamed:
                setattr(kind, name, _renaming(member, renamed))
    return kind


def _renaming(function: Callable[..., T], renamed: dict[str, str]) -> Callable[..., T]:
    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> T:
        return function(*arguments, **{renamed.get(k, k): v for k, v in keywords.items()})

    return call
