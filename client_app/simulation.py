"""What the two apps tell Flower's simulation engine, which runs in the ServerApp's process."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from spfl.conf.schema import Settings

TIMED_OUT = 408
"""The error code of a message that ran out of time. Flower's own codes are small numbers."""


@dataclass
class Needs:
    """What a run asks of Ray's actors."""

    most_actors: int = sys.maxsize
    gpus: bool = False
    timeout_s: float = 600.0


NEEDS = Needs()
"""The ServerApp fills it in before its first message, and the actors start with that message."""


def is_driver() -> bool:
    """Whether this process is Flower's simulation engine."""
    return Path(sys.argv[0] if sys.argv else "").stem == "flwr-simulation"


def use_private_ray() -> None:
    """In the simulation engine, have the Ray that it is about to start serve nobody else."""
    if is_driver():
        from spfl.client_app import private_ray

        private_ray.prepare()


def use_own_actors() -> None:
    """In the simulation engine, put `Actors` in the place of Flower's pool. It has no option."""
    use_private_ray()
    if is_driver():
        from flwr.server.superlink.fleet.vce.backend import raybackend

        from spfl.client_app.actors import Actors

        vars(raybackend)["RayBackend"] = Actors


def ask_for_actors(settings: "Settings") -> None:
    """Record how many actors this run can use, whether they need GPUs, and their time limit."""
    NEEDS.most_actors = min(settings.workers or sys.maxsize, settings.devices or sys.maxsize)
    NEEDS.gpus = settings.train.device.startswith(("auto", "cuda"))
    NEEDS.timeout_s = settings.server.timeout_s
