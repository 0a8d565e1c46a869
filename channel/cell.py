"""The cell: each device's distance from the server, and its transmit power."""

from dataclasses import dataclass, replace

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
    uplink_bytes: Values | None = None
    """The budgets that a cell file gives the devices; NaN for one that takes the run's."""
    downlink_bytes: Values | None = None

    def only(self, places: Values | slice) -> "Cell":
        """The cell of only the devices at these places."""
        return replace(self, **{n: v[places] for n, v in vars(self).items() if v is not None})


def without_radio(devices: int) -> Cell:
    """The devices of a link that is a budget, which have neither a distance nor a power."""
    return Cell(np.full(devices, np.nan), np.full(devices, np.nan))


def place_in_disc(seed: int, devices: int, radius_m: float, power_dbm: float) -> Cell:
    """Place devices at random over a disc's area. Adding devices moves none of the others."""
    areas = np.array([Key(seed, 0, k).stream("placement").random() for k in range(devices)])
    return _at(areas, radius_m, power_dbm)


def place_at_quantiles(seed: int, devices: int, radius_m: float, power_dbm: float) -> Cell:
    """One device in the middle of each of K rings of equal area, so that no seed is lucky.

    The seed only says who gets which ring, so that distance is unrelated to a device's data.
    """
    rings = Key(seed).stream("rings").permutation(devices)
    return _at((rings + 0.5) / devices, radius_m, power_dbm)


def _at(areas: Values, radius_m: float, power_dbm: float) -> Cell:
    return Cell(np.maximum(radius_m * np.sqrt(areas), NEAREST_M), np.full(len(areas), power_dbm))
