"""Import the user's modules as a fresh process would, even if Python has cached older ones."""

import importlib
import pkgutil
import sys
import threading
from contextlib import suppress
from importlib.util import cache_from_source
from pathlib import Path
from typing import Any

from spfl.usercode import sources


class _Importer:
    """Imports the user's modules, and remembers their hashes so as to notice edits."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._read: dict[str, tuple[Path, str, object]] = {}
        self._ready: set[str] = set()
        self._workdir: str | None = None
        self._added_to_path = False

    def resolve(self, target: str, workdir: str) -> Any:
        """The object at a dotted path, looked for in `workdir` first."""
        with self._lock:
            self.enter(workdir)
            files = {} if target in self._ready else self._unload_namesakes(target, workdir)
            before = set(sys.modules)
            sys.path.insert(0, workdir)
            try:
                found = pkgutil.resolve_name(target)
            finally:
                sys.path.remove(workdir)
                for name in set(sys.modules) - before:
                    if (file := _own_file(name)) and file.is_relative_to(workdir):
                        files[name] = file
                for name, file in files.items():
                    if name not in before or self._read.get(name, [None])[0] != file:
                        self._read[name] = file, sources.digest(file), _spec(name)
            self._ready.add(target)
            return found

    def enter(self, workdir: str) -> None:
        """Put `workdir` last on the path, where it shadows nothing, in place of the one before."""
        with self._lock:
            if workdir != self._workdir:
                if self._added_to_path and self._workdir in sys.path:
                    sys.path.remove(self._workdir)
                    self._forget(_under(self._workdir, list(sys.modules)))
                self._workdir, self._added_to_path = workdir, False
                self._ready.clear()
            if workdir not in sys.path:
                sys.path.append(workdir)
                self._added_to_path = True

    def forget_edited(self) -> None:
        """Unload the user's modules if any was edited. Call it between runs, never within one."""
        with self._lock:
            self._ready.clear()
            importlib.invalidate_caches()
            for name, (file, digest, spec) in list(self._read.items()):
                if spec is not None and _spec(name) is not spec:  # The user has reloaded it.
                    self._read[name] = file, sources.digest(file), _spec(name)
                elif sources.digest(file) != digest:
                    self._forget(list(self._read))  # The others may hold objects from it.
                    return

    def _unload_namesakes(self, target: str, workdir: str) -> dict[str, Path]:
        """Unload modules that have the names of the target's but come from other files."""
        importlib.invalidate_caches()
        files = sources.reached_from(target, workdir)
        held = {name: _own_file(name) for name in files}
        if any(file and file.resolve() != files[name].resolve() for name, file in held.items()):
            self._forget([*self._read, *files])
        for name, file in files.items():
            # Python trusts bytecode whose source has the same size and the same whole second.
            if name not in sys.modules:
                with suppress(OSError):
                    Path(cache_from_source(str(file))).unlink()
        return files

    def _forget(self, names: list[str]) -> None:
        packages = {name.partition(".")[0] for name in names} - {"spfl", "__main__"}
        for name, module in list(sys.modules.items()):
            inside = name.partition(".")[0] in packages
            if inside and (_own_file(name) or getattr(module, "__file__", "") is None):
                del sys.modules[name]
        self._read = {n: v for n, v in self._read.items() if n.partition(".")[0] not in packages}
        self._ready.clear()


def _spec(name: str) -> Any:
    return getattr(sys.modules.get(name), "__dict__", {}).get("__spec__")


def _own_file(name: str) -> Path | None:
    file = getattr(_spec(name), "origin", None)
    return Path(str(file)) if sources.is_own(file) else None


def _under(workdir: str, names: list[str]) -> list[str]:
    """The modules that only `workdir` can have supplied."""
    return [
        name
        for name in names
        if (file := _own_file(name))
        and file.with_suffix("").is_relative_to(Path(workdir, name.partition(".")[0]))
    ]


IMPORTER = _Importer()
