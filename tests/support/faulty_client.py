"""A ClientApp for real processes that fails where FAULTS says. It skips torch, to answer fast."""

import os
import time
from pathlib import Path

import numpy as np
import psutil
from flwr.clientapp import ClientApp

from spfl.client_app import device, node
from spfl.codecs.layout import Layout
from spfl.protocol.flower import as_model
from spfl.protocol.messages import Request

FAULTS = {
    (1, "train", 1): "raise",
    (2, "upload", 1): "raise",
    (1, "upload", 2): "hang",
    (2, "upload", 2): "die",
}


def wait_for_round(number):
    while Path("run/rounds.csv").read_text().count("\n") <= number:
        time.sleep(0.1)


def sabotage(message, context, call_next):
    asked = message.content["uplink"]
    fault = FAULTS.get((context.node_config["partition-id"], asked["step"], asked.get("round")))
    if fault == "raise":
        raise RuntimeError("the sensor is on fire")
    if fault == "hang":
        wait_for_round(2)
    if fault == "die":
        psutil.Process().parent().kill()
        os._exit(9)
    return call_next(message, context)


app = ClientApp(mods=[sabotage])


@app.train()
def train(message, context):
    def report(memory, body):
        layout = Layout(model := as_model(message.content["arrays"]), [])
        update = device.Update(np.full(layout.length, 1e-3, np.float32), {}, 1, 1, None)
        return device.report(memory, Request(*body), model, layout, update)

    if (step := node.step_of(message)) == "hello":
        return node.introduce(message, context)
    return node.answer(message, context, node.WITHOUT_MODEL.get(step, report))
