"""A ClientApp for real processes that fails where FAULTS says. It skips torch, to answer fast."""

import json
import os
import time

import numpy as np
import psutil
from flwr.clientapp import ClientApp

from spfl.client_app import uplink

FAULTS = {
    (1, "train", 1): "raise",
    (1, "upload", 2): "hang",
    (2, "upload", 1): "raise",
    (2, "upload", 2): "die",
    (3, "train", 1): "die",
    (1, "train", 4): "hang",
}
HANG_S = 26


def sabotage(message, context, call_next):
    asked = uplink.envelope(message)
    fault = FAULTS.get((asked.get("device"), asked["step"], asked.get("round")))
    if fault == "raise":
        raise RuntimeError("the sensor is on fire")
    if fault == "hang":
        time.sleep(HANG_S)
    if fault == "die":
        node = next(
            p for p in psutil.Process().parents() if "flower-supernode" in " ".join(p.cmdline()[:2])
        )
        os.killpg(node.pid, 9)
        os._exit(9)
    return call_next(message, context)


app = ClientApp(mods=[sabotage])


@app.train()
def train(message, context):
    if step := uplink.STEPS.get(uplink.envelope(message)["step"]):
        return step(message, context)
    gradient = np.full(sum(json.loads(uplink.envelope(message)["sizes"])), 1e-3, np.float32)
    return uplink.report(message, context, gradient, np.empty(0), {"examples": 1})
