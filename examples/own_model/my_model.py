"""A model of your own: `spfl run model._target_=my_model.SmallNet model.width=8`."""

from torch import nn


class SmallNet(nn.Sequential):
    def __init__(self, input_shape, classes, width=16):
        super().__init__(
            nn.Conv2d(input_shape[0], width, 3, padding=1),
            nn.BatchNorm2d(width),
            nn.ReLU(),
            nn.AdaptiveMaxPool2d(4),
            nn.Flatten(),
            nn.Dropout(0.1),
            nn.Linear(16 * width, classes),
        )
