"""Flower's own FedAvg: one step on a batch of 16, with the data cached and no evaluation."""

import time
from functools import cache

import numpy as np
import torch
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from spfl.workload.models import lenet

client = ClientApp()
server = ServerApp()


@cache
def loaded():
    torch.set_num_threads(1)
    with np.load("noise.npz") as data:
        return lenet((3, 32, 32), 10), data["x_train"], data["y_train"]


@client.train()
def train(message, context):
    model, images, labels = loaded()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    rows = 2000 * context.node_config["partition-id"] + np.random.default_rng().choice(2000, 16)
    model.zero_grad()
    scores = model(torch.from_numpy(images[rows]) / 64 - 2)
    torch.nn.functional.cross_entropy(scores, torch.from_numpy(labels[rows])).backward()
    for parameter in model.parameters():
        parameter.data -= 0.05 * parameter.grad
    records = {
        "arrays": ArrayRecord(model.state_dict()),
        "metrics": MetricRecord({"num-examples": 16}),
    }
    return Message(RecordDict(records), reply_to=message)


@server.main()
def main(grid, context):
    marks, config = [], context.run_config
    if config["quick"]:  # The server's share of what spfl does about Flower's waits.
        from spfl.server_app.polling import InterruptibleGrid, hasten_pulls

        hasten_pulls()
        grid = InterruptibleGrid(grid, lambda: False)
    devices = config["devices"]
    FedAvg(fraction_evaluate=0, min_train_nodes=devices, min_available_nodes=devices).start(
        grid,
        ArrayRecord(lenet((3, 32, 32), 10).state_dict()),
        num_rounds=config["rounds"],
        evaluate_fn=lambda *_: marks.append(time.perf_counter()),
    )
    print("rounds:", *np.diff(marks))
    print(f"median round: {np.median(np.diff(marks)[2:]):.4f}")
