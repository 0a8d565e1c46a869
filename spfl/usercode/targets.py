"""Find and call the code that a `_target_` names."""

import inspect
import os
import pkgutil
from collections.abc import Mapping
from typing import Any

from spfl.errors import SettingError, SpflError, suggest
from spfl.usercode import live
from spfl.usercode.imports import IMPORTER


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
            _for_hydra({"_target_": target, **given}, group, workdir), _convert_="all"
        )
    except SpflError:
        raise
    except Exception as error:
        cause = error.__cause__ or error
        raise SettingError(
            f"{group}._target_={target} failed: {type(cause).__name__}: {cause}"
        ) from error


def _for_hydra(value: Any, name: str, workdir: str | None) -> Any:
    """Import each nested `_target_` as the outer one was, so that Hydra finds the same code."""
    if isinstance(value, list):
        return [_for_hydra(item, name, workdir) for item in value]
    if not isinstance(value, dict):
        return value
    node = {key: _for_hydra(item, f"{name}.{key}", workdir) for key, item in value.items()}
    if isinstance(target := node.get("_target_"), str):
        locate(target, f"{name}._target_", workdir)
        if target in live.GIVEN:  # Hydra takes only what it can import.
            node["_target_"] = f"{__name__}.call_given"
            node["_args_"] = [target, *node.get("_args_", [])]
    return node


def call_given(target: str, /, *arguments: Any, **keywords: Any) -> Any:
    """Call an object that was handed to `spfl.run`."""
    return live.GIVEN[target](*arguments, **keywords)


def _nests(value: Any) -> bool:
    """Whether Hydra has anything to instantiate in here."""
    if isinstance(value, dict):
        return "_target_" in value or "_args_" in value or any(map(_nests, value.values()))
    return isinstance(value, list) and any(map(_nests, value))
