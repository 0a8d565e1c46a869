"""Find the user's own source files. They are only parsed, so none of their code runs."""

import ast
import hashlib
import site
import sys
import sysconfig
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

_LIBRARIES = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def is_own(file: str | None) -> bool:
    """Whether a module's file is Python source outside the installed libraries."""
    if file is None or not file.endswith(".py"):
        return False
    path = Path(file)
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(path.is_relative_to(folder) for folder in _LIBRARIES)


def digest(file: Path) -> str:
    """A hash of a file that its line endings do not change."""
    try:
        return hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest()
    except OSError:
        return "unreadable"


def reached_from(target: str, workdir: str) -> dict[str, Path]:
    """The user's modules along a dotted path, and all of the user's that those import."""
    found: dict[str, Path] = {}
    waiting = [target.replace(":", ".")]
    while waiting:
        for spec in along(waiting.pop(), workdir):
            if spec.name not in found and is_own(spec.origin):
                found[spec.name] = file = Path(str(spec.origin))
                waiting += _imports(file, spec.parent or "")
    return found


def along(target: str, workdir: str) -> Iterator[ModuleSpec]:
    """The packages and the module that a dotted path would pass through in a fresh process."""
    name, *rest = target.split(".")
    if name in ("", "spfl", "__main__") or name in sys.stdlib_module_names:
        return
    spec = PathFinder.find_spec(name, [workdir, *sys.path])
    for finder in sys.meta_path:  # An editable install brings a finder of its own.
        if spec is None and "editable" in repr(finder).lower():
            spec = finder.find_spec(name, None)
    while spec is not None:
        yield spec
        if not rest or not spec.submodule_search_locations:
            return
        folders, part = list(spec.submodule_search_locations), rest.pop(0)
        # Asked for by its last name, since a namespace package wants its parent imported.
        if (spec := PathFinder.find_spec(part, folders)) is not None:
            inside = spec.submodule_search_locations
            name += f".{part}"
            spec = ModuleSpec(name, None, origin=spec.origin)
            if inside is not None:
                spec.submodule_search_locations = [str(Path(f, part)) for f in folders]


def _imports(file: Path, package: str) -> Iterator[str]:
    """Every name that a file imports, also inside functions or with a literal `import_module`."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):  # Importing it will name the fault.
        return
    for node in ast.walk(tree):
        match node:
            case ast.Import(names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module, names, level):
                base = package.rsplit(".", level - 1)[0] if level else None
                yield from (".".join(filter(None, (base, module, a.name))) for a in names)
            case ast.Call(function, [ast.Constant(str(name)), *_]):
                if ast.unparse(function).endswith(("import_module", "__import__")):
                    yield package + name if name.startswith(".") else name
