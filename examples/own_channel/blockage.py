"""A channel of your own: `spfl run channel._target_=blockage.Blockage channel.args.chance=0.3`."""

import numpy as np

import spfl


class Blockage(spfl.ChannelModel):
    """Rayleigh fading, and now and then something stands in the way."""

    def __init__(self, chance=0.2, loss_db=15):
        self.chance, self.passed = chance, 10 ** (-loss_db / 10)

    def draw(self, rng, count, key):
        blocked = rng.random(count) < self.chance
        return rng.exponential(size=count) * np.where(blocked, self.passed, 1)

    def success(self, threshold, devices):
        clear, blocked = np.exp(-threshold), np.exp(-threshold / self.passed)
        return (1 - self.chance) * clear + self.chance * blocked

    def path_gain_db(self, cell, seed):
        return -40 - 28 * np.log10(cell.distance_m)
