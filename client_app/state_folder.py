"""Keep a node's part of each checkpoint on its own disk, so that only a name crosses the link."""

import hashlib
import os
from pathlib import Path

from spfl.protocol.messages import ON_DISK

# The server may fail to write the newest checkpoint, and then resumes from the one before.
_KEPT = 2


def put(folder: Path, series: str, number: int, state: bytes) -> bytes:
    """Write a state of round `number`, and return what stands for it in the checkpoint.

    `series` names the run and the device. If the disk refuses, this is the state itself.
    """
    file = folder / f"{series}-{number:010}-{_digest(state)}"
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with file.open("wb") as written:
            written.write(state)
            written.flush()
            os.fsync(written.fileno())
        for old in sorted(folder.glob(f"{series}-*"))[:-_KEPT]:
            old.unlink()
    except OSError:
        return state
    return ON_DISK + file.name.encode()


def fetched(folder: Path, saved: bytes) -> bytes:
    """The inverse of `put`. It is `saved` again if the file is gone or damaged."""
    if not saved.startswith(ON_DISK):
        return saved
    file = folder / Path(saved.removeprefix(ON_DISK).decode()).name
    state = file.read_bytes() if file.is_file() else b""
    return state if file.name.endswith(_digest(state)) else saved


def _digest(state: bytes) -> str:
    return hashlib.sha256(state).hexdigest()[:16]
