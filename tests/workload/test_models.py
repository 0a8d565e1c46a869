import contextlib
import random
import threading

import numpy as np
import odd_models
import pytest
import torch
from safetensors.torch import load_file

import spfl
from spfl.channel.streams import Key
from spfl.conf.resume import resolve
from spfl.workload.learner import Learner
from spfl.workload.seeding import position, seeded

pytestmark = pytest.mark.usefixtures("no_picture")
SMALL = {"rounds": 2, "devices": 2, "workers": 1, "channel": "ideal", "method": "dds"}


def run(target, arguments=(), **settings):
    model = {"_target_": f"odd_models.{target}", **dict(arguments)}
    return spfl.run(SMALL, {"partition": "iid", "model": model}, settings)


def outcome(result):
    return result.summary["model_sha256"], result.summary["loss"]


def weights(result):
    return load_file(result.folder / "model.safetensors")


@pytest.mark.parametrize(
    ("source", "when"),
    [
        *((source, "train") for source in ("torch", "numpy", "random", "own")),
        ("numpy", "backward"),
        ("torch", "sometimes"),
        ("random", "eval"),
        ("torch", "eval"),
    ],
)
def test_one_seed_gives_one_model_whatever_it_draws_from(source, when):
    never = run("Drawing", {"source": source, "when": "never"}, train={"batch_size": 7})
    found = []
    for workers in (1, 2):
        torch.manual_seed(workers), random.seed(workers), np.random.seed(workers)  # noqa: NPY002
        before = position()
        arguments = {"source": source, "when": when}
        found.append(outcome(run("Drawing", arguments, workers=workers, train={"batch_size": 7})))
        assert position() == before
    assert found[0] == found[1] != outcome(never)


def test_a_hung_pass_holds_up_no_one_and_disturbs_no_one():
    inside, release = threading.Event(), threading.Event()

    def hang():
        with seeded(Key(1), "hung", most_s=0.05):
            inside.set()
            release.wait(60)

    with seeded(Key(2), "next"):
        expected = random.random()
    (hung := threading.Thread(target=hang)).start()
    inside.wait()
    with seeded(Key(2), "next"):
        assert hung.is_alive()
        release.set()
        hung.join()
        assert random.random() == expected


@contextlib.contextmanager
def doubles():
    torch.set_default_dtype(torch.float64)
    try:
        yield
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


@contextlib.contextmanager
def after_autograd():
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    weight = torch.ones(400, 400, requires_grad=True)
    (weight @ weight).exp().sum().backward()
    yield
    assert torch.get_num_threads() == 2
    torch.set_num_threads(threads)


@pytest.mark.parametrize(
    "mode",
    [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu"), doubles, after_autograd],
)
def test_the_callers_modes_do_not_matter(mode):
    plain = outcome(run("Awkward"))
    with mode():
        inside = torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")
        assert [outcome(run("Awkward", workers=workers)) for workers in (1, 2)] == [plain] * 2
        assert inside == (torch.is_grad_enabled(), torch.is_autocast_enabled("cpu"))


@pytest.mark.parametrize(
    "wrapping", ["tuple", "features first", "dict", "unnamed", "object", "auxiliary"]
)
def test_scores_are_found_in_any_wrapping(wrapping):
    assert outcome(run("Wrapped", {"wrapping": wrapping})) == outcome(run("Wrapped"))


@pytest.mark.parametrize(
    ("target", "arguments", "said"),
    [
        ("Wrapped", {"wrapping": "two heads"}, "under the name logits"),
        ("Wrapped", {"wrapping": "two features"}, r"tuple of \(2, 64\), \(2, 32\)"),
        ("Wrapped", {"wrapping": "nothing"}, "returns NoneType"),
        ("typed", {"dtype": "complex64"}, "1.weight is complex"),
        ("unrepeatable", {}, "another 1.bias on each call"),
        ("Wrapped", {"wrapping": object()}, "model.wrapping is refused"),
    ],
)
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_what_cannot_be_trained_is_refused_in_a_line(target, arguments, said, tmp_path):
    with pytest.raises(spfl.SpflError, match=said) as refusal:
        run(target, arguments)
    assert "\n" not in str(refusal.value) and not (tmp_path / "runs").exists()


@pytest.mark.parametrize("kind", ["inf", "nan", "large", "complex", "sparse", "bool", "least"])
def test_odd_buffers_are_kept_and_change_nothing(kind):
    train = {"batch_size": 64}
    result, bare = run("Masked", {"kind": kind}, train=train), run("Wrapped", train=train)
    found, expected = weights(result), weights(bare)
    expected["held"] = odd_models.Masked(kind).held.to_dense()
    if kind == "least":
        expected["held"] = found["held"].clamp(-2, 0)
    torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True)
    charged = (result.rounds.bits - bare.rounds.bits) / (32 * SMALL["devices"])
    assert charged.max() == charged[0] == (kind == "least") and charged.iloc[-1] == 0


@pytest.mark.parametrize("dtype", ["bfloat16", "float16", "float64"])
@pytest.mark.parametrize("local_steps", [1, 20])
def test_steps_too_small_for_the_weights_type_still_add_up(dtype, local_steps):
    """Each step is under half the spacing of most bfloat16 weights, so it alone would be lost."""
    train = {"learning_rate": 0.002, "local_steps": local_steps}
    settings = {"rounds": 20 // local_steps, "train": train, "quantizer": {"bits": 12}}
    exact, narrow = (weights(run("typed", {"dtype": d}, **settings)) for d in ("float32", dtype))
    assert narrow["1.weight"].dtype == getattr(torch, dtype)
    spacing = max(torch.finfo(narrow["1.weight"].dtype).eps / 8, 1e-5)
    assert (narrow["1.weight"] - exact["1.weight"]).abs().max() < 1.5 * spacing


def test_narrow_buffers_travel_as_32_bits():
    settings = resolve({"model": {"_target_": "odd_models.typed", "dtype": "bfloat16", "norm": 1}})
    arrays = Learner(settings, np.ones((2, 64), np.float32), 10).weights.arrays()
    assert {array.dtype.name for array in arrays.values()} == {"float32", "int64"}
    result = run("typed", {"dtype": "bfloat16", "norm": True}, rounds=10)
    assert result.summary["accuracy"] > 0.7


def test_a_model_that_the_caller_holds_is_left_alone():
    held = odd_models.typed("float32")
    before = held[1].weight.clone()
    first, second = (spfl.run(SMALL, {"model._target_": lambda: held}) for _ in range(2))
    assert outcome(first) == outcome(second) and torch.equal(held[1].weight, before)
    assert not torch.equal(weights(first)["1.weight"], before)
    with pytest.raises(spfl.SpflError, match="is a model already"):
        spfl.run(SMALL, {"model._target_": held})


def test_numpy_values_are_settings():
    plain = {"rounds": 2, "seed": 3, "model.hidden": [8, 4], "channel.power_dbm": -2.5}
    fancy = {"rounds": np.int64(2), "seed": np.uint8(3), "model.hidden": np.array([8, 4])}
    fancy |= {"channel.power_dbm": np.float32(-2.5), "diagnostics": np.False_}
    results = [spfl.run(SMALL, given, model=np.str_("mlp")) for given in (plain, fancy)]
    assert outcome(results[0]) == outcome(results[1])
    assert results[0].settings | {"out": None} == results[1].settings | {"out": None}
    channel = spfl.Channel(power_dbm=np.array(3), name=np.str_("ideal"))
    strategy = spfl.SPFLStrategy(channel=channel, seed=np.int32(4), sign_retransmissions=np.int8(1))
    assert strategy.setup.seed == 4 and strategy.setup.channel.power_dbm == 3
    with pytest.raises(spfl.SpflError, match="rounds=true is refused"):
        spfl.run(rounds=np.True_)


def test_a_timm_model_learns_and_is_saved_as_timm_reads_it():
    import timm

    arguments = {"model_name": "test_resnet", "num_classes": 10, "in_chans": 1}
    model = {"_target_": timm.create_model, **arguments}
    train = {"batch_size": 32, "local_steps": 10, "optimizer": "adam", "learning_rate": 0.01}
    result = spfl.run(SMALL, model=model, train=train, partition="iid", rounds=4)
    timm.create_model(**arguments).load_state_dict(weights(result))
    assert result.summary["accuracy"] > 0.7


def test_a_hugging_face_classifier_trains_its_head_alone():
    tokens = np.random.default_rng(0).integers(1, 10, (300, 6))
    labels = np.arange(300) % 2
    tokens += 10 * labels[:, None]
    np.savez(
        "d.npz",
        x_train=tokens[:200],
        y_train=labels[:200],
        x_test=tokens[200:],
        y_test=labels[200:],
    )
    train = {"optimizer": "adam", "local_steps": 10, "learning_rate": 0.02}
    result = run("tiny_bert", data={"name": "npz", "root": "d.npz"}, train=train, rounds=3)
    with seeded(Key(0), "model"):
        start = odd_models.tiny_bert(2).state_dict()
    moved = {name.split(".")[0] for name, w in weights(result).items() if not w.equal(start[name])}
    assert moved == {"pre_classifier", "classifier"} and result.summary["accuracy"] > 0.9
