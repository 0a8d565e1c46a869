"""A user's model must come out as a bare PyTorch loop leaves it."""

from functools import cache

import numpy as np
import odd_models
import pytest
import shelf
import torch
from safetensors.torch import load
from torch.nn import functional

import spfl
from spfl.channel.streams import Key
from spfl.conf.resume import resolve
from spfl.server_app.evaluation import Evaluator
from spfl.store.checkpoint import CHECKPOINT, Checkpoint
from spfl.workload import datasets
from spfl.workload.examples import Examples
from spfl.workload.learner import Learner
from spfl.workload.local_training import LocalTraining
from spfl.workload.seeding import seeded

pytestmark = [
    pytest.mark.usefixtures("no_picture"),
    pytest.mark.filterwarnings(
        "ignore:.*(weight_norm|jit.script|None of the inputs|checkpointing_en|quant_min|ao.quant)"
    ),
]
RATE, SHARD = 0.25, np.arange(300)
BASE = resolve({"data.test_examples": 40, "workers": 1})
TRAINING = {
    "one large step": {},
    "several steps": {"local_steps": 3, "batch_size": 16},
    "momentum": {"batch_size": 16, "optimizer_args": {"momentum": 0.9, "weight_decay": 0.01}},
}


@cache
def digits():
    return datasets.load(BASE, "train"), datasets.checked(BASE, True)


def settings_of(target, arguments, **train):
    model = {"_target_": target, "name": "own"} | arguments
    return type(BASE).checked(
        BASE.plain() | {"model": model, "train": {"learning_rate": RATE} | train}
    )


def federated(settings, rounds=4, data=None):
    """One device's rounds, served in turn by two copies of the model that are also tested."""
    data, local = data or digits()[0], LocalTraining(settings)
    copies = [Learner(settings, data.batch(slice(2))[0], data.outputs) for _ in range(2)]
    arrays, kept = copies[0].weights.arrays(), {}
    for number in range(rounds):
        learner = copies[number % 2]
        learner.weights.load(arrays)
        gradient, _, kept = local.update(learner, data, SHARD, Key(0, number), kept)
        pieces = zip(arrays.items(), learner.weights.split(gradient), strict=False)
        arrays = {name: array - RATE * piece.numpy() for (name, array), piece in pieces}
        arrays |= learner.weights.buffer_arrays()
        learner.scores(data, slice(4))
    return {name: np.asarray(array) for name, array in arrays.items()}


def bare(model, settings, rounds=4, after_train=lambda: None):
    optimizer = torch.optim.SGD(model.parameters(), RATE, **settings.train.optimizer_args)
    for number in range(rounds):
        model.train()
        after_train()
        for batch in LocalTraining(settings).batches(SHARD, Key(0, number)):
            inputs, labels = map(torch.from_numpy, digits()[0].batch(batch))
            model.zero_grad()
            functional.cross_entropy(model(inputs), labels).backward()
            optimizer.step()
    return model


def fresh(make, *arguments):
    with seeded(Key(0), "model"):
        return make(*arguments)


def loss_of(model):
    inputs, labels = map(torch.from_numpy, digits()[1].test.batch(slice(None)))
    return functional.cross_entropy(model.eval()(inputs), labels).item()


def assert_holds(model, arrays):
    state = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
    torch.testing.assert_close(arrays, {name: state[name] for name in arrays}, atol=2e-5, rtol=0)


@pytest.mark.parametrize("training", TRAINING)
@pytest.mark.parametrize("name", shelf.SHELF)
def test_a_model_is_trained_scored_and_saved_as_in_a_bare_loop(name, training):
    settings = settings_of("shelf.build", {"layer": name}, **TRAINING[training])
    # A bare loop's optimiser would go on holding the Parameter that was replaced.
    twin = "ClipsInPlace" if name == "ReplacesParameter" else name
    arrays, model = federated(settings), bare(fresh(shelf.build, twin), settings)
    assert_holds(model, arrays)
    if training == "several steps":
        evaluator, loaded = Evaluator(settings, digits()[1]), shelf.build(name)
        reported = evaluator.measure(arrays)["loss"]
        loaded.load_state_dict(load(evaluator.serialised(arrays)))
        assert [reported, loss_of(loaded)] == pytest.approx([loss_of(model)] * 2, abs=1e-5)
        assert evaluator.measure(arrays)["loss"] == reported
        if name in ("Folding", "weight_norm"):
            assert evaluator.alters_weights(arrays) == (name == "Folding")


def test_a_plain_model_takes_a_large_batch_in_parts():
    settings, sizes = settings_of("shelf.build", {"layer": "hooked_weight_norm"}), []
    learner = Learner(settings, digits()[0].batch(slice(2))[0], 10)
    learner.model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    *_, kept = LocalTraining(settings).update(learner, digits()[0], SHARD, Key(0), {})
    assert sizes[-2:] == [256, 44] and kept == {}


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize("form", ["non-reentrant", "reentrant", "sequential", "in a dict"])
def test_checkpointing_changes_nothing(form, frozen):
    found, expected = (
        federated(settings_of("shelf.Checkpointed", {"form": f, "frozen": frozen}, batch_size=8), 2)
        for f in (form, "none")
    )
    torch.testing.assert_close(found, expected, atol=1e-7, rtol=0)


def tokens(padding=0):
    inputs = np.random.default_rng(0).integers(1, 20, (300, 6))
    return Examples(np.pad(inputs, ((0, 0), (0, padding))), inputs[:, 0] % 2, ["even", "odd"])


@pytest.mark.parametrize("reentrant", [False, True])
def test_transformers_checkpointing_trains_a_layer_behind_frozen_embeddings(reentrant):
    found, expected = (
        federated(settings_of("odd_models.tuned_bert", given, batch_size=8), 2, tokens())
        for given in ({"reentrant": reentrant}, {})
    )
    assert any("attention" in name for name in found)
    torch.testing.assert_close(found, expected, atol=1e-6, rtol=0)


def test_padding_changes_no_score():
    learner = Learner(settings_of("odd_models.tiny_bert", {}), tokens().inputs[:2], 2)
    padded, short = (learner.scores(tokens(padding), slice(9)) for padding in (4, 0))
    torch.testing.assert_close(padded, short)
    settings = settings_of("odd_models.tiny_bert", {}, mask_padding=False)
    unmasked = Learner(settings, tokens().inputs[:2], 2).scores(tokens(4), slice(9))
    assert (unmasked - short).abs().max() > 0.01


@pytest.mark.parametrize(
    ("how", "setting", "frozen"),
    [
        ("layer frozen", True, True),
        ("layer frozen", False, False),
        ("bias frozen", True, False),
        ("block frozen, no affine", True, True),
        ("no affine", True, False),
        ("layer in eval", True, True),
        ("block in eval", True, True),
        ("loaded block", True, False),
        ("model in eval", True, False),
        ("model in eval, layer frozen", True, True),
    ],
)
def test_a_frozen_batch_norm_keeps_its_statistics(how, setting, frozen):
    settings = settings_of("shelf.normalised", {"how": how}, freeze_statistics=setting)
    model = fresh(shelf.normalised, how)
    arrays = federated(settings, 2)
    assert_holds(bare(model, settings, 2, lambda: model[2][1].train(not frozen)), arrays)
    assert arrays["2.1.running_mean"].any() != frozen


def test_batch_norm_of_single_examples_is_refused_as_torch_refuses_it():
    with pytest.raises(spfl.SpflError, match="BatchNorm has one value"):
        federated(settings_of("shelf.normalised", {"how": "no affine"}, batch_size=1))
    frozen = federated(settings_of("shelf.normalised", {"how": "layer frozen"}, batch_size=1), 1)
    assert not frozen["2.1.running_mean"].any()


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("attribute", "depend on heat, .* register_buffer"),
        ("growing", "seen changes its shape"),
        ("late change", "late changes in training"),
        ("unfrozen", "late gets a gradient"),
        ("plain list", "listed gets a gradient.*nn.ModuleList"),
        ("unseeded draw", "generator without a seed"),
        ("unseeded build", "another constant outside its state_dict"),
    ],
)
def test_state_that_would_be_lost_is_refused_by_name(fault, said):
    settings = settings_of("shelf.Faulty", {"fault": fault}, local_steps=2, batch_size=8)
    with pytest.raises(spfl.SpflError, match=said):
        Evaluator(settings, digits()[1])
        federated(settings)


def test_a_global_generator_is_seeded_too():
    settings = settings_of("shelf.Faulty", {"fault": "global generator"}, batch_size=8)
    torch.testing.assert_close(federated(settings), federated(settings), atol=0, rtol=0)


@pytest.mark.parametrize("kind", ["moving", "bool", "least"])
def test_buffers_are_copied_in_their_own_type(kind):
    settings = settings_of("odd_models.Masked", {"kind": kind})
    model = bare(fresh(odd_models.Masked, kind), settings)
    torch.testing.assert_close(federated(settings)["held"], model.held.numpy(), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["folding_into_a_trained_weight", "Teacher", "MaxNorm"])
def test_one_seed_gives_one_model_with_any_workers_and_on_resume(name):
    given = {"model._target_": "shelf.build", "model.layer": name, "devices": 3, "method": "dds"}
    given |= {"train.batch_size": 8, "channel": "ideal"}
    whole = spfl.run(given, rounds=3, workers=1)
    spfl.run(given, rounds=1, workers=1, out="part")
    resumed = spfl.run(rounds=3, workers=2, out="part", resume=True)
    for fact in ("model_sha256", "loss"):
        assert resumed.summary[fact] == whole.summary[fact]


def test_a_checkpoint_without_the_frozen_parameters_that_travel_resumes():
    given = {"model._target_": "shelf.build", "model.layer": "Teacher", "devices": 2, "workers": 1}
    path = spfl.run(given, rounds=1, out="run").folder / CHECKPOINT
    saved = Checkpoint.load(path)
    del saved.model["2.teacher.weight"]
    saved.save(path)
    assert spfl.run(rounds=2, out="run", resume=True).summary["rounds"] == 2
