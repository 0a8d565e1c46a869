"""A registered key is one device, whatever its node claims."""

from uuid import uuid4

import pytest
from flwr.app import ConfigRecord, Message, RecordDict
from flwr.proto.node_pb2 import NodeInfo
from flwr.supercore.task_identity import TaskIdentity

import spfl
from spfl.protocol import flower
from spfl.server_app.polling import InterruptibleGrid
from spfl.strategy.flower.roster import Roster


class Nodes:
    """A grid whose nodes answer only greetings. `online` holds their names and their claims."""

    def __init__(self, online):
        TaskIdentity.run_id = TaskIdentity.node_id = TaskIdentity.task_id = 1
        self.online, self.greetings = online, {}

    def get_nodes(self):
        return [NodeInfo(node_id=node, name=name) for node, (name, _) in self.online.items()]

    def push_messages(self, messages):
        for message in messages:
            vars(message.metadata)["_message_id"] = key = uuid4().hex
            self.greetings[key] = message
        return [message.metadata.message_id for message in messages]

    def pull_messages(self, keys):
        for message in map(self.greetings.pop, keys):
            _, claim = self.online[message.metadata.dst_node_id]
            answer = ConfigRecord({"version": flower.VERSION, "partition-id": claim})
            yield Message(RecordDict({flower.UPLINK: answer}), reply_to=message)


def test_a_place_stays_free_for_its_key_before_it_connects_and_while_it_is_away(caplog):
    nodes, roster = Nodes({10: ("partition-id=0", 0), 12: ("partition-id=2", 1)}), Roster(0)
    grid = InterruptibleGrid(nodes, lambda: False)
    roster.gather(grid, 3, least=1)
    assert roster.nodes == {0: 10}
    assert "Node 12 was refused: it claims partition-id=1 with device 2's key" in caplog.text
    for _ in range(2):
        nodes.online[11] = "partition-id=1", 1
        roster.refresh(grid)
        assert roster.nodes == {0: 10, 1: 11} and roster.connected() == [0, 1]
        del nodes.online[11]
        roster.refresh(grid)
        assert roster.connected() == [0]


def test_swapped_keys_end_the_wait_and_name_the_cause():
    nodes = Nodes({10: ("partition-id=0", 1), 11: ("partition-id=1", 0)})
    with pytest.raises(spfl.SpflError, match="claims partition-id=1 with device 0's key"):
        Roster(0).gather(nodes, 2)


def test_a_key_from_outside_the_run_cannot_end_the_wait(monkeypatch):
    class Late(Nodes):
        def get_nodes(self):
            if len(self.pulled) > 10:
                self.online[11] = "partition-id=1", 1
            return super().get_nodes()

        def pull_messages(self, keys):
            self.pulled += keys
            return super().pull_messages(keys)

    monkeypatch.setattr("spfl.strategy.flower.roster._FAILED_S", 0)
    nodes, roster = Late({10: ("partition-id=0", 0), 19: ("partition-id=9", 1)}), Roster(300)
    nodes.pulled = []
    roster.gather(nodes, 2)
    assert roster.nodes == {0: 10, 1: 11}


def test_keys_with_other_names_or_none_are_taken_at_their_word():
    (roster := Roster(0)).gather(Nodes({10: ("", 1), 11: ("device-1", 0)}), 2)
    assert roster.nodes == {0: 11, 1: 10}
