"""Start a run on one of the engines. They share the ClientApp and the loop, and differ in Grid."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from spfl.client_app.app import app as client_app
from spfl.conf.schema import DEFAULT_DEVICES, Settings
from spfl.engines import flower
from spfl.engines.local import LocalGrid
from spfl.server_app import folder
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.loop import Run, Watcher
from spfl.server_app.progress import RoundWatcher, meter
from spfl.server_app.signals import stop_requests
from spfl.workload import datasets


def launch(settings: Settings, progress: bool) -> tuple[Path, dict[str, Any]]:
    """Train, and return the run's folder and summary. Bad input fails before a folder is made."""
    devices = settings.devices or DEFAULT_DEVICES
    settings = settings.model_copy(update={"devices": devices})
    folder.refuse_taken(settings)
    flower.refuse_unavailable(settings)
    evaluator = Evaluator(settings)
    datasets.shards(settings, datasets.load(settings, "train", evaluator.test.classes), devices)

    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        with folder.claimed(settings) as path:
            run = Run(settings, evaluator, path)
            run.reopen()
            watch: Watcher = _unwatched
            if progress:
                watch = RoundWatcher(stack.enter_context(meter(settings.rounds, "round")))
            if settings.engine == "local":
                with closing(LocalGrid(client_app, devices, settings.workers, stop)) as grid:
                    return path, run.train(grid, watch)
        return path, flower.train(settings, path, watch, stop)


def _unwatched(row: dict[str, float]) -> None:
    pass
