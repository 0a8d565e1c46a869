"""Send the user's own modules down, once, so that a device need share no disk."""

import hashlib
import json
import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flwr.app import ConfigRecord, Context

from spfl.errors import SpflError
from spfl.usercode import sources
from spfl.usercode.targets import locate

if TYPE_CHECKING:
    from spfl.conf.schema import Settings

_PLACE = "uplink-code"
"""In a node's state: where the modules are."""


def enclosed(settings: "Settings") -> dict[str, bytes]:
    """On the server: the modules that the settings name, and those of the user's they import."""
    from spfl.usercode.own_code import targets

    files = {}
    for _, target in targets(settings.plain()):
        for module, file in sources.reached_from(target, settings.workdir).items():
            ending = "/__init__.py" if file.name == "__init__.py" else ".py"
            files[module.replace(".", "/") + ending] = file.read_bytes()
    return files


def adopt(told: str, files: dict[str, bytes], context: Context) -> str:
    """On a device: the run's brief, with a `workdir` in which the server's modules are found."""
    if not files:
        return told
    brief = json.loads(told)
    settings = brief["settings"]
    if not all(_has(settings["workdir"], name, text) for name, text in files.items()):
        settings["workdir"] = str(_unpacked(files))
    method = settings["method"]["_target_"]
    context.state[_PLACE] = ConfigRecord({"workdir": settings["workdir"], "method": method})
    return json.dumps(brief)


def import_again(context: Context) -> None:
    """Import the method's file, which may define its codec. This may be a new process."""
    place: Any = context.state.get(_PLACE)
    if place and not place["method"].startswith("spfl."):
        locate(place["method"], "method._target_", place["workdir"])


def _has(workdir: str, name: str, text: bytes) -> bool:
    """Whether this machine already has the same file, which is then used with its neighbours."""
    module = name.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
    found = {spec.name: spec.origin for spec in sources.along(module, workdir)}.get(module)
    if found is None or Path(found).is_relative_to(_cache()):  # It came with an earlier message.
        return False
    return Path(found).is_file() and Path(found).read_bytes() == text


def _cache() -> Path:
    return Path(
        os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "spfl", "code"
    ).absolute()


def _unpacked(files: dict[str, bytes]) -> Path:
    """A folder of these files, named after its content. It appears whole or not at all."""
    cache = _cache()
    folder = cache / hashlib.sha256(repr(sorted(files.items())).encode()).hexdigest()[:20]
    if folder.is_dir():
        return folder
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            draft = Path(scratch, "code").resolve()
            for name, text in files.items():
                if not (file := (draft / name).resolve()).is_relative_to(draft):
                    raise SpflError(f"The server sent {name!r}, which is not a module's path.")
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(text)
            draft.rename(folder)
    except OSError as error:
        if not folder.is_dir():  # Or another process was quicker.
            raise SpflError(f"Your modules cannot be kept in {cache}: {error}.") from None
    return folder
