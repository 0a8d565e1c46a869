import json
import runpy
import shlex

import numpy as np
import pandas as pd
import pytest
import torch
from commands import ROOT
from safetensors.torch import load_file
from sklearn import metrics

import spfl
from spfl.conf.resume import resolve
from spfl.server_app.evaluation import Evaluator
from spfl.workload import datasets, models

pytestmark = pytest.mark.usefixtures("no_picture")
SMALL = {"rounds": 2, "devices": 2, "workers": 1, "channel": "ideal", "method": "dds"}
SMALL |= {"model": "mlp", "model.hidden": [12], "partition": "iid", "quantizer.bits": 16}


def mlp(arrays, inputs=64, outputs=10, hidden=(12,)):
    model = models.mlp((inputs,), outputs, hidden)
    model.load_state_dict({name: torch.as_tensor(array) for name, array in arrays.items()})
    return model


def tensors(examples, rows=slice(None)):
    return [torch.from_numpy(array) for array in examples.batch(rows)]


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


def linear():
    return torch.nn.Linear(2, 2)


@pytest.fixture
def links():
    """Two targets on very different scales."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 2))
    y = (x @ [[1, 0.5], [-0.6, 1]] + 0.1 * rng.normal(size=(200, 2))) * [6, 1e-3] + [-85, 0.02]
    frame = pd.DataFrame(np.c_[x * [300, 2] + [900, 0], y], columns=["m", "v", "dbm", "s"])
    frame.assign(split=["train"] * 150 + ["test"] * 50).to_csv("d.csv", index=False)
    given = {name: value for name, value in SMALL.items() if not name.startswith("model")}
    given |= {"data": "csv", "data.root": "d.csv", "data.label_column": ["dbm", "s"]}
    return frame, given | {"task": "regression", "model._target_": linear}


@pytest.mark.parametrize("loss", ["mse", torch.nn.MSELoss()])
def test_targets_in_their_own_units_reach_least_squares_and_so_does_the_saved_model(links, loss):
    frame, given = links
    given |= {"task.loss": loss, "train.learning_rate": 0.6}
    result = spfl.run(given, rounds=15)
    design, truth = np.c_[frame[["m", "v"]], np.ones(200)], frame[["dbm", "s"]].to_numpy()
    best = design @ np.linalg.lstsq(design[:150], truth[:150])[0]
    squares = (best - truth) ** 2
    assert result.summary["loss"] == pytest.approx(squares[150:].mean(), rel=1e-3)
    assert result.summary["r2"] == pytest.approx(
        metrics.r2_score(truth[150:], best[150:]), rel=1e-3
    )
    assert result.rounds.train_loss.iloc[-1] == pytest.approx(squares[:150].mean(), rel=1e-3)

    prepared = json.loads((result.folder / "data.json").read_text())
    mean, spread = prepared["moments"]
    inputs = (frame[[name for name, _ in prepared["columns"]]].to_numpy() - mean) / spread
    (model := linear()).load_state_dict(load_file(result.folder / "model.safetensors"))
    assert model(torch.tensor(inputs).float()).detach().numpy() == pytest.approx(best, rel=1e-4)

    warm = spfl.run(given, {"model._target_": lambda: model}, rounds=1)
    assert warm.rounds.train_loss[0] == pytest.approx(squares[:150].mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("end", "loss", "scaled"),
    [
        (torch.nn.Identity(), "huber", True),
        (torch.nn.ReLU(), "mse", False),
        (torch.nn.Sigmoid(), "mse", False),
        (torch.nn.Identity(), "torch.nn.PoissonNLLLoss", False),
    ],
)
def test_a_model_or_loss_with_a_range_of_its_own_keeps_the_targets_as_they_are(end, loss, scaled):
    rng = np.random.default_rng(0)
    np.savez("d.npz", x=rng.normal(size=(60, 2)), y=rng.normal(30, 3, size=(60, 2)))
    given = {"data": "npz", "data.root": "d.npz", "task": "regression", "task.loss": loss}
    given["model._target_"] = lambda: torch.nn.Sequential(linear(), end)
    given |= {name: SMALL[name] for name in ("rounds", "devices", "workers")}
    ours, plain = (spfl.run(given, {"data.standardise": how}).summary for how in (None, False))
    assert (ours["model_sha256"] != plain["model_sha256"]) == scaled


def test_the_bound_is_about_the_loss_that_is_differentiated(links):
    frame, given = links
    standard = (frame - frame[:150].mean()) / frame[:150].std(ddof=0)
    scaled = spfl.run(given, diagnostics=True).rounds.loss_change
    standard.assign(split=["train"] * 150 + ["test"] * 50).to_csv("d.csv", index=False)
    assert list(scaled) == pytest.approx(
        list(spfl.run(given, diagnostics=True).rounds.loss_change), rel=1e-3
    )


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
    ],
)
def test_bad_tasks_are_refused_before_a_folder_is_made(given, said, tmp_path):
    with pytest.raises(spfl.SpflError, match=said) as refusal:
        spfl.run(SMALL, given)
    assert "\n" not in str(refusal.value) and not (tmp_path / "runs").exists()


def test_the_example_reaches_its_quantile(tmp_path):
    folder = ROOT / "examples/own_task"
    said = runpy.run_path(folder / "quantile.py")["__doc__"].replace("\\\n", "")
    words = shlex.split(said.partition("spfl run")[2])
    result = spfl.run(*words, workdir=folder, out=tmp_path / "run", workers=1)
    # For normal noise the least pinball loss is σ·φ(z), and here σ averages 0.2.
    assert result.summary["coverage"] == pytest.approx(0.9, abs=0.05)
    assert result.summary["loss"] == pytest.approx(0.2 * 0.1755, rel=0.2)
