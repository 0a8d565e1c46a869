from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from digits_app import task
from spfl import uplink_mod  # spfl

app = ClientApp(mods=[uplink_mod])  # spfl


def received(message, context):
    model = task.make_model()
    model.load_state_dict(message.content["arrays"].to_torch_state_dict())
    node = context.node_config
    return model, task.partition(node["partition-id"], node["num-partitions"])


@app.train()
def train(message, context):
    model, data = received(message, context)
    task.fit(model, data, message.content["config"]["lr"])
    metrics = MetricRecord({"num-examples": len(data)})
    content = RecordDict({"arrays": ArrayRecord(model.state_dict()), "metrics": metrics})
    return Message(content, reply_to=message)


@app.evaluate()
def evaluate(message, context):
    model, data = received(message, context)
    metrics = MetricRecord({"accuracy": task.accuracy(model, data), "num-examples": len(data)})
    return Message(RecordDict({"metrics": metrics}), reply_to=message)
