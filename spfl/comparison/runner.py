"""Get the rows of a comparison's runs: from storage where possible, and else by running them."""

from collections.abc import Callable, Sequence
from pathlib import Path

from spfl.comparison.entries import Entry
from spfl.comparison.rows import Row, Rows
from spfl.conf.schema import Settings
from spfl.server_app.progress import Meter
from spfl.sweep.inputs import Inputs
from spfl.sweep.launcher import WORK, launch, reason
from spfl.sweep.runs import Job, mark_of, name_of, set_aside

Wanted = tuple[Entry, Settings]


class Runner:
    """Runs batches under `out`, and keeps count of them on a meter."""

    def __init__(
        self,
        out: Path,
        rows: Rows,
        inputs: Inputs,
        hydra_words: Sequence[str],
        display: Meter | None,
        warn: Callable[[str], None],
    ) -> None:
        self._out, self._rows, self._inputs = out, rows, inputs
        self._hydra_words, self._display, self._warn = hydra_words, display, warn
        self._done, self._failed = 0, set[str]()
        self.launched = 0
        self.failures: list[str] = []

    def job(self, settings: Settings, place: str) -> Job:
        """The run's folder, which need not exist."""
        mark = mark_of(settings)
        name = f"{name_of(settings, ['method', 'seed'])}-{mark}"
        return Job(settings, self._out / place / name, mark)

    def obtain(self, wanted: list[Wanted], place: str, status: str) -> list[Row | None]:
        """A row for each run, or None if it failed. A run that entries share is made once."""
        jobs: dict[str, Job] = {}
        for entry, settings in wanted:
            if self._rows.find(settings, entry.ignores) is None:
                jobs.setdefault(self._rows.key(settings, entry.ignores), self.job(settings, place))
        for note in set_aside(list(jobs.values()), self._out / place, self._inputs):
            self._warn(note)
        waiting = {job.mark: job for job in jobs.values() if job.mark not in self._failed}

        def keep(ended: list[Job]) -> None:
            settled = [
                waiting.pop(job.mark) for job in ended if job.mark in waiting and job.settled
            ]
            for job in settled:
                self._rows.add(job)
            if settled:
                self._rows.save()

        def watch(ended: list[Job], share: float) -> None:
            keep(ended)
            count = self._done - len(pending) + len(ended)
            if self._display is not None:
                self._display.show(count + share, status, count)

        self._rows.save()
        keep(list(waiting.values()))
        self._done += len(wanted)
        if pending := list(waiting.values()):
            self.launched += len(pending)
            launch(pending, self._out / WORK, self._hydra_words, watch)
            keep(pending)
        for job in waiting.values():
            self._failed.add(job.mark)
            self.failures.append(f"{place}/{job.path.name}: {reason(job, self._out / WORK)}")
        return [self._rows.find(settings, entry.ignores) for entry, settings in wanted]
