"""A Slurm task: it runs one job, and requeues itself when it nears its time limit."""

import os
import signal
import subprocess
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from submitit import JobEnvironment

from spfl.engines.processes import supervised
from spfl.store import folder
from spfl.store.tables import ROUNDS, last_row
from spfl.sweep.job import Files, start

_STOPPED = 130, -signal.SIGTERM
"""The exit statuses of a run that was told to stop, after and before it had begun to listen."""


@dataclass(frozen=True)
class Task:
    """The job that a task runs, and how it meets its time limit."""

    files: Files
    out: Path
    workdir: str
    environment: dict[str, str]
    warning_s: int
    """How long before the time limit Slurm sends its warning."""
    requeues: int | None
    """How often the task may go back into the queue. None is as long as the run advances."""


def run(task: Task) -> None:
    """Run the job. If Slurm ends it, leave no exit status, so that it is tried again."""
    slurm = JobEnvironment()
    if slurm.global_rank:  # A run has no use for a second process.
        return
    if (task.out / folder.SUMMARY).exists():  # It was made elsewhere while this task waited.
        task.files.end(0)
        return
    restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if restarts:
        folder.break_lock(task.out)

    warning = signal.Signals[f"SIG{slurm.USR_SIG}"]
    received: set[int] = set()
    for number in (warning, signal.SIGTERM):
        signal.signal(number, lambda number, _: received.add(number))
    before = _round(task.out)
    with supervised(os.environ | task.environment, task.workdir) as processes:
        # Slurm warns every process of the task. The run inherits this mask, or it would die.
        signal.pthread_sigmask(signal.SIG_BLOCK, [warning])
        process = start(processes, task.files, task.out)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [warning])
        while process.poll() is None and not received:
            time.sleep(0.2)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(task.warning_s / 2)  # It saves a checkpoint.

    if process.returncode == 0 or not (received or process.returncode in _STOPPED):
        task.files.end(process.returncode)
    elif warning in received:
        if task.requeues is not None and restarts >= task.requeues:
            task.files.end(1, f"it met the time limit, and max_num_timeout is {task.requeues}")
        elif _round(task.out) == before:
            raise SystemExit("The time limit came before a round was done. Raise timeout_min.")
        else:
            subprocess.run(["scontrol", "requeue", slurm.job_id], check=False)


def _round(out: Path) -> float:
    return last_row(out / ROUNDS).get("round", 0)
