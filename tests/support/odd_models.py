import torch
from torch import nn


class Awkward(nn.Module):
    """Frozen, tied and unused parameters, BatchNorm and dropout."""

    def __init__(self, classes):
        super().__init__()
        self.frozen = nn.Linear(64, 32).requires_grad_(False)
        self.first, self.second, self.unused = (nn.Linear(32, 32) for _ in range(3))
        self.second.weight = self.first.weight
        self.norm, self.head = nn.BatchNorm1d(32), nn.LazyLinear(classes)
        self.scale = nn.Parameter(torch.tensor(1.0))

    def forward(self, inputs):
        hidden = self.norm(self.first(self.frozen(inputs.view(len(inputs), -1)))).relu()
        return self.scale * self.head(
            nn.functional.dropout(self.second(hidden), 0.2, self.training)
        )
