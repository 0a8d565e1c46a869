"""What a device does with the model in one round."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from spfl.channel.streams import Key
from spfl.channel.vectors import Values, Vector
from spfl.conf.schema import Settings
from spfl.conf.training import is_path
from spfl.errors import SettingError, suggest
from spfl.usercode.targets import locate
from spfl.workload.examples import Examples
from spfl.workload.learner import Learner
from spfl.workload.seeding import seeded


class LocalTraining:
    """Steps from the round's model w₀ to a local model w, and gives g = (w₀ − w) / η.

    The optimiser starts afresh each round, so a device keeps nothing of it.
    """

    def __init__(self, settings: Settings) -> None:
        self._train = train = settings.train
        plain = train.optimizer == "sgd" and not train.optimizer_args
        self._kind = None if plain else _optimizer_named(train.optimizer, settings.workdir)
        self.one_step = plain and train.local_steps == 1 and train.local_epochs is None
        """Whether g is a single gradient, which leaves the parameters as they were."""
        if not plain:
            self._try_optimizer()

    def batches(self, shard: Values, key: Key) -> Iterator[Values]:
        """The examples of each local step."""
        train, size = self._train, self._train.batch_size
        if size is None or size >= len(shard):
            yield from [shard] * (train.local_epochs or train.local_steps)
            return
        rng = key.stream("batches")
        if train.local_epochs is None:
            for _ in range(train.local_steps):
                yield shard[rng.choice(len(shard), size, False)]
        for _ in range(train.local_epochs or 0):
            order = rng.permutation(shard)
            yield from (order[start : start + size] for start in range(0, len(order), size))

    def processed(self, examples: int) -> int:
        """How many gradients of single examples a round takes, on a shard of this size."""
        train = self._train
        if train.local_epochs is not None:
            return train.local_epochs * examples
        return train.local_steps * min(train.batch_size or examples, examples)

    def update(
        self, learner: Learner, data: Examples, shard: Values, key: Key
    ) -> tuple[Vector, float]:
        """g, and the loss of the first batch."""
        batches = self.batches(shard, key)
        latest, loss = learner.gradient(data, next(batches), key, 0)
        if self.one_step:
            return latest, loss

        weights, rate, mu = learner.weights, self._train.learning_rate, self._train.proximal_mu
        start = [master.clone() for master in weights.masters] if mu or self._kind else []
        optimizer = self._optimizer(weights.masters) if self._kind else None

        def moved() -> list[Tensor]:
            return [now - then for now, then in zip(weights.masters, start, strict=True)]

        total = latest
        for step, batch in enumerate(batches, 1):
            self._step(learner, optimizer, latest, key, step)
            latest, _ = learner.gradient(data, batch, key, step)
            if mu:
                latest += mu * weights.flattened(moved())
                learner.used = [True] * len(start)
            total = total if optimizer else total + latest
        if optimizer is None:  # The sum of the gradients, which loses no digits to w₀ − w.
            return total, loss
        self._step(learner, optimizer, latest, key, 0)
        return weights.flattened(moved()) / -rate, loss

    def _step(
        self, learner: Learner, optimizer: Any, gradient: Vector, key: Key, step: int
    ) -> None:
        weights = learner.weights
        pieces = zip(weights.masters, weights.split(gradient), learner.used, strict=True)
        if optimizer is None:
            for master, piece, _ in pieces:
                master.sub_(piece, alpha=self._train.learning_rate)
        else:
            for master, piece, used in pieces:
                master.grad = piece.to(master.dtype) if used else None
            with seeded(key, f"optimizer {step}"):
                optimizer.step()
            optimizer.zero_grad()
        weights.round_off()

    def _optimizer(self, tensors: list[Tensor]) -> Any:
        assert self._kind is not None
        return self._kind(tensors, lr=self._train.learning_rate, **self._train.optimizer_args)

    def _try_optimizer(self) -> None:
        weight = torch.ones(2, 2)
        weight.grad = torch.ones(2, 2)
        try:
            with seeded(Key(0), "optimizer"):
                self._optimizer([weight]).step()
        except Exception as error:
            raise SettingError(
                f"train.optimizer={self._train.optimizer} cannot take a step with "
                f"train.optimizer_args={self._train.optimizer_args}: {error}"
            ) from error


def _optimizer_named(name: str, workdir: str) -> Any:
    if is_path(name):
        return locate(name, "train.optimizer", workdir)
    known = {
        word.lower(): kind
        for word, kind in vars(torch.optim).items()
        if isinstance(kind, type) and torch.optim.Optimizer in kind.__mro__[1:]
    }
    if name not in known:
        raise SettingError(
            f"train.optimizer={name} is refused: choose from {', '.join(sorted(known))}, "
            f"or give a dotted path.{suggest(name, known)}"
        )
    return known[name]
