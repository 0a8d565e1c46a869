"""The ClientApp. Flower may start a process for each message, so torch is loaded only to train."""

from functools import partial
from typing import Any

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from spfl.client_app import node, simulation, user_code
from spfl.protocol import flower
from spfl.protocol.messages import TRAIN

app = ClientApp()
simulation.use_own_actors()  # Flower loads the ClientApp just before it starts Ray.


@app.train()
def answer(message: Message, context: Context) -> Message:
    """Answer one message of the server's: a greeting, training, an upload or a checkpoint."""
    if (step := node.step_of(message)) == flower.HELLO:
        return node.introduce(message, context)
    if step in node.WITHOUT_MODEL:
        user_code.import_again(context)
        return node.answer(message, context, node.WITHOUT_MODEL[step])
    from spfl.client_app.training import trainer_for

    content: Any = message.content
    root = context.node_config.get(flower.DATA_ROOT)
    trainer = trainer_for(user_code.adopt(content, context), None if root is None else str(root))
    compute = trainer.train if step == TRAIN else trainer.measure_loss
    return node.answer(
        message, context, partial(compute, model=flower.as_model(content[flower.ARRAYS]))
    )
