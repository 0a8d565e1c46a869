"""Bring the settings of a run that an earlier release stored up to today's format."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from spfl.conf.schema import DEFAULT_DEVICES, FORMAT_VERSION, Options, Settings
from spfl.errors import SettingError
from spfl.usercode.targets import locate


def readable(version: object, where: object) -> int:
    """A stored format version as a number. Raises an error if it is from a later release."""
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise SettingError(f"{where} has format version {version}. Upgrade spfl to read it.")
    return int(str(version))


def defaults(method: str | None = None, workdir: str | None = None) -> dict[str, Any]:
    """Each default by its dotted name, with those of the method whose `_target_` is given.

    A user's method is imported only if `workdir` is given.
    """
    fields = _fields(method, workdir)
    found = {name: field.get_default(call_default_factory=True) for name, field in fields.items()}
    return found | {"devices": DEFAULT_DEVICES}


def formers(method: str | None = None) -> dict[str, Any]:
    """For each setting newer than format 2, the function that gives its value for old runs."""
    facts = {name: field.json_schema_extra or {} for name, field in _fields(method, None).items()}
    return {name: fact["former"] for name, fact in facts.items() if fact.get("former")}


def migrated(stored: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Dotted settings of that format, with the values of newer settings that repeat the run.

    A setting that `stored` lacks had its default, so a comparison's rows can pass through too.
    """
    if version == FORMAT_VERSION:
        return dict(stored)
    method = stored.get("method._target_")
    usual = defaults(method)
    values = {name: former(usual | dict(stored)) for name, former in formers(method).items()}
    return {name: value for name, value in values.items() if value != usual[name]} | dict(stored)


def _fields(method: str | None, workdir: str | None) -> dict[str, Any]:
    options = Options
    if method is not None and (workdir or str(method).startswith("spfl.")):
        options = getattr(locate(method, "method._target_", workdir), "Options", Options)
    return _optional(Settings, "") | _optional(options, "method.")


@cache
def _optional(group: Any, prefix: str) -> dict[str, Any]:
    return {name: field for name, field in group.leaves(prefix) if not field.is_required()}
