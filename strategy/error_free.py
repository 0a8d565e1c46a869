"""The upper baseline: quantized gradients that always arrive."""

from dataclasses import replace

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.vectors import Values
from spfl.strategy.one_packet import OnePacketStrategy
from spfl.strategy.round import Round


class ErrorFreeStrategy(OnePacketStrategy):
    """It is charged the same time and energy as the others, and loses nothing."""

    def make_link(self, devices: int) -> Link:
        """The same cell, with no outage."""
        return replace(super().make_link(devices), ideal=True)

    def coefficients(self, this_round: Round, plan: Plan, arrived: Values) -> Values:
        """The mean, weighted by examples."""
        return this_round.weights * arrived
