"""A task of your own: learn the level that 90% of the values stay under.

    spfl run data._target_=quantile.data task=regression task.loss=quantile.pinball \\
        task.metrics=quantile.coverage train.optimizer=adam train.learning_rate=0.003 \\
        train.local_epochs=1 train.batch_size=32 partition=iid devices=4 rounds=20 method=spfl_plus
"""

import torch
from torch.utils.data import TensorDataset

LEVEL = 0.9


def data():
    """A sine with noise that grows to the right, as (train, test)."""
    x = 4 * torch.rand(3000, 1) - 2
    y = x.sin() + 0.1 * (x + 2) * torch.randn_like(x)
    return TensorDataset(x[:2000], y[:2000]), TensorDataset(x[2000:], y[2000:])


def pinball(scores, labels):
    """The loss: the mean over a batch, as a tensor."""
    error = labels - scores
    return torch.maximum(LEVEL * error, (LEVEL - 1) * error).mean()


def coverage(scores, labels):
    """A metric: one number for the whole test set. It should come near LEVEL."""
    return (labels <= scores).float().mean()
