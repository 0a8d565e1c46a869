"""What a task does with each ending, with a shell script in the place of its run."""

import os
import signal
from pathlib import Path

import pytest

from spfl.sweep.job import Files

slurm_task = pytest.importorskip("spfl.sweep.slurm_task")

ROUND = "printf 'round\\n1\\n' > run/rounds.csv"
# Slurm warns the run too.
WARNED = "kill -USR2 $$; touch survived; kill -USR2 $PPID; exec sleep 600"


@pytest.fixture
def task(monkeypatch, tmp_path):
    """Runs a script as a task. Returns the exit status that it left, and whether it requeued."""
    Path("run").mkdir()
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    for name, value in {"JOB_ID": "7", "PROCID": "0", "RESTART_COUNT": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    files = Files(tmp_path, "mark")

    def run(script, requeues=None):
        def start(processes, *_):
            return processes.start(["bash", "-c", script], files.log)

        monkeypatch.setattr(slurm_task, "start", start)
        slurm_task.run(slurm_task.Task(files, tmp_path / "run", str(tmp_path), {}, 60, requeues))
        status = int(files.exit.read_text()) if files.exit.exists() else None
        return status, Path("asked").exists() and Path("asked").read_text() == "requeue 7\n"

    handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR2)}
    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.mark.parametrize(
    ("script", "status"),
    [
        ("exit 0", 0),
        ("exit 2", 2),
        ("kill -KILL $$", -9),
        ("exit 130", None),
        ("kill -TERM $PPID; exec sleep 600", None),
    ],
)
def test_only_a_run_that_ends_by_itself_leaves_a_status(task, script, status):
    assert task(script) == (status, False)


@pytest.mark.parametrize(
    ("cap", "ending"), [(None, (None, True)), (3, (None, True)), (2, (1, False))]
)
def test_a_warned_task_requeues_up_to_its_cap(task, cap, ending):
    assert task(f"{ROUND}; {WARNED}", cap) == ending and Path("survived").exists()


def test_a_turn_without_a_round_is_not_requeued(task):
    with pytest.raises(SystemExit, match="timeout_min"):
        task(WARNED)
    assert not Path("asked").exists()


def test_a_finished_run_is_left_alone(task):
    Path("run/summary.json").touch()
    assert task("exit 2") == (0, False)
