"""The server's part in its devices' state: acknowledgements, and copies for a checkpoint.

A device holds its own state. To the server a copy is bytes, which no method sees.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spfl.channel import protocol
from spfl.channel.vectors import Values
from spfl.records import raw

PREFIX = "uplink-devices/"
"""Of this class's arrays in a checkpoint."""
_ACKS = PREFIX + "acknowledgements"


class DeviceStates:
    """It stays empty, and adds nothing to any message, unless the devices report a state."""

    def __init__(self, saved: Mapping[str, Values]) -> None:
        rows = saved[_ACKS].tolist() if _ACKS in saved else []
        self._acks: dict[int, list[int]] = {device: ack for device, *ack in rows}
        """For each device that holds a state: the round of its last arrival, and 1 if refined."""
        self._undelivered = {
            int(name.removeprefix(PREFIX)): array
            for name, array in saved.items()
            if name.startswith(PREFIX) and name != _ACKS
        }

    @property
    def holders(self) -> list[int]:
        """The devices to ask for a copy."""
        return sorted(self._acks.keys() - self._undelivered.keys())

    def fields(self, device: int) -> dict[str, Any]:
        """The acknowledgement, which rides down with the model until a newer one replaces it."""
        return {"ack": self._acks[device]} if device in self._acks else {}

    def records(self, device: int) -> dict[str, Any]:
        """The state that a resumed run has yet to give back to the device."""
        if device not in self._undelivered:
            return {}
        return {protocol.STATE: raw(copy=self._undelivered[device])}

    def note_holding(self, devices: Iterable[int]) -> None:
        """These devices now hold a state."""
        for device in devices:
            self._acks.setdefault(device, [0, 0])
            self._undelivered.pop(device, None)

    def note_arrived(self, server_round: int, arrived: Mapping[int, bool]) -> None:
        """These devices' base packets arrived, with or without the refinement."""
        for device in arrived.keys() & self._acks.keys():
            self._acks[device] = [server_round, int(arrived[device])]

    def arrays(self, copies: Mapping[int, bytes]) -> dict[str, Values]:
        """What `__init__` restores from, given the holders' copies."""
        if not self._acks:
            return {}
        held = {device: np.frombuffer(copy, np.uint8) for device, copy in copies.items()}
        arrays = {f"{PREFIX}{d}": array for d, array in (self._undelivered | held).items()}
        return arrays | {_ACKS: np.array([[d, *ack] for d, ack in sorted(self._acks.items())])}
