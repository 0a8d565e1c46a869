"""What a real network does to messages, played in one process."""

import json
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from commands import ROOT
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from grid import InProcess
from loading import settings_of

import spfl
from spfl.client_app import user_code
from spfl.server_app.polling import InterruptibleGrid
from spfl.strategy.flower.roster import Roster
from spfl.strategy.flower.strategy import driver_of
from spfl.usercode.targets import locate

TOY = ClientApp(mods=[spfl.uplink_mod])


@TOY.train()
def train(message, context):
    content = {"a": ArrayRecord([np.ones(8, "f4")]), "m": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)


class Network(InProcess):
    """Node 3, which is device 1, misses the messages that `loses` picks."""

    def __init__(self, app=TOY, loses=lambda step: False):
        super().__init__(app, 2)
        self.loses, self.sent, self.waits = loses, [], []

    def push_messages(self, messages):
        keys = super().push_messages(messages)
        for key, message in zip(keys, messages, strict=True):
            if message.metadata.dst_node_id == 3:
                self.sent.append(message)
                if self.loses(message.content["uplink"]["step"]):
                    del self.replies[key]
        return keys

    def send_and_receive(self, messages, *, timeout=None):
        replies = super().send_and_receive(messages, timeout=timeout)
        self.waits += [timeout] * bool(replies)
        return replies


def test_a_lost_greeting_is_repeated():
    grid = Network(loses=lambda step: len(grid.sent) == 1)
    (roster := Roster(timeout_s=4)).gather(grid, 2)
    assert roster.connected() == [0, 1] and len(grid.sent) == 2


def test_a_failed_greeting_is_repeated():
    def app(message, context):
        if context.node_config["partition-id"] == 1 and not grid.sent:
            raise RuntimeError("not yet")
        return TOY(message, context)

    (roster := Roster(timeout_s=300)).gather(grid := Network(app), 2)
    assert roster.connected() == [0, 1] and len(grid.sent) == 2


def test_a_node_that_comes_back_as_another_device_is_not_taken_for_the_old_one():
    (roster := Roster(timeout_s=300)).gather(grid := Network(), 2)
    context = grid.contexts.pop(3)
    del grid.contexts[2]
    roster.refresh(grid)
    context.node_config["partition-id"] = 0
    grid.contexts[3] = context
    roster.refresh(grid)
    assert roster.nodes[0] == 3 and roster.online(0) and not roster.online(1)


def test_a_silent_node_gets_no_heap_of_rounds_and_may_have_a_fast_clock():
    strategy, arrays = (
        spfl.DDSStrategy(workers=1, channel={"name": "ideal"}),
        ArrayRecord([np.zeros(8, "f4")]),
    )
    inner, driver, absent = Network(), driver_of(strategy), []
    grid = InterruptibleGrid(inner, lambda: False)
    for number, cut_off in enumerate([False, True, True, True, False], 1):
        inner.loses, driver.timeout_s = lambda _, c=cut_off: c, 0.1 if cut_off else 600
        requests = strategy.configure_train(number, arrays, ConfigRecord(), grid)
        strategy.aggregate_train(number, grid.send_and_receive(requests, timeout=driver.timeout_s))
        absent.append(list(driver.record.faults))
    assert absent == [[], [1], [1], [1], []]
    steps = " ".join(message.content["uplink"]["step"] for message in inner.sent)
    assert steps == "hello train upload train hello hello hello train"
    in_ten_hours = time.time() + 10 * 3600
    assert all(m.metadata.created_at + m.metadata.ttl > in_ten_hours for m in inner.sent)


@pytest.mark.parametrize(
    ("server", "given", "wait"),
    [({}, {"timeout": 7200}, 7200), ({"timeout_s": 50}, {}, 50), ({}, {}, 3600)],
)
def test_both_exchanges_obey_the_timeout_of_start(server, given, wait):
    strategy = spfl.DDSStrategy(fraction_evaluate=0, server=server)
    strategy.start(grid := Network(), ArrayRecord([np.zeros(8, "f4")]), num_rounds=1, **given)
    assert grid.waits == [wait, wait]


def adopted(files, workdir):
    """The folder in which a device would look for the user's modules."""
    settings = {"workdir": str(workdir), "method": {"_target_": "spfl.DDSStrategy"}}
    context = Context(1, 2, {}, RecordDict(), {})
    brief = user_code.adopt(json.dumps({"settings": settings}), files, context)
    return Path(json.loads(brief)["settings"]["workdir"])


def test_a_device_keeps_its_own_modules_only_if_they_are_the_servers(tmp_path):
    shutil.copytree(ROOT / "tests/support/own_parts", mine := tmp_path / "mine")
    records = user_code.enclosed(settings_of("model._target_=my_model.Net", "workdir=mine"))
    names = {"my_model.py", "parts/__init__.py", "parts/layers.py"}
    assert set(records) == names and adopted(records, mine) == mine
    wanted = (mine / "parts/layers.py").read_bytes()
    (mine / "parts/layers.py").write_text("stale = True")
    assert (adopted(records, mine) / "parts/layers.py").read_bytes() == wanted
    assert user_code.enclosed(settings_of()) == {}


def test_a_device_without_the_folder_uses_one_copy_round_after_round(tmp_path):
    shutil.copytree(ROOT / "tests/support/own_parts", mine := tmp_path / "mine")
    records = user_code.enclosed(settings_of("model._target_=my_model.Net", "workdir=mine"))
    shutil.rmtree(mine)
    copy = adopted(records, mine)
    assert locate("my_model.Net", "model._target_", str(copy))(classes=5)[-1].out_features == 5
    assert adopted(records, mine) == copy


def test_a_file_that_is_no_module_is_not_written(tmp_path):
    with pytest.raises(spfl.SpflError, match="not a module's path"):
        adopted({f"{tmp_path}/stray.py": b""}, tmp_path / "none")
    assert not (tmp_path / "stray.py").exists()
