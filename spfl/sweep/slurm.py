"""Jobs on a Slurm cluster: which of them it holds, and how many more it will take."""

import os
import re
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from spfl.errors import SpflError
from spfl.store import folder
from spfl.store.identity import digest
from spfl.sweep.job import Job
from spfl.sweep.sbatch import Refused, Sbatch

_TASKS = "slurm.json"
_TOO_LARGE = re.compile("Invalid job array specification")
_FULL = re.compile("MaxSubmit|GrpSubmit|temporarily unavailable|Unable to create job record")
_STUCK = re.compile("held|Partition(Time|Node|Config|Inactive)|NeverSatisfied|PerJob", re.I)
# Everyone shares Slurm's controller, so a long sweep asks it ever more rarely.
_ASK_EVERY_S = 2.0, 60.0
_ANSWER_S = 60


class Slurm:
    """Runs jobs on a Slurm cluster. It lists its tasks in a file, for the next command to find."""

    pause_s = 1.0

    def __init__(self, work: Path, hydra_words: Sequence[str], pending: list[Job]) -> None:
        self._sbatch, self._file = Sbatch(work, hydra_words), work / _TASKS
        options = self._sbatch.options
        self._terms = digest(sorted(hydra_words))
        self._parallel, self._largest = options["array_parallelism"], len(pending)
        cluster = options["additional_parameters"].get("clusters")
        self._where = [f"--clusters={cluster}"] if cluster else []
        self._tasks: dict[str, dict[str, str]] = {}
        self._gone: dict[str, str] = {}
        self._printed: set[str] = set()
        self._begun = self._asked = time.monotonic()
        self._full = False
        if self._file.exists():
            saved = folder.read_json(self._file)
            if saved["work"] == str(work.resolve()):  # A copied sweep has no claim on the tasks.
                self._tasks = saved["tasks"]
        self._wanted = {job.mark for job in pending}
        if self.held():
            self._take_over()

    def held(self) -> set[str]:
        """The marks of the jobs in the queue. While Slurm does not answer, none has left it."""
        least, most = _ASK_EVERY_S
        now = time.monotonic()
        if now - self._asked >= min(least + (now - self._begun) / 50, most):
            self._asked, self._full = now, False
            try:
                self._read_queue()
            except SpflError as error:
                self._print_once(f"{error} Waiting for it.")
        return self._tasks.keys() & self._wanted

    def offer(self, jobs: list[Job]) -> set[str]:
        """Submit an array. Only a refusal tells what the cluster's limits leave room for."""
        held = len(self._tasks.keys() & self._wanted)
        size = min(len(jobs), self._largest)
        if held:  # Slurm throttles each array by itself, so a further one must fit beside the rest.
            size = min(size, self._parallel - held)
        if self._sbatch.batch:
            size = min(size, self._sbatch.batch - held)
        while size > 0 and not self._full:
            try:
                tasks = self._sbatch.submit(jobs[:size])
            except Refused as refusal:
                size = self._smaller(size, refusal, held)
                continue
            for job, task in zip(jobs, tasks, strict=False):
                self._tasks[job.mark] = {"id": task, "out": str(job.path), "terms": self._terms}
            self._save()
            return {job.mark for job in jobs[:size]}
        return set()

    def loss(self, mark: str) -> str:
        """The task's id, and the last line on why it ended."""
        task = self._gone[mark]
        with suppress(OSError, IndexError):
            lines = self._sbatch.log(task).read_text("utf-8", "replace").strip().splitlines()
            slurms = [line for line in lines if "***" in line or "oom" in line]
            ours = [line for line in lines if not line.startswith(("srun:", "submitit "))]
            return f'Slurm\'s task {task} ended with "{(slurms or ours)[-1].strip()}"'
        return f"Slurm's task {task} left the queue"

    def left_running(self) -> str:
        """A sentence with the `scancel` command for the tasks that stay in the queue."""
        arrays = dict.fromkeys(entry["id"].partition("_")[0] for entry in self._tasks.values())
        command = " ".join(["scancel", *self._where, *arrays])
        return f" Slurm keeps its tasks; to end them: {command}" if arrays else ""

    def finish(self) -> None:
        """Forget the tasks, whose jobs have all ended."""
        self._tasks = {m: entry for m, entry in self._tasks.items() if m not in self._wanted}
        self._save()

    def _take_over(self) -> None:
        """Keep an earlier command's tasks, unless this one asks for other resources."""
        scripts = self._read_queue()
        outdated = {
            mark: entry["id"]
            for mark, entry in self._tasks.items()
            if mark in self._wanted and entry["terms"] != self._terms
            # Slurm uses its ids again, and another job must not be cancelled.
            if scripts[entry["id"]].startswith(str(self._sbatch.home))
        }
        if outdated:  # They are submitted again once they have left the queue.
            self._call("scancel", *outdated.values())

    def _read_queue(self) -> dict[str, str]:
        """Forget the tasks that have left the queue, and return each queued task's script."""
        flags = "--noheader", "--array", "--all", f"--user={os.getuid()}", "--format=%i|%r|%o"
        rows = [line.split("|", 2) for line in self._call("squeue", *flags).splitlines()]
        queue = {row[0]: row[1:] for row in rows if len(row) == 3}
        left = [mark for mark, entry in self._tasks.items() if entry["id"] not in queue]
        for mark in left:
            entry = self._tasks.pop(mark)
            self._gone[mark] = entry["id"]
            folder.break_lock(Path(entry["out"]))
        if left:
            self._save()
        for entry in self._tasks.values():
            if _STUCK.search(why := queue[entry["id"]][0]):
                self._print_once(
                    f"Slurm is not starting job {entry['id'].partition('_')[0]}: {why}."
                )
        return {task: script for task, (_, script) in queue.items()}

    def _smaller(self, size: int, refusal: Refused, held: int) -> int:
        """The size to try after a refusal, or 0 to wait."""
        if size > 1 and _TOO_LARGE.search(str(refusal)):
            self._largest = size // 2
            return self._largest
        full = _FULL.search(str(refusal))
        if size > 1 and full:
            return size // 2
        if not full and not held:
            raise refusal
        self._print_once(f"{refusal}. Waiting for room.")
        self._full = True
        return 0

    def _call(self, program: str, *words: str) -> str:
        # A user's own defaults for squeue could hide tasks, which would pass for lost.
        plain = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
        command = [program, *self._where, *words]
        try:
            done = subprocess.run(command, capture_output=True, env=plain, timeout=_ANSWER_S)
        except (OSError, subprocess.TimeoutExpired) as error:
            raise SpflError(f"Slurm's {program} failed: {error}.") from None
        if done.returncode:
            said = os.fsdecode(done.stderr).strip().rpartition("\n")[2]
            raise SpflError(f"Slurm's {program} failed: {said}.")
        return os.fsdecode(done.stdout)

    def _save(self) -> None:
        work = str(self._file.parent.resolve())
        folder.write_json(self._file, {"work": work, "tasks": self._tasks})

    def _print_once(self, line: str) -> None:
        if line not in self._printed:
            self._printed.add(line)
            print(line, file=sys.stderr, flush=True)
