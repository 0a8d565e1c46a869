"""A user's channel, with each of its answers checked before the radio relies on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.model import ChannelModel
from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.usercode.targets import build

# A chance that was summed from parts may overshoot 1 by rounding.
_ROUNDING = 1e-9
_MOST_DB = 1000


def own_channel(target: str, arguments: Mapping[str, Any], shared: bool) -> ChannelModel:
    """The model that `channel._target_` names."""
    model = build(target, arguments, "channel", None)
    if not isinstance(model, ChannelModel):
        raise SettingError(f"channel._target_={target} is not a spfl.ChannelModel.")
    return _Checked(model, target, shared)


@dataclass(frozen=True)
class _Checked(ChannelModel):
    model: ChannelModel
    target: str
    shared: bool = False

    def draw(self, rng: np.random.Generator, count: int, key: Key) -> Values:
        fades = self._ask(self.model.draw, rng, count, key)
        return self._within(fades, "draw", (count,), 0, np.finfo(float).max)

    def success(self, threshold: Values, devices: Values) -> Values:
        sent = np.isfinite(threshold)  # A packet that is not sent needs an infinite gain.
        chance = self._ask(self.model.success, np.where(sent, threshold, 1.0), devices)
        return np.minimum(self._within(chance, "success", sent.shape, 0, 1 + _ROUNDING), 1) * sent

    def path_gain_db(self, cell: Cell, seed: int) -> Values | None:
        if (gains := self._ask(self.model.path_gain_db, cell, seed)) is None:
            return None
        return self._within(gains, "path_gain_db", cell.distance_m.shape, -_MOST_DB, _MOST_DB)

    def _ask(self, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with np.errstate(over="ignore", under="ignore"):
                return method(*arguments)
        except Exception as error:
            raise SettingError(
                f"channel._target_={self.target} failed in {method.__name__}: "
                f"{type(error).__name__}: {error}"
            ) from error

    def _within(
        self, answer: Any, name: str, shape: tuple[int, ...], low: float, high: float
    ) -> Values:
        values = np.asarray(answer)
        if values.shape != shape or values.dtype.kind not in "biuf":
            fault = f"must give real numbers of shape {shape}, not {values.dtype} {values.shape}"
        elif (wrong := values[~((values >= low) & (values <= high))]).size:
            fault = f"gave {wrong[0]:g}, which is not between {low:g} and {high:.3g}"
        else:
            return values.astype(float)
        raise SettingError(f"channel._target_={self.target}: {name} {fault}.")
