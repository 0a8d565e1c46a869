"""The reference of every setting, written from the schema."""

from collections.abc import Iterable
from typing import Any, Literal, get_args, get_origin

from spfl.conf import compose
from spfl.conf.schema import Settings
from spfl.usercode.targets import locate

_LIMITS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}


def reference() -> str:
    """Markdown tables: the groups, the settings, and each method's own."""
    defaults = compose.layered({})
    parts = ["## Groups\n\n| Group | Default | Choices |\n|---|---|---|"]
    for group in compose.GROUPS:
        listed = ", ".join(f"`{name}`" for name in compose.choices(group))
        parts[0] += f"\n| `{group}` | {defaults.get(f'{group}.name', 'none')} | {listed} |"
    parts.append("## Settings\n\n" + _table(Settings.leaves(), defaults))
    for method in compose.choices("method"):
        target = compose.layered({"method": method})["method._target_"]
        if leaves := list(locate(target, "method._target_").Options.leaves("method.")):
            parts.append(f"## method={method}\n\n" + _table(leaves, {}))
    return "\n\n".join(parts)


def _table(leaves: Iterable[tuple[str, Any]], defaults: dict[str, Any]) -> str:
    lines = ["| Setting | Default | Unit | Values | Meaning |", "|---|---|---|---|---|"]
    for name, field in leaves:
        unit = (field.json_schema_extra or {}).get("unit", "")
        default = _shown(defaults.get(name, field.default))
        lines.append(f"| `{name}` | {default} | {unit} | {_values(field)} | {field.description} |")
    return "\n".join(lines)


def _values(field: Any) -> str:
    if get_origin(field.annotation) is Literal:
        return ", ".join(get_args(field.annotation))
    return ", ".join(
        f"{sign} {_shown(getattr(limit, key))}"
        for limit in field.metadata
        for key, sign in _LIMITS.items()
        if hasattr(limit, key)
    )


def _shown(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"{value:g}" if isinstance(value, int | float) else str(value)
