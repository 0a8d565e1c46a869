"""The user's own code in a run: what it is, and whether other processes can have it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from spfl.errors import SettingError
from spfl.usercode import live, sources
from spfl.usercode.imports import IMPORTER
from spfl.usercode.targets import locate, names_code

if TYPE_CHECKING:
    from spfl.conf.schema import Settings


def targets(values: Any, name: str = "") -> Iterator[tuple[str, str]]:
    """Each setting that names code, and its dotted path. `values` may be nested or dotted."""
    if isinstance(values, Mapping):
        for key, value in values.items():
            yield from targets(value, f"{name}.{key}" if name else str(key))
    elif isinstance(values, list | tuple):
        for value in values:
            yield from targets(value, name)
    elif isinstance(values, str) and names_code(name) and "." in values.replace(":", "."):
        yield name, values


def digests(settings: "Settings") -> dict[str, str]:
    """A hash of each of the user's modules that the run reaches, by the module's name.

    Code in `__main__` has no file of its own, so each such target is hashed as an object.
    """
    IMPORTER.enter(settings.workdir)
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
