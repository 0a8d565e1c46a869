"""Build the model that the settings name."""

import copy
import warnings

import torch
from torch import nn

from spfl.channel.streams import Key
from spfl.conf.pretrained import kind_of
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.limits import MAX_PARAMETERS
from spfl.usercode.targets import build, locate
from spfl.workload.seeding import seeded


def built(settings: Settings, input_shape: tuple[int, ...], outputs: int) -> nn.Module:
    """A new model from `model._target_`, which shares no trained parameter with any other."""
    target, arguments = settings.model.target, settings.model.arguments
    names = ("classes", "num_classes", *(() if settings.task.has_classes else ("outputs",)))
    offered = dict.fromkeys(names, outputs)
    if kind_of(target):  # It needs no dry run, since its body is loaded only once.
        adapted = build(target, arguments, "model", None, relative_to=settings.workdir, **offered)
        _refuse_unfit(adapted, target)
        return adapted

    def make() -> nn.Module:
        model = build(
            target, arguments, "model", settings.workdir, input_shape=input_shape, **offered
        )
        if not isinstance(model, nn.Module):
            raise SettingError(f"model._target_={target} gives no torch.nn.Module.")
        return model

    with seeded(Key(0), "import"):  # Before the dry run, which would leave its tensors empty.
        if isinstance(locate(target, "model._target_", settings.workdir), nn.Module):
            raise SettingError(
                f"model._target_={target} is a model already. Give its class, or a function "
                "that returns it."
            )
    try:  # A dry run without storage finds the size before any memory is taken.
        with torch.device("meta"), warnings.catch_warnings(), seeded(Key(0), "dry run"):
            warnings.simplefilter("ignore")
            outline = make()
    except SettingError:  # Some models need real numbers to be built. Any true fault recurs below.
        outline = nn.Module()
    _refuse_unfit(outline, target)
    model = make()
    _refuse_unfit(model, target)
    if any(p.is_meta for p in model.parameters()):
        raise SettingError(f"model._target_={target} must build a new model on each call.")
    # A function may hand out a model, or a part of one, that the user holds.
    shared = set(map(id, outline.parameters())) & set(map(id, model.parameters()))
    return copy.deepcopy(model) if shared else model


def _refuse_unfit(model: nn.Module, target: str) -> None:
    trained = {n: p for n, p in model.named_parameters() if p.requires_grad}
    size = sum(p.numel() for p in trained.values() if not nn.parameter.is_lazy(p))
    if size > MAX_PARAMETERS:
        raise SettingError(f"The model has {size:,} parameters; the limit is {MAX_PARAMETERS:,}.")
    for name, parameter in trained.items():
        if parameter.is_complex():
            raise SettingError(
                f"model._target_={target}: {name} is complex. Keep it as real pairs, and use "
                "torch.view_as_complex in forward."
            )
