"""A ClientApp for real processes that fails where FAULTS says. It skips torch, to answer fast."""

import os
import time
from pathlib import Path

import numpy as np
import psutil
from flwr.clientapp import ClientApp

from spfl.client_app import device, node
from spfl.codecs.layout import Layout

FAULTS = {
    (1, "train", 1): "raise",
    (2, "upload", 1): "raise",
    (1, "train", 2): "hang",
    (2, "train", 2): "die",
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
    def work(asked):
        def report(memory, request):
            layout = Layout(asked.model, [])
            update = device.Update(np.full(layout.length, 1e-3, np.float32), {}, 1, 1, None)
            return device.report(memory, request, asked.model, layout, update)

        return node.answer(message, context, asked, node.WITHOUT_MODEL.get(asked.step, report))

    return node.serve(message, context, work)
