"""A device's data and gradient. This is the only part of the device that loads torch."""

import json
import threading
from functools import lru_cache
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord

from spfl.channel import protocol
from spfl.channel.vectors import Values
from spfl.client_app import uplink
from spfl.codecs.layout import view
from spfl.conf.schema import Settings
from spfl.usercode.targets import locate
from spfl.workload import datasets
from spfl.workload.learner import Learner
from spfl.workload.local_training import LocalTraining

_LOADING = threading.Lock()


class _Job:
    """What a run's devices share within a process: the data, and idle copies of the model."""

    def __init__(self, brief: str, own_root: str | None) -> None:
        told = json.loads(brief)
        self.settings = settings = Settings.checked(told["settings"])
        if not settings.method.target.startswith("spfl."):  # Its file may define a codec.
            locate(settings.method.target, "method._target_", settings.workdir)
        self.training = LocalTraining(settings)
        self.data = datasets.for_device(settings, told["schema"], own_root)
        self._shards = (
            None if own_root else datasets.shards(settings, self.data, settings.devices or 1)
        )
        self._idle: list[tuple[Learner, object]] = []

    def shard(self, device: int) -> Values:
        """A device's examples: its partition, or all of the data if that is its own."""
        return np.arange(len(self.data)) if self._shards is None else self._shards[device]

    def borrow(self, arrays: Any) -> Learner:
        """A copy of the model that holds these arrays."""
        try:
            learner, held = self._idle.pop()
        except IndexError:
            sample = self.data.batch(np.zeros(2, int))[0]
            learner, held = Learner(self.settings, sample, self.data.outputs), None
        if held is not arrays:  # In one process, a round's devices are all sent the same record.
            learner.weights.load({name: view(array) for name, array in arrays.items()})
        return learner

    def give_back(self, learner: Learner, arrays: Any) -> None:
        """Keep a copy for the next device. A user's model may change itself in any pass."""
        changed = learner.may_draw or learner.weights.buffer_names or not self.training.one_step
        self._idle.append((learner, None if changed else arrays))


_cached_job = lru_cache(maxsize=1)(_Job)


def brief_of(settings: Settings, schema: dict[str, Any]) -> str:
    """What the server tells the devices about the run."""
    return json.dumps({"settings": settings.plain(), "schema": schema})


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
    """Compute g, such that model − η·g is the device's local model, and report on it."""
    job, key = _job(message, context), uplink.key_of(message)
    arrays, shard = message.content[protocol.ARRAYS], job.shard(key.device)
    learner = job.borrow(arrays)
    gradient, loss, _ = job.training.update(learner, job.data, shard, key, {})
    buffers = learner.weights.buffers()
    job.give_back(learner, arrays)
    facts = {"examples": len(shard), "processed": job.training.processed(len(shard)), "loss": loss}
    if not job.settings.diagnostics:
        return uplink.report(message, context, gradient, buffers, facts)

    # Theorem 1 is about the loss on all of a device's examples, not on a batch.
    vectors, facts["full-loss"] = {"gradient": Array(gradient)}, loss
    full_batch = (job.settings.train.batch_size or len(shard)) >= len(shard)
    if job.settings.diagnostics != "estimate" and not (job.training.one_step and full_batch):
        learner = job.borrow(arrays)
        whole, facts["full-loss"] = learner.gradient(job.data, shard, key, 0)
        job.give_back(learner, arrays)
        vectors["full-gradient"] = Array(whole)
    if job.data.target_scale:  # The loss that was differentiated, which is not the one reported.
        learner = job.borrow(arrays)
        facts["full-loss"] = learner.training_loss(job.data, shard, key)
        job.give_back(learner, arrays)
    answer = uplink.report(message, context, gradient, buffers, facts)
    answer.content[protocol.VECTORS] = ArrayRecord(vectors)
    return answer


def measure_loss(message: Message, context: Context) -> Message:
    """For diagnostics: the loss of the model on all of the device's examples."""
    job, key = _job(message, context), uplink.key_of(message)
    arrays = message.content[protocol.ARRAYS]
    learner = job.borrow(arrays)
    loss = learner.training_loss(job.data, job.shard(key.device), key)
    job.give_back(learner, arrays)
    return uplink.reply(message, {protocol.REPORT: MetricRecord({"loss": loss})})
