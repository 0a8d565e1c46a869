from parts.layers import Gate
from torch import nn


class Net(nn.Sequential):
    def __init__(self, classes):
        super().__init__(nn.Flatten(), nn.Linear(3, 8), Gate(), nn.Linear(8, classes))
