"""Find the user's code and arguments in a run's settings, and hash that code."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from spfl.errors import SettingError
from spfl.usercode import live, sources
from spfl.usercode.targets import locate, names_code

if TYPE_CHECKING:
    from spfl.conf.schema import Settings

ARGUMENT_GROUPS = (
    *("model.", "channel.args.", "data.args.", "data.partitioner.", "train.optimizer_args."),
)
"""The groups whose keys are arguments for a user's code, and so keep their letter case."""


def targets(values: Any) -> list[tuple[str, str]]:
    """Each setting that names code, and its dotted path. `values` may be nested or dotted."""
    return [(n, v) for n, v in _texts(values) if names_code(n) and "." in v.replace(":", ".")]


def arguments(settings: "Settings") -> list[tuple[str, str]]:
    """Each text that the run passes to code as an argument, after the name of its setting."""
    groups = ARGUMENT_GROUPS + ("method.",) * (not settings.method.target.startswith("spfl."))
    return [
        (name, text)
        for name, text in _texts(settings.plain())
        if name.startswith(groups) and name not in ("model.name", "method.name")
        if not names_code(name)
    ]


def _texts(values: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(values, Mapping):
        for key, value in values.items():
            yield from _texts(value, f"{name}.{key}" if name else str(key))
    elif isinstance(values, list | tuple):
        for value in values:
            yield from _texts(value, name)
    elif isinstance(values, str):
        yield name, values


def digests(settings: "Settings") -> dict[str, str]:
    """A hash of each of the user's modules that the run reaches, by the module's name.

    Code in `__main__` has no file of its own, so each such target is hashed as an object.
    """
    found, paths = {}, set()
    for name, target in targets(settings.plain()):
        paths.add(target)
        if live.is_live(target):
            outline = live.Outline(locate(target, name))
            found[target] = outline.digest
            paths |= outline.modules
    for path in paths:
        files = sources.reached_from(path, settings.workdir)
        found |= {module: sources.digest(file) for module, file in files.items()}
    return dict(sorted(found.items()))


def refuse_unimportable(values: Mapping[str, Any], user: str) -> None:
    """Raise an error if a target exists only in this process. `user` is who would import it."""
    for name, target in targets(values):
        if live.is_live(target):
            raise SettingError(
                f"{name}={target} exists only in this script or notebook, and {user} runs in "
                "other processes. Move it to a module in workdir and name that, or use "
                "spfl.run with engine=local."
            )
