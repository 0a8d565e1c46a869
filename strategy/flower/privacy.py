"""Find out whether a privacy wrapper of Flower's runs the strategy, and what it promises."""

import inspect
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from spfl.errors import SettingError
from spfl.protocol.flower import CLIPPING_NORM

_WRAPPERS = ("DifferentialPrivacy", "DPFedAvg", "SecAgg")
_SERVED = "DifferentialPrivacyClientSideFixedClipping"


class Promise(NamedTuple):
    """The noise hides a change of the model of up to `clipping_norm` over `devices`."""

    clipping_norm: float
    devices: int


def promise(config: Mapping[str, Any]) -> Promise | None:
    """What the caller promises, if anything. Raises an error if that could not be kept.

    Most wrappers tell the strategy inside them nothing, so the callers are searched for one.
    """
    frame, found = inspect.currentframe(), None
    while frame := frame and frame.f_back:
        caller: Any = frame.f_locals.get("self")
        kinds = [k.__name__ for k in type(caller).__mro__ if k.__module__.startswith("flwr.")]
        if _SERVED in kinds:
            found = found or Promise(caller.clipping_norm, caller.num_sampled_clients)
        elif any(kind.startswith(_WRAPPERS) for kind in kinds):
            raise SettingError(
                f"{kinds[0]} needs each device's whole model or its own metrics in the last reply, "
                f"and gets packets, so its privacy promise would not hold. Use {_SERVED}, with "
                "mods=[uplink_mod, fixedclipping_mod]."
            )
    # A wrapper of the app's own that works with Flower's mods has at least given the norm.
    return found or (Promise(float(config[CLIPPING_NORM]), 1) if CLIPPING_NORM in config else None)


def refuse_unwrapped(faults: Iterable[str]) -> None:
    """Raise an error if devices failed since their clipping mod was sent no norm."""
    if any("DifferentialPrivacyClientSide" in reason.splitlines()[-1] for reason in faults):
        raise SettingError(
            f"The devices' privacy mod was sent no clipping norm. Wrap the strategy in {_SERVED}."
        )
