"""A new method: DDS, but a device with a larger gradient gets more of the band."""

import spfl


class ByNorm(spfl.DDSStrategy):
    class Options(spfl.DDSStrategy.Options):
        exponent: float = 0.5

    def allocate(self, this_round):
        claim = this_round.reports["squared-norm"] ** self.options.exponent + 1e-30
        bits = self.codec.packet_bits + self.extra_bits
        return spfl.Plan(beta=claim / claim.sum(), base_bits=bits)
