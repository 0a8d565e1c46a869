"""One job of a sweep: a `spfl run` in its own process, wherever the launcher has put it.

A run that crashes or is killed for memory therefore takes no worker, and no other run, with it.
A job is known by its run's mark, so it means the same however late it starts.
"""

import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from spfl.engines.processes import Processes
from spfl.errors import SpflError
from spfl.store import folder

# A run of a sweep that was just killed may still be saving its checkpoint.
_LOCK_WAIT_S = 60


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
        """Say that the job is over. `why` becomes the last line of its log."""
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
