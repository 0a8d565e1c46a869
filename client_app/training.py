"""A device's data and gradient. This is the only part of the device that loads torch."""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord

from spfl.channel import protocol
from spfl.channel.layout import view
from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.client_app import uplink
from spfl.conf.errors import SettingError
from spfl.conf.schema import Settings
from spfl.conf.targets import locate
from spfl.workload import datasets
from spfl.workload.learner import Learner

_LOADING = threading.Lock()


class _Job:
    """What a run's devices share within a process: the data, and idle copies of the model."""

    def __init__(self, brief: str, own_root: str | None) -> None:
        told = json.loads(brief)
        if own_root is not None:
            told["settings"]["data"]["root"] = str(Path(own_root).expanduser().absolute())
        self.settings = settings = Settings.checked(told["settings"])
        if not settings.method.target.startswith("spfl."):  # Its file may define a codec.
            locate(settings.method.target, "method._target_", settings.workdir)
        self.data = datasets.load(settings, "train", told["classes"])
        self._classes = len(told["classes"])
        if self.data.labels.max() >= self._classes:
            raise SettingError(
                f"A training label is beyond the test set's {self._classes} classes."
            )
        self._shards = (
            None if own_root else datasets.shards(settings, self.data, settings.devices or 1)
        )
        self._idle: list[tuple[Learner, object]] = []

    def shard(self, device: int) -> Values:
        """A device's examples: its partition, or all of the data if that is its own."""
        return np.arange(len(self.data)) if self._shards is None else self._shards[device]

    def batches(self, key: Key) -> Iterator[Values]:
        """The examples of each local step."""
        shard, size = self.shard(key.device), self.settings.train.batch_size
        rng = key.stream("batches")
        for _ in range(self.settings.train.local_steps):
            yield shard if size is None or size >= len(shard) else rng.choice(shard, size, False)

    @contextmanager
    def learner(self, message: Message) -> Iterator[Learner]:
        """A copy of the model that holds the message's arrays."""
        try:
            learner, held = self._idle.pop()
        except IndexError:
            sample = self.data.batch(np.zeros(2, int))[0]
            learner, held = Learner(self.settings, sample, self._classes), None
        arrays: Any = message.content[protocol.ARRAYS]
        if held is not arrays:  # In one process, a round's devices are all sent the same record.
            learner.load({name: view(array) for name, array in arrays.items()})
        yield learner
        unchanged = self.settings.train.local_steps == 1 and not learner.buffer_names
        self._idle.append((learner, arrays if unchanged else None))


_cached_job = lru_cache(maxsize=1)(_Job)


def brief_of(settings: Settings, classes: list[str]) -> str:
    """What the server tells the devices about the run."""
    return json.dumps({"settings": settings.plain(), "classes": classes})


def preload(brief: str) -> None:
    """Read and deal the data afresh, so that faults show at once and forked workers share it."""
    _cached_job.cache_clear()
    _cached_job(brief, None)


def _job(message: Message, context: Context) -> _Job:
    root = context.node_config.get(protocol.DATA_ROOT)
    brief = str(message.content[protocol.CONFIG]["brief"])
    with _LOADING:
        return _cached_job(brief, None if root is None else str(root))


def train(message: Message, context: Context) -> Message:
    """Compute g and report on it. With several local steps, g is the sum of their gradients."""
    job, key = _job(message, context), uplink.key_of(message)
    with job.learner(message) as learner:
        batches = job.batches(key)
        latest, loss = learner.gradient(job.data, next(batches), key, 0)
        gradient = latest
        for step, batch in enumerate(batches, 1):
            learner.descend(latest, job.settings.train.learning_rate)
            latest, _ = learner.gradient(job.data, batch, key, step)
            gradient = gradient + latest
        buffers = learner.buffers()
    facts = {"examples": len(job.shard(key.device)), "loss": loss}
    answer = uplink.report(message, context, gradient, buffers, facts)
    if job.settings.diagnostics:
        answer.content[protocol.VECTORS] = ArrayRecord({"gradient": Array(gradient)})
    return answer


def measure_loss(message: Message, context: Context) -> Message:
    """For diagnostics: the loss of the new model on the batch that this round began with."""
    job, key = _job(message, context), uplink.key_of(message)
    with job.learner(message) as learner:
        loss = learner.training_loss(job.data, next(job.batches(key)), key)
    return uplink.reply(message, {protocol.REPORT: MetricRecord({"loss": loss})})
