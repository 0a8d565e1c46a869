"""LoRA on pretrained models, against transformers and PEFT used directly."""

import json
import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers as hf
from commands import ROOT
from grid import through_flower
from peft import PeftModel
from PIL import Image
from safetensors.torch import load_file
from tiny_models import prose, save, write

import spfl
from spfl.conf import compose, resume
from spfl.errors import SettingError, SpflError
from spfl.server_app.evaluation import Evaluator
from spfl.workload import datasets
from spfl.workload.learner import Learner

pytestmark = pytest.mark.usefixtures("no_picture")
LM = (
    "task=language_model",
    "data=text",
    "data.root=text",
    "model=causal_lm",
    "model.pretrained=gpt2",
)
TRAIN = {"ann": [prose(n, 22) for n in range(3)], "bob": ["so", "be it", "far away"]}
TEST = [prose(10 + words, words) for words in (2, 5, 20)]


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    for kind in ("gpt2", "bert", "resnet"):
        save(kind, folder / kind)
    return folder


@pytest.fixture(autouse=True)
def files(models, in_scratch):
    shutil.copytree(models, ".", dirs_exist_ok=True)
    for user, texts in TRAIN.items():
        write(f"text/train/{user}.jsonl", [{"text": text} for text in texts])
    write("text/test.jsonl", [{"text": text} for text in TEST])


def mean_loss(model, texts):
    """transformers' own loss of each text alone, weighted by the tokens that it predicts."""
    tokenizer = hf.AutoTokenizer.from_pretrained("gpt2")
    rows = [tokenizer(text, return_tensors="pt").input_ids for text in texts]
    total = sum(model(input_ids=row, labels=row).loss * (row.numel() - 1) for row in rows)
    return total / sum(row.numel() - 1 for row in rows)


def adapted(run, **options):
    base = hf.AutoModelForCausalLM.from_pretrained("gpt2")
    return PeftModel.from_pretrained(base, run.folder / "adapter", **options)


def edit_config(folder, **changes):
    file = Path(folder, "config.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def test_it_learns_and_the_adapter_loads_to_the_same_perplexity():
    run = spfl.run(*LM, "model.lora_rank=4", method="spfl_focus", rounds=10, workers=1)
    perplexity = run.summary["perplexity"]
    assert math.exp(mean_loss(adapted(run), TEST).item()) == pytest.approx(perplexity, rel=1e-5)
    untrained = mean_loss(hf.AutoModelForCausalLM.from_pretrained("gpt2"), TEST).exp().item()
    assert perplexity < 0.97 * untrained and run.summary["devices"] == 2
    assert run.rounds.perplexity.iloc[-1] == pytest.approx(perplexity)
    saved = load_file(run.folder / "model.safetensors")
    assert sum(tensor.numel() for tensor in saved.values()) == 4 * (16 + 48)
    stored = load_file(run.folder / "checkpoint.safetensors")
    assert not any("wte" in name or "base_layer" in name for name in stored)

    page = (ROOT / "docs/language-models.md").read_text("utf-8")
    Path("runs/letters").symlink_to(run.folder)
    shutil.copytree("gpt2", "distilbert/distilgpt2")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], found := {})
    assert mean_loss(found["model"], TEST).exp().item() == pytest.approx(perplexity, rel=1e-5)


def test_a_round_is_a_step_on_the_mean_loss_of_all_tokens():
    edit_config("gpt2", attn_pdrop=0, embd_pdrop=0, resid_pdrop=0)
    exact = "method=error_free", "channel=ideal", "quantizer.bits=16", "train.batch_size=null"
    words = *LM, *exact, "train.learning_rate=0.5", "data.context_length=160", "workers=1"
    model = adapted(spfl.run(*words, rounds=1), is_trainable=True)
    mean_loss(model, [*TRAIN["ann"], *TRAIN["bob"]]).backward()
    torch.optim.SGD(model.parameters(), lr=0.5).step()
    pairs = zip(model.parameters(), adapted(spfl.run(*words, rounds=2)).parameters(), strict=True)
    assert all(torch.allclose(ours, theirs, atol=2e-5) for ours, theirs in pairs)


def test_forks_flower_and_a_resumed_run_give_one_model(monkeypatch):
    words = *LM, "method=spfl_focus", "channel.reference_gain_db=-60", "devices=2"
    monkeypatch.setattr("spfl.strategy.threads._usable_cores", lambda: 64)
    whole = spfl.run(*words, rounds=3)
    assert whole.settings["workers"] == 2
    spfl.run(*words, rounds=1, workers=1, out="part")
    remote = through_flower(*words, "rounds=3", "workers=1")
    for other in (spfl.run(resume=True, out="part", rounds=3), remote):
        assert other.summary["model_sha256"] == whole.summary["model_sha256"]
        file = "adapter/adapter_model.safetensors"
        assert (other.folder / file).read_bytes() == (whole.folder / file).read_bytes()
    save("gpt2", "gpt2", seed=1)
    with pytest.raises(SpflError, match=r"file of model\.pretrained changed"):
        spfl.run(resume=True, out="part", rounds=4)


def test_copies_share_the_body_and_a_test_scores_few_positions_at_a_time(monkeypatch):
    settings = resume.resolve(compose.parse([*LM, "workers=1"]))
    data = datasets.checked(settings, need_train=True)
    one, other = (Learner(settings, data.test.inputs[:2], 257, (128,)) for _ in range(2))
    for ours, theirs in zip(one.model.parameters(), other.model.parameters(), strict=True):
        assert (ours.data_ptr() == theirs.data_ptr()) != ours.requires_grad
        assert torch.equal(ours, theirs)
    evaluator, scores, sizes = Evaluator(settings, data), Learner.scores, []

    def counted(*arguments):
        sizes.append(len(found := scores(*arguments)))
        return found

    monkeypatch.setattr(Learner, "scores", counted)
    evaluator.measure(evaluator.initial)
    assert sizes == [2, 1]


def test_a_model_of_ones_own_gets_a_perplexity_too():
    rows = np.random.default_rng(0).integers(9, size=(60, 7))
    inputs, labels = rows[:, :-1], np.where(rows[:, 1:] == 8, -100, rows[:, 1:])
    np.savez(
        "d.npz", x_train=inputs[:40], y_train=labels[:40], x_test=inputs[40:], y_test=labels[40:]
    )
    words = "task=language_model", "data=npz", "data.root=d.npz", "devices=2", "rounds=1"
    run = spfl.run(*words, {"model._target_": lambda: torch.nn.Embedding(9, 8)}, workers=1)
    scores = load_file(run.folder / "model.safetensors")["weight"][inputs[40:]]
    loss = torch.nn.functional.cross_entropy(scores.mT, torch.tensor(labels[40:]))
    assert run.summary["perplexity"] == pytest.approx(loss.exp().item(), rel=1e-5)
    assert not (run.folder / "adapter").exists()


@pytest.mark.parametrize("kind", ["bert", "gpt2"])
def test_a_text_classifiers_adapter_holds_its_new_head(kind):
    rows = [{"text": prose(n, 2 + n % 5), "label": "abc"[n % 3]} for n in range(18)]
    write("rows/train.jsonl", rows[:12])
    write("rows/test.jsonl", rows[12:])
    words = "data=text", "data.root=rows", f"model.pretrained={kind}", "devices=2"
    run = spfl.run(*words, rounds=2, workers=1)
    base = hf.AutoModelForSequenceClassification.from_pretrained(kind, num_labels=3)
    model = PeftModel.from_pretrained(base, run.folder / "adapter")
    tokenizer = hf.AutoTokenizer.from_pretrained(kind)
    scores = [model(**tokenizer(row["text"], return_tensors="pt")).logits for row in rows[12:]]
    loss = torch.nn.functional.cross_entropy(torch.cat(scores), torch.arange(6) % 3)
    assert loss.item() == pytest.approx(run.summary["loss"], rel=1e-5)


@pytest.mark.parametrize("data", ["data=folder data.root=photos", "data=npz data.root=photos.npz"])
def test_an_image_classifier_prepares_images_as_its_processor_does(data):
    pixels = np.random.default_rng(0).integers(256, size=(12, 30, 50, 3), dtype="u1")
    labels = np.arange(12) % 2
    for number, image in enumerate(pixels):
        folder = Path("photos", "test" if number < 4 else "train", str(labels[number]))
        folder.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(folder / f"{number}.png")
    np.savez("photos", x_train=pixels[4:], y_train=labels[4:], x_test=pixels[:4], y_test=labels[:4])
    words = "model.pretrained=resnet", "devices=2", "train.freeze_statistics=false"
    run = spfl.run(*data.split(), *words, rounds=2, workers=1)
    options = {"num_labels": 2, "ignore_mismatched_sizes": True}
    base = hf.AutoModelForImageClassification.from_pretrained("resnet", **options)
    model = PeftModel.from_pretrained(base, run.folder / "adapter")
    inputs = hf.AutoImageProcessor.from_pretrained("resnet")(list(pixels[:4]), return_tensors="pt")
    loss = model(**inputs, labels=torch.tensor(labels[:4])).loss
    assert loss.item() == pytest.approx(run.summary["loss"], rel=1e-5)
    assert not any("running" in name for name in load_file(run.folder / "model.safetensors"))


def only_pickled():
    torch.save(load_file("gpt2/model.safetensors"), "gpt2/pytorch_model.bin")
    Path("gpt2/model.safetensors").unlink()


def with_own_code():
    write("gpt2/own.py", "open('ran', 'w')")
    edit_config("gpt2", model_type="own", auto_map={"AutoConfig": "own.Config"})


@pytest.mark.parametrize(
    ("spoil", "word", "cause"),
    [
        (None, "model.pretrained=resnet", "is a resnet model.*model=image_classifier"),
        (None, "model.pretrained=bert", "sees the tokens that it should predict"),
        (None, "model.pretrained=text", "has no config.json"),
        (None, "model.lora_targets=[c_atn]", "Did you mean c_attn"),
        (only_pickled, "", "pickled weights are not read"),
        (lambda: edit_config("gpt2", transformers_weights="adapter_model.bin"), "", "pickled"),
        (with_own_code, "", "needs code of its own"),
        (lambda: edit_config("gpt2", n_layer=2), "", "lacks weights"),
        (lambda: write("gpt2/model.safetensors", "cut short"), "", "has no weights"),
        (lambda: [file.unlink() for file in Path("gpt2").glob("tok*")], "", "has no tokenizer"),
        (lambda: write("gpt2/adapter_config.json", "{}"), "", "is an adapter"),
    ],
)
def test_an_unfit_model_gets_one_line_before_a_folder_is_made(spoil, word, cause):
    if spoil:
        spoil()
    with pytest.raises(SettingError, match=cause) as refusal:
        spfl.run(*LM, *word.split())
    assert "\n" not in str(refusal.value) and not Path("runs").exists() and not Path("ran").exists()
