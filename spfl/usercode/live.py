"""Code that exists only in this process: a script's, a notebook's, or an object given to `run`."""

import dataclasses
import dis
import hashlib
import inspect
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial, reduce
from types import CodeType, SimpleNamespace
from typing import Any

from spfl.usercode import sources

PREFIX = "__main__."
GIVEN: dict[str, Any] = {}
"""The objects that the present run was handed, under the names that its settings hold."""

# Larger arrays are data, which has a fingerprint of its own.
_MOST_VALUES = 100_000
_PLAIN = (type(None), bool, int, float, complex, str, bytes)


def is_live(target: str) -> bool:
    """Whether a target exists only in this process, so that no other can import it."""
    return target.replace(":", ".").startswith(PREFIX)


def name_of(given: Any, workdir: str) -> str:
    """A dotted path that `locate` turns back into the object."""
    if (path := _path_to(given)) and not is_live(path):
        file = getattr(sys.modules[given.__module__], "__file__", None)
        origins = [spec.origin for spec in sources.along(given.__module__, workdir)]
        if not sources.is_own(file) or file in origins:
            return path
    inner = given.func if isinstance(given, partial) else given
    word = getattr(inner, "__name__", type(inner).__name__)
    name = PREFIX + re.sub(r"\W", "", word)
    while GIVEN.setdefault(name, given) is not given:
        name += "_"
    return name


def _path_to(given: Any) -> str | None:
    try:
        found = reduce(getattr, given.__qualname__.split("."), sys.modules[given.__module__])
    except (AttributeError, KeyError):
        return None
    same = found is given or (inspect.ismethod(given) and found == given)
    return f"{given.__module__}.{given.__qualname__}" if same else None


class Outline:
    """A hash of an object's code and the values that it reads, but not of its place in a file."""

    def __init__(self, given: Any) -> None:
        self.modules: set[str] = set()
        """What it uses of importable code, by dotted path."""
        self._seen: dict[int, Any] = {}
        self.digest = hashlib.sha256(repr(self._of(given, opened=True)).encode()).hexdigest()

    def _of(self, value: Any, opened: bool = False) -> Any:
        if isinstance(value, _PLAIN):
            return value
        if inspect.ismodule(value):
            self.modules.add(value.__name__)
            return value.__name__
        if inspect.isclass(value) or inspect.isroutine(value):
            path = _path_to(value)
            if path and not is_live(path) and not opened:
                self.modules.add(path)
                return path
        if isinstance(value, tuple):
            return [self._of(item) for item in value]
        if isinstance(value, set | frozenset):
            return sorted(repr(self._of(item)) for item in value)
        if id(value) in self._seen:
            return "again"
        self._seen[id(value)] = value
        return [self._of(part) for part in self._parts(value, opened)]

    def _parts(self, value: Any, opened: bool) -> Iterator[Any]:
        if isinstance(value, list | dict):
            if len(value) <= _MOST_VALUES:
                yield from value.items() if isinstance(value, dict) else value
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
        elif inspect.isfunction(value):
            yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
            yield inspect.getclosurevars(value).nonlocals if value.__closure__ else None
            for name in _names(value.__code__):
                yield value.__globals__.get(name)
        elif inspect.isclass(value):
            yield value.__bases__
            # Python's own entries hold line numbers and caches.
            yield from (i for i in vars(value).items() if i[0][0] != "_" or inspect.isroutine(i[1]))
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, staticmethod | classmethod) or inspect.ismethod(value):
            yield from (value.__func__, getattr(value, "__self__", None))
        elif isinstance(value, property):
            yield value.fget
        elif hasattr(value, "tolist") and hasattr(value, "shape"):
            yield repr(value.tolist() if math.prod(value.shape) <= _MOST_VALUES else value.shape)
        else:
            yield type(value)
            settings = dataclasses.is_dataclass(value) or isinstance(
                value, Namespace | SimpleNamespace
            )
            if opened or settings or type(value).__module__ == "__main__":
                yield getattr(value, "__dict__", None)


def _names(code: CodeType) -> Iterator[str]:
    """The globals that code reads, with those of the functions inside it."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
