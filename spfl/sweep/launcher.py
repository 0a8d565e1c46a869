"""Run jobs through one of Hydra's launchers, and watch them."""

import os
import re
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from spfl.conf.errors import Interrupted, SettingError, SpflError
from spfl.engines.processes import supervised
from spfl.server_app import folder
from spfl.server_app.signals import stop_requests
from spfl.strategy.threads import cores
from spfl.sweep.job import JOBS, STATE
from spfl.sweep.runs import Job

WORK = ".sweep"
"""The folder of the launcher's state and of each run's log."""
Watcher = Callable[[list[Job], float], None]
"""Is shown the jobs that have ended, and how many jobs' worth of rounds the others have done."""


def split_words(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """The settings of the runs, and those of Hydra's launcher."""
    hydra_words = [word for word in words if re.match(r"\+*hydra[./]", word)]
    return [word for word in words if word not in hydra_words], hydra_words


def launch(pending: list[Job], work: Path, hydra_words: Sequence[str], watch: Watcher) -> None:
    """Run or resume each job. One that fails stops no other."""
    words, threads = _launcher_words(len(pending), hydra_words)
    with folder.writing(work):
        for job in pending:
            settings = job.settings.model_copy(update={"workers": job.settings.workers or threads})
            folder.write_config(work / f"{job.mark}.yaml", settings)
            for suffix in ("exit", "log"):
                (work / f"{job.mark}.{suffix}").unlink(missing_ok=True)
        driver = None if "hydra/launcher=submitit_slurm" in words else os.getpid()
        listed = [(job.mark, str(job.path)) for job in pending]
        folder.write_json(work / JOBS, {"driver": driver, "jobs": listed})
        (work / "hydra.log").write_bytes(b"")

    command = [sys.executable, "-P", "-m", "spfl.sweep.job", "--multirun", *words]
    with (
        stop_requests() as stop,
        supervised({**os.environ, STATE: str(work)}, pending[0].settings.workdir) as processes,
    ):
        hydra = processes.start(command, work / "hydra.log")
        going, ended, running = {job.mark: job for job in pending}, [], True
        while running:
            time.sleep(0.5)
            if stop():
                raise Interrupted("Stopped. The same command goes on from here.")
            running = hydra.poll() is None
            ended += [going.pop(mark) for mark in list(going) if (work / f"{mark}.exit").exists()]
            watch(ended, sum(min(j.progress, 0.99) for j in going.values() if j.path.exists()))
    if not ended:
        said = (work / "hydra.log").read_text("utf-8", "replace").strip()[-600:]
        raise SpflError(f"Hydra's launcher started no run. It said:\n{said}")


def reason(job: Job, work: Path) -> str:
    """Why a job has not finished."""
    log, status = work / f"{job.mark}.log", work / f"{job.mark}.exit"
    with suppress(OSError, IndexError, ValueError):
        if (code := int(status.read_text())) < 0:
            return f"it was killed by signal {-code}"
        return log.read_text("utf-8", "replace").strip().splitlines()[-1].removeprefix("spfl: ")
    return job.failure.get("message", f"it did not end; see {work}")


def _launcher_words(count: int, hydra_words: Sequence[str]) -> tuple[list[str], int | None]:
    """Hydra's arguments, and the cores of each run if they share this machine."""
    chosen = dict(word.lstrip("+").partition("=")[::2] for word in hydra_words)
    launcher = chosen.setdefault("hydra/launcher", "joblib")
    if launcher.startswith("submitit") and not find_spec("submitit"):
        raise SettingError(f"hydra/launcher={launcher} needs the extra: pip install '.[slurm]'.")
    words = [f"job=range({count})", f"hydra.sweep.dir=${{oc.env:{STATE}}}/hydra"]
    words += [f"hydra/launcher={launcher}", "hydra.job.chdir=false"]
    threads = None
    if launcher == "joblib":
        asked = chosen.get("hydra.launcher.n_jobs", "")
        parallel = min(int(asked) if asked.isdigit() and int(asked) else cores(None), count)
        words += [f"hydra.launcher.n_jobs={parallel}", "hydra.launcher.batch_size=1"]
        threads = max(cores(None) // parallel, 1)
    return words + [word for word in hydra_words if "hydra/launcher" not in word], threads
