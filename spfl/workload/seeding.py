"""Make code that uses the global generators repeat itself, as dropout and initialisation do."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from spfl.channel.streams import Key

_TURN = threading.RLock()


@contextmanager
def seeded(key: Key, purpose: str) -> Iterator[None]:
    """Seed torch, NumPy and `random` for the block, and put them back. Threads take turns."""
    seed = int(key.stream(purpose).integers(2**32))
    accelerators = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with _TURN, torch.random.fork_rng(accelerators):
        python, numpy = random.getstate(), np.random.get_state()  # noqa: NPY002
        (torch.manual_seed if accelerators else torch.default_generator.manual_seed)(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)  # noqa: NPY002
