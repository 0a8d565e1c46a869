"""Start a run on one of the engines. They share the ClientApp and the loop, and differ in Grid."""

import sys
import warnings
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import torch

from spfl.client_app import training
from spfl.client_app.app import app as client_app
from spfl.conf.schema import DEFAULT_DEVICES, Settings
from spfl.engines import flower
from spfl.engines.local import LocalGrid
from spfl.server_app import summary
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.loop import Run, Watcher, build_strategy
from spfl.server_app.progress import RoundWatcher, meter
from spfl.server_app.signals import stop_requests
from spfl.store import folder
from spfl.strategy.threads import cores
from spfl.workload import datasets


def launch(settings: Settings, progress: bool) -> tuple[Path, dict[str, Any]]:
    """Train, and return the run's folder and summary. Bad input fails before a folder is made."""
    devices = settings.devices or DEFAULT_DEVICES
    settings = settings.model_copy(update={"devices": devices})
    folder.refuse_taken(settings)
    flower.refuse_unavailable(settings)
    evaluator = Evaluator(settings, datasets.checked(settings, need_train=True))
    training.preload(training.brief_of(settings, evaluator.data.schema))
    strategy = build_strategy(settings, evaluator.buffer_names)
    if progress:
        print(summary.introduce(evaluator.data), flush=True)
    for doubt in () if progress else evaluator.data.warnings:
        warnings.warn(doubt, stacklevel=3)

    with ExitStack() as stack:
        stop = stack.enter_context(stop_requests())
        with folder.claimed(settings) as path:
            run = Run(settings, evaluator, strategy, path)
            run.reopen()
            grid = None
            if settings.engine == "local":  # Before the meter, whose thread a fork must not meet.
                grid = stack.enter_context(closing(local_grid(settings, stop)))
            watch: Watcher = _unwatched
            if progress:
                watch = RoundWatcher(stack.enter_context(meter(settings.rounds, "round")))
            if grid is not None:
                return path, run.train(grid, watch)
        return path, flower.train(settings, path, watch, stop)


def local_grid(settings: Settings, stop: Callable[[], bool]) -> LocalGrid:
    """Workers are processes where forking is safe and there are cores to use."""
    devices = settings.devices or DEFAULT_DEVICES
    # On a machine with a GPU, torch's CUDA state and autograd threads do not survive a fork.
    safe = sys.platform == "linux" and not torch.accelerator.is_available()
    fork = safe and min(cores(settings.workers), devices) > 1
    return LocalGrid(client_app, devices, settings.workers, stop, fork)


def _unwatched(row: dict[str, float]) -> None:
    pass
