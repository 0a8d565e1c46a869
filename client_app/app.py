"""The ClientApp. Flower may start a process for each message, so torch is loaded only to train."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from spfl.client_app import uplink

app = ClientApp()
app.query()(uplink.introduce)
app.train("upload")(uplink.upload)


@app.train()
def train(message: Message, context: Context) -> Message:
    """The first exchange: compute a gradient and report on it."""
    from spfl.client_app import training

    return training.train(message, context)


@app.evaluate()
def evaluate(message: Message, context: Context) -> Message:
    """A third exchange, for diagnostics only."""
    from spfl.client_app import training

    return training.measure_loss(message, context)
