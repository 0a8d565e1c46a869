"""Find and call the code that a `_target_` names."""

import inspect
import os
import pkgutil
from collections.abc import Mapping
from typing import Any

from spfl.conf import live
from spfl.conf.errors import SettingError, SpflError, suggest
from spfl.conf.imports import IMPORTER


def names_code(setting: str) -> bool:
    """Whether a setting's value may be the dotted path of a class or function."""
    return setting.endswith("_target_") or setting in (
        "task.loss",
        "task.metrics",
        "train.optimizer",
    )


def locate(target: str, setting: str, workdir: str | None = None) -> Any:
    """The object at a dotted path. A user's own modules are found in `workdir`."""
    if target in live.GIVEN:
        return live.GIVEN[target]
    try:
        if workdir is None or target.startswith("spfl."):
            return pkgutil.resolve_name(target)
        return IMPORTER.resolve(target, os.path.abspath(workdir))  # noqa: PTH100 (keeps links)
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if live.is_live(target):
            cause = "this process does not define it. Move it to a module in workdir and name that."
        raise SettingError(f"{setting}={target} cannot be loaded: {cause}") from error


def build(
    target: str, arguments: Mapping[str, Any], group: str, workdir: str | None, **offered: Any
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

        return instantiate(
            {"_target_": factory, **_located(given, group, workdir)}, _convert_="all"
        )
    except SpflError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        raise SettingError(
            f"{group}._target_={target} failed: {type(cause).__name__}: {cause}"
        ) from error


def _located(value: Any, name: str, workdir: str | None) -> Any:
    """Arguments with each nested `_target_` found as the outer one is, and not by Hydra."""
    if isinstance(value, dict):
        return {key: _located(item, f"{name}.{key}", workdir) for key, item in value.items()}
    if isinstance(value, list):
        return [_located(item, name, workdir) for item in value]
    if not (name.endswith("._target_") and isinstance(value, str)):
        return value
    return locate(value, name, workdir)


def _nests(value: Any) -> bool:
    """Whether Hydra has anything to instantiate in here."""
    if isinstance(value, dict):
        return "_target_" in value or "_args_" in value or any(map(_nests, value.values()))
    return isinstance(value, list) and any(map(_nests, value))
