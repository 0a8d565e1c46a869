"""The model, the data, and a plain PyTorch training loop."""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

HELD_OUT = 300


def make_model():
    return nn.Sequential(nn.Linear(64, 512), nn.BatchNorm1d(512), nn.ReLU(), nn.Linear(512, 10))


def digits(rows):
    pixels, labels = load_digits(return_X_y=True)
    return TensorDataset(torch.tensor(pixels[rows] / 16).float(), torch.tensor(labels[rows]))


def partition(index, count):
    return digits(slice(HELD_OUT + index, None, count))


def fit(model, data, learning_rate):
    optimizer = torch.optim.SGD(model.train().parameters(), lr=learning_rate)
    for pixels, labels in DataLoader(data, batch_size=16, shuffle=True, drop_last=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(pixels), labels).backward()
        optimizer.step()


@torch.no_grad()
def accuracy(model, data):
    pixels, labels = data.tensors
    return (model.eval()(pixels).argmax(dim=1) == labels).float().mean().item()
