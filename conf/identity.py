"""What makes two runs the same run, in a form that outlives the adding of settings.

A new setting's default keeps old runs as they were. So a run is known by the settings that differ
from their defaults, and a stored run that lacks a setting had its default.
"""

import hashlib
import json
from functools import cache
from typing import Any

from spfl.conf.resume import fixed
from spfl.conf.schema import DEFAULT_DEVICES, Settings
from spfl.conf.settings_file import dotted
from spfl.usercode.targets import locate


@cache
def _of(group: Any, prefix: str = "") -> dict[str, Any]:
    fields = [(name, field) for name, field in group.leaves(prefix) if not field.is_required()]
    return plain(dotted({n: f.get_default(call_default_factory=True) for n, f in fields}))


def defaults(method_target: str | None = None, workdir: str | None = None) -> dict[str, Any]:
    """The schema's defaults under dotted names, with those of one method if it is named."""
    found = _of(Settings) | {"devices": DEFAULT_DEVICES}
    if method_target is None:
        return found
    return found | _of(locate(method_target, "method._target_", workdir).Options, "method.")


def plain(value: Any) -> Any:
    """A value as JSON would give it back, with 1.0 and 1 spelt alike."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    return int(value) if whole else value


def essentials(settings: Settings) -> dict[str, Any]:
    """The settings that decide a run's result and differ from their defaults."""
    values = plain(dotted(settings.plain())) | {"devices": settings.devices or DEFAULT_DEVICES}
    usual = defaults(settings.method.target, settings.workdir)
    deciding = fixed(values) | {"rounds": settings.rounds}
    return {n: v for n, v in sorted(deciding.items()) if n not in usual or v != usual[n]}


def digest(value: Any) -> str:
    """A short name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:10]
