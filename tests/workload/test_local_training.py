import numpy as np
import pytest
import torch
from safetensors.numpy import load, save
from safetensors.torch import load_file
from torch.nn import functional

import spfl
from spfl.channel.streams import Key
from spfl.conf.migration import migrated
from spfl.conf.resume import resolve
from spfl.server_app.evaluation import Evaluator
from spfl.workload import datasets, models
from spfl.workload.learner import Learner
from spfl.workload.local_training import LocalTraining

pytestmark = pytest.mark.usefixtures("no_picture")
SMALL = {"rounds": 2, "devices": 2, "workers": 1, "channel": "ideal", "method": "dds"}
SMALL |= {"model": "mlp", "model.hidden": [12], "partition": "iid", "quantizer.bits": 16}


def mlp(arrays, inputs=64, outputs=10, hidden=(12,)):
    model = models.mlp((inputs,), outputs, hidden)
    model.load_state_dict({name: torch.as_tensor(array) for name, array in arrays.items()})
    return model


def flat(model):
    return torch.nn.utils.parameters_to_vector(model.parameters())


def tensors(examples, rows=slice(None)):
    return [torch.from_numpy(array) for array in examples.batch(rows)]


@pytest.mark.parametrize(
    ("train", "kind"),
    [
        ({"local_steps": 4, "batch_size": 16}, torch.optim.SGD),
        ({"local_epochs": 2, "batch_size": 300, "proximal_mu": 2}, torch.optim.SGD),
        ({"local_steps": 4, "optimizer_args": {"momentum": 0.9}}, torch.optim.SGD),
        (
            {"optimizer": "Adam", "optimizer_args": {"eps": 1e-4}, "keep_optimizer": False},
            torch.optim.Adam,
        ),
        (
            {"local_epochs": 3, "optimizer": "torch.optim.AdamW", "proximal_mu": 0.5}
            | {"optimizer_args": {"eps": 1e-4, "weight_decay": 0.3}},
            torch.optim.AdamW,
        ),
    ],
    ids=str,
)
def test_rounds_are_those_of_a_plain_torch_loop(train, kind):
    given = SMALL | {"train": train | {"learning_rate": 0.05}}
    settings = resolve(given)
    data = datasets.load(settings, "train")
    state = Evaluator(settings, datasets.checked(settings, True)).initial
    shards = datasets.shards(settings, data, 2)
    for number in (1, 2):
        trained = []
        for device, shard in enumerate(shards):
            model = mlp(state)
            start = flat(model).detach()
            optimizer = kind(model.parameters(), lr=0.05, **train.get("optimizer_args", {}))
            for batch in LocalTraining(settings).batches(shard, Key(0, number, device)):
                inputs, labels = tensors(data, batch)
                optimizer.zero_grad()
                pull = train.get("proximal_mu", 0) / 2 * (flat(model) - start).square().sum()
                (functional.cross_entropy(model(inputs), labels) + pull).backward()
                optimizer.step()
            trained.append(model.state_dict())
        shares = np.array([len(shard) for shard in shards]) / sum(map(len, shards))
        state = {
            name: shares[0] * trained[0][name] + shares[1] * trained[1][name] for name in state
        }
    found = load_file(spfl.run(given).folder / "model.safetensors")
    torch.testing.assert_close(found, state, atol=1e-4, rtol=0)


class Counting(torch.optim.Optimizer):
    """Keeps a Python number, a list and a value in its group, as third-party optimisers do."""

    def __init__(self, parameters, lr):
        super().__init__(parameters, {"lr": lr, "scale": 1.0})

    @torch.no_grad()
    def step(self):
        for group in self.param_groups:
            group["scale"] *= 0.8
            for weight in group["params"]:
                state = self.state[weight]
                state["count"] = state.get("count", 0) + 1
                state["recent"] = [*state.get("recent", [])[-1:], weight.grad.clone()]
                weight -= group["lr"] * group["scale"] * sum(state["recent"]) / state["count"]


class Opaque(torch.optim.SGD):
    def step(self):
        self.state[self.param_groups[0]["params"][0]]["helper"] = object()


MOMENTUM = {"optimizer_args": {"momentum": 0.9}}


@pytest.mark.parametrize(
    ("train", "kind", "keeps"),
    [
        (MOMENTUM, torch.optim.SGD, True),
        (MOMENTUM | {"local_epochs": 1, "batch_size": 40}, torch.optim.SGD, True),
        (MOMENTUM | {"local_epochs": 1, "batch_size": 39}, torch.optim.SGD, False),
        (MOMENTUM | {"local_steps": 2}, torch.optim.SGD, False),
        (MOMENTUM | {"local_steps": 2, "keep_optimizer": True}, torch.optim.SGD, True),
        (MOMENTUM | {"keep_optimizer": False}, torch.optim.SGD, False),
        ({"optimizer_args": {"weight_decay": 0.1}}, torch.optim.SGD, False),
        ({}, torch.optim.SGD, False),
        ({"optimizer": "adam", "optimizer_args": {"eps": 1e-3}}, torch.optim.Adam, True),
        ({"optimizer": "nadam", "optimizer_args": {"eps": 1e-3}}, torch.optim.NAdam, True),
        ({"optimizer": "adagrad", "optimizer_args": {"eps": 1e-3}}, torch.optim.Adagrad, True),
        ({"optimizer": f"{__name__}.Counting"}, Counting, True),
    ],
    ids=str,
)
def test_the_optimiser_lasts_as_long_as_the_settings_say(train, kind, keeps):
    settings = resolve(SMALL | {"train": train | {"learning_rate": 0.02}})
    data, shard = datasets.load(settings, "train"), np.arange(40)
    learner, local = Learner(settings, data.batch(slice(2))[0], 10), LocalTraining(settings)
    arrays, kept = learner.weights.arrays(), {}
    model, optimizer = mlp(arrays), None
    for key in (Key(0, number) for number in range(4)):
        if optimizer is None or not keeps:
            optimizer = kind(model.parameters(), lr=0.02, **train.get("optimizer_args", {}))
        for batch in local.batches(shard, key):
            inputs, labels = tensors(data, batch)
            optimizer.zero_grad()
            functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
        learner.weights.load(arrays)
        stored = save(kept)
        gradient, _, kept = local.update(learner, data, shard, key, given := load(stored))
        assert save(given) == stored and bool(kept) == keeps
        pieces = zip(arrays.items(), learner.weights.split(gradient), strict=True)
        arrays = {name: array - 0.02 * piece.numpy() for (name, array), piece in pieces}
    torch.testing.assert_close(flat(mlp(arrays)), flat(model), atol=2e-6, rtol=0)


@pytest.mark.parametrize(
    ("stored", "added"),
    [
        ({"train.optimizer": "sgd"}, {}),
        ({"train.optimizer": "adam", "train.local_steps": 5}, {}),
        ({"train.optimizer": "adam"}, {"train.keep_optimizer": False}),
        ({"train.optimizer_args.momentum": 0.9}, {"train.keep_optimizer": False}),
        ({"train.optimizer": "adam", "train.local_epochs": 1}, {"train.keep_optimizer": False}),
        (
            {"model._target_": "mine.Net"},
            {"train.freeze_statistics": False, "train.mask_padding": False},
        ),
    ],
)
def test_stored_runs_go_on_training_as_they_did(stored, added):
    stored = {"model._target_": "spfl.workload.models.mlp"} | stored
    found = migrated(stored, 2).items()
    assert {n: v for n, v in found if n.startswith("train.") and n not in stored} == added


def test_an_epoch_takes_each_example_once_in_a_new_order():
    settings = resolve({"train.local_epochs": 2, "train.batch_size": 4})
    batches = list(LocalTraining(settings).batches(np.arange(10, 20), Key(0)))
    assert [len(batch) for batch in batches] == [4, 4, 2] * 2
    first, second = np.concatenate(batches).reshape(2, 10).tolist()
    assert sorted(first) == sorted(second) == list(range(10, 20)) and first != second


def test_weight_decay_spares_an_unused_parameter_as_torch_does():
    train = {"optimizer": "adamw", "local_steps": 2}
    settings = resolve({"model._target_": "odd_models.Awkward", "train": train})
    data = datasets.load(settings, "train")
    learner = Learner(settings, data.batch(slice(2))[0], 10)
    before = learner.weights.arrays()
    LocalTraining(settings).update(learner, data, np.arange(50), Key(0), {})
    kept = {name for name, now in learner.weights.arrays().items() if (now == before[name]).all()}
    assert {name for name in kept if "weight" in name} == {"unused.weight"}


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"train.optimizer": "adamm"}, "Did you mean adam"),
        ({"train.optimizer": Opaque}, "cannot be kept .* train.keep_optimizer=false"),
        ({"train.optimizer": "lbfgs"}, "cannot take a step"),
        ({"train.optimizer_args.momentun": 0.9}, "momentun"),
        ({"train.optimizer_args.lr": 0.9}, "train.learning_rate"),
        ({"train.local_steps": 2, "train.local_epochs": 2}, "not both"),
    ],
)
def test_bad_training_is_refused_before_a_folder_is_made(given, said, tmp_path):
    with pytest.raises(spfl.SpflError, match=said) as refusal:
        spfl.run(SMALL, given)
    assert "\n" not in str(refusal.value) and not (tmp_path / "runs").exists()


def test_diagnostics_measure_the_whole_shard(tap):
    given, answers = SMALL | {"train.batch_size": 8, "devices": 1, "rounds": 1}, []
    tap(lambda call, step, *job: answers.append(call(*job)) or answers[-1])
    result, settings = spfl.run(given, diagnostics=True), resolve(given)
    inputs, labels = tensors(datasets.load(settings, "train"))
    start = mlp(Evaluator(settings, datasets.checked(settings, True)).initial)
    end = mlp(load_file(result.folder / "model.safetensors"))
    before, after = (functional.cross_entropy(model(inputs), labels) for model in (start, end))
    gradient = torch.cat(
        [piece.ravel() for piece in torch.autograd.grad(before, start.parameters())]
    )
    raw, measured = answers[0][0].gradients, answers[2][0]
    assert (raw.whole_loss, measured) == pytest.approx((before.item(), after.item()))
    assert np.frombuffer(raw.whole, np.float32) == pytest.approx(gradient, abs=1e-6)


@pytest.mark.parametrize("optimizer", ["sgd", "adam"])
def test_the_local_optimiser_lasts_through_rounds_and_a_resume(optimizer):
    arguments = {"momentum": 0.9} if optimizer == "sgd" else {"eps": 1e-3}
    given = SMALL | {"devices": 1, "train.optimizer": optimizer, "train.learning_rate": 0.05}
    given |= {"train.optimizer_args": arguments, "method": "stc", "channel": "ideal"}
    spfl.run(given, rounds=3, out="run")
    result, settings = spfl.run(resume=True, out="run", rounds=6), resolve(given)
    inputs, labels = tensors(datasets.load(settings, "train"))
    model = mlp(Evaluator(settings, datasets.checked(settings, True)).initial)
    kind = torch.optim.SGD if optimizer == "sgd" else torch.optim.Adam
    steps = kind(model.parameters(), 0.05, **arguments)
    for _ in range(6):
        steps.zero_grad()
        functional.cross_entropy(model(inputs), labels).backward()
        steps.step()
    found = mlp(load_file(result.folder / "model.safetensors"))
    torch.testing.assert_close(found.state_dict(), model.state_dict(), atol=1e-4, rtol=0)


def test_diagnostics_leave_a_model_with_buffers_as_it_was():
    given = {name: value for name, value in SMALL.items() if not name.startswith("model")}
    given |= {"model._target_": "odd_models.Awkward", "train.batch_size": 8}
    plain, watched = (spfl.run(given, diagnostics=flag).summary for flag in (False, True))
    assert plain["model_sha256"] == watched["model_sha256"]
