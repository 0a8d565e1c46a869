"""The ServerApp, for `flwr run` and for the engines that start Flower's processes."""

import json
import shlex

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from spfl.client_app import simulation, user_code
from spfl.conf import compose, resume
from spfl.conf.schema import Settings
from spfl.errors import SettingError, SpflError
from spfl.server_app import summary
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.loop import Run, build_strategy
from spfl.server_app.polling import InterruptibleGrid, SimulatedGrid, hasten_pulls
from spfl.server_app.progress import RoundWatcher, meter
from spfl.server_app.signals import stop_requests
from spfl.store import folder
from spfl.workload import datasets

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    """Train with the run config's `overrides`. The `spfl` command passes whole `settings`."""
    hasten_pulls()
    try:
        _serve(grid, _settings(context), launched="settings" in context.run_config)
    except SpflError as error:
        print(f"spfl: {error}", flush=True)
        raise error.with_traceback(None) from None


def _settings(context: Context) -> Settings:
    if "settings" in context.run_config:
        return Settings.checked(json.loads(str(context.run_config["settings"])))
    try:
        words = shlex.split(str(context.run_config.get("overrides", "")))
    except ValueError as error:
        raise SettingError(f"overrides cannot be split into words: {error}.") from None
    return resume.resolve(compose.parse(words))


def _serve(grid: Grid, settings: Settings, launched: bool) -> None:
    folder.refuse_taken(settings)
    simulation.ask_for_actors(settings)
    evaluator = Evaluator(settings, datasets.checked(settings, need_train=False))
    print(summary.introduce(evaluator.data), flush=True)
    strategy = build_strategy(settings, evaluator.buffer_names)
    strategy.enclose(user_code.enclosed(settings))
    if settings.devices is None:
        settings = settings.model_copy(update={"devices": strategy.connect(grid)})
    with folder.claimed(settings) as path, stop_requests() as signalled:
        run = Run(settings, evaluator, strategy, path)
        if not launched:  # The command has done this, and may since have asked for a stop.
            run.reopen()
        print(f"Folder    {path}", flush=True)
        kind = SimulatedGrid if simulation.is_driver() else InterruptibleGrid
        patient = kind(grid, lambda: signalled() or (path / folder.STOP).exists())
        with meter(settings.rounds, "round") as display:
            facts = run.train(patient, RoundWatcher(display))
    print(summary.describe(facts, path), flush=True)
