"""The upper baseline: quantized gradients that always arrive."""

from dataclasses import replace

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.vectors import Values
from spfl.codecs.whole import WholeCodec
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.limits import MAX_BITS
from spfl.strategy.one_packet import OnePacketStrategy
from spfl.strategy.round import Round


class ErrorFreeStrategy(OnePacketStrategy):
    """Ceiling: quantized gradients that always arrive, charged the same time and energy as DDS."""

    class Options(schema.Options):
        """The settings of error-free training."""

        bits: int | None = setting(
            None, "In place of `quantizer.bits`, for a truer ceiling", "bit", ge=1, le=MAX_BITS
        )

    def make_codec(self) -> WholeCodec:
        """The paper's quantizer."""
        # A subclass may have options of its own that do not extend these.
        own = self.options.bits if isinstance(self.options, ErrorFreeStrategy.Options) else None
        return WholeCodec(self.length, own or self.setup.quantizer.bits, self.segments)

    def make_link(self, devices: int) -> Link:
        """The same cell, with no outage."""
        return replace(super().make_link(devices), ideal=True)

    def coefficients(self, this_round: Round, plan: Plan, arrived: Values) -> Values:
        """Each device's factor in ĝ: its share of the examples."""
        return this_round.weights * arrived
