from torch import nn


class Gate(nn.Module):
    def forward(self, x):
        return x * x.sigmoid()
