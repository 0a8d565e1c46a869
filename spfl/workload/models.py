"""The built-in models. Each is told the shape of one input and the width of the answer."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import nn

from spfl.conf.extras import require
from spfl.errors import SettingError

# Two 5 × 5 convolutions, each followed by pooling, leave nothing of a smaller image.
LENET_LEAST_SIDE = 16
CONVNET_LEAST_SIDE = 24


class _Floats(nn.Module):
    """Casts inputs to float32. Images go channel last in memory, where convolutions run faster."""

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        layout = torch.channels_last if inputs.ndim == 4 else torch.contiguous_format
        return inputs.float().contiguous(memory_format=layout)


def _dense(widths: Sequence[int]) -> list[nn.Module]:
    layers = [layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.ReLU())]
    return [nn.Flatten(), *layers[:-1]]


def mlp(input_shape: Sequence[int], classes: int, hidden: Sequence[int] = (256, 160)) -> nn.Module:
    """A ReLU network: 59,370 parameters on the digits, so that the paper's radio suits it."""
    return nn.Sequential(_Floats(), *_dense([math.prod(input_shape), *hidden, classes]))


def lenet(input_shape: Sequence[int], classes: int, he_init: bool = False) -> nn.Module:
    """The paper's network: 62,006 parameters on CIFAR-10.

    From PyTorch's initial weights it idles for some 200 rounds. `he_init` skips that plateau.
    """
    _require_images("lenet", input_shape, LENET_LEAST_SIDE)
    channels, *sides = input_shape
    features = 16 * math.prod(((side - 4) // 2 - 4) // 2 for side in sides)
    # Pooling commutes with ReLU, and leaves it a quarter of the work.
    model = nn.Sequential(
        _Floats(),
        *(nn.Conv2d(channels, 6, 5), nn.MaxPool2d(2), nn.ReLU()),
        *(nn.Conv2d(6, 16, 5), nn.MaxPool2d(2), nn.ReLU()),
        *_dense([features, 120, 84, classes]),
    )
    return _with_he_weights(model) if he_init else model


def convnet(input_shape: Sequence[int], classes: int) -> nn.Module:
    """The benchmark's network: 54,250 parameters on CIFAR-10.

    It is wider than LeNet and yet quicker, since its first layer has a stride.
    """
    _require_images("convnet", input_shape, CONVNET_LEAST_SIDE)
    channels, *sides = input_shape
    features = 64 * math.prod((side - 16) // 8 for side in sides)
    return _with_he_weights(
        nn.Sequential(
            _Floats(),
            *(nn.Conv2d(channels, 32, 4, stride=2), nn.MaxPool2d(3, 2), nn.ReLU()),
            *(nn.Conv2d(32, 64, 3), nn.MaxPool2d(3, 2), nn.ReLU()),
            *_dense([features, 128, classes]),
        )
    )


def resnet18(classes: int) -> nn.Module:
    """torchvision's ResNet-18, untrained, for RGB images."""
    require("torchvision", "model=resnet18")
    from torchvision import models

    return models.resnet18(num_classes=classes)


def auto(input_shape: Sequence[int], classes: int) -> nn.Module:
    """LeNet for images that are large enough, and the MLP for anything else."""
    return (lenet if _are_images(input_shape, LENET_LEAST_SIDE) else mlp)(input_shape, classes)


def _with_he_weights(model: nn.Sequential) -> nn.Module:
    for layer in model[:-1]:
        # In a dry run there is nothing to draw, and trying would load torch's compiler.
        if isinstance(layer, nn.Conv2d | nn.Linear) and not layer.weight.is_meta:
            nn.init.kaiming_normal_(layer.weight, nonlinearity="relu")
    return model


def _are_images(input_shape: Sequence[int], least_side: int) -> bool:
    return len(input_shape) == 3 and min(input_shape[1:]) >= least_side


def _require_images(name: str, input_shape: Sequence[int], least_side: int) -> None:
    if not _are_images(input_shape, least_side):
        raise SettingError(
            f"model={name} needs images of at least {least_side} pixels a side, but the "
            f"inputs have shape {tuple(input_shape)}. Use model=mlp."
        )
