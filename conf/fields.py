"""The base of every group of settings: spellings that it accepts, and errors that it gives."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from spfl.errors import SettingError, suggest
from spfl.readers.text import number

Former = Callable[[Mapping[str, Any]], Any]


def setting(
    default: Any, meaning: str, unit: str = "", former: Former | None = None, **limits: Any
) -> Any:
    """A field with the words and unit that the reference shows.

    `former` is for a setting that is newer than format 2 and whose default changes a result. Given
    the dotted settings of a run that was stored before, it returns the value that repeats that run.
    """
    facts: dict[str, Any] = {"unit": unit, "former": former}
    return Field(default, description=meaning, json_schema_extra=facts, **limits)


def builtin(value: Any) -> Any:
    """NumPy's, pandas' and torch's values as Python's own, and a path as text, at any depth."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist") and not isinstance(value, type):
        return builtin(value.tolist()) if type(value).__name__ != "longdouble" else float(value)
    if isinstance(value, Mapping):
        return {builtin(key): builtin(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(builtin, value))
    return list(value) if isinstance(value, range) else value


class Group(BaseModel):
    """A group of frozen, checked settings."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _normalise(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        fields = cls.model_fields
        return {
            name: _normalised(value, fields[name].annotation) if name in fields else value
            for name, value in builtin(values).items()
        }

    @classmethod
    def checked(cls, values: Mapping[str, Any], prefix: str = "") -> Self:
        """Build the group, or raise a `SettingError` with a line for each fault."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = [_explain(cls, fault, prefix) for fault in error.errors()]
            raise SettingError("\n".join(dict.fromkeys(faults))) from None

    @classmethod
    def leaves(cls, prefix: str = "") -> Iterator[tuple[str, Any]]:
        """Every setting's dotted name and field."""
        for name, field in cls.model_fields.items():
            if isinstance(field.annotation, type) and issubclass(field.annotation, Group):
                yield from field.annotation.leaves(f"{prefix}{name}.")
            else:
                yield prefix + (field.alias or name), field


def _normalised(value: Any, annotation: Any) -> Any:
    kinds = get_args(annotation) or (annotation,)
    numeric = int in kinds or float in kinds
    if isinstance(value, bool) and numeric:
        return str(value).lower()  # refused as text, where it would pass as 0 or 1
    if not isinstance(value, str):
        return value
    if get_origin(annotation) is Literal:
        return value.strip().lower()
    if numeric and type(None) in kinds and value.strip().lower() in ("null", "none"):
        return None
    parsed = number(value) if numeric else None
    return value.strip() if bool in kinds else value if parsed is None else parsed


def _explain(group: type[Group], fault: Any, prefix: str) -> str:
    name = prefix + "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in fault["loc"])[1:]
    name = name.rstrip(".")
    leaves = dict(group.leaves(prefix))
    value = fault["input"]
    if fault["type"] == "extra_forbidden":
        while isinstance(value, dict) and value:
            key, value = next(iter(value.items()))
            name += f".{key}"
        by_last_word = {leaf.rsplit(".", 1)[-1]: leaf for leaf in leaves}
        last = name.rsplit(".", 1)[-1]
        hint = suggest(name, leaves)
        if last in by_last_word or not hint:
            guess = suggest(last, by_last_word).removeprefix(" Did you mean ").rstrip("?")
            hint = f" Did you mean {by_last_word[guess]}?" if guess else ""
        return f"{name} is not a setting.{hint}"
    if fault["type"] == "missing":
        return f"{name} is missing."
    reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if fault["type"] == "model_type":
        reason = "it must hold named fields, not one value"
    if fault["type"] == "value_error" and isinstance(value, dict):
        return f"{name}: {reason}." if name else f"{reason}."
    hint = ""
    if fault["type"] == "literal_error" and name in leaves:
        hint = suggest(value, map(str, get_args(leaves[name].annotation)))
    elif fault["type"].endswith("_parsing") and "," in str(value):
        hint = " Write decimals with a point. Lists of values are for `spfl sweep`."
    return f"{name}={str(value)[:80]} is refused: {reason}.{hint}"
