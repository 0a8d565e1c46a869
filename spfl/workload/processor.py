"""The CPU or GPU that a model computes on, and the way of its inputs there."""

import torch
from torch import Tensor

from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.workload.examples import BLACK, PER_LEVEL, scaled


def device_named(name: str) -> torch.device:
    """The torch device that `train.device` names. One that does not work here is refused."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).cpu().to(name).device
    except Exception as error:
        reason = str(error).splitlines()[0][:160]
        raise SettingError(f"train.device={name} is not usable here: {reason}") from None


def inputs_on(device: torch.device, stored: Values) -> Tensor:
    """Stored inputs as a model takes them. Bytes go to a GPU as bytes, and are scaled there."""
    if device.type == "cpu":
        return torch.from_numpy(scaled(stored))
    inputs = torch.from_numpy(stored).to(device)
    return inputs.float().mul_(PER_LEVEL).add_(BLACK) if inputs.dtype == torch.uint8 else inputs
