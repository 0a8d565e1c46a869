"""Where `spfl_focus` gets its basis, and how its devices learn of that and of their forecasts."""

from abc import ABC, abstractmethod

import numpy as np

from spfl.channel.vectors import Values, Vector, squared_norm
from spfl.codecs import basis
from spfl.codecs.focused import FocusedCodec, Guidance, Reminder, edition_of
from spfl.strategy.round.method import Method

_DEVICE, _BASIS, _EDITION = "spfl_focus/device/", "spfl_focus/basis", "spfl_focus/edition"
_FIRST_EDITIONS, _EDITION_EVERY = (1, 2, 4, 8), 20
_MOMENT_DECAY = 0.99
_NOTHING = np.zeros(0, np.float32)


class Guide(ABC):
    """Keeps each device's lead and forecast in the method's state."""

    def __init__(self, method: Method, codec: FocusedCodec) -> None:
        self._method, self._codec = method, codec

    @abstractmethod
    def guidance(self, device: int) -> Guidance:
        """The basis in which a device codes in this round, and its forecast in that."""

    @abstractmethod
    def reference(self, device: int) -> Vector:
        """What the device is sent of its guidance."""

    @abstractmethod
    def end_round(self, estimate: Vector, number: int) -> None:
        """Update what is kept of the bases."""

    def downlink_values(self, devices: list[int]) -> int:
        """The floats in these devices' references."""
        return sum(self.reference(device).size for device in devices)

    def keep(self, device: int, guidance: Guidance) -> None:
        """Note a device's guidance for its next round."""
        self._method.state[f"{_DEVICE}{device}"] = guidance._replace(basis=_NOTHING).packed()

    def forget(self, device: int) -> None:
        """Start a device afresh."""
        self._method.state.pop(f"{_DEVICE}{device}", None)

    def _kept(self, device: int) -> Guidance | None:
        saved = self._method.state.get(f"{_DEVICE}{device}")
        return None if saved is None else Guidance.read(saved)

    def _names(self, prefix: str) -> list[str]:
        return [name for name in self._method.state if str(name).startswith(prefix)]


class OwnBasis(Guide):
    """With a free downlink, the server learns the basis from ĝ, and sends it and the forecasts."""

    def __init__(self, method: Method, codec: FocusedCodec) -> None:
        super().__init__(method, codec)
        self._sides = basis.sides_of(codec.shapes)
        zeros = basis.moments(self._sides, np.zeros(codec.length, np.float32))
        self._first = basis.fit(self._sides, zeros)

    def guidance(self, device: int) -> Guidance:
        """The present basis, and the device's forecast."""
        held, state = self._kept(device) or Guidance(0, 0.0, _NOTHING, _NOTHING), self._method.state
        return held._replace(
            edition=int(state.get(_EDITION, 0)), basis=state.get(_BASIS, self._first)
        )

    def reference(self, device: int) -> Vector:
        """The whole guidance, but for a basis that the device holds."""
        return self._news(device).packed()

    def downlink_values(self, devices: list[int]) -> int:
        """The floats in these devices' references. The basis is broadcast, so it counts once."""
        told = [self._news(device) for device in devices]
        own = sum(len(guidance._replace(basis=_NOTHING).packed()) for guidance in told)
        return own + max((len(guidance.basis) for guidance in told), default=0)

    def end_round(self, estimate: Vector, number: int) -> None:
        """Add ĝ to the moments. When a new basis is due, turn the forecasts into it."""
        if not 0 < (norm := np.sqrt(squared_norm(estimate))) < np.inf:
            return
        state = self._method.state
        summed: list[Values] = basis.moments(self._sides, estimate / np.float32(norm))
        for side, moment in enumerate(summed):
            moment += _MOMENT_DECAY * state.get(f"spfl_focus/moment/{side}", 0)
            state[f"spfl_focus/moment/{side}"] = moment
        if number not in _FIRST_EDITIONS and number % _EDITION_EVERY:
            return
        old, state[_BASIS] = state.get(_BASIS, self._first), basis.fit(self._sides, summed)
        state[_EDITION] = np.array((int(state.get(_EDITION, 0)) + 1) % 2**24)
        for name in self._names(_DEVICE):
            held = Guidance.read(state[name])
            moved = self._codec.turned(held.forecast, old, state[_BASIS])
            state[name] = held._replace(forecast=moved).packed()

    def _news(self, device: int) -> Guidance:
        held, told = self._kept(device), self.guidance(device)
        return held if held and held.edition == told.edition else told


class DownlinksBasis(Guide):
    """With a coded downlink, both ends have its basis, and a device keeps its own forecast."""

    def guidance(self, device: int) -> Guidance:
        """The device's forecast, turned straight from the basis of its last round, as it does."""
        edition = edition_of(shared := self._method.shared_basis(device))
        held = self._kept(device) or Guidance(edition, 0.0, _NOTHING, _NOTHING)
        if held.edition != edition:
            old = self._method.state[f"{_BASIS}/{held.edition}"]
            held = held._replace(forecast=self._codec.turned(held.forecast, old, shared))
        return held._replace(edition=edition, basis=shared)

    def reference(self, device: int) -> Vector:
        """A `Reminder`."""
        held = self._kept(device) or Guidance(0, 0.0, _NOTHING, _NOTHING)
        norm = np.sqrt(squared_norm(held.forecast))
        return np.array(Reminder(held.edition, held.lead, len(held.forecast), norm), np.float32)

    def keep(self, device: int, guidance: Guidance) -> None:
        """Note a device's guidance, and the basis that its forecast is in."""
        super().keep(device, guidance)
        self._method.state[f"{_BASIS}/{guidance.edition}"] = guidance.basis

    def end_round(self, estimate: Vector, number: int) -> None:
        """Drop the bases that no forecast is in."""
        state = self._method.state
        used = {f"{_BASIS}/{int(state[name][0])}" for name in self._names(_DEVICE)}
        for name in set(self._names(f"{_BASIS}/")) - used:
            del state[name]
