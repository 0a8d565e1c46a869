"""A ClientApp for real processes that fails where FAULTS says. It skips torch, to answer fast."""

import json
import os
import time
from pathlib import Path

import numpy as np
import psutil
from flwr.clientapp import ClientApp

from spfl.client_app import uplink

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
    asked = uplink.envelope(message)
    fault = FAULTS.get((asked.get("device"), asked["step"], asked.get("round")))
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
    if step := uplink.STEPS.get(uplink.envelope(message)["step"]):
        return step(message, context)
    gradient = np.full(sum(json.loads(uplink.envelope(message)["sizes"])), 1e-3, np.float32)
    return uplink.report(message, context, gradient, np.empty(0), {"examples": 1})
