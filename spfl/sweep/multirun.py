"""Jobs on this machine, through Hydra's multirun. Run as a program, this is Hydra's application."""

import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil
from hydra import initialize
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig

from spfl.engines.processes import Processes, ending_with_parent, supervised
from spfl.errors import SpflError
from spfl.store import folder
from spfl.sweep.job import Files, Job, fork, start

_STATE = "SPFL_SWEEP_STATE"
"""The variable that names the working folder, since Hydra's grammar cannot hold every path."""
_JOBS = "jobs.json"
_SHUTDOWN_S, _POLL_S = 10, 0.2


class Multirun:
    """Runs jobs on this machine in one Hydra multirun, which ends if any of its workers dies."""

    pause_s = 0.25

    def __init__(self, processes: Processes, work: Path, hydra_words: Sequence[str]) -> None:
        self._processes, self._work, self._words = processes, work, hydra_words
        self._log = work / "hydra.log"
        self._hydra: subprocess.Popen[bytes] | None = None
        self._marks: set[str] = set()
        with folder.writing(self._log):
            self._log.write_bytes(b"")

    def held(self) -> set[str]:
        """The marks of the jobs that Hydra has, until it ends."""
        if self._hydra is not None and self._hydra.poll() is not None:
            self._processes.stop()
            if not any(Files(self._work, mark).log.exists() for mark in self._marks):
                said = self._log.read_text("utf-8", "replace").strip()[-600:]
                raise SpflError(f"Hydra's launcher started no run. It said:\n{said}")
            self._hydra, self._marks = None, set()
        return set(self._marks)

    def offer(self, jobs: list[Job]) -> set[str]:
        """Start Hydra on the jobs."""
        listed = [(job.mark, str(job.path)) for job in jobs]
        folder.write_json(self._work / _JOBS, {"driver": os.getpid(), "jobs": listed})
        words = [f"job=range({len(jobs)})", f"hydra.sweep.dir=${{oc.env:{_STATE}}}/hydra"]
        words += ["hydra.mode=MULTIRUN", "hydra.job.chdir=false", *self._words]
        command = [sys.executable, "-P", "-m", __name__, *words]
        self._hydra = self._processes.start(command, self._log, **{_STATE: str(self._work)})
        self._marks = {job.mark for job in jobs}
        return set(self._marks)

    def loss(self, mark: str) -> str:
        """Why a job ended without an exit status."""
        return f"Hydra's launcher ended early; see {self._log}"

    def left_running(self) -> str:
        """Nothing, since the jobs end with the command."""
        return ""

    def finish(self) -> None:
        """Let Hydra call its callbacks and end its workers."""
        if self._hydra is not None:
            with suppress(subprocess.TimeoutExpired):
                self._hydra.wait(_SHUTDOWN_S)


def _run_job(config: DictConfig) -> None:
    work = Path(os.environ[_STATE])
    sweep = json.loads((work / _JOBS).read_text())
    mark, out = sweep["jobs"][config.job]
    files = Files(work, mark)
    if sys.platform == "linux":
        ending_with_parent(signal.SIGTERM)()  # Or an idle worker would outlive a killed sweep.
        forked = fork(files, Path(out))
        while (status := forked.exitcode) is None and _is_alive(sweep["driver"]):
            forked.join(_POLL_S)
    else:
        with supervised(os.environ, str(Path.cwd())) as processes:
            process = start(processes, files, Path(out))
            while (status := process.poll()) is None and _is_alive(sweep["driver"]):
                time.sleep(_POLL_S)
    if status is None or not _is_alive(sweep["driver"]):
        os._exit(1)  # The launcher's workers would otherwise outlive the sweep.
    files.end(status)


def _is_alive(driver: int) -> bool:
    try:
        return psutil.Process(driver).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _main(words: list[str]) -> None:
    # Not `hydra.main`, whose parser of arguments Python 3.14 refuses to build.
    ConfigStore.instance().store("job", {"job": 0})
    with initialize(None, job_name="job", version_base="1.3"):
        hydra = GlobalHydra.instance().hydra
        assert hydra is not None
        try:
            hydra.multirun("job", _run_job, words)
        except HydraException as error:
            sys.exit(str(error))


if __name__ == "__main__":
    _main(sys.argv[1:])
