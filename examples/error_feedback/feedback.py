"""A codec with state: scaled signs, and what the server did not get is owed to the next round."""

import numpy as np

import spfl


class OwedSigns(spfl.Codec):
    @property
    def packet_bits(self):
        return 32 + 8 * -(-self.length // 8)

    def recall(self, gradient, state, ack):
        owed = gradient + state.get("owed", 0) - ack.received
        return owed, {"owed": owed}

    def encode(self, kept, order, key):
        return np.abs(kept).mean().tobytes() + np.packbits(kept < 0).tobytes(), b""

    def decode(self, base, refinement, order, key):
        [scale] = np.frombuffer(base[:4], np.float32)
        negative = np.unpackbits(np.frombuffer(base[4:], np.uint8), count=self.length)
        return np.where(negative, -scale, scale)


class Feedback(spfl.DDSStrategy):
    def make_codec(self):
        return OwedSigns(self.length)

    def coefficients(self, this_round, plan, arrived):
        return this_round.weights * arrived  # No 1/q: what is lost comes later.
