"""SP-FL+'s allocator: α, β, signs and modulus bits by the exact mean squared error.

A device adds w²·E·(κ̄/q − 1) to the error of ĝ, where E is the energy of what it codes and κ̄ is
the codec's inflation, averaged over the loss of the moduli. The bracket depends on the channel
alone. So its best value for each β is tabulated once, and a round only divides the band.
"""

from dataclasses import dataclass

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.vectors import Values
from spfl.codecs.rotated import RotatedCodec
from spfl.strategy.allocation.problem import tempered_inverse
from spfl.strategy.allocation.search import divide_band, share_grid

_SHARES = 128
_SIGN_COUNTS = 160
_ALPHAS = 1 / (1 + np.exp(-np.linspace(-6, 4, 41)))
_GAP = 1e-3


@dataclass(frozen=True)
class LeastError:
    """The best way for each device to use each share of the band."""

    codec: RotatedCodec
    extra_bits: int
    grid: Values
    table: Values
    """By device and share: the relative error, α, the signs and the modulus bits."""

    @classmethod
    def tabulate(
        cls, link: Link, codec: RotatedCodec, extra_bits: int, most_bits: int, fewer_signs: bool
    ) -> "LeastError":
        """Tabulate the best choice of every device in the cell, for each share of the band."""
        grid = np.union1d(share_grid(len(link), _SHARES, _SHARES // 4)[1:], [1 / len(link)])
        every = codec.coordinates
        counts = np.array([every])
        if fewer_signs:  # Whole bytes of signs: a packet's padding is charged anyway.
            whole_bytes = 8 * np.ceil(np.geomspace(1, max(every / 8, 1), _SIGN_COUNTS))
            counts = np.unique(np.minimum(whole_bytes, every)).astype(int)
        tables = [
            _best_choices(link.only(slice(k, k + 1)), codec, grid, counts, extra_bits, most_bits)
            for k in range(len(link))
        ]
        return cls(codec, extra_bits, grid, np.stack(tables))

    def plan(self, devices: Values, importance: Values, even: bool) -> Plan:
        """The plan that minimises Σ importance × relative error; on even shares if `even`."""
        beta = np.full(len(devices), 1 / len(devices))
        if not even and importance.any():
            costs = self.table[devices, :, 0] * (importance / importance.sum())[:, None]
            beta = divide_band(np.broadcast_to(self.grid, costs.shape), costs, 1.0, 0.0, _GAP).beta
            beta = beta / beta.sum()
        column = np.searchsorted(self.grid, beta * (1 + 1e-9)) - 1
        _, alpha, signs, bits = self.table[devices, column].T
        signs, bits = signs.astype(int), bits.astype(int)
        return Plan(
            beta=beta,
            alpha=alpha,
            base_bits=self.codec.sign_bits(signs) + self.extra_bits,
            refinement_bits=self.codec.modulus_bits(signs, bits),
            orders={"signs": signs, "bits": bits},
        )

    def inflation(self, link: Link, plan: Plan) -> Values:
        """κ̄ for each device, given that its signs arrive."""
        signs, bits = plan.orders["signs"], plan.orders["bits"]
        coarse = self.codec.inflation(signs, 0)
        fine = coarse.copy()
        for depth in np.unique(bits[bits > 0]):
            fine[bits == depth] = self.codec.inflation(signs[bits == depth], int(depth))
        return coarse + link.refinement(plan) * (fine - coarse)

    def relative_error(self, link: Link, plan: Plan) -> Values:
        """κ̄/q − 1 for each device."""
        with np.errstate(divide="ignore", over="ignore"):
            return self.inflation(link, plan) / link.success(plan)[0] - 1


def _best_choices(
    link: Link, codec: RotatedCodec, grid: Values, counts: Values, extra_bits: int, most_bits: int
) -> Values:
    """One device's rows of the table."""
    log_success, band, every = link.quick_log_success, grid[:, None], counts[-1:]
    log_q = log_success(link.need(codec.sign_bits(counts) + extra_bits, band))
    errors = [codec.inflation(counts, 0) * tempered_inverse(log_q)]
    choices = [(1.0, count, 0) for count in counts]
    # Moduli come only on top of all the signs: a bit spent on a new sign halves the error, where
    # the first bit of a modulus takes off 28%.
    with np.errstate(over="ignore"):
        log_q = log_success(link.need(codec.sign_bits(every) + extra_bits, band / 2) / _ALPHAS)
        for bits in range(1, most_bits + 1):
            need = link.need(codec.modulus_bits(every, bits), band / 2)
            log_p = log_success(need / (1 - _ALPHAS))
            if link.fading.shared:
                log_p = np.minimum(log_p - np.maximum(log_q, -1e300), 0)
            coarse, fine = codec.inflation(every, 0), codec.inflation(every, bits)
            errors.append((coarse + np.exp(log_p) * (fine - coarse)) * tempered_inverse(log_q))
            choices += [(alpha, every[0], bits) for alpha in _ALPHAS]
    error = np.concatenate(errors, axis=1) - 1
    return np.column_stack([error.min(axis=1), np.array(choices)[error.argmin(axis=1)]])
