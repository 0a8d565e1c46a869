"""Which of a model's layers are in train mode, and which in eval mode."""

from collections.abc import Iterator

from torch import nn
from torch.nn.modules.batchnorm import _NormBase


class Modes:
    """Switches a model to training, but for the BatchNorm layers that its builder froze."""

    def __init__(self, model: nn.Module, freeze_statistics: bool) -> None:
        """`model` must be as its builder left it."""
        self._model = model
        self._built = [(layer, layer.training) for layer in model.modules()]
        self._frozen = list(_frozen_norms(model)) if freeze_statistics else []

    def train(self) -> None:
        """Switch to train mode. A frozen BatchNorm goes on using its stored statistics."""
        self._model.train()
        for layer in self._frozen:
            layer.training = False

    def as_built(self) -> None:
        """Switch to the modes of a fresh model, since an adapter may be folded in only one mode."""
        for layer, training in self._built:
            if layer.training != training:
                layer.train(training)


def _frozen_norms(block: nn.Module, set_to_eval: bool = False) -> Iterator[nn.Module]:
    """The layers with running statistics that have frozen parameters, or were set to eval mode.

    Eval mode tells nothing where it covers the whole model, or a part that was loaded that way.
    """
    for layer in block.children():
        chosen = not layer.training and (set_to_eval or (block.training and not _loaded(layer)))
        if isinstance(layer, _NormBase) and layer.track_running_stats:
            # A layer without parameters is as frozen as the block around it.
            parameters = list(layer.parameters()) or list(block.parameters())
            if chosen or (parameters and not any(p.requires_grad for p in parameters)):
                yield layer
        yield from _frozen_norms(layer, chosen)


def _loaded(block: nn.Module) -> bool:
    """Whether a block seems to come from `from_pretrained`, which ends with `eval()`."""
    libraries = {type(layer).__module__.partition(".")[0] for layer in block.modules()}
    return hasattr(block, "from_pretrained") or "transformers" in libraries
