"""Where the devices stand and how loudly they send."""

from dataclasses import dataclass

import numpy as np

from spfl.channel.streams import Key
from spfl.channel.vectors import Values

# The path-loss law is stated from 1 m outwards.
NEAREST_M = 1.0


@dataclass(frozen=True)
class Cell:
    """Each device's distance from the server and transmit power, in device order."""

    distance_m: Values
    power_dbm: Values


def place_in_disc(seed: int, devices: int, radius_m: float, power_dbm: float) -> Cell:
    """Place devices evenly over a disc's area. Adding devices moves none of the others."""
    areas = np.array([Key(seed, 0, k).stream("placement").random() for k in range(devices)])
    return Cell(np.maximum(radius_m * np.sqrt(areas), NEAREST_M), np.full(devices, power_dbm))
