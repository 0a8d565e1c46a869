"""An estimator of your own: `spfl run method._target_=median.Median partition=iid`."""

import numpy as np

import spfl


class Median(spfl.DDSStrategy):
    """Each coordinate is the median of the gradients that arrived."""

    def estimate(self, this_round: spfl.Round, plan: spfl.Plan, arrivals: list[spfl.Arrival]):
        if not arrivals:
            return np.zeros(self.length, np.float32)
        return np.median([self.decode(arrival) for arrival in arrivals], axis=0)
