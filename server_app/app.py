"""The ServerApp, for `flwr run` and for the engines that start Flower's processes."""

import json
import shlex
from dataclasses import replace
from typing import Any

from flwr.app import ConfigRecord, Context
from flwr.serverapp import Grid, ServerApp

from spfl.client_app import simulation, user_code
from spfl.client_app.training import brief_of
from spfl.conf import compose, resume
from spfl.conf.schema import Settings
from spfl.errors import SettingError, SpflError
from spfl.protocol import flower, notes
from spfl.protocol.messages import Model
from spfl.server_app import summary
from spfl.server_app.evaluation import Evaluator
from spfl.server_app.loop import Player, Run
from spfl.server_app.methods import build_server, refuse_hopeless_start
from spfl.server_app.polling import InterruptibleGrid, SimulatedGrid, hasten_pulls
from spfl.server_app.progress import RoundWatcher, meter
from spfl.server_app.signals import stop_requests
from spfl.store import folder
from spfl.strategy.flower.cohort import FlowerCohort
from spfl.strategy.flower.roster import Roster
from spfl.strategy.flower.strategy import driver_of
from spfl.strategy.round.ledger import Record
from spfl.strategy.round.server import Server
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
    settings = datasets.with_devices(settings, evaluator.data)
    roster = Roster(settings.server.connect_timeout_s)
    if settings.devices is None:
        roster.gather(grid, None)
        settings = settings.model_copy(update={"devices": roster.size})
    server = build_server(settings, evaluator.initial, evaluator.buffer_names)
    refuse_hopeless_start(settings, server, evaluator.initial)
    brief, code = brief_of(settings, evaluator.data.schema), user_code.enclosed(settings)
    briefing = notes.packed({flower.BRIEF: brief, flower.CODE: code})
    with folder.claimed(settings) as path, stop_requests() as signalled:
        run = Run(settings, evaluator, server, path)
        if not launched:  # The command has done this, and may since have asked for a stop.
            run.reopen()
        print(f"Folder    {path}", flush=True)
        kind = SimulatedGrid if simulation.is_driver() else InterruptibleGrid
        patient = kind(grid, lambda: signalled() or (path / folder.STOP).exists())
        cohort = FlowerCohort(patient, roster, settings.server.timeout_s, briefing)
        with meter(settings.rounds, "round") as display:
            facts = run.train(cohort, _through_the_strategy(server, cohort), RoundWatcher(display))
    print(summary.describe(facts, path), flush=True)


def _through_the_strategy(server: Server, cohort: FlowerCohort) -> Player:
    """A function that plays a round through `configure_train` and `aggregate_train`."""
    strategy: Any = server.method
    (driver := driver_of(strategy)).adopt(server, cohort)

    def play(number: int, model: Model) -> Record:
        if not cohort.roster.size:
            cohort.roster.gather(cohort.grid, len(server.link))
        grid, arrays = cohort.grid, flower.as_record(model)
        requests = list(strategy.configure_train(number, arrays, ConfigRecord(), grid))
        replies = grid.send_and_receive(requests, timeout=cohort.timeout_s)
        arrays = strategy.aggregate_train(number, replies)[0]
        assert driver.record is not None
        return replace(driver.record, model=flower.as_model(arrays))

    return play
