"""How the devices are to send in one round."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spfl.channel.vectors import Values


@dataclass(frozen=True)
class Analog:
    """Values that the devices send uncoded and all at once, each inverting its own fade.

    They take the band that the plan's β leaves, and the power that its α leaves.
    """

    symbols: int
    """The real values in each device's signal."""
    weights: Values
    """Each signal's factor in the sum; 0 keeps the device silent."""
    eta: float
    """η: the energy, over N₀, with which a value of 1 reaches the server."""
    chance: Values
    """The chance that a device's fade let it send."""


@dataclass(frozen=True, init=False)
class Plan:
    """How each device sends in one round. A scalar stands for every device.

    A device sends a base packet, and perhaps a refinement that is of use only with it: SP-FL's
    signs and moduli. Two packets each take half of its band. One takes all of it, unless `halved`.
    """

    beta: Values
    """β: share of the band."""
    base_bits: Values
    """Size of the base packet; 0 keeps the device silent."""
    refinement_bits: Values
    """Size of the refinement; 0 if there is none."""
    alpha: Values
    """α: share of the device's power for the base packet."""
    halved: bool
    """Whether a base packet takes half of the band even when it goes alone."""
    retransmissions: int
    """Further tries of a lost base packet."""
    orders: dict[str, Values]
    """Numbers for each device's codec."""
    notes: dict[str, float]
    """Figures for the round's Flower metrics. Only those of an allocator, `objective`,
    `lower_bound`, `optimality_gap` and `solver_failures`, are also columns of rounds.csv."""
    analog: Analog | None
    """With this, what a codec gives as its refinement is a signal of 32-bit floats."""

    def __init__(
        self,
        beta: Any,
        base_bits: Any,
        refinement_bits: Any = 0,
        alpha: Any = 1.0,
        halved: bool = False,
        retransmissions: int = 0,
        orders: dict[str, Values] | None = None,
        notes: dict[str, float] | None = None,
        *,
        analog: Analog | None = None,
    ) -> None:
        def each(value: Any, kind: type) -> Values:
            return np.broadcast_to(np.asarray(value, kind), np.shape(beta))

        if analog:
            weights, chance = each(analog.weights, float), each(analog.chance, float)
            analog = replace(analog, weights=weights, chance=chance)
        vars(self).update(
            beta=np.asarray(beta, float),
            base_bits=each(base_bits, int),
            refinement_bits=each(refinement_bits, int),
            alpha=each(alpha, float),
            halved=halved,
            retransmissions=retransmissions,
            orders=orders or {},
            notes=notes or {},
            analog=analog,
        )
        if not (self.beta.min() >= 0 and self.beta.sum() <= 1 + 1e-9):
            raise ValueError("a plan's shares of the band must be at least 0 and sum to at most 1")
        if not (self.alpha.min() >= 0 and self.alpha.max() <= 1):
            raise ValueError("a plan's shares of power must lie between 0 and 1")

    @property
    def senders(self) -> Values:
        """Which devices send anything."""
        return self.base_bits > 0 if self.analog is None else self.analog.weights > 0

    @property
    def band(self) -> Values:
        """Each device's share of the band. Analog senders share evenly what β leaves."""
        if self.analog is None:
            return self.beta
        return self.beta + self.senders * (1 - self.beta.sum()) / max(self.senders.sum(), 1)

    def sizes(self, index: int) -> tuple[int, int]:
        """The bits of a device's base packet, and of its refinement or analog signal."""
        second = 32 * self.analog.symbols if self.analog else self.refinement_bits[index]
        return self.base_bits[index], second

    def packet_energy(self, attempts: Values | int = 1) -> Values:
        """What each device's packets spend, as a share of its power for one deadline."""
        bases = self.alpha * (attempts * (self.base_bits > 0))
        return bases + (1 - self.alpha) * (self.refinement_bits > 0)
