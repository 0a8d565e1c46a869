"""The settings of what a device computes."""

from typing import Literal

from spfl.conf.fields import Group, setting


class Train(Group):
    """What a device computes."""

    learning_rate: float = setting(0.05, "η; 0.05 for any data but the digits", gt=0, le=1e30)
    batch_size: int | None = setting(None, "Examples in a step; null for all", "example", ge=1)
    local_steps: int = setting(1, "Steps on the device in each round", ge=1, le=100_000)
    device: str = setting("cpu", "Where torch computes: cpu, cuda, cuda:N, mps or auto")


class Task(Group):
    """What is learnt, and how it is scored."""

    name: Literal["classification", "regression"] = setting(
        "classification", "Whether a label is a class or a real number"
    )

    @property
    def classifies(self) -> bool:
        """Whether labels are classes."""
        return self.name == "classification"
