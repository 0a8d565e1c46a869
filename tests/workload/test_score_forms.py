"""A class for each position, and one output for two classes, against bare PyTorch loops."""

import numpy as np
import pytest
import torch
from loading import both, on_device, settings_of
from safetensors.torch import load_file
from sklearn import metrics
from torch import nn
from torch.nn import functional

import spfl
from spfl.channel.streams import Key
from spfl.errors import Diverged, SpflError
from spfl.workload import datasets
from spfl.workload.learner import Learner

pytestmark = pytest.mark.usefixtures("no_picture")
ROUNDS, RATE = 4, 0.5
EXACT = {"devices": 1, "workers": 1, "channel": "ideal", "method": "error_free", "partition": "iid"}
EXACT |= {"data": "npz", "data.root": "d.npz", "rounds": ROUNDS, "train.learning_rate": RATE}
EXACT |= {"quantizer.bits": 16}
OWN = "data=npz", "data.root=d.npz", "model._target_=torch.nn.Identity"
RNG = np.random.default_rng(0)
TOKENS = RNG.integers(1, 9, (360, 8))
TOKENS[np.arange(8) >= np.sort(RNG.integers(5, 9, (360, 1)), 0)] = 0  # The short texts come first.
TEXT, NEXT = TOKENS[:, :-1], TOKENS[:, 1:]
TAGS = np.where(TEXT > 0, TEXT % 3, -100)
POINTS = RNG.normal(size=(360, 3)).astype("f4")
SIDES = (POINTS[:, 0] + RNG.normal(size=360) > 0.3).astype(int)


class Net(nn.Module):
    """Layers with the same first weights on every build, and a last step on their output."""

    def __init__(self, layers, then=lambda scores: scores):
        super().__init__()
        self.layers, self.then = nn.Sequential(*layers), then
        generator = torch.Generator().manual_seed(0)
        for parameter in self.parameters():
            nn.init.normal_(parameter, std=0.5, generator=generator)

    def forward(self, inputs):
        return self.then(self.layers(inputs))


def tagger(width, *then):
    return Net([nn.Embedding(9, 4), nn.Linear(4, width)], *then)


def line(*then):
    return Net([nn.Linear(3, 1)], *then)


def save(inputs, labels):
    """The first 300 are for training, which is more than one chunk."""
    train, test = slice(300), slice(300, None)
    np.savez("d.npz", x=inputs[train], y=labels[train], x_test=inputs[test], y_test=labels[test])


def as_bare_loop(build, loss, inputs, labels, **settings):
    """Check a run's weights and loss against a loop. Returns its summary, and the test scores."""
    result = spfl.run(EXACT, {"model._target_": build}, settings)
    model, inputs, labels = build(), torch.tensor(inputs), torch.tensor(labels)
    optimizer = torch.optim.SGD(model.parameters(), RATE)
    for _ in range(ROUNDS):
        optimizer.zero_grad()
        loss(model(inputs[:300]), labels[:300]).backward()
        optimizer.step()
    saved = load_file(result.folder / "model.safetensors")
    torch.testing.assert_close(saved, model.state_dict(), rtol=0, atol=2e-5)
    scores = model(inputs[300:]).detach()
    assert result.summary["loss"] == pytest.approx(loss(scores, labels[300:]).item(), rel=1e-5)
    return result.summary, scores


def by_token(scores, labels, **options):
    return functional.cross_entropy(scores.transpose(1, 2), labels, **options)


def share_right(answers, labels):
    return pytest.approx((answers.numpy() == labels)[labels != -100].mean())


@pytest.mark.parametrize("width", [3, 7])  # Seven is also the number of positions.
@pytest.mark.parametrize(
    ("layout", "back"),
    [
        (lambda s: s, lambda s: s),
        (lambda s: s.transpose(1, 2), lambda s: s.transpose(1, 2)),
        (lambda s: s.flatten(0, 1), lambda s: s.unflatten(0, (-1, 7))),
    ],
)
def test_a_class_for_each_position_in_any_layout(width, layout, back):
    save(TEXT, TAGS)
    summary, scores = as_bare_loop(
        lambda: tagger(width, layout),
        lambda scores, labels: by_token(back(scores), labels),
        *(TEXT, TAGS),
        task={"metrics": ["macro_f1"]},
    )
    answers, real = back(scores).argmax(2), TAGS[300:] >= 0
    assert summary["accuracy"] == share_right(answers, TAGS[300:])
    f1 = metrics.f1_score(TAGS[300:][real], answers.numpy()[real], average="macro")
    assert summary["macro_f1"] == pytest.approx(f1)


@pytest.mark.parametrize(
    ("loss", "smoothing"),
    [
        (None, 0),
        (nn.CrossEntropyLoss(ignore_index=0, label_smoothing=0.1), 0.1),
        (lambda s, y: functional.cross_entropy(s.view(-1, 9), y.view(-1), ignore_index=0), 0),
        (by_token, 0),
    ],
)
def test_next_tokens_without_their_padding(loss, smoothing):
    order = np.random.default_rng(0).permutation(360)
    text, following = TEXT[order], NEXT[order]
    save(text, following)
    summary, scores = as_bare_loop(
        lambda: tagger(9),
        lambda s, y: by_token(s, y, ignore_index=0, label_smoothing=smoothing),
        *(text, following),
        task={"loss": loss},
    )
    counted = np.where(following[300:] > 0, following[300:], -100)
    assert summary["accuracy"] == share_right(scores.argmax(2), counted)


@pytest.mark.parametrize("width", [1, 3])
def test_a_class_for_each_pixel(width):
    images = np.random.default_rng(0).normal(size=(360, 1, 4, 5)).astype("f4")
    masks = np.digitize(images[:, 0], [0] if width == 1 else [0, 1])
    save(images, 255 * masks[:, None] if width == 1 else np.where(images[:, 0] < -1, 255, masks))
    masks = masks if width == 1 else np.where(images[:, 0] < -1, -100, masks)

    def loss(scores, labels):
        if width > 1:
            return functional.cross_entropy(scores, labels)
        return functional.binary_cross_entropy_with_logits(scores[:, 0], labels.float())

    summary, scores = as_bare_loop(lambda: Net([nn.Conv2d(1, width, 1)]), loss, images, masks)
    answers = scores.argmax(1) if width > 1 else scores[:, 0] > 0
    assert summary["accuracy"] == share_right(answers, masks[300:])


@pytest.mark.parametrize(
    ("inputs", "labels", "expected"),
    [
        (TEXT, np.where(TEXT > 0, TAGS, -1), TAGS),
        (TEXT, np.where(TEXT > 0, TAGS, 0), TAGS),
        (TEXT, np.where(TEXT > 0, TAGS, 3).astype("u1"), TAGS),
        (TEXT, np.array(["a", "b", "c", "<pad>"])[np.where(TEXT > 0, TAGS, 3)], TAGS),
        (np.eye(9, dtype="f4")[TEXT, 1:], np.where(TEXT > 0, TAGS, 0), TAGS),
        (NEXT[:, ::-1], TEXT[:, ::-1], np.where(TEXT > 0, TEXT, -100)[:, ::-1]),
        (TEXT % 5, TEXT % 5 % 3, TEXT % 5 % 3),
    ],
)
def test_padding_is_found_however_it_is_marked(inputs, labels, expected):
    save(inputs, labels)
    loaded, train = both(*OWN)
    assert (train.labels == expected[:300]).all() and not loaded.warnings
    assert len(train.classes) == expected.max() + 1
    np.savez("own.npz", x=inputs[:5], y=labels[:5])
    assert (on_device(loaded, "own.npz", *OWN).labels == expected[:5]).all()


def test_padding_as_it_is_stated():
    save(TEXT, TEXT % 3)
    assert (both(*OWN, "task.padding=-100")[1].labels == TEXT[:300] % 3).all()
    assert ((both(*OWN, "task.padding=2")[1].labels == -100) == (TEXT[:300] % 3 == 2)).all()


def test_sequences_are_split_and_skewed_as_examples():
    np.savez("d.npz", x=TEXT, y=TAGS)
    loaded, train = both(*OWN)
    assert len(loaded.test) == pytest.approx(72, abs=2) and len(train) + len(loaded.test) == 360

    def purity(skew):
        shards = datasets.shards(settings_of(*OWN, f"partition.dirichlet={skew}"), train, 6)
        return np.mean([np.bincount(row[row >= 0]).max() for row in train.labels[shards,]])

    assert purity(0.01) > 1.2 * purity(1000)


def test_a_batch_of_padding_alone_has_no_gradient():
    save(TEXT, np.where(np.arange(360)[:, None] < 2, -100, TAGS))
    train = both(*OWN)[1]
    words = "model._target_=torch.nn.Embedding", "model.num_embeddings=9", "model.embedding_dim=3"
    learner = Learner(settings_of(*words), TEXT[:2], 3, train.positions)
    gradient, loss = learner.gradient(train, np.arange(2), Key(0), 0)
    assert loss == 0 and not gradient.any()


def logistic(scores, labels):
    return functional.binary_cross_entropy_with_logits(scores.view(-1), labels.float())


def of_chances(scores, labels):
    return functional.binary_cross_entropy(scores.view(-1), labels.float())


def by_hand(scores, labels):
    return -(labels * scores.squeeze(1).log() + (1 - labels) * (1 - scores.squeeze(1)).log()).mean()


def squared(scores, labels):
    return (scores.view(-1) - labels.view(-1)).square().mean() / 2


def soft_margin(scores, labels):
    return functional.soft_margin_loss(scores.view(-1), 2.0 * labels - 1)


@pytest.mark.parametrize(
    ("then", "named", "loss", "threshold"),
    [
        (lambda z: z, None, logistic, 0),
        (torch.squeeze, nn.BCEWithLogitsLoss, logistic, 0),
        (torch.sigmoid, None, of_chances, 0.5),
        (lambda z: (z.tanh() + 1) / 2, None, of_chances, 0.5),
        (torch.sigmoid, nn.BCELoss, of_chances, 0.5),
        (torch.sigmoid, by_hand, by_hand, 0.5),
        (lambda z: z, squared, squared, 0.5),
        (lambda z: z, nn.SoftMarginLoss, soft_margin, 0),
    ],
)
def test_one_output_for_two_classes(then, named, loss, threshold):
    def recall(scores, labels):
        return ((scores > threshold) * labels).sum() / labels.sum()

    save(POINTS, np.array(["no", "yes"])[SIDES])
    task = {"loss": named, "metrics": ["balanced_accuracy", metrics.roc_auc_score, recall]}
    summary, scores = as_bare_loop(lambda: line(then), loss, POINTS, SIDES, task=task)
    answers, truth = scores.view(-1) > threshold, SIDES[300:]
    assert summary["accuracy"] == share_right(answers, truth)
    assert summary["recall"] == pytest.approx(metrics.recall_score(truth, answers))
    balanced = metrics.balanced_accuracy_score(truth, answers)
    assert summary["balanced_accuracy"] == pytest.approx(balanced)
    assert summary["roc_auc_score"] == pytest.approx(metrics.roc_auc_score(truth, scores.view(-1)))


class SquashesInTests(Net):
    def forward(self, inputs):
        logit = self.layers(inputs)
        return logit if self.training else logit.sigmoid(), inputs


def test_a_sigmoid_in_eval_mode_alone_and_features_beside_the_output():
    save(POINTS, SIDES)
    plain, other = (
        spfl.run(EXACT, {"model._target_": build}).summary
        for build in (lambda: line(), lambda: SquashesInTests([nn.Linear(3, 1)]))
    )
    assert (other["accuracy"], other["loss"]) == pytest.approx((plain["accuracy"], plain["loss"]))


def test_a_probability_that_is_not_a_number_counts_as_divergence():
    save(POINTS, SIDES)
    fragile = {"model._target_": lambda: Net([nn.Linear(3, 8), nn.Linear(8, 1)], torch.sigmoid)}
    with pytest.raises(Diverged):
        spfl.run(EXACT, fragile, {"task.loss": nn.BCELoss, "server.learning_rate": 1e30})


@pytest.mark.parametrize(
    ("data", "build", "settings", "said"),
    [
        ((POINTS, SIDES), lambda: line(), {"task.loss": nn.CrossEntropyLoss}, "cannot tell two"),
        ((POINTS, np.arange(360) % 3), lambda: line(), {}, "a score for each of 3 classes,"),
        ((POINTS, POINTS > 0), lambda: nn.Linear(3, 3), {}, "task.loss=torch.nn.BCEWithLogitsLoss"),
        ((TEXT, NEXT), lambda: tagger(9, lambda s: s[:, -1]), {}, "at each of 7 positions"),
        ((TEXT, TEXT), lambda: tagger(9), {}, "the labels equal the inputs"),
        ((TEXT[:, :6], NEXT), lambda: tagger(9), {}, "If it is padding, set task.padding=0"),
        ((TEXT, TAGS * 0 - 100), lambda: tagger(9), {}, "no labels but padding"),
    ],
)
def test_refusals(data, build, settings, said):
    save(*data)
    with pytest.raises(SpflError, match=said):
        spfl.run(EXACT, {"model._target_": build}, settings)
