"""Bring the settings of a run that an earlier release stored up to today's format."""

from collections.abc import Mapping
from typing import Any

from spfl.conf.schema import Settings


def migrated(stored: Mapping[str, Any], version: int) -> dict[str, Any]:
    """Dotted settings of that format, with the values of newer settings that repeat the run."""
    added = {
        name: value
        for name, field in Settings.leaves()
        if version < 3 and (former := (field.json_schema_extra or {}).get("former"))
        if (value := former(stored)) != field.default
    }
    return added | dict(stored)
