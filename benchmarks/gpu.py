"""A round on a GPU, against a bare loop and against pfl-research on the same one."""

import time

import numpy as np
import torch
from rounds import DEVICES, EACH, RESNET, paper, pfl_round, round_times
from torch.nn.functional import cross_entropy

from spfl.workload.models import lenet

GPU = "cuda"


def full_batch():
    """The bare loop has its inputs on the GPU already, and leaves its gradients there."""
    model, bare = lenet((3, 32, 32), 10).to(GPU), []
    inputs, labels = torch.randn(EACH, 3, 32, 32).to(GPU), torch.randint(10, (EACH,)).to(GPU)

    def bare_round(number):
        started = time.perf_counter()
        for _ in range(DEVICES):
            pieces = torch.autograd.grad(
                cross_entropy(model(inputs), labels), [*model.parameters()]
            )
        pieces[0].cpu()  # This waits for the GPU.
        bare.append(time.perf_counter() - started)

    ours = np.median(round_times(paper("rounds=20", f"train.device={GPU}"), bare_round))
    theirs = np.median(bare[1:-1])
    print(f"LeNet, full batches: {ours / theirs:.2f} times the bare {1e3 * theirs:.0f} ms")


def resnet():
    words = paper(*RESNET, "train.batch_size=16", "rounds=5", f"train.device={GPU}")
    theirs = pfl_round(10, "resnet18", GPU)
    for method in ("error_free", "spfl"):
        ours = np.median(round_times([*words, f"method={method}"]))
        print(f"ResNet-18, {method}: {ours / theirs:.2f} times pfl's {1e3 * theirs:.0f} ms")


def compare():
    if not torch.cuda.is_available():
        print("There is no GPU.")
        return
    full_batch()
    resnet()
