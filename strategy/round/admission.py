"""Choose the devices that are strong enough to take part, from the channel's law alone."""

import numpy as np

from spfl.channel.link import Link
from spfl.channel.trace import Trace
from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.strategy.round.method import Method

_CUTS = 24
# A device's gradient has about twice the energy of the mean gradient, as their differences cancel.
_OWN_ENERGY = 2.0
# With fewer arrivals than this in a round, even a long run hears next to nothing.
_HOPELESS = 1e-3


def admit(method: Method, link: Link, sampled: int) -> Values:
    """Whether each device of the cell brings more than it costs, if `sampled` take part in a round.

    A device brings its share of the data. It costs the variance that it adds to ĝ, by itself and
    through the band that it takes from the others. Training advances about as fast as the share of
    the data over E‖ĝ‖², so the weakest devices are left out for as long as that ratio rises.
    """
    cell = len(link)
    variance = None if link.ideal else method.relative_variance(link, 1 / sampled)
    if variance is None:
        return np.ones(cell, bool)
    best_first = np.argsort(-link.log_snr - np.log(link.quantile(0.5)), kind="stable")

    def slowness(count: int) -> float:
        sending = max(count * sampled / cell, 1)
        own = method.relative_variance(link.only(best_first[:count]), 1 / sending)
        assert own is not None
        return (1 + _OWN_ENERGY * float(own.mean()) / sending) * cell / count

    # No count does better than it would with no variance at all.
    fewest = int(cell / (1 + _OWN_ENERGY * variance.mean() / sampled)) + 1
    if fewest >= cell:
        return np.ones(cell, bool)
    # Every count is tried in a small cell. In a large one: those near both ends, and at big jumps.
    steps = np.geomspace(1, cell, _CUTS).astype(int) if cell > _CUTS else np.arange(1, cell + 1)
    jumps = 1 + np.argsort(-np.diff(np.log1p(variance[best_first])))[:4]
    counts = np.unique([*steps, *(cell - steps), *jumps])[::-1]
    return np.argsort(best_first) < min(counts[counts >= fewest].tolist(), key=slowness)


def refuse_hopeless(method: Method, link: Link, sampled: int, for_any_method: bool) -> None:
    """Raise an error if hardly a packet would ever arrive: of this method's, or of any size."""
    if link.ideal:
        return
    links = [link]
    if isinstance(link.fading, Trace):  # Its law is known only in hindsight.
        ends = range(len(link.fading.gain_db), 0, -50)
        links = [link.in_round(number + 1) for number in ends]
    kind = Method if for_any_method else type(method)
    chances = (kind.best_chance(method, each, 1 / sampled).mean() for each in links)
    if not any(sampled * chance >= _HOPELESS for chance in chances):
        raise SettingError(
            "This link can carry nothing: no device would get a packet of this method through, so "
            "the model could not learn. Raise channel.reference_gain_db, the power or the "
            "deadline, or send less; `spfl plan` says how far."
        )
