"""pfl-research's FedAvg on the same model and batches. It prints its median round, in seconds.

python benchmarks/pfl_fedavg.py ROUNDS lenet|resnet18

One step on one batch for each of 20 users, with no evaluation, no quantizer and no channel.
"""

import os
import sys
import time

import numpy as np
import torch
from pfl.aggregate.simulate import SimulatedBackend
from pfl.algorithm import FederatedAveraging, NNAlgorithmParams
from pfl.callback.base import TrainingProcessCallback
from pfl.data import FederatedDataset, get_user_sampler
from pfl.data.dataset import Dataset
from pfl.hyperparam import NNEvalHyperParams, NNTrainHyperParams
from pfl.internal.ops.pytorch_ops import get_default_device
from pfl.metrics import Metrics
from pfl.model.pytorch import PyTorchModel

from spfl.engines.local import keep_freed_memory
from spfl.workload.examples import Examples
from spfl.workload.models import lenet, resnet18

DEVICES, BATCH, ROUNDS, MODEL = 20, 16, int(sys.argv[1]), sys.argv[2]
ends = []


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = resnet18(10) if MODEL == "resnet18" else lenet((3, 32, 32), 10)

    def loss(self, inputs, labels):
        return torch.nn.functional.cross_entropy(self.layers(inputs), labels)

    def metrics(self, inputs, labels):
        return {}


class Clock(TrainingProcessCallback):
    def after_central_iteration(self, aggregate_metrics, model, *, central_iteration):
        ends.append(time.perf_counter())
        return False, Metrics()


def batch_of(user):
    rows = rng.choice(np.arange(user, len(data), DEVICES), BATCH, replace=False)
    return Dataset(tuple(map(torch.from_numpy, data.batch(rows))))


keep_freed_memory()
torch.set_num_threads(1)
rng, net = np.random.default_rng(0), Net().to(get_default_device())
with np.load("noise.npz") as file:
    data = Examples(file["x_train"], file["y_train"], [])
users = FederatedDataset(batch_of, get_user_sampler("minimize_reuse", list(range(DEVICES))))
FederatedAveraging().run(
    NNAlgorithmParams(ROUNDS, 10**9, DEVICES, None),
    SimulatedBackend(users, users),
    PyTorchModel(net, torch.optim.SGD, torch.optim.SGD(net.parameters(), 1.0)),
    NNTrainHyperParams(local_num_epochs=1, local_learning_rate=0.05, local_batch_size=None),
    NNEvalHyperParams(None),
    [Clock()],
    send_metrics_to_platform=False,
)
if os.environ.get("RANK", "0") == "0":
    print(f"median round: {np.median(np.diff(ends))}")
if torch.distributed.is_initialized():  # Left open, it may abort the process at its exit.
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
