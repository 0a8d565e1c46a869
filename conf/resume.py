"""Settle the settings of a run, which may continue an earlier one."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spfl.conf import compose
from spfl.conf.schema import Settings
from spfl.conf.settings_file import dotted, read_settings
from spfl.errors import SettingError

CONFIG = "config.yaml"
FREE = (
    *("out", "resume", "rounds", "engine", "workers", "workdir", "checkpoint_every"),
    *("server.timeout_s", "server.connect_timeout_s", "server.patience", "data.download"),
)
"""Settings that leave each round's result as it is, and so may change on resume."""


def resolve(overrides: compose.Overrides, config_dirs: Sequence[str] = ()) -> Settings:
    """Checked settings. With resume=true, whatever is not given is as the run saved it."""
    values = compose.layered(overrides, config_dirs)
    place = {name: values[name] for name in ("out", "workdir", "resume") if name in values}
    defaults = compose.layered({}) if values.get("resume") else None
    if defaults is None or not (located := compose.check(defaults | place)).resume:
        return compose.check(values)
    if located.out is None:
        raise SettingError("resume=true needs out=, the folder of the run to continue.")
    if not (Path(located.out) / CONFIG).exists():
        return compose.check(values)

    saved = read_settings(Path(located.out) / CONFIG)
    typed = set(dotted(overrides))
    typed |= {f"{group}.{key}" for group in typed for key in ("name", "_target_")}
    given = {n: v for n, v in values.items() if n in typed or n not in defaults or v != defaults[n]}
    for group in ("method", "model"):
        if given.get(f"{group}._target_", saved[f"{group}._target_"]) != saved[f"{group}._target_"]:
            raise _refusal(located.out, {group: (saved[f"{group}.name"], given[f"{group}.name"])})
    if given.get("devices", 0) is None:
        del given["devices"]
    # Paths typed now are relative to where the user is now, and the saved ones are absolute.
    settings = compose.check(saved | given | {"workdir": located.workdir})
    refuse_changes(located.out, saved, settings)
    if "workdir" not in given and Path(saved["workdir"]).is_dir():
        settings = settings.model_copy(update={"workdir": saved["workdir"]})
    return settings


def fixed(values: dict[str, Any]) -> dict[str, Any]:
    """The dotted settings that decide a run's result."""
    unread = ("data.root",) if values.get("data.name") in ("digits", "flwr") else ()
    return {name: value for name, value in values.items() if name not in FREE + unread}


def refuse_changes(out: str, saved: dict[str, Any], settings: Settings) -> None:
    """Raise an error that names each setting that differs from the saved run's."""
    before, now = fixed(dotted(compose.check(saved).plain())), fixed(dotted(settings.plain()))
    changed = {n: (before.get(n), now.get(n)) for n in before | now if before.get(n) != now.get(n)}
    if changed:
        raise _refusal(out, changed)


def _refusal(out: str, changed: dict[str, tuple[Any, Any]]) -> SettingError:
    listed = "; ".join(f"{name} was {old} and is now {new}" for name, (old, new) in changed.items())
    return SettingError(f"Cannot resume {out} with other settings: {listed}.")
