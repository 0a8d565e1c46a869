"""Build a run's method, and the server that plays it, from the settings."""

from pathlib import Path

from spfl.conf.schema import DEFAULT_DEVICES, Settings, Setup
from spfl.protocol.messages import Model
from spfl.store.checkpoint import CHECKPOINT
from spfl.strategy.round.server import Server
from spfl.usercode.targets import locate


def build_server(settings: Settings, model: Model, buffers: list[str]) -> Server:
    """The server, with the strategy that `method._target_` names."""
    if settings.channel.target is not None:  # So that the channel finds it without a workdir.
        locate(settings.channel.target, "channel._target_", settings.workdir)
    kind = locate(settings.method.target, "method._target_", settings.workdir)
    setup = {name: getattr(settings, name) for name in Setup.model_fields}
    strategy = kind(**setup, options=settings.method.arguments)
    devices, step = settings.devices or DEFAULT_DEVICES, settings.train.learning_rate
    server = Server(strategy, model, devices, step, buffers)
    server.may_lose_all = settings.resume  # Every run of a sweep or a comparison has this set.
    return server


def refuse_hopeless_start(settings: Settings, server: Server, model: Model) -> None:
    """Raise an error if the link can carry nothing, before a folder is made.

    The first round checks again, once it knows how much room the model's buffers take.
    """
    if not (settings.resume and Path(settings.out or "", CHECKPOINT).exists()):
        server.refuse_before_training(model)
