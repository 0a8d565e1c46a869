"""One job of a sweep: a `spfl run` in its own process, wherever the launcher has put it.

A run that crashes or is killed for memory therefore takes no worker, and no other run, with it.
"""

import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from spfl.conf.schema import Settings
from spfl.engines.processes import Processes
from spfl.errors import SpflError
from spfl.store import folder
from spfl.store.tables import ROUNDS, last_row

# A run of a sweep that was just killed may still be saving its checkpoint.
_LOCK_WAIT_S = 60


@dataclass(frozen=True)
class Job:
    """One run of a sweep."""

    settings: Settings
    path: Path
    mark: str
    """A digest of its settings, which names its files and its task."""

    @property
    def failure(self) -> dict[str, Any]:
        """Its failure.json, or {} if there is none."""
        with suppress(SpflError):
            return folder.read_json(self.path / folder.FAILURE)
        return {}

    @property
    def finished(self) -> bool:
        """Whether it has a summary."""
        return (self.path / folder.SUMMARY).exists()

    @property
    def settled(self) -> bool:
        """Whether running it again would change nothing. A run diverges the same way each time."""
        return self.finished or self.failure.get("kind") == "Diverged"

    @property
    def progress(self) -> float:
        """The share of its rounds that is done."""
        return last_row(self.path / ROUNDS).get("round", 0) / self.settings.rounds


@dataclass(frozen=True)
class Files:
    """What a job keeps in the sweep's working folder."""

    work: Path
    mark: str

    @property
    def config(self) -> Path:
        """The run's settings."""
        return self.work / f"{self.mark}.yaml"

    @property
    def log(self) -> Path:
        """All that the run has printed."""
        return self.work / f"{self.mark}.log"

    @property
    def exit(self) -> Path:
        """The run's exit status. A job that is gone without one was lost, and is tried again."""
        return self.work / f"{self.mark}.exit"

    def end(self, status: int, why: str = "") -> None:
        """Write the exit status. `why` becomes the last line of its log."""
        if why:
            with folder.writing(self.log), self.log.open("a", encoding="utf-8") as log:
                log.write(f"\n{why}\n")
        with folder.replacing(self.exit) as scratch:
            scratch.write_text(str(status))


def start(processes: Processes, files: Files, out: Path) -> subprocess.Popen[bytes]:
    """Begin or resume the run in `out`."""
    with suppress(SpflError), folder.locked(out, _LOCK_WAIT_S):
        pass
    command = [sys.executable, "-P", "-m", "spfl", "run", "--config", str(files.config)]
    words = [*command, f"out={out}", "resume=true"]
    return processes.start(words, files.log, PYTHONIOENCODING="utf-8")
