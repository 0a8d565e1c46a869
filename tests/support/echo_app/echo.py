"""A Flower app without torch. One node gets random bytes of each size, and returns half of them."""

import os
import time
from pathlib import Path

from flwr.app import ConfigRecord, Message, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp

from spfl.server_app.polling import InterruptibleGrid, hasten_pulls

client = ClientApp()
server = ServerApp()


def holding(data):
    return RecordDict({"echo": ConfigRecord({"data": data})})


@client.train()
def halve(message, context):
    if not (data := message.content["echo"]["data"]):
        raise ValueError("nothing came")
    return Message(holding(data[::2]), reply_to=message)


@server.main()
def main(grid, context):
    """Each row of the table says whether the answer was right, or what the node's error was."""
    hasten_pulls()
    grid, config = InterruptibleGrid(grid, lambda: False), context.run_config
    name = f"partition-id={config['device']}"
    while not (nodes := [node.node_id for node in grid.get_nodes() if node.name == name]):
        time.sleep(0.1)
    with Path(config["table"]).open("w", buffering=1) as table:
        print("answer", file=table)
        for size in config["sizes"].split():
            time.sleep(config["pause"])
            data = os.urandom(int(size))
            [reply] = grid.send_and_receive([Message(holding(data), nodes[0], "train")])
            right = reply.has_content() and reply.content["echo"]["data"] == data[::2]
            print(reply.error.reason if reply.has_error() else right, file=table)
