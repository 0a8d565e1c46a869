"""The server's own copy of the model, and its test set."""

import hashlib
import math
from collections.abc import Mapping
from pathlib import Path
from queue import Empty, SimpleQueue

import numpy as np
from safetensors.torch import save

from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.server_app.folder import replacing
from spfl.strategy.threads import in_order
from spfl.workload import datasets
from spfl.workload.learner import CHUNK, Learner

# A loss this many times the untrained model's does not come back.
_BLOWN_UP = 1e4


class Evaluator:
    """Tests models on every core."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.test = datasets.test_set(settings)
        self._learner = self._new_learner()
        self.initial, self.buffer_names = self._learner.arrays(), self._learner.buffer_names
        self._idle: SimpleQueue[Learner] = SimpleQueue()
        self._idle.put(self._learner)
        self._limit = _BLOWN_UP * max(self.measure(self.initial, CHUNK)[1], 1.0)

    def measure(self, model: Mapping[str, Values], most: int | None = None) -> tuple[float, float]:
        """Accuracy and mean loss on the test set, or on its first `most` examples."""

        def score(start: int) -> tuple[int, float]:
            try:
                learner = self._idle.get_nowait()
            except Empty:
                learner = self._new_learner()
            try:
                learner.load(model)
                return learner.score(self.test, slice(start, start + CHUNK))
            finally:
                self._idle.put(learner)

        count = min(len(self.test), most or len(self.test))
        scores = list(in_order(score, range(0, count, CHUNK), self._settings.workers))
        return sum(right for right, _ in scores) / count, math.fsum(s for _, s in scores) / count

    def blown_up(self, loss: float) -> bool:
        """Whether a loss is NaN, or beyond recovery."""
        return not loss <= self._limit

    def healthy(self, model: Mapping[str, Values]) -> bool:
        """Whether a model is worth keeping, from a quick test."""
        return not self.blown_up(self.measure(model, CHUNK)[1])

    def save_model(self, model: Mapping[str, Values], path: Path) -> str:
        """Write the whole `state_dict`, and return the file's SHA-256."""
        self._learner.load(model)
        state = self._learner.model.state_dict()
        content = save({name: tensor.cpu().contiguous().clone() for name, tensor in state.items()})
        with replacing(path) as scratch:
            scratch.write_bytes(content)
        return hashlib.sha256(content).hexdigest()

    def _new_learner(self) -> Learner:
        return Learner(self._settings, self.test.batch(np.zeros(2, int))[0], len(self.test.classes))
