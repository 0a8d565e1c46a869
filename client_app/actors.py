"""Ray actors for Flower's simulation engine.

Flower's own pool keeps a dead actor and hands it every other message, waits for ever on one that
hangs or finds no room in the cluster, and hides the GPUs unless it is told how to share them.
"""

import math
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from queue import Empty, SimpleQueue
from typing import Any

import ray
from flwr.app import Context, Error, Message
from flwr.clientapp import ClientApp
from flwr.server.superlink.fleet.vce.backend.raybackend import RayBackend
from flwr.simulation.ray_transport.ray_actor import ClientAppActor, pool_size_from_resources
from ray.exceptions import GetTimeoutError, RayError, RayTaskError

from spfl.client_app.simulation import NEEDS, TIMED_OUT
from spfl.protocol import flower

_CRASHED = 2
_WAKE_S = 0.5
# An actor needs seconds to start, however short the run's timeout.
_LEAST_START_S = 120.0


class Actors(RayBackend):
    """A pool of actors, in which one that dies or hangs costs one message and is replaced."""

    def build(self, app_fn: Callable[[], ClientApp]) -> None:
        """Set up an empty pool. The actors start with the first message, which knows the needs."""
        self.app_fn = app_fn
        self._capacity = pool_size_from_resources(self.client_resources)
        self._idle: SimpleQueue[Any] = SimpleQueue()
        self._busy: set[Any] = set()
        self._first, self._started = threading.Lock(), False
        self._last_served = time.monotonic()

    @property
    def num_workers(self) -> int:
        """How many messages Flower may hand over at once."""
        return self._capacity

    def process_message(self, message: Message, context: Context) -> tuple[Message, Context]:
        """Have the next free actor answer a message. Its time limit starts only then."""
        with self._first:
            if not self._started:
                self._start()
        if (actor := self._next_free()) is None:
            return _failure(message, TIMED_OUT, "Ray has no room for an actor"), context
        device = str(context.node_config[flower.PARTITION_ID])
        keep = True
        try:
            answer = actor.run.remote(self.app_fn, message, device, context)
            _, reply, context = ray.get(answer, timeout=NEEDS.timeout_s)
        except RayTaskError:  # The ClientApp raised, and Flower reports that.
            raise
        except GetTimeoutError:
            keep, reply = False, _failure(message, TIMED_OUT, "it did not answer in time")
        except RayError:
            keep, reply = False, _failure(message, _CRASHED, "its Ray actor crashed or was killed")
        finally:
            self._last_served = time.monotonic()
            self._busy.discard(actor)
            if keep:
                self._idle.put(actor)
            else:
                ray.kill(actor)
                self._add()
        return reply, context

    def _start(self) -> None:
        if NEEDS.gpus and not self.client_resources.get("num_gpus"):
            nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
            share = gpu_share(nodes, self.client_resources["num_cpus"], NEEDS.most_actors)
            self.client_resources["num_gpus"] = share
        for _ in range(min(pool_size_from_resources(self.client_resources), NEEDS.most_actors)):
            self._add()
        self._started, self._last_served = True, time.monotonic()

    def _add(self) -> None:
        """Ask for an actor. It gets messages only once it runs, since the cluster may be full."""
        kind: Any = ClientAppActor
        actor = kind.options(**self.client_resources).remote(on_actor_init_fn=_load_torch)
        actor.__ray_ready__.remote().future().add_done_callback(lambda _: self._idle.put(actor))

    def _next_free(self) -> Any:
        """Wait for an idle actor. Returns None if Ray has long been unable to start any."""
        patience = max(NEEDS.timeout_s, _LEAST_START_S)
        while True:
            with suppress(Empty):
                self._busy.add(actor := self._idle.get(timeout=_WAKE_S))
                return actor
            if not self._busy and time.monotonic() > self._last_served + patience:
                return None


def _load_torch() -> None:
    """Import torch as an actor starts, so that those seconds do not count against a message."""
    import_module("torch")


def gpu_share(nodes: Sequence[Mapping[str, float]], cpus_each: float, most: int) -> float:
    """The part of a GPU for each actor that leaves no core beside a GPU idle. 0 without GPUs."""
    crowds = [
        math.ceil(min(node["CPU"] // cpus_each, most) / node["GPU"])
        for node in nodes
        if node.get("GPU") and node.get("CPU", 0) >= cpus_each
    ]
    return 10_000 // max(crowds) / 10_000 if crowds else 0.0  # Ray counts in ten-thousandths.


def _failure(message: Message, code: int, reason: str) -> Message:
    return Message(Error(code, reason), reply_to=message)
