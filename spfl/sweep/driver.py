"""`spfl sweep`: check every run, launch those that are not done, and report."""

import hashlib
import json
import os
import re
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from spfl.conf import compose, grid
from spfl.conf.errors import Interrupted, SettingError, SpflError
from spfl.conf.resume import CONFIG
from spfl.engines.processes import supervised
from spfl.server_app import folder
from spfl.server_app.progress import meter
from spfl.server_app.signals import stop_requests
from spfl.strategy.threads import cores
from spfl.sweep.job import JOBS, STATE
from spfl.sweep.runs import Job, arrange, reuse

_WORK = ".sweep"


def sweep(
    words: Sequence[str], file: str | None, config_dirs: Sequence[str], source: str | None
) -> int:
    """Run a sweep to its report. The status is 1 if any run failed."""
    hydra_words = [word for word in words if re.match(r"\+*hydra[./]", word)]
    given = grid.axes([word for word in words if word not in hydra_words])
    given.pop("resume", None)
    named = given.pop("out", [None])[0]
    layered = grid.expand(given, file, config_dirs)
    runs = [compose.check(values | {"out": None, "resume": False}) for values in layered]
    preset = [key for words in layered[0].get("sweep") or () for key in grid.axes(words)]
    swept = list(dict.fromkeys([*preset, *(key for key in given if len(given[key]) > 1)]))
    out = Path(runs[0].workdir) / Path(named or _default_name(given, swept, file)).expanduser()
    if (out / CONFIG).exists() or out.is_file():
        raise SettingError(f"out={out} is taken by a single run or a file. Choose another out=.")

    with folder.locked(out / _WORK):
        jobs = arrange(runs, swept, out)
        if source is not None:
            reuse(jobs, Path(source))
        pending = [job for job in jobs if not job.settled]
        print(f"{len(jobs)} runs in {out}: {len(jobs) - len(pending)} done, {len(pending)} to go")
        if pending:
            _launch(pending, len(jobs), out / _WORK, hydra_words)
        failed = [job for job in jobs if not job.finished]
        if any(job.settled for job in jobs):
            from spfl.report.page import write_report

            print(f"Report    {write_report(out)}")
    if failed:
        print(f"{len(failed)} of {len(jobs)} runs failed:", file=sys.stderr)
    for job in failed:
        print(f"  {job.path.name}: {_reason(job, out / _WORK)}", file=sys.stderr)
    return 1 if failed else 0


def _default_name(given: grid.Axes, swept: list[str], file: str | None) -> str:
    """The same command gives the same folder."""
    digest = hashlib.sha256(json.dumps([given, file], sort_keys=True).encode()).hexdigest()[:8]
    words = given.get("experiment") or [key.rpartition(".")[2] for key in swept[:4]]
    return f"sweeps/{'-'.join([*map(str, words), digest])}"


def _launch(pending: list[Job], total: int, work: Path, hydra_words: list[str]) -> None:
    chosen = dict(word.lstrip("+").partition("=")[::2] for word in hydra_words)
    launcher = chosen.setdefault("hydra/launcher", "joblib")
    if launcher.startswith("submitit") and not find_spec("submitit"):
        raise SettingError(f"hydra/launcher={launcher} needs the extra: pip install '.[slurm]'.")
    words = [f"job=range({len(pending)})", f"hydra.sweep.dir=${{oc.env:{STATE}}}/hydra"]
    words += [f"hydra/launcher={launcher}", "hydra.job.chdir=false"]
    threads = None
    if launcher == "joblib":
        asked = chosen.get("hydra.launcher.n_jobs", "")
        parallel = min(int(asked) if asked.isdigit() and int(asked) else cores(None), len(pending))
        words += [f"hydra.launcher.n_jobs={parallel}", "hydra.launcher.batch_size=1"]
        threads = max(cores(None) // parallel, 1)
    words += [word for word in hydra_words if "hydra/launcher" not in word]

    with folder.writing(work):
        for job in pending:
            settings = job.settings.model_copy(update={"workers": job.settings.workers or threads})
            folder.write_config(work / f"{job.mark}.yaml", settings)
            for suffix in ("exit", "log"):
                (work / f"{job.mark}.{suffix}").unlink(missing_ok=True)
        driver = None if launcher == "submitit_slurm" else os.getpid()
        listed = [(job.mark, str(job.path)) for job in pending]
        folder.write_json(work / JOBS, {"driver": driver, "jobs": listed})
        (work / "hydra.log").write_bytes(b"")

    command = [sys.executable, "-P", "-m", "spfl.sweep.job", "--multirun", *words]
    with (
        stop_requests() as stop,
        supervised({**os.environ, STATE: str(work)}, pending[0].settings.workdir) as processes,
        meter(total, "runs") as display,
    ):
        hydra = processes.start(command, work / "hydra.log")
        going, running = pending, True
        while running:
            time.sleep(0.5)
            if stop():
                raise Interrupted("Stopped. The same command goes on from here.")
            running = hydra.poll() is None
            going = [job for job in going if not (work / f"{job.mark}.exit").exists()]
            ended = total - len(going)
            share = sum(min(job.progress, 0.99) for job in going if job.path.exists())
            display.show(ended + share, f"{(ended + share) / total:.0%}", ended)
    if len(going) == len(pending):
        said = (work / "hydra.log").read_text(errors="replace").strip()[-600:]
        raise SpflError(f"Hydra's launcher started no run. It said:\n{said}")


def _reason(job: Job, work: Path) -> str:
    log, status = work / f"{job.mark}.log", work / f"{job.mark}.exit"
    with suppress(OSError, IndexError, ValueError):
        if (code := int(status.read_text())) < 0:
            return f"it was killed by signal {-code}"
        return log.read_text(errors="replace").strip().splitlines()[-1].removeprefix("spfl: ")
    return job.failure.get("message", f"it did not end; see {work}")
