"""A stand-in for Hydra's launcher that runs each job in this process."""

from contextlib import suppress

from spfl import SpflError
from spfl.engines.launch import launch


class Launcher:
    """Keeps the settings of each run that it made. After `budget` runs it is interrupted."""

    def __init__(self, monkeypatch):
        self.made, self.budget = [], None
        monkeypatch.setattr("spfl.store.picture.draw_run", lambda *_: None)
        for module in ("spfl.comparison.runner", "spfl.sweep.driver"):
            monkeypatch.setattr(f"{module}.launch", self)

    def __call__(self, pending, work, hydra_words, watch):
        for done, job in enumerate(pending, 1):
            if len(self.made) == self.budget:
                raise KeyboardInterrupt
            self.made.append(job.settings)
            place = {"out": str(job.path), "resume": True, "workers": 1}
            with suppress(SpflError):
                launch(job.settings.model_copy(update=place), False)
            watch(pending[:done], 0)
