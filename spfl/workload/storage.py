"""Write caches and downloads, so that runs may race and be killed without harm.

Each writer holds a lock and uses one fixed scratch name, so it clears what a killed run left.
"""

import hashlib
import json
import logging
import os
import shutil
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPException
from pathlib import Path
from typing import TypeVar

import numpy as np
from filelock import FileLock, Timeout

from spfl.channel.vectors import Values
from spfl.errors import SettingError

T = TypeVar("T")

_CACHE_VERSION = 3
_CACHE_WAIT_S = 10
_DOWNLOAD_WAIT_S = 3600
_STALL_S = 60
_LOCK = ".spfl.lock"
_SCRATCH = ".spfl.partial"


def cached(identity: object, decode: Callable[[], tuple[Values, Values]]) -> tuple[Values, Values]:
    """The two arrays of `decode`, cached under `identity`. The first is mapped into memory."""
    digest = hashlib.sha256(json.dumps([_CACHE_VERSION, identity]).encode()).hexdigest()[:32]
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "spfl"
    paths = [folder / f"{digest}.{part}.npy" for part in ("large", "small")]
    scratch = folder / _SCRATCH
    with suppress(OSError, NotImplementedError):
        if scratch.exists():
            with FileLock(folder / _LOCK, timeout=0):
                scratch.unlink()
    with suppress(OSError, ValueError, EOFError):
        return np.asarray(np.load(paths[0], mmap_mode="r")), np.load(paths[1])
    arrays = decode()
    # A cache that cannot be written costs time and nothing else.
    with suppress(OSError, NotImplementedError):
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / _LOCK, timeout=_CACHE_WAIT_S):
            try:
                for path, array in zip(paths, arrays, strict=True):
                    with scratch.open("wb") as file:
                        np.save(file, array)
                    scratch.replace(path)
            finally:
                scratch.unlink(missing_ok=True)
    return arrays


@contextmanager
def download_lock(root: Path) -> Iterator[None]:
    """Lock `root` for the block, so that only one run downloads to it at a time."""
    with ExitStack() as stack:
        try:
            root.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(root / _LOCK, timeout=_DOWNLOAD_WAIT_S))
        except Timeout:
            raise SettingError(
                f"Another run is downloading to {root}. If none is, remove {root / _LOCK}."
            ) from None
        except (OSError, NotImplementedError):
            pass  # A folder that is read-only or has no locks may hold the data already.
        yield


def downloaded(root: Path, read: Callable[[Path, bool], T], archives: dict[str, list[str]]) -> T:
    """Download to `root` if need be, and return `read(folder, download)`. No file is left partial.

    `archives` gives the mirrors of each file. `read` must verify them, and unpack them.
    """
    scratch = root / _SCRATCH
    with download_lock(root):
        shutil.rmtree(scratch, ignore_errors=True)
        with suppress(RuntimeError, OSError):
            return read(root, False)
        try:
            for name, urls in archives.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                if (root / name).is_file():
                    shutil.copyfile(root / name, scratch / name)
                else:
                    _fetch(urls, scratch / name)
            data = read(scratch, True)
            for path in [path for path in scratch.rglob("*") if path.is_file()]:
                (target := root / path.relative_to(scratch)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                shutil.move(path, target)
            return data
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _fetch(urls: list[str], path: Path) -> None:
    """Download a file from the first mirror that answers. torchvision would wait for ever."""
    faults = []
    for url in urls:
        logging.getLogger("spfl").warning("Downloading %s", url)
        try:
            with urllib.request.urlopen(url, timeout=_STALL_S) as reply, path.open("wb") as file:
                return shutil.copyfileobj(reply, file)
        except (OSError, HTTPException) as error:
            faults.append(f"{url}: {error}")
    raise OSError("; ".join(faults))
