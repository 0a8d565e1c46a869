"""Flower's own FedAvg: one step on one batch, with the data cached and no evaluation.

With `eight-bit`, the model goes down and each update comes up as a byte for each value.
"""

import time
from functools import cache
from pathlib import Path

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from spfl.workload import models

STEP = 0.005
"""A larger step kills units on noise, and updates would then compress as no real ones do."""

client = ClientApp()
server = ServerApp()


def built(name):
    return getattr(models, name)((3, 32, 32), 10)


@cache
def loaded(name):
    torch.set_num_threads(1)
    with np.load("noise.npz") as data:
        return built(name), data["x_train"], data["y_train"]


def coded(tensors):
    """One record, with each tensor rounded to 255 levels up to its largest magnitude."""
    steps = [max(float(tensor.abs().max()), 1e-30) / 127 for tensor in tensors]
    levels = torch.cat([(t / step).round().ravel() for t, step in zip(tensors, steps, strict=True)])
    return ConfigRecord({"steps": steps, "levels": levels.to(torch.int8).numpy().tobytes()})


def decoded(record, like):
    """The state that `coded` stands for, with the names and shapes of the state `like`."""
    levels = torch.tensor(np.frombuffer(record["levels"], np.int8))
    parts = zip(
        like, levels.split([t.numel() for t in like.values()]), record["steps"], strict=True
    )
    return {name: part.view_as(like[name]) * step for name, part, step in parts}


class EightBitFedAvg(FedAvg):
    def configure_train(self, server_round, arrays, config, grid):
        self.state = arrays.to_torch_state_dict()
        content = RecordDict({"coded": coded(self.state.values())})
        asked = super().configure_train(server_round, arrays, config, grid)
        return [Message(content, message.metadata.dst_node_id, "train") for message in asked]

    def aggregate_train(self, server_round, replies):
        for reply in (replies := list(replies)):
            update = decoded(reply.content.pop("coded"), self.state)
            reply.content["arrays"] = ArrayRecord({k: v + update[k] for k, v in self.state.items()})
        return super().aggregate_train(server_round, replies)


@client.train()
def train(message, context):
    config = context.run_config
    model, images, labels = loaded(config["model"])
    if config["eight-bit"]:
        model.load_state_dict(decoded(message.content["coded"], model.state_dict()))
    else:
        model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    rows = np.random.default_rng().choice(2000, config["batch"])
    rows += 2000 * context.node_config["partition-id"]
    model.zero_grad()
    scores = model(torch.from_numpy(images[rows]) / 64 - 2)
    torch.nn.functional.cross_entropy(scores, torch.from_numpy(labels[rows])).backward()
    records = {"metrics": MetricRecord({"num-examples": len(rows)})}
    if config["eight-bit"]:
        records["coded"] = coded([-STEP * parameter.grad for parameter in model.parameters()])
    else:
        for parameter in model.parameters():
            parameter.data -= STEP * parameter.grad
        records["arrays"] = ArrayRecord(model.state_dict())
    return Message(RecordDict(records), reply_to=message)


@server.main()
def main(grid, context):
    marks, config = [], context.run_config
    if config["quick"]:  # The server's share of what spfl does about Flower's waits.
        from spfl.server_app.polling import InterruptibleGrid, hasten_pulls

        hasten_pulls()
        grid = InterruptibleGrid(grid, lambda: False)

    def mark(number, _):
        marks.append(time.perf_counter())
        with Path("fedavg.csv").open("a") as rounds:
            print(number or "round", file=rounds)

    devices, kind = config["devices"], EightBitFedAvg if config["eight-bit"] else FedAvg
    kind(fraction_evaluate=0, min_train_nodes=devices, min_available_nodes=devices).start(
        grid,
        ArrayRecord(built(config["model"]).state_dict()),
        num_rounds=config["rounds"],
        evaluate_fn=mark,
    )
    print("rounds:", *np.diff(marks))
    print(f"median round: {np.median(np.diff(marks)[2:]):.4f}")
