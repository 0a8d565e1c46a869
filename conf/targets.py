"""Find and call the code that a `_target_` names."""

import inspect
import pkgutil
import sys
from collections.abc import Mapping
from typing import Any

from spfl.conf.errors import SettingError, SpflError, suggest


def locate(target: str, setting: str, workdir: str | None = None) -> Any:
    """The object at a dotted path. A user's own modules are found in `workdir`."""
    own = workdir is not None and not target.startswith("spfl.")
    if own:
        sys.path.insert(0, str(workdir))
    try:
        return pkgutil.resolve_name(target)
    except Exception as error:
        raise SettingError(
            f"{setting}={target} cannot be loaded: {type(error).__name__}: {error}"
        ) from error
    finally:
        if own:  # It stays reachable for the user's later imports, where it can shadow nothing.
            sys.path.remove(str(workdir))
            if workdir not in sys.path:
                sys.path.append(str(workdir))


def build(
    target: str, arguments: Mapping[str, Any], group: str, workdir: str, **offered: Any
) -> Any:
    """Call a target. It is also given those of `offered` that its signature names."""
    factory = locate(target, f"{group}._target_", workdir)
    if not callable(factory):
        raise SettingError(f"{group}._target_={target} is neither a class nor a function.")
    parameters = inspect.signature(factory).parameters
    if all(p.kind is not p.VAR_KEYWORD for p in parameters.values()):
        for name in arguments:
            if name not in parameters and not name.startswith("_"):
                hint = suggest(name, parameters)
                raise SettingError(f"{group}.{name} is not an argument of {target}.{hint}")
    given = {name: value for name, value in offered.items() if name in parameters} | dict(arguments)
    try:
        if not _nests(dict(arguments)):
            return factory(**given)
        from hydra.utils import instantiate

        return instantiate({"_target_": target, **given}, _convert_="all")
    except SpflError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        raise SettingError(
            f"{group}._target_={target} failed: {type(cause).__name__}: {cause}"
        ) from error


def _nests(value: Any) -> bool:
    """Whether Hydra has anything to instantiate in here."""
    if isinstance(value, dict):
        return "_target_" in value or "_args_" in value or any(map(_nests, value.values()))
    return isinstance(value, list) and any(map(_nests, value))
