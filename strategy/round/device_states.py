"""The server's part in its devices' state: acknowledgements, and copies for a checkpoint.

A device holds its own state. To the server a copy is bytes, which no method sees.
"""

from collections.abc import Mapping

import numpy as np

from spfl.channel.vectors import Values
from spfl.protocol.messages import SAVE
from spfl.strategy.round.cohort import Cohort

_ACKS = "acknowledgements"


class DeviceStates:
    """Acknowledgements for the devices that hold a state. `saved` is an earlier `collect`."""

    def __init__(self, saved: Mapping[str, Values]) -> None:
        rows = saved[_ACKS].tolist() if _ACKS in saved else []
        self.acks = {device: (number, bool(refined)) for device, number, refined in rows}
        """For each device with a state: the round of its last arrival, and if it was whole."""
        self.undelivered = {int(name): a.tobytes() for name, a in saved.items() if name != _ACKS}
        """The states that a resumed run has yet to give back."""

    def note(self, device: int, holds_state: bool) -> None:
        """Note whether a device that has reported holds a state. If not, it next starts afresh."""
        self.undelivered.pop(device, None)
        if holds_state:
            self.acks.setdefault(device, (0, False))
        else:
            self.acks.pop(device, None)

    def note_arrived(self, number: int, refined: Mapping[int, bool]) -> None:
        """Note the devices whose base packets arrived, with or without the refinement."""
        for device in refined.keys() & self.acks.keys():
            self.acks[device] = number, refined[device]

    def collect(self, cohort: Cohort) -> dict[str, Values]:
        """Between rounds: the acknowledgements, and a copy of each state that can be had."""
        if not self.acks:
            return {}
        holders = sorted(self.acks.keys() - self.undelivered.keys())
        copies = self.undelivered | cohort.ask(SAVE, dict.fromkeys(holders)).answers
        arrays = {str(d): np.frombuffer(copy, np.uint8) for d, copy in copies.items() if copy}
        return arrays | {_ACKS: np.array([[d, *ack] for d, ack in sorted(self.acks.items())])}
