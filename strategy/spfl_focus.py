"""SP-FL+ for links that carry far less than a bit a value. See docs/spfl-focus.md."""

from typing import Any

import numpy as np

from spfl.channel.link import Link
from spfl.channel.plan import Plan
from spfl.channel.sounding import chance_given
from spfl.channel.vectors import Values, Vector, squared_norm
from spfl.codecs import basis, sparse
from spfl.codecs.focused import FocusedCodec, Guidance
from spfl.conf import schema
from spfl.conf.fields import setting
from spfl.strategy.allocation.coding_noise import FEW_VALUES_BITS, coding_variance
from spfl.strategy.base import UplinkStrategy
from spfl.strategy.round import Arrival, Round

# A packet is sized for one of these multiples of the expected fade.
_FADES = np.append(1, np.geomspace(1e-4, 8, 120))[:, None]
_SURE = 0.999
_LEAST_BYTES = sparse.HEAD + 4
_FIRST_EDITIONS, _EDITION_EVERY = (1, 2, 4, 8), 20
_MOMENT_DECAY = 0.99
# A coordinate that is seldom sent would be over-corrected, so only the first ones are forecast.
_MOST_FORECAST = 2048
_MOST_LEAD = 4.0
_NOTHING = np.zeros(0, np.float32)


class SPFLFocusStrategy(UplinkStrategy):
    """Our method for weak links: the largest values in a learnt basis, with error feedback.

    ĝ = Σ w · (forecast + decoded), turned back from the basis. What is lost is sent later.
    """

    codec: FocusedCodec
    whole_packet = True
    lead = 3.0
    """How far a device sends ahead, in multiples of its mean wait of (1 − q)/q rounds."""
    forecast_gain = 0.05

    class Options(schema.Options):
        """The settings of `spfl_focus`."""

        knee: float = setting(
            1000.0, "A packet this short counts as half lost", "bit", gt=0, le=1e12
        )
        use_fade: bool = setting(False, "Size each packet for the current fade")

    def make_codec(self) -> FocusedCodec:
        """The codec. This also makes the first basis, in which all directions rank alike."""
        self.__sides = basis.sides_of(self.shapes())
        zeros = basis.moments(self.__sides, np.zeros(self.length, np.float32))
        self.__first_basis = basis.fit(self.__sides, zeros)
        return FocusedCodec(self.length, self.shapes())

    def shapes(self) -> list[list[int]]:
        """The tensors whose sides the basis turns."""
        return [list(shape) for shape in self.tensor_shapes]

    def reference(self, device: int) -> Vector:
        """The device's forecast and lead, and the basis if it may lack it."""
        return self.__guidance(device).packed()

    def downlink_values(self, devices: list[int]) -> int:
        """The floats in these devices' guidance. The basis is broadcast, so it counts once."""
        told = [self.__guidance(device) for device in devices]
        own = sum(len(guidance._replace(basis=_NOTHING).packed()) for guidance in told)
        return own + max((len(guidance.basis) for guidance in told), default=0)

    def allocate(self, this_round: Round) -> Plan:
        """Even shares of the band, and the packet with the least (1 + knee/bits) / q."""
        link, whole, fade = this_round.link, 4 * self.length, this_round.fade
        beta = np.full(len(link), 1 / len(link))
        if fade is None:
            fades = _FADES * np.ones(len(link))
            q = np.exp(link.quick_log_success(fades))
        else:
            fades = _FADES * (fade + link.fading.antennas * link.csi_error)
            q = chance_given(link, fade, fades)
        room = (np.minimum(link.capacity(fades, beta), 2**40) - self.extra_bits) // 8
        # Beyond a bit for each value there is little left to gain, short of exact floats.
        sizes = np.minimum(room, min(max(self.length, 16 * self.options.knee) // 8, whole - 1))
        sizes = np.where(sizes >= _LEAST_BYTES, sizes, np.where(room >= whole, whole, 0))
        worth = q * sizes / (sizes + self.options.knee / 8)
        size = np.take_along_axis(sizes, worth.argmax(axis=0)[None], axis=0)[0]
        size = np.where(((room >= whole) & (q >= _SURE)).any(axis=0), whole, size).astype(int)
        return Plan(beta, (size > 0) * (8 * size + self.extra_bits), orders={"bytes": size})

    def estimate(self, this_round: Round, plan: Plan, arrivals: list[Arrival]) -> Vector:
        """ĝ from the forecasts and the arrivals. It renews those, and now and then the basis."""
        coordinates, arrived = np.zeros(self.length, np.float32), {a.index: a for a in arrivals}
        q, link = this_round.success(plan)[0], this_round.link
        leads = np.minimum(self.lead * (1 - q) / np.maximum(q, 1e-9), _MOST_LEAD) * plan.senders
        mean_bits = link.capacity(np.full(len(link), 0.7), plan.beta)
        counts = np.minimum(mean_bits, min(self.length, _MOST_FORECAST)).astype(int)
        for index in np.flatnonzero(this_round.weights).tolist():
            device, weight = int(this_round.devices[index]), float(this_round.weights[index])
            if not this_round.reports["squared-norm"][index]:
                self.state.pop(f"spfl_focus/device/{device}", None)
                continue
            known = self.__guidance(device).forecast
            coordinates[: len(known)] += weight * known
            forecast = np.zeros(counts[index], np.float32)
            forecast[: len(known)] = known[: len(forecast)]
            if index in arrived:
                decoded = self.decode(arrived[index])
                coordinates += weight * decoded
                forecast += self.forecast_gain * decoded[: len(forecast)]
            held = Guidance(self.__edition, leads[index], forecast, _NOTHING)
            self.state[f"spfl_focus/device/{device}"] = held.packed()
        estimate = self.codec.basis(self.__basis).inverse(coordinates)
        self.__learn(estimate, this_round.number)
        return estimate

    def relative_variance(self, link: Link, share: float) -> Values:
        """Near 0, since error feedback adds no noise, unless hardly a value fits the link."""
        return coding_variance(link, share, FEW_VALUES_BITS, self.extra_bits)

    @classmethod
    def assumptions(cls, options: Any) -> tuple[str, ...]:
        """State on the device and memory on the server, and the fade if it is used."""
        return ("device_state", "server_memory", *["fade"] * options.use_fade)

    @property
    def __edition(self) -> int:
        return int(self.state.get("spfl_focus/edition", 0))

    @property
    def __basis(self) -> Vector:
        return self.state.get("spfl_focus/basis", self.__first_basis)

    def __guidance(self, device: int) -> Guidance:
        if (saved := self.state.get(f"spfl_focus/device/{device}")) is None:
            return Guidance(self.__edition, 0.0, _NOTHING, self.__basis)
        held = Guidance.read(saved)
        if held.edition == self.__edition:
            return held
        return held._replace(edition=self.__edition, basis=self.__basis)

    def __learn(self, estimate: Vector, number: int) -> None:
        """Add ĝ to the moments. When a new basis is due, turn the forecasts into it."""
        if not 0 < (norm := np.sqrt(squared_norm(estimate))) < np.inf:
            return
        summed: list[Values] = basis.moments(self.__sides, estimate / np.float32(norm))
        for side, moment in enumerate(summed):
            moment += _MOMENT_DECAY * self.state.get(f"spfl_focus/moment/{side}", 0)
            self.state[f"spfl_focus/moment/{side}"] = moment
        if number not in _FIRST_EDITIONS and number % _EDITION_EVERY:
            return
        old = self.codec.basis(self.__basis)
        self.state["spfl_focus/basis"] = basis.fit(self.__sides, summed)
        self.state["spfl_focus/edition"] = np.array((self.__edition + 1) % 2**24)
        new = self.codec.basis(self.__basis)
        for name in [name for name in self.state if str(name).startswith("spfl_focus/device/")]:
            held = Guidance.read(self.state[name])
            moved = new.forward(old.inverse(held.forecast))[: len(held.forecast)]
            self.state[name] = held._replace(forecast=moved).packed()
