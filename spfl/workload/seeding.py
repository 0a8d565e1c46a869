"""Make code that uses the global generators repeat itself, as dropout and initialisation do."""

import random
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from spfl.channel.streams import Key

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_TURN = threading.RLock()


@contextmanager
def seeded(key: Key, purpose: str, held: Sequence[Any] = ()) -> Iterator[None]:
    """Seed torch, NumPy and `random` for the block, and put them back. Threads take turns.

    `held` are a model's own generators, which would otherwise depend on which copy did what.
    """
    seed = int(key.stream(purpose).integers(2**32))
    accelerators = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with _TURN, torch.random.fork_rng(accelerators):
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        (torch.manual_seed if accelerators else torch.default_generator.manual_seed)(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        for number, generator in enumerate(held, 1):
            _reseed(generator, (seed + number) % 2**32)
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif not isinstance(generator, random.SystemRandom):
        generator.seed(seed)


def position() -> object:
    """Where the global generators stand. It changes with any draw."""
    _, words, *rest = np.random.get_state()  # noqa: NPY002
    return torch.get_rng_state().tolist(), list(words), rest, random.getstate()


@contextmanager
def plain_torch() -> Iterator[None]:
    """Torch as a fresh process has it, whatever modes the caller is in. They are put back."""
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
