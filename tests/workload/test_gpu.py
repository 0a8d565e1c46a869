"""A run on a GPU gives the CPU's model but for rounding, and can repeat itself bit for bit."""

import numpy as np
import pytest
import shelf
import tiny_models
import torch
from grid import through_flower
from safetensors.torch import load_file

import spfl
from spfl.workload.examples import scaled
from spfl.workload.processor import inputs_on

GPU = "cuda"
pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="it needs a GPU"),
    pytest.mark.usefixtures("no_picture"),
    pytest.mark.filterwarnings("ignore:.*(weight_norm|jit.script|quant_min|ao.quant)"),
]
EXACT = "method=error_free", "channel=ideal", "quantizer.bits=16", "train.learning_rate=0.05"
SMALL = "devices=2", "rounds=3", "workers=2"
IMAGES = "data=npz", "data.root=images.npz"
QUANTITIES = "data=npz", "data.root=quantities.npz", "task=regression", "model=mlp"
TEXT = (
    "task=language_model",
    "data=text",
    "data.root=letters",
    "model.pretrained=distilbert/distilgpt2",
)
WEIGHTED = torch.nn.CrossEntropyLoss(weight=torch.arange(1.0, 11))


@pytest.fixture(autouse=True)
def files(in_scratch):
    rng = np.random.default_rng(0)
    x, y = rng.integers(256, size=(700, 3, 32, 32), dtype=np.uint8), np.arange(700) % 4
    np.savez("images.npz", x_train=x[:660], y_train=y[:660], x_test=x[660:], y_test=y[660:])
    x = rng.normal(size=(200, 5)).astype(np.float32)
    y = 500 + 40 * x.sum(1)
    np.savez("quantities.npz", x_train=x[:160], y_train=y[:160], x_test=x[160:], y_test=y[160:])


@pytest.fixture
def assert_as_on_the_cpu(monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)  # It keeps ten bits of 23.

    def check(*words):
        runs = [spfl.run(*EXACT, *SMALL, *words, f"train.device={name}") for name in (GPU, "cpu")]
        found, expected = (load_file(run.folder / "model.safetensors") for run in runs)
        torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)
        assert runs[0].summary["loss"] == pytest.approx(runs[1].summary["loss"], rel=1e-3)

    return check


def test_bytes_are_scaled_alike():
    levels = np.arange(256, dtype=np.uint8)
    assert inputs_on(torch.device(GPU), levels).tolist() == scaled(levels).tolist()


@pytest.mark.parametrize(
    "words",
    [
        (*IMAGES, "model=lenet", "train.batch_size=null"),
        (*IMAGES, "model=convnet", "rounds=1"),
        ("train.local_steps=3", "train.proximal_mu=0.1"),
        ("train.optimizer_args={momentum:0.9}", "eval_devices=true", "diagnostics=true"),
        ("task.metrics=[macro_f1]", {"task.loss": WEIGHTED}),
        QUANTITIES,
        (*QUANTITIES, "task.loss=huber"),
    ],
)
def test_a_built_in_model(words, assert_as_on_the_cpu):
    assert_as_on_the_cpu(*words)


# PyTorch gives two parameters that share memory a copy each when it moves them.
@pytest.mark.parametrize("layer", sorted(shelf.SHELF.keys() - {"SharesMemory"}))
def test_a_users_model(layer, assert_as_on_the_cpu):
    assert_as_on_the_cpu(
        "model._target_=shelf.build", {"model.layer": layer}, "train.local_steps=2"
    )


def test_a_pretrained_model(assert_as_on_the_cpu):
    tiny_models.save("resnet", "resnet")
    assert_as_on_the_cpu(*IMAGES, "model=image_classifier", "model.pretrained=resnet")


@pytest.mark.parametrize(
    "words",
    [
        (*IMAGES, "model=lenet", "train.batch_size=null"),
        (*IMAGES, "model=convnet", "method=spfl_focus", "train.optimizer=adam"),
        (*IMAGES, "model=resnet18", "train.batch_size=8", *EXACT),
        ("model._target_=odd_models.Awkward",),
        TEXT,
    ],
)
def test_threads_flower_and_a_resumed_run_give_one_model(words, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "deterministic", True)
    if words is TEXT:
        tiny_models.as_in_the_manual()
    words = *words, *SMALL, f"train.device={GPU}"
    whole = spfl.run(*words)
    spfl.run(*words, rounds=1, workers=1, out="part")
    others = spfl.run(resume=True, out="part", rounds=3), through_flower(*words)
    assert {run.summary["model_sha256"] for run in others} == {whole.summary["model_sha256"]}
