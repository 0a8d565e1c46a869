"""Models that plain PyTorch trains, each of which does something to its own weights or state."""

import copy

import numpy as np
import torch
from torch import nn
from torch.ao import quantization
from torch.nn.utils import parametrizations, parametrize, prune
from torch.utils.checkpoint import checkpoint, checkpoint_sequential

SHELF = {}
WIDTH = 8


def shelved(make):
    SHELF[make.__name__] = make
    return make


def around(*layers):
    return nn.Sequential(nn.Flatten(), nn.Linear(64, WIDTH), *layers, nn.Linear(WIDTH, 10))


def build(layer):
    return around(SHELF[layer](), nn.Tanh())


class Square(nn.Linear):
    def __init__(self):
        super().__init__(WIDTH, WIDTH)


@shelved
class AssignsData(Square):
    def forward(self, x):
        self.weight.data = torch.renorm(self.weight.data, 2, 0, 0.4)
        return super().forward(x)


@shelved
class ClipsInPlace(Square):
    def forward(self, x):
        self.weight.data.clamp_(-0.1, 0.1)
        return super().forward(x)


@shelved
class DecaysInForward(Square):
    def forward(self, x):
        if self.training:
            self.weight.data *= 0.9
        return super().forward(x)


@shelved
class ClipsOnSwitchingMode(Square):
    def train(self, mode=True):
        self.weight.data.clamp_(-0.1, 0.1)
        return super().train(mode)


@shelved
class ClipsForTesting(Square):
    def train(self, mode=True):
        if not mode:
            self.weight.data.clamp_(-0.1, 0.1)
        return super().train(mode)


@shelved
class ReplacesParameter(Square):
    def forward(self, x):
        self.weight = nn.Parameter(self.weight.detach().clamp(-0.1, 0.1))
        return super().forward(x)


@shelved
def clips_in_a_hook():
    def clip(layer, inputs):
        layer.weight.data = layer.weight.data.clamp(-0.1, 0.1)

    (layer := Square()).register_forward_pre_hook(clip)
    return layer


@shelved
class MaxNorm(nn.Embedding):
    def __init__(self, **options):
        super().__init__(WIDTH, WIDTH, max_norm=1.0, **options)

    def forward(self, x):
        return x + super().forward(x.argmax(1))


@shelved
def frozen_max_norm():
    return MaxNorm().requires_grad_(False)


@shelved
class Folding(Square):
    def __init__(self, frozen=True):
        super().__init__()
        self.weight.requires_grad_(not frozen)
        self.down, self.up = nn.Parameter(torch.randn(2, WIDTH)), nn.Parameter(torch.ones(WIDTH, 2))
        self.folded = False

    def train(self, mode=True):
        if self.folded == mode:
            self.weight.data += (-0.1 if mode else 0.1) * (self.up @ self.down).detach()
            self.folded = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.folded else 0.1 * x @ (self.up @ self.down).T)


@shelved
def folding_into_a_trained_weight():
    return Folding(frozen=False)


@shelved
def built_folded():
    return Folding().eval()


@shelved
def built_folded_into_a_trained_weight():
    return Folding(frozen=False).eval()


@shelved
def weight_norm():
    return parametrizations.weight_norm(Square())


@shelved
def hooked_weight_norm():
    return nn.utils.weight_norm(Square())


@shelved
def spectral_norm():
    return parametrizations.spectral_norm(Square())


@shelved
def hooked_spectral_norm():
    return nn.utils.spectral_norm(Square())


@shelved
def orthogonal():
    return parametrizations.orthogonal(Square())


@shelved
def positive():
    return parametrize.register_parametrization(Square(), "weight", nn.Softplus())


@shelved
def pruned():
    return prune.l1_unstructured(Square(), "weight", 0.5)


@shelved
def clips_its_gradient():
    (layer := Square()).weight.register_hook(lambda gradient: gradient.clamp(-1e-3, 1e-3))
    return layer


@shelved
def normalises_its_summed_gradient():
    def normalise(weight):
        weight.grad /= weight.grad.norm()

    (layer := Square()).weight.register_post_accumulate_grad_hook(normalise)
    return layer


@shelved
class NormalisesTheGradientThatPasses(nn.Module):
    def forward(self, x):
        if x.requires_grad:
            x.register_hook(lambda gradient: 0.05 * gradient / gradient.norm())
        return x


@shelved
class Centres(nn.Module):
    def forward(self, x):
        return x - x.mean(0) if self.training else x


@shelved
class ScalesByTheBatchsPeak(nn.Module):
    def forward(self, x):
        return x / x.abs().max()


@shelved
def scales_by_the_batchs_size():
    def scale(layer, inputs):
        return inputs[0] * len(inputs[0]) ** 0.5 / 10 if layer.training else None

    (layer := nn.Identity()).register_forward_pre_hook(scale)
    return layer


@shelved
class NeedsItsGradientInTraining(Square):
    def forward(self, x):
        y = super().forward(x)
        if self.training:
            y = y + 0.1 * torch.autograd.grad(y.tanh().sum(), x, create_graph=True)[0]
        return y


@shelved
class AddsItsOwnLoss(Square):
    def forward(self, x):
        y = super().forward(x)
        if self.training:
            (0.1 * y.square().mean()).backward(retain_graph=True)
        return y


@shelved
def quantization_aware():
    model = nn.Sequential(quantization.QuantStub(), nn.Linear(WIDTH, WIDTH))
    model.qconfig = quantization.get_default_qat_qconfig("x86")
    return quantization.prepare_qat(model)


@shelved
class SharesMemory(Square):
    def __init__(self):
        super().__init__()
        self.back = nn.Parameter(self.weight.detach().t())

    def forward(self, x):
        return super().forward(x).tanh() @ self.back.T


@shelved
class Teacher(nn.Module):
    """Frozen parameters that follow the trained ones."""

    def __init__(self):
        super().__init__()
        self.student = Square()
        self.teacher = copy.deepcopy(self.student).requires_grad_(False)

    def forward(self, x):
        if self.training:
            self.teacher.weight.data.lerp_(self.student.weight.data, 0.5)
        return self.student(x) + self.teacher(x)


@shelved
class StartsFromData(Square):
    def __init__(self):
        super().__init__()
        self.register_buffer("started", torch.tensor(False))

    def forward(self, x):
        if not self.started:
            self.bias.data = -(x @ self.weight.T).mean(0).detach()
            self.started.fill_(True)
        return super().forward(x)


@shelved
class WarmsUp(nn.Module):
    """A counter that shows only after more passes than any trial makes."""

    steps = 0

    def forward(self, x):
        self.steps += self.training
        return 2 * x if self.training and self.steps > 3 else x


class Schedule:
    steps = 0


@shelved
class WarmsUpInAHelper(nn.Module):
    def __init__(self):
        super().__init__()
        self.schedule = Schedule()

    def forward(self, x):
        self.schedule.steps += self.training
        return 2 * x if self.training and self.schedule.steps > 3 else x


@shelved
class RemembersBatches(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("mean", torch.zeros(WIDTH), persistent=False)
        self.recent, self.total = [], np.zeros(1)

    def forward(self, x):
        if not self.training:
            return x
        self.mean.lerp_(x.detach().mean(0), 0.5)
        self.recent.append(x.detach().std())
        self.total += 0.1
        return (x - self.mean) * sum(self.recent[-2:]) + float(self.total[0])


@shelved
class Caches(Square):
    def forward(self, x):
        self.last, self.spread = x, torch.distributions.Normal(x, 1)
        return super().forward(x)


@shelved
class Recurrent(nn.LSTM):
    def __init__(self):
        super().__init__(WIDTH, WIDTH)

    def forward(self, x):
        self.weight_hh_l0.data.clamp_(-0.1, 0.1)
        return super().forward(x.expand(2, -1, -1))[0][-1]


@shelved
def scripted():
    return torch.jit.script(nn.Sequential(Square(), nn.BatchNorm1d(WIDTH)))


class Checkpointed(nn.Module):
    """A trained block behind a frozen layer and before a trained one, with dropout inside."""

    def __init__(self, form, frozen):
        super().__init__()
        self.first, self.last = (
            nn.Linear(64, WIDTH).requires_grad_(not frozen),
            nn.Linear(WIDTH, 10),
        )
        self.block = nn.Sequential(Square(), nn.Dropout(), nn.Tanh(), Square())
        self.form, self.unused = form, Square()

    def in_a_dict(self, held):
        return {"x": self.block(held["x"])}

    def forward(self, x):
        x = self.first(x.flatten(1))
        hidden = {
            "none": lambda: self.block(x),
            "non-reentrant": lambda: checkpoint(self.block, x, use_reentrant=False),
            "reentrant": lambda: checkpoint(self.block, x, use_reentrant=True),
            "sequential": lambda: checkpoint_sequential(self.block, 2, x, use_reentrant=True),
            "in a dict": lambda: checkpoint(self.in_a_dict, {"x": x}, use_reentrant=True)["x"],
        }[self.form]()
        return self.last(hidden)


def normalised(how):
    """A block with BatchNorm, which the builder freezes in one of many ways, or does not."""
    norm = nn.BatchNorm1d(WIDTH, affine="no affine" not in how)
    model = around(block := nn.Sequential(Square(), norm))
    if how == "loaded block":
        block.from_pretrained = None
    {
        "layer frozen": lambda: norm.requires_grad_(False),
        "bias frozen": lambda: norm.bias.requires_grad_(False),
        "block frozen, no affine": lambda: block.requires_grad_(False),
        "no affine": lambda: None,
        "layer in eval": norm.eval,
        "block in eval": block.eval,
        "loaded block": block.eval,
        "model in eval": model.eval,
        "model in eval, layer frozen": lambda: (model.eval(), norm.requires_grad_(False)),
    }[how]()
    return model


NOISE = np.random.default_rng(0)


class Faulty(nn.Linear):
    """Each fault keeps a copy of the model from standing in for another."""

    def __init__(self, fault):
        super().__init__(64, 10)
        self.fault, self.heat, self.listed = fault, 1.0, [nn.Linear(10, 10)]
        self.late = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.register_buffer("seen", torch.zeros(1))
        self.shift = torch.tensor(np.random.default_rng().random(10)) * (fault == "unseeded build")

    def forward(self, x):
        scores = super().forward(x.flatten(1)) + self.shift.float() + self.late
        if self.training:
            self.heat += self.fault == "attribute"
            if self.fault == "growing":
                self.seen = torch.cat([self.seen, self.seen[:1]])
            if self.fault == "late change" and len(x) > 2:
                self.late.data += 1
            if self.fault == "unfrozen":
                self.late.requires_grad_(len(x) > 2)
            if self.fault in ("unseeded draw", "global generator"):
                source = NOISE if self.fault == "global generator" else np.random.default_rng()
                scores = scores * source.random()
        return self.listed[0](scores) if self.fault == "plain list" else scores / self.heat
