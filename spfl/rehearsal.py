"""What a method would send and what a round would cost, on a made-up gradient with no training."""

import numpy as np
import pandas as pd

from spfl.channel.analog import power_shares
from spfl.channel.link import Link
from spfl.channel.released import Reported, report_name
from spfl.channel.streams import Key
from spfl.channel.transmission import draw_fade
from spfl.strategy.round import Round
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
    reports = Reported(
        {n: np.full(count, numbers[n]) for n in map(report_name, method.codec.reports)}
    )
    knows_fade, figures = "fade" in method.assumptions(method.options), []
    for number in rounds[-_FADES if knows_fade else -1 :]:
        fade = draw_fade(link, seed, number).estimate if knows_fade else None
        this_round = Round(number, link.devices, np.full(count, 1 / count), reports, link, fade)
        plan = method.allocate(this_round)
        q = this_round.success(plan)[0]
        power = plan.alpha * (plan.base_bits > 0) + (1 - plan.alpha) * (plan.refinement_bits > 0)
        if plan.analog:
            power += power_shares(link, plan.analog, reports["squared-norm"], this_round.known_fade)
            q = plan.analog.chance
        figures.append([plan.base_bits + plan.refinement_bits, q, power * link.full_energy_j])
    return pd.DataFrame(np.mean(figures, axis=0).T, columns=["sent_bits", "arrives", "send_j"])
