import numpy as np

import spfl


class Even(spfl.ChannelModel):
    """A fade that is uniform between 0 and 2."""

    def draw(self, rng, count, key):
        return rng.uniform(0, 2, count)

    def success(self, threshold, devices):
        return np.clip(1 - threshold / 2, 0, 1)
