import random
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn


class Awkward(nn.Module):
    """Frozen, tied and unused parameters, BatchNorm and dropout."""

    def __init__(self, classes):
        super().__init__()
        self.frozen = nn.Linear(64, 32).requires_grad_(False)
        self.first, self.second, self.unused = (nn.Linear(32, 32) for _ in range(3))
        self.second.weight = self.first.weight
        self.norm, self.head = nn.BatchNorm1d(32), nn.LazyLinear(classes)
        self.scale = nn.Parameter(torch.tensor(1.0))

    def forward(self, inputs):
        hidden = self.norm(self.first(self.frozen(inputs.view(len(inputs), -1)))).relu()
        return self.scale * self.head(
            nn.functional.dropout(self.second(hidden), 0.2, self.training)
        )


DRAWS = {
    "torch": lambda: torch.rand(()).item(),
    "numpy": lambda: np.random.random(),  # noqa: NPY002
    "random": lambda: random.random(),
}


class Drawing(nn.Linear):
    """Draws from one generator, and at one kind of moment only."""

    def __init__(self, source, when):
        super().__init__(64, 10)
        self.source, self.when, self.own = source, when, np.random.default_rng()

    def draw(self):
        return DRAWS.get(self.source, self.own.random)()

    def forward(self, inputs):
        scores = super().forward(inputs.flatten(1))
        if self.when == "backward" and scores.requires_grad:
            scores.register_hook(lambda gradient: gradient * self.draw())
        moments = {
            "train": self.training,
            "eval": not self.training,
            "sometimes": len(inputs) % 2 and len(inputs) > 2,
        }
        return scores * (1 + self.draw()) if moments.get(self.when) else scores


class Wrapped(nn.Linear):
    """One linear layer, whose scores come in many wrappings."""

    def __init__(self, wrapping="bare"):
        super().__init__(64, 10)
        self.wrapping = wrapping

    def forward(self, inputs):
        features = inputs.flatten(1)
        scores = super().forward(features)
        return {
            "bare": scores,
            "tuple": (scores, features, None),
            "features first": [features, scores],
            "dict": {"features": features[:, :10], "logits": scores},
            "unnamed": {"h": features, "y": scores},
            "object": SimpleNamespace(logits=scores),
            "auxiliary": (scores, -scores) if self.training else scores,
            "two heads": {"a": scores, "b": -scores},
            "two features": (features, features[:, :32]),
            "nothing": None,
        }[self.wrapping]


class Masked(nn.Linear):
    """One linear layer, which also keeps a buffer."""

    def __init__(self, kind):
        super().__init__(64, 10)
        self.kind = kind
        held = {
            "inf": nn.Transformer.generate_square_subsequent_mask(8),
            "nan": torch.tensor([torch.nan, 1.0]),
            "large": torch.tensor([2**40 + 1]),
            "complex": torch.tensor([1 + 2j]),
            "sparse": torch.eye(3).to_sparse(),
            "bool": torch.tensor([True, False, True]),
            "least": torch.tensor(torch.inf),
            "moving": torch.tensor([torch.inf, 0.0]),
        }
        self.register_buffer("held", held[kind])

    def forward(self, inputs):
        if self.training and self.kind == "least":
            self.held = torch.minimum(self.held, inputs.min())
        if self.training and self.kind == "moving":
            self.held += 1
        return super().forward(inputs.flatten(1))


def typed(dtype, norm=False):
    """A model in another precision, which leaves its inputs as they come."""
    layers = [nn.Flatten(), nn.Linear(64, 10), *[nn.BatchNorm1d(10)] * norm]
    return nn.Sequential(*layers).to(getattr(torch, dtype))


def unrepeatable():
    model = nn.Sequential(nn.Flatten(), nn.Linear(64, 10))
    model[1].bias.requires_grad_(False).copy_(torch.tensor(np.random.default_rng().random(10)))
    return model


def tiny_bert(classes):
    from transformers import DistilBertConfig, DistilBertForSequenceClassification

    sizes = {"dim": 32, "hidden_dim": 32, "n_layers": 1, "n_heads": 2, "vocab_size": 20}
    config = DistilBertConfig(num_labels=classes, initializer_range=0.2, **sizes)
    model = DistilBertForSequenceClassification(config)
    model.base_model.requires_grad_(False)
    return model


def tuned_bert(classes, reentrant=None):
    model = tiny_bert(classes)
    model.base_model.transformer.requires_grad_(True)
    if reentrant is not None:
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
        model.disable_input_require_grads()
    return model
