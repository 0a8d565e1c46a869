"""The coded downlink and the lean wire, from the bytes of Flower's messages."""

import re
import shutil
from collections import Counter

import numpy as np
import pytest
from commands import TINY
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import Server, ServerConfig, SimpleClientManager
from flwr.server.compat import start_grid
from grid import InProcess, through_flower
from safetensors.numpy import load_file
from toy import trained

import spfl
from spfl.client_app.app import app
from spfl.codecs.basis import Basis
from spfl.codecs.model_copy import Copy
from spfl.conf import compose
from spfl.strategy.round.cohort import TIMED_OUT, Answers

pytestmark = pytest.mark.usefixtures("no_picture")
UP, DOWN = 300, 500
BUDGET = ["channel=budget", f"channel.uplink_bytes={UP}", f"channel.downlink_bytes={DOWN}"]
WORDS = [*TINY, "train.batch_size=8", "workers=1", "rounds=10", "method=spfl_focus"]
MODEL_BYTES = 4 * (65 * 24 + 25 * 10)


class Watched(InProcess):
    """Keeps each message's step and bytes. `before(device, round, context)` may meddle."""

    def __init__(self, devices=3, before=lambda *_: None, client=app, configs=()):
        def watched(message, context):
            asked, device = message.content.get("uplink", {}), context.node_config["partition-id"]
            down, turn = size(message.content), (asked.get("round"), device)
            if asked.get("step") == "train":
                before(device, asked["round"], context)
            reply = client(message, context)
            if asked.get("step") in ("train", "recode", "upload"):
                assert list(message.content) == list(reply.content) == ["uplink"]
                self.exchanges[turn] += 1
                self.down[turn] += down
                self.up[turn] += size(reply.content)
            return reply

        super().__init__(watched, devices)
        self.exchanges, self.down, self.up = Counter(), Counter(), Counter()
        for context, config in zip(self.contexts.values(), configs, strict=False):
            context.node_config.update(config)

    def steady(self, counts, since=3):
        return [count for (number, _), count in counts.items() if number >= since]


def size(content):
    return len(content["uplink"].get("body", b"")) if "uplink" in content else 0


def sha(result):
    return result.summary["model_sha256"]


@pytest.mark.parametrize("method", compose.choices("method"))
def test_every_method_keeps_to_a_coded_downlink_under_fading_on_both_engines(method):
    words = *WORDS, f"method={method}", "channel.reference_gain_db=-50", "rounds=5"
    words = *words, f"channel.downlink_bytes={DOWN}", f"seed={2**63 - 1}"
    local, remote = spfl.run(*words), through_flower(*words, grid=(grid := Watched()))
    assert sha(local) == sha(remote) and not grid.errors
    assert max(grid.steady(grid.down)) <= remote.devices.downlink_bits.max() / 8 <= DOWN
    assert remote.summary["catch_up_bits"] == remote.summary["first_model_bits"] == 0
    assert remote.summary["downlink_bits"] == local.rounds.downlink_bits.sum()


@pytest.mark.parametrize("method", ["spfl_focus", "spfl_plus", "stc", "rotated_dds"])
def test_a_round_on_a_budget_is_one_exchange_that_fills_it_and_no_more(method):
    result = through_flower(*WORDS, *BUDGET, f"method={method}", grid=(grid := Watched()))
    assert set(grid.steady(grid.exchanges, since=2)) == {1}
    assert 0.85 * DOWN < min(grid.steady(grid.down)) <= max(grid.steady(grid.down)) <= DOWN
    assert 0.85 * UP < min(grid.steady(grid.up)) <= max(grid.up.values()) <= UP
    assert sha(result) == sha(spfl.run(*WORDS, *BUDGET, f"method={method}"))
    assert (
        result.summary["uplink_bits"]
        <= 8 * UP * 3 * 10
        == result.summary["fedavg_bits"] * UP / (2 * MODEL_BYTES)
    )


def test_a_budget_that_holds_the_model_gives_the_run_without_one():
    words = *WORDS, "method=dds", "server.momentum=0.5"
    assert sha(spfl.run(*words)) == sha(spfl.run(*words, "channel.downlink_bytes=8000"))


def test_devices_take_their_gradients_at_the_copy_and_the_server_steps_its_own_model():
    """EF21-P on a quadratic: with 30 values of 400 in a round, w still comes to the optimum."""
    centres, seen = np.random.default_rng(0).standard_normal((3, 400)), []

    def gradients(w):
        seen.append(w)
        return w - centres

    channel = {"name": "ideal", "downlink_bytes": 190}
    steps = trained(spfl.SPFLFocusStrategy, gradients, 400, [1] * 3, 150, 0.1, channel=channel)
    models = np.array([np.zeros(400), *(step.model for step in steps)])
    expected = -0.1 * (np.array(seen) - centres.mean(axis=0))
    assert np.diff(models, axis=0) == pytest.approx(expected, abs=1e-5)
    assert np.abs(seen[3] - models[3]).max() > 0.05
    assert models[-1] == pytest.approx(centres.mean(axis=0), abs=1e-3)


@pytest.mark.parametrize(
    "channel", [{"reference_gain_db": -66}, {"name": "budget", "uplink_bytes": 120}]
)
def test_focus_loses_no_gradient_when_devices_keep_their_own_forecasts(channel):
    """The estimates sum to the gradients, less what is owed, only if the forecasts agree."""
    centres = 1 + np.random.default_rng(0).standard_normal((4, 60))
    settings = {"channel": channel | {"downlink_bytes": 200}, "server": {"fraction": 0.5}}
    steps = trained(spfl.SPFLFocusStrategy, lambda w: centres, 60, [1] * 4, 300, 1e-3, **settings)
    turns = [[row["device"] for row in step.record.devices] for step in steps]
    assert -steps[-1].model / 0.3 == pytest.approx(centres[turns].mean(axis=(0, 1)), abs=0.05)
    reports = [r for step in steps for r in step.record.planned.reported.reports.values()]
    assert all(report.scalars["squared-norm"] for report in reports)


def test_a_device_that_was_not_sampled_is_sent_the_packets_that_it_missed():
    words = *WORDS, *BUDGET, "devices=6", "server.fraction=0.34", "rounds=14"
    result, local = through_flower(*words, grid=(grid := Watched(6))), spfl.run(*words)
    assert sha(result) == sha(local) and result.rounds.catch_up_bits.equals(
        local.rounds.catch_up_bits
    )
    last, missed = dict.fromkeys(range(6), 1), 0
    for number, device in sorted(grid.down):
        missed, last[device] = missed + max(number - last[device] - 1, 0), number
    packet = (DOWN - 130) * 8
    assert missed > 20 and result.summary["catch_up_bits"] == pytest.approx(
        missed * packet, rel=0.05
    )


def flip_a_last_bit(context):
    copy = Copy.read(context.state["uplink-copy"]["packed"])
    name, array = next(iter(copy.model.items()))
    wrong = copy._replace(model=copy.model | {name: np.nextafter(array, np.float32(9))})
    context.state["uplink-copy"] = ConfigRecord({"packed": wrong.packed()})


@pytest.mark.parametrize("mishap", [flip_a_last_bit, lambda context: context.state.clear()])
def test_a_wrong_or_lost_copy_is_replaced_within_the_round_and_that_is_recorded(mishap):
    words = *WORDS, *BUDGET, "method=rotated_dds"
    grid = Watched(before=lambda k, n, c: (k, n, grid.exchanges[6, 1]) == (1, 6, 0) and mishap(c))
    result = through_flower(*words, grid=grid)
    assert sha(result) == sha(spfl.run(*words)) and (result.devices.status == "ok").all()
    assert np.flatnonzero(result.rounds.catch_up_bits).tolist() == [5]
    assert result.summary["catch_up_bits"] / 8 == pytest.approx(grid.down[6, 1], rel=0.35)
    assert grid.down[6, 1] > MODEL_BYTES and grid.down[7, 1] <= DOWN


def test_focus_goes_on_after_a_restart():
    grid = Watched(
        before=lambda k, n, c: (k, n, grid.exchanges[4, 1]) == (1, 4, 0) and c.state.clear()
    )
    words = *WORDS, *BUDGET, "rounds=30"
    result = through_flower(*words, grid=grid)
    assert result.summary["restarted"] == 1
    assert result.summary["loss"] == pytest.approx(spfl.run(*words).summary["loss"], rel=0.03)


def test_a_device_that_is_cut_off_for_some_rounds_needs_no_new_copy():
    class Cut(Watched):
        def push_messages(self, messages):
            self.cut = [m for m in messages if (m.metadata.dst_node_id, m.metadata.group_id) in off]
            return super().push_messages([m for m in messages if m not in self.cut])

        def get_node_ids(self):
            rounds = {number for number, _ in self.down}
            return [node for node in self.contexts if (node, str(len(rounds) + 1)) not in off]

    off = {(3, "4"), (3, "5"), (3, "6")}
    result = through_flower(*WORDS, *BUDGET, grid=(grid := Cut()))
    assert result.rounds.timeout.sum() == 3 and not result.summary["restarted"]
    assert 3 * DOWN < grid.down[7, 1] < 4 * DOWN and set(grid.steady(grid.exchanges)) == {1}
    assert np.flatnonzero(result.rounds.catch_up_bits).tolist() == [6]


@pytest.mark.parametrize(("lost", "missed"), [("request", 4), ("reply", 0)])
def test_a_silent_node_that_is_online_is_sent_only_what_it_lacks(lost, missed):
    """Beside the three packets that it lacks, that of the round goes down a second time."""

    class Lossy(Watched):
        def _answer(self, message):
            silent = message.metadata.dst_node_id == 3 and message.metadata.group_id in (
                "4",
                "5",
                "6",
            )
            key = "" if silent and lost == "request" else super()._answer(message)
            return "" if silent else key

    result = through_flower(*WORDS, *BUDGET, grid=(grid := Lossy()))
    assert result.rounds.timeout.sum() == 3 and not result.rounds.error.any()
    assert result.summary["catch_up_bits"] / 8 == pytest.approx(missed * (DOWN - 130), abs=50)
    assert sum(grid.down[number, 1] for number in range(4, 8)) < 5 * DOWN


def test_a_node_that_cannot_follow_the_packets_is_sent_the_copy_itself(monkeypatch):
    def client(message, context):
        with monkeypatch.context() as patch:
            if context.node_config["partition-id"] == 1:
                patch.setattr(Copy, "after", lambda c, _: c._replace(packets=c.packets + 1))
            return app(message, context)

    words = *WORDS, *BUDGET, "rounds=4"
    assert sha(through_flower(*words, grid=Watched(client=client))) == sha(spfl.run(*words))


def test_focus_keeps_what_it_owes_if_an_upload_fails_as_the_basis_changes(monkeypatch):
    """The estimates sum to every gradient, that of the round with the failure included."""

    def upload(cohort, orders):
        heard = cohort.ask("upload", orders)
        return Answers({}, {0: TIMED_OUT}) if orders[0].key.round == 9 else heard

    gradients = np.zeros((200, 1, 400))
    gradients[:12] = np.random.default_rng(0).standard_normal((12, 1, 400))
    monkeypatch.setattr("toy.Toy.upload", upload)
    monkeypatch.setattr(spfl.SPFLFocusStrategy, "forecast_gain", 1e-4)
    channel, each = {"name": "budget", "uplink_bytes": 150, "downlink_bytes": 200}, iter(gradients)
    steps = trained(spfl.SPFLFocusStrategy, lambda w: next(each), 400, [1], 200, channel=channel)
    assert steps[9].record.planned.reported.reports[0].scalars["squared-norm"] == 0
    assert -steps[-1].model == pytest.approx(gradients.sum(axis=(0, 1)), abs=0.02)


def test_a_device_whose_arithmetic_differs_in_the_last_bit_stays_in_step(monkeypatch):
    """Its own products round up. Only the first model, from its seed, must be sent."""
    from spfl.client_app.training import Trainer

    def client(message, context):
        with monkeypatch.context() as patch:
            if context.node_config["partition-id"] == 1:
                up = staticmethod(lambda a, b: np.nextafter(a @ b, np.float32(np.inf)))
                patch.setattr(Basis, "product", up)
                patch.setattr(Trainer, "untrained", lambda self: nudged(untrained(self)))
            return app(message, context)

    def nudged(model):
        return {name: np.nextafter(array, np.float32(9)) for name, array in model.items()}

    untrained, words = Trainer.untrained, (*WORDS, *BUDGET, "rounds=30")
    result = through_flower(*words, grid=(grid := Watched(client=client)))
    assert result.rounds.first_model_bits.tolist() == [8 * MODEL_BYTES] + [0] * 29
    assert max(grid.steady(grid.down)) <= DOWN and not result.rounds.catch_up_bits[1:].any()
    assert result.summary["loss"] == pytest.approx(spfl.run(*words).summary["loss"], rel=0.01)


@pytest.mark.parametrize("run", [spfl.run, through_flower])
@pytest.mark.parametrize("method", ["spfl_focus", "spfl_plus"])
def test_a_resumed_run_has_the_model_of_an_unbroken_one(method, run):
    words = *WORDS, *BUDGET, f"method={method}", "server.fraction=0.7", "server.momentum=0.5"
    unbroken = spfl.run(*words, "rounds=12")
    run(*words, "rounds=5", out="broken")
    resumed = run("resume=true", "rounds=12", out="broken")
    assert sha(resumed) == sha(unbroken)
    same = resumed.summary["catch_up_bits"] == unbroken.summary["catch_up_bits"]
    assert same == (run is spfl.run)  # Flower's nodes begin a new run without their copies.


def test_nodes_that_keep_their_checkpoints_send_only_names_and_resume_from_them(tmp_path):
    def run(*words, out="kept"):
        return through_flower(*words, out=out, grid=Watched(configs=[{"state-dir": "own"}] * 3))

    words = *WORDS, *BUDGET, "checkpoint_every=2"
    unbroken, kept = spfl.run(*words), run(*words, "rounds=6")
    assert kept.summary["checkpoint_bits"] / 8 < 1000
    assert unbroken.summary["checkpoint_bits"] / 8 > MODEL_BYTES * 3 * 5
    files = sorted((tmp_path / "own").iterdir())
    assert len(files) == 2 * 3
    for name in ("elsewhere", "damaged"):
        shutil.copytree("kept", name)
    assert spfl.run("resume=true", "rounds=7", out="elsewhere").summary["restarted"] == 3
    files[-1].write_bytes((whole := files[-1].read_bytes())[:-1])
    assert run("resume=true", "rounds=7", out="damaged").summary["restarted"] == 1
    files[-1].write_bytes(whole)
    assert sha(run("resume=true", "rounds=10")) == sha(unbroken)


def test_nodes_have_budgets_of_their_own_as_from_a_cell_file_and_a_checkpoint_keeps_them(tmp_path):
    (tmp_path / "cell.csv").write_text(
        "device,uplink_bytes,downlink_bytes\n0,150,\n1,,250\n2,,9000"
    )
    own = [{"uplink-bytes": 150}, {"downlink_bytes": 250}, {"downlink-bytes": 9000}]
    listed = spfl.run(*WORDS, *BUDGET, "channel.cell_file=cell.csv")
    through_flower(*WORDS, *BUDGET, "rounds=6", grid=(grid := Watched(configs=own)))
    assert grid.up[5, 0] <= 150 < grid.up[5, 1] and grid.down[5, 1] <= 250 < grid.down[5, 0] <= DOWN
    assert sha(spfl.run("resume=true", "rounds=10", out="flower")) == sha(listed)


@pytest.mark.parametrize(
    ("config", "said"),
    [({"uplink-bytes": "2k"}, "no whole number"), ({"downlink-bytes": 9}, "device 0's downlink")],
)
def test_a_nodes_impossible_budget_is_refused(config, said):
    with pytest.raises(spfl.SpflError, match=said):
        through_flower(
            *WORDS, *BUDGET, "server.connect_timeout_s=1", grid=Watched(configs=[config])
        )


def test_a_node_that_joins_with_an_impossible_budget_does_not_end_the_run():
    def replace(device, number, context):
        if (device, number) == (2, 4):
            grid.connect(grid.contexts.pop(2).node_config | {"uplink-bytes": 9})

    result = through_flower(*WORDS, *BUDGET, grid=(grid := Watched(before=replace)))
    assert result.rounds.devices.tolist() == [3] * 4 + [2] * 6


@pytest.mark.parametrize("model", [(), ("model._target_=odd_models.Awkward",)])
@pytest.mark.parametrize("method", ["spfl_focus", "spfl", "fedtoe"])
def test_the_smallest_downlink_that_is_named_works(method, model):
    words = [w for w in WORDS if not (model and w.startswith("model"))]
    words += [*model, f"method={method}", "rounds=3", "train.learning_rate=0.01"]
    with pytest.raises(spfl.SpflError, match="smallest budget that works") as refusal:
        spfl.run(*words, "channel.downlink_bytes=20", out="refused")
    least = int(re.search(r"works is (\d+)", str(refusal.value))[1])
    result = spfl.run(*words, f"channel.downlink_bytes={least}")
    assert result.devices.downlink_bits.max() <= 8 * least and not result.summary["catch_up_bits"]
    if not model:
        with pytest.raises(spfl.SpflError, match=f"works is {least} bytes"):
            spfl.run(*words, f"channel.downlink_bytes={least - 1}")


NORMED = """
from torch import nn
def net():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 90), nn.BatchNorm1d(90), nn.Linear(90, 10))
"""


@pytest.mark.parametrize("budget", [["channel=budget", "channel.uplink_bytes=500"], BUDGET[2:]])
def test_statistics_that_exceed_a_budget_take_turns(budget, tmp_path):
    """With weights that stand still, each statistic comes to its value without a budget."""
    (tmp_path / "normed.py").write_text(NORMED)
    words = ["devices=3", "workers=1", "method=spfl_focus", "model._target_=normed.net", *budget]
    words += ["train.learning_rate=1e-9", "channel.reference_gain_db=-20" * (len(budget) == 1)]
    words = [word for word in words if word]
    result = through_flower(*words, "rounds=20", grid=(grid := Watched()))
    turns = int(re.search(r"spread over (\d) rounds", str(result.summary["warnings"]))[1])
    assert max(grid.steady(grid.up if len(budget) == 2 else grid.down)) <= 500
    assert sha(result) == sha(spfl.run(*words, "rounds=20")) and not result.summary["catch_up_bits"]
    whole = [word for word in words if not word.startswith("channel")]
    spread, whole = (
        load_file(spfl.run(*given, rounds=rounds).folder / "model.safetensors")
        for given, rounds in ((words, 3 * turns), ([*whole, "channel=ideal"], 3))
    )
    assert spread["2.num_batches_tracked"] == 3 * turns
    for name in ("2.running_mean", "2.running_var"):
        alike = np.isclose(spread[name], whole[name], atol=1e-5)
        assert alike.mean() > 0.85 and alike[0] and alike[-1]  # The last two parts overlap.


def test_a_reference_that_does_not_fit_is_refused():
    class Talkative(spfl.DDSStrategy):
        def reference(self, device):
            return np.ones(self.length, "f4")

    with pytest.raises(spfl.SpflError, match="1600 are for the method's reference"):
        trained(Talkative, lambda w: [w], 400, [1], 1, channel={"downlink_bytes": 900})


def test_a_users_code_goes_down_once(tmp_path):
    code = "import torch\ndef net():\n    return torch.nn.Sequential(torch.nn.Flatten(), "
    (tmp_path / "mine.py").write_text(code + "torch.nn.Linear(64, 10))\n" + "#" * 20_000)
    words = [word for word in WORDS if not word.startswith("model")]
    through_flower(*words, *BUDGET, "model._target_=mine.net", grid=(grid := Watched()))
    assert grid.down[1, 0] > 20_000 and max(grid.steady(grid.down, since=2)) <= DOWN


@pytest.mark.parametrize(
    ("method", "exchanges"), [("spfl", 2), ("dds", 1), ("spfl_focus_fade", 1), ("scheduling", 1)]
)
def test_under_fading_only_a_plan_that_reads_the_reports_takes_two_exchanges(method, exchanges):
    through_flower(*WORDS, f"method={method}", "rounds=4", grid=(grid := Watched()))
    assert set(grid.steady(grid.exchanges, since=2)) == {exchanges}


def test_an_absence_gives_the_model_of_two_exchanges(monkeypatch):
    def fail(device, number, context):
        assert (device, number) != (1, 4)

    words = *WORDS, "channel.reference_gain_db=-55"
    early = through_flower(*words, grid=(grid := Watched(before=fail)))
    assert (grid.exchanges[4, 0], grid.exchanges[5, 0]) == (2, 1)
    monkeypatch.setattr("spfl.strategy.round.server.Server.plans_from_reports", True)
    assert sha(through_flower(*words, grid=Watched(before=fail), out="two")) == sha(early)


TARGETS = np.random.default_rng(0).standard_normal((3, 30, 1)) * np.linspace(-1, 1, 40)
START = [np.zeros((30, 40), "f4"), np.ones((50, 50), "f4"), np.array(0)]
CHANNEL = {"name": "budget", "uplink_bytes": UP, "downlink_bytes": DOWN}


def fitted(device, arrays):
    """The second array is frozen, and the third counts."""
    return [
        (0.8 * arrays[0] + 0.2 * TARGETS[device]).astype("f4"),
        arrays[1],
        np.array(arrays[2] + 1),
    ]


def error(arrays):
    return float(np.abs(arrays[0] - TARGETS.mean(axis=0)).max())


def test_a_users_app_trains_and_evaluates_within_the_budget_and_a_late_node_catches_up():
    evaluations = []

    def count(message, context, call_next):
        if message.metadata.message_type == "evaluate":
            evaluations.append(sum(record.count_bytes() for record in message.content.values()))
        return call_next(message, context)

    client = ClientApp(mods=[count, spfl.uplink_mod])

    @client.train()
    def train(message, context):
        number = int(message.content["arrays"]["2"].numpy()) + 1
        assert dict(message.content["config"]) == {"epochs": 2, "server-round": number}
        arrays = message.content["arrays"].to_numpy_ndarrays()
        arrays = ArrayRecord(fitted(context.node_config["partition-id"], arrays))
        metrics = MetricRecord({"num-examples": 1})
        return Message(RecordDict({"arrays": arrays, "metrics": metrics}), reply_to=message)

    @client.evaluate()
    def evaluate(message, context):
        found = error(message.content["arrays"].to_numpy_ndarrays())
        metrics = MetricRecord({"num-examples": 1, "error": found})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    grid, strategy = Watched(client=client), spfl.SPFLFocusStrategy(channel=CHANNEL)
    late = grid.contexts.pop(4).node_config

    def join(number, _):
        if number == 5:
            grid.connect(late)

    config = ConfigRecord({"epochs": 2})
    result = strategy.start(grid, ArrayRecord(START), 60, train_config=config, evaluate_fn=join)
    final, tested = error(result.arrays.to_numpy_ndarrays()), result.evaluate_metrics_clientapp
    assert not grid.errors and final < 0.05 and tested[59]["error"] < 0.06
    assert tested[60]["error"] == pytest.approx(final)  # The last test is of the server's model.
    assert np.median(evaluations) + max(grid.steady(grid.down, since=9)) < DOWN + 50
    assert max(grid.steady(grid.up)) <= UP + 50 and set(grid.steady(grid.exchanges, 8)) == {1}
    first = [
        int(metrics["first_model_bits"]) // 8 for metrics in result.train_metrics_clientapp.values()
    ]
    model = sum(array.nbytes for array in START)
    assert first[0] == 2 * model and sum(first) == 3 * model


def test_an_older_app_evaluates_its_copy():
    class Client(NumPyClient):
        def __init__(self, context):
            self.device = context.node_config["partition-id"]

        def fit(self, parameters, config):
            return fitted(self.device, parameters), 1, {}

        def evaluate(self, parameters, config):
            assert config == {} and parameters[1].shape == (50, 50)
            return error(parameters), 1, {}

    def count(message, context, call_next):
        sizes.append(sum(record.count_bytes() for record in message.content.values()))
        return call_next(message, context)

    client, sizes = ClientApp(lambda c: Client(c).to_client(), mods=[count, spfl.uplink_mod]), []
    first = ndarrays_to_parameters(START)
    strategy = spfl.SPFLFocusStrategy(channel=CHANNEL, initial_parameters=first)
    server = Server(client_manager=SimpleClientManager(), strategy=strategy)
    history = start_grid(grid=InProcess(client, 3), server=server, config=ServerConfig(40))
    assert history.losses_distributed[-1][1] < 0.1 and max(sizes[30:]) < DOWN + 50
