"""Make code that uses the global generators repeat itself, as dropout and initialisation do."""

import json
import math
import os
import random
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from spfl.channel.streams import Key

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


class _GeneratorLock:
    """A re-entrant lock on the global generators, which its holder loses when its time is up.

    A thread that hangs cannot be killed, and must not hold up the others for ever.
    """

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.holder: int | None = None
        self.until = math.inf

    def acquire(self, most_s: float) -> bool:
        """Wait for the lock. Returns whether this thread did not have it already."""
        with self.changed:
            if self.holder == threading.get_ident():
                return False
            while self.holder is not None and (left := self.until - time.monotonic()) > 0:
                self.changed.wait(min(left, threading.TIMEOUT_MAX))
            self.holder, self.until = threading.get_ident(), time.monotonic() + most_s
            return True

    def release(self) -> None:
        with self.changed:
            self.holder = None
            self.changed.notify_all()


_LOCK = _GeneratorLock()
if hasattr(os, "register_at_fork"):  # The holder's thread does not exist in a child.
    os.register_at_fork(after_in_child=lambda: _GeneratorLock.__init__(_LOCK))


@contextmanager
def seeded(
    key: Key, purpose: str, held: Sequence[Any] = (), most_s: float = math.inf
) -> Iterator[None]:
    """Seed torch, NumPy and `random` for the block, and put them back. Threads take turns.

    `held` are a model's own generators, which would otherwise depend on which copy did what.
    After `most_s` seconds the block counts as hung, and holds up no one else.
    """
    seed = int(key.stream(purpose).integers(2**32))
    generators = _torchs_generators()
    outermost = _LOCK.acquire(most_s)
    states = [generator.get_state() for generator in generators]
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    try:
        for generator in generators:
            generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        for number, generator in enumerate(held, 1):
            _reseed(generator, (seed + number) % 2**32)
        yield
    finally:
        if _LOCK.holder == threading.get_ident():
            for generator, state in zip(generators, states, strict=True):
                generator.set_state(state)
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
            if outermost:
                _LOCK.release()


def generators_of(model: torch.nn.Module) -> list[Any]:
    """The generators that are attributes of a model's layers, or globals beside their code."""
    layers = list(model.modules())
    classes = dict.fromkeys(map(type, layers))
    files = [getattr(vars(kind).get("forward"), "__globals__", {}) for kind in classes]
    places = (*map(vars, layers), *files)
    return [v for place in places for v in place.values() if issubclass(type(v), GENERATORS)]


def _torchs_generators() -> list[torch.Generator]:
    on_gpus = torch.cuda.default_generators if torch.cuda.is_initialized() else ()
    return [torch.default_generator, *on_gpus]


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif not isinstance(generator, random.SystemRandom):
        generator.seed(seed)


def position() -> object:
    """The state of the global generators, for telling whether anything drew from them."""
    numpy = json.dumps(np.random.get_state(legacy=False), default=np.ndarray.tolist)  # noqa: NPY002
    states = [generator.get_state().numpy().tobytes() for generator in _torchs_generators()]
    return states, numpy, random.getstate()


@contextmanager
def plain_torch() -> Iterator[None]:
    """Run a block with torch's default modes and type, and then put the caller's back."""
    threads, kind, device = (
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.get_default_device(),
    )
    torch.set_default_dtype(torch.float32)
    if device.type != "cpu":
        torch.set_default_device("cpu")
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autocast("cpu", enabled=False),
            torch.autocast("cuda", enabled=False),
        ):
            yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(kind)
        if device.type != "cpu":
            torch.set_default_device(device)
