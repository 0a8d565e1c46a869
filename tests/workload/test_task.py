import runpy
import shlex

import numpy as np
import pytest
import torch
from commands import ROOT
from safetensors.torch import load_file
from sklearn import metrics
from torch.nn import functional

import spfl
from spfl.channel.streams import Key
from spfl.client_app import training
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
        ({"optimizer": "Adam", "optimizer_args": {"eps": 1e-4}}, torch.optim.Adam),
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
    LocalTraining(settings).update(learner, data, np.arange(50), Key(0))
    kept = {name for name, now in learner.weights.arrays().items() if (now == before[name]).all()}
    assert {name for name in kept if "weight" in name} == {"unused.weight"}


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 3)).astype(np.float32)
    y = x @ [[1, 0], [-2, 1], [0.5, 3]] + 1 + 0.3 * rng.normal(size=(900, 2))
    np.savez("d.npz", x_train=x[:600], y_train=y[:600], x_test=x[600:], y_test=y[600:])
    return x, y, SMALL | {"data": "npz", "data.root": "d.npz", "model.hidden": []}


def test_linear_regression_reaches_least_squares(table):
    x, y, given = table
    names = ["rmse", "r2", "mae", "sklearn.metrics.explained_variance_score"]
    task = {"loss": "mse", "metrics": names}
    result = spfl.run(given, {"train.learning_rate": 0.5}, task=task, rounds=25)
    design = np.c_[x, np.ones(900)]
    truth, answers = y[600:], design[600:] @ np.linalg.lstsq(design[:600], y[:600])[0]
    expected = {
        "loss": metrics.mean_squared_error(truth, answers),
        "rmse": metrics.mean_squared_error(truth, answers) ** 0.5,
        "r2": metrics.r2_score(truth, answers),
        "mae": metrics.mean_absolute_error(truth, answers),
        "explained_variance_score": metrics.explained_variance_score(truth, answers),
    }
    assert {name: result.summary[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert result.settings["task.name"] == "regression" and result.summary.get("accuracy") is None


def test_class_metrics_agree_with_scikit_learn():
    names = "top5_accuracy, balanced_accuracy, macro_f1, sklearn.metrics.log_loss"
    result = spfl.run(SMALL, {"task.metrics": names})
    inputs, labels = tensors(datasets.checked(resolve(SMALL), True).test)
    scores = mlp(load_file(result.folder / "model.safetensors"))(inputs).detach()
    expected = {
        "accuracy": metrics.accuracy_score(labels, scores.argmax(1)),
        "top5_accuracy": metrics.top_k_accuracy_score(labels, scores, k=5),
        "balanced_accuracy": metrics.balanced_accuracy_score(labels, scores.argmax(1)),
        "macro_f1": metrics.f1_score(labels, scores.argmax(1), average="macro"),
        "log_loss": result.summary["loss"],
    }
    assert {name: result.summary[name] for name in expected} == pytest.approx(expected)


def test_a_users_loss_sees_the_batch_whole():
    """The mean of a weighted loss over chunks is not the batch's."""
    loss = torch.nn.CrossEntropyLoss(torch.arange(1.0, 11) ** 3)
    result = spfl.run(SMALL, {"task.loss": loss}, devices=1, rounds=1)
    settings = resolve(SMALL)
    loaded = datasets.checked(settings, True)
    model = mlp(Evaluator(settings, loaded).initial)
    inputs, labels = tensors(datasets.load(settings, "train"))
    loss(model(inputs), labels).backward()
    torch.optim.SGD(model.parameters(), settings.train.learning_rate).step()
    found = load_file(result.folder / "model.safetensors")
    torch.testing.assert_close(found, dict(model.state_dict()), atol=2e-6, rtol=0)
    inputs, labels = tensors(loaded.test)
    assert result.summary["loss"] == pytest.approx(loss(model(inputs), labels).item(), rel=1e-5)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"task.loss": "crossentropy"}, "Did you mean cross_entropy"),
        ({"task": "classification", "task.loss": "mse"}, "It is for task=regression"),
        ({"task": "regression", "task.metrics": "accuracy"}, "It is for task=classification"),
        ({"task.loss": "nowhere.loss"}, "task.loss=nowhere.loss cannot be loaded"),
        ({"task.loss": lambda scores, labels: 1.0}, "must return a tensor"),
        ({"task.loss": lambda scores, labels: scores.argmax(1).float().mean()}, "no gradient"),
        ({"task.loss": lambda scores: scores}, "fails on scores shaped"),
        ({"task.metrics": lambda scores, labels: scores}, "must return one number"),
        ({"train.optimizer": "adamm"}, "Did you mean adam"),
        ({"train.optimizer": "lbfgs"}, "cannot take a step"),
        ({"train.optimizer_args.momentun": 0.9}, "momentun"),
        ({"train.optimizer_args.lr": 0.9}, "train.learning_rate"),
        ({"train.local_steps": 2, "train.local_epochs": 2}, "not both"),
    ],
)
def test_bad_tasks_are_refused_before_a_folder_is_made(given, said, tmp_path):
    with pytest.raises(spfl.SpflError, match=said) as refusal:
        spfl.run(SMALL, given)
    assert "\n" not in str(refusal.value) and not (tmp_path / "runs").exists()


def test_diagnostics_measure_the_whole_shard(monkeypatch):
    given, answers = SMALL | {"train.batch_size": 8, "devices": 1, "rounds": 1}, []
    for name in ("train", "measure_loss"):
        real = getattr(training, name)
        monkeypatch.setattr(training, name, lambda *a, f=real: answers.append(f(*a)) or answers[-1])
    result, settings = spfl.run(given, diagnostics=True), resolve(given)
    inputs, labels = tensors(datasets.load(settings, "train"))
    start = mlp(Evaluator(settings, datasets.checked(settings, True)).initial)
    end = mlp(load_file(result.folder / "model.safetensors"))
    before, after = (functional.cross_entropy(model(inputs), labels) for model in (start, end))
    gradient = torch.cat(
        [piece.ravel() for piece in torch.autograd.grad(before, start.parameters())]
    )
    first, second = (answer.content for answer in answers)
    assert first["uplink-report"]["full-loss"] == pytest.approx(before.item())
    assert second["uplink-report"]["loss"] == pytest.approx(after.item())
    assert first["uplink-vectors"]["full-gradient"].numpy() == pytest.approx(gradient, abs=1e-6)


def test_diagnostics_leave_a_model_with_buffers_as_it_was():
    given = {name: value for name, value in SMALL.items() if not name.startswith("model")}
    given |= {"model._target_": "odd_models.Awkward", "train.batch_size": 8}
    plain, watched = (spfl.run(given, diagnostics=flag).summary for flag in (False, True))
    assert plain["model_sha256"] == watched["model_sha256"]


def test_the_example_reaches_its_quantile(tmp_path):
    folder = ROOT / "examples/own_task"
    said = runpy.run_path(folder / "quantile.py")["__doc__"].replace("\\\n", "")
    words = shlex.split(said.partition("spfl run")[2])
    result = spfl.run(*words, workdir=folder, out=tmp_path / "run", workers=1)
    # For normal noise the least pinball loss is σ·φ(z), and here σ averages 0.2.
    assert result.summary["coverage"] == pytest.approx(0.9, abs=0.05)
    assert result.summary["loss"] == pytest.approx(0.2 * 0.1755, rel=0.2)
