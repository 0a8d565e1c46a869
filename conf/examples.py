"""The settings of the examples: where they come from, and how they are dealt out."""

from typing import Any, Literal

from pydantic import ConfigDict

from spfl.conf.fields import Group, setting


class Partition(Group):
    """How the training set is dealt out."""

    name: Literal["dirichlet", "iid"] = setting("dirichlet", "Label skew, or a plain shuffle")
    dirichlet: float | None = setting(0.5, "Lower is more skewed; null is IID", ge=1e-6, le=1e9)
    sizes: Literal["equal", "unequal"] = setting("equal", "`unequal` skews the shards' sizes too")
    samples_per_device: int | None = setting(
        None, "Use at most this many for each device, on average", "example", ge=1
    )


class Data(Group):
    """Where the examples come from."""

    model_config = ConfigDict(populate_by_name=True)

    name: Literal["digits", "cifar10", "fashion_mnist", "folder", "npz", "custom", "flwr"] = (
        setting("digits", "The kind of data set")
    )
    root: str = setting("data", "Its folder, or its file for `npz`")
    download: bool = setting(False, "Let torchvision fetch `cifar10` or `fashion_mnist`")
    image_size: int | None = setting(
        None, "Side that `folder` images are scaled to; null for 32", "pixel", ge=1, le=2048
    )
    target: str | None = setting(None, "`custom`: what builds the Dataset", alias="_target_")
    args: dict[str, Any] = setting({}, "`custom`, `flwr`: further arguments")
    dataset: str | None = setting(None, "`flwr`: the data set's name or folder")
    partitioner: dict[str, Any] | None = setting(None, "`flwr`: a partitioner, with `_target_`")
    input_column: str | None = setting(None, "`flwr`: the inputs; null for the only other column")
    label_column: str = setting("label", "`flwr`: the labels")
    holdout: float | None = setting(
        None, "Score on this share of the training set, not on the test set", ge=0, le=0.5
    )
    test_examples: int | None = setting(None, "Evaluate on at most this many", "example", ge=1)
