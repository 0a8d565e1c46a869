"""The scheduling baseline: the devices with the best gain this round share the band."""

import math
from typing import Literal

import numpy as np

from spfl.channel.plan import Plan
from spfl.channel.vectors import Values
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.strategy.one_packet import OnePacketStrategy, mean_of
from spfl.strategy.round import Round


class SchedulingStrategy(OnePacketStrategy):
    """Baseline: knowing the fade, the server gives the band to the devices with the best gain."""

    assumes = ("fade",)

    class Options(schema.Options):
        """The scheduler's settings."""

        share: float = setting(0.75, "Share of the devices that are scheduled", gt=0, le=1)
        rank_by: Literal["gain", "fade"] = setting("gain", "`fade` leaves out path loss and power")
        weighting: Literal["received", "scheduled"] = setting(
            "received", "Divide by those received, or by those scheduled"
        )

    def allocate(self, this_round: Round) -> Plan:
        """Even shares of the band for the best devices, and silence for the others."""
        if this_round.link.metered:  # No band is shared, and no device is better than another.
            return super().allocate(this_round)
        fades = this_round.known_fade
        quality = np.log(fades) + (this_round.link.log_snr if self.options.rank_by == "gain" else 0)
        count = max(math.ceil(self.options.share * len(fades) - 1e-9), 1)
        chosen = np.argsort(np.argsort(-quality)) < count
        return Plan(chosen / count, chosen * (self.codec.packet_bits + self.extra_bits))

    def coefficients(self, this_round: Round, plan: Plan, arrived: Values) -> Values:
        """Each device's factor in ĝ, by the option `weighting`."""
        if self.options.weighting == "received":
            return mean_of(this_round.weights * arrived)
        return mean_of(this_round.weights * (plan.beta > 0)) * arrived
