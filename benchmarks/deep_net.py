"""The benchmark's deeper model. Its normalisation keeps no statistics, so no buffers travel."""

import torch
from torch import nn


def layer(inputs, outputs, size=3, stride=1):
    return nn.Conv2d(inputs, outputs, size, stride, 1, bias=False), nn.GroupNorm(4, outputs)


class Block(nn.Sequential):
    def __init__(self, width):
        super().__init__(*layer(width, width), nn.ReLU(), *layer(width, width))
        nn.init.zeros_(self[-1].weight)

    def forward(self, inputs):
        return torch.relu(inputs + super().forward(inputs))


def deep_net(input_shape, classes):
    return nn.Sequential(
        *(*layer(input_shape[0], 32, 4, 2), nn.MaxPool2d(2), nn.ReLU(), Block(32), Block(32)),
        *(nn.MaxPool2d(2), Block(32), Block(32)),
        *(nn.Flatten(), nn.Linear(32 * (input_shape[1] // 8) * (input_shape[2] // 8), classes)),
    )
