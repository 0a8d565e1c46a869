"""The ClientApp. Flower may start a process for each message, so torch is loaded only to train."""

from functools import partial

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
    return node.serve(message, context, partial(_work, message, context))


def _work(message: Message, context: Context, asked: node.Opened) -> Message:
    if asked.step in node.WITHOUT_MODEL:
        user_code.import_again(context)
        return node.answer(message, context, asked, node.WITHOUT_MODEL[asked.step])
    from spfl.client_app.training import trainer_for

    brief = user_code.adopt(asked.note(flower.BRIEF), asked.note(flower.CODE), context)
    root = context.node_config.get(flower.DATA_ROOT)
    trainer = trainer_for(brief, None if root is None else str(root))
    asked = node.with_model(asked, context, trainer.untrained)
    compute = trainer.train if asked.step == TRAIN else trainer.measure_loss
    return node.answer(message, context, asked, partial(compute, model=asked.model))
