"""The ClientApp. Flower may start a process for each message, so torch is loaded only to train."""

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from spfl.channel import protocol
from spfl.client_app import simulation, uplink, user_code

app = ClientApp()
simulation.use_own_actors()  # Flower loads the ClientApp just before it starts Ray.


@app.train()
def answer(message: Message, context: Context) -> Message:
    """Take the step that the message's envelope asks for."""
    step = uplink.envelope(message)["step"]
    user_code.adopt(message, context)
    if step in uplink.STEPS:
        return uplink.STEPS[step](message, context)
    from spfl.client_app import training

    return (training.measure_loss if step == protocol.LOSS else training.train)(message, context)
