"""SP-FL+'s memory M on the device, for a link on which the server cannot afford to send it.

The device repeats each of the server's updates of M from its acknowledgement. A stamp that comes
with the update shows a device whose copy is not the server's, and both then start again from none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Vector
from spfl.codecs.base import Acknowledgement, Numbers, State
from spfl.codecs.filled import FilledCodec
from spfl.codecs.rotated import RotatedCodec


class Step(NamedTuple):
    """The latest update of a memory: M ← `keep` · M + `weight` · decoded."""

    stamp: float = 0.0
    """Names the memory that resulted. It is 0 while there is none."""
    keep: float = 0.0
    weight: float = 0.0

    def applied(self, memory: Vector | None, decoded: Vector) -> Vector:
        """The memory after this update."""
        return self.weight * decoded + (0 if memory is None else self.keep * memory)

    def packed(self) -> Vector:
        """The update as a reference."""
        return np.array(self, np.float32)


_STEP = len(Step._fields)


@dataclass(frozen=True)
class RememberingCodec(RotatedCodec):
    """The rotated codec with its own copy of M. The reference is a `Step`, and perhaps all of M."""

    reports = (*RotatedCodec.reports, "remembers")

    def recall(self, gradient: Vector, state: State, ack: Acknowledgement) -> tuple[Vector, State]:
        """The gradient, followed by M if the device holds the server's."""
        told = Step().packed() if ack.reference is None else ack.reference
        step, memory = Step(*told[:_STEP].tolist()), state.get("memory")
        if len(told) > _STEP:
            memory = told[_STEP:]
        elif step.stamp and ack.base_arrived:
            memory = step.applied(memory, ack.received)
        elif memory is None or state["stamp"] != step.stamp:
            return gradient, {}
        return np.concatenate([gradient, memory]), {"memory": memory, "stamp": np.array(step.stamp)}

    def report(
        self, gradient: Vector, reference: Vector | None, key: Key
    ) -> tuple[Vector, Numbers]:
        """The rotated codec's report on what `recall` gave, and whether that held a memory."""
        gradient, memory = gradient[: self.length], gradient[self.length :]
        kept, numbers = super().report(gradient, memory if len(memory) else None, key)
        return kept, {**numbers, "remembers": float(len(memory) > 0)}


@dataclass(frozen=True)
class RememberingFilledCodec(RememberingCodec, FilledCodec):
    """A packet that fills a budget, from a device with its own copy of M."""
