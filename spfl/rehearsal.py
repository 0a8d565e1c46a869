"""What a method would send and what a round would cost, on a made-up gradient with no training."""

import numpy as np
import pandas as pd

from spfl.channel.analog import power_shares
from spfl.channel.link import Link
from spfl.channel.released import Reported
from spfl.channel.streams import Key
from spfl.channel.transmission import draw_fade
from spfl.strategy.round.allocate import as_known_to
from spfl.strategy.round.method import Method

# A method that knows the fade plans anew for each one, so its figures are means over this many.
_FADES = 200


def rehearse(method: Method, link: Link, rounds: range) -> pd.DataFrame:
    """Each device's packet bits, chance of arrival and transmit joules, for one try.

    All devices have the same Gaussian gradient. The fades are those of `rounds`.
    """
    seed, count = method.setup.seed, len(link)
    gradient = Key(seed).stream("rehearsal").standard_normal(method.length, np.float32)
    numbers = Reported(method.codec.report(gradient, method.reference(0), Key(seed))[1])
    knows_fade, figures = "fade" in method.assumptions(method.options), []
    for number in rounds[-_FADES if knows_fade else -1 :]:
        fade = draw_fade(link, seed, number)
        this_round = as_known_to(method, number, [1] * count, [numbers] * count, link, fade)
        plan = method.allocate(this_round)
        power, q = plan.packet_energy(), this_round.success(plan)[0]
        if plan.analog:
            norms = this_round.reports["squared-norm"]
            power += power_shares(link, plan.analog, norms, fade.estimate)
        figures.append([plan.base_bits + plan.refinement_bits, q, power * link.full_energy_j])
    return pd.DataFrame(np.mean(figures, axis=0).T, columns=["sent_bits", "arrives", "send_j"])
