"""Trial passes, which find out what a user's model does besides computing its scores."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

from spfl.channel.streams import Key
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload.examples import listed
from spfl.workload.forward import NARROW, Forward
from spfl.workload.modes import Modes
from spfl.workload.own_weights import OwnWeights
from spfl.workload.scores import ScoreForm
from spfl.workload.seeding import generators_of, position, seeded
from spfl.workload.snapshot import Snapshot, same


def try_model(
    model: nn.Module, modes: Modes, settings: Settings, sample: Tensor, form: ScoreForm
) -> tuple[Forward, OwnWeights]:
    """Try a user's model, and return its forward pass and its weights.

    The trial leaves no trace but the shapes that lazy layers take.
    """
    with _keeping_only_shapes(model):
        forward = Forward(model, settings, sample, form)
    modes.train()
    with _keeping_only_shapes(model):  # Some layers serve only in training.
        forward.tried(sample)

    built = Snapshot(model)
    for parameter in model.parameters():
        if parameter.requires_grad:  # As a step would, so that a moving average of them moves.
            parameter.detach().mul_(0.98).add_(0.01)
    modes.train()
    forward.tried(sample)
    moved = {n: v.clone() for n, v in built.changed().items() if isinstance(v, Tensor)}
    built.restore()
    del built  # It holds a copy of the whole model.

    weights = OwnWeights(model, moved, forward.widened)
    generators, start = generators_of(model), weights.arrays()

    def scores(training: bool) -> Tensor:
        with seeded(Key(0), "trial", generators):
            modes.train() if training else model.eval()
            return forward.tried(sample).clone()

    if settings.train.batch_size == 1 and not settings.resume:
        _refuse_lone_statistics(model, len(sample), scores)
    _refuse_lost_state(weights, scores)
    weights.load(start)
    return forward, weights


@contextmanager
def _keeping_only_shapes(model: nn.Module) -> Iterator[None]:
    """Let lazy layers take their shapes in the block, and undo what else it does to the model."""
    before, shapes = Snapshot(model), _shapes(model)
    buffers = {name: b.clone() for name, b in model.named_buffers() if shapes.get(name) is not None}
    yield
    if _shapes(model) == shapes:
        before.restore()
    for name, buffer in model.named_buffers():
        if name in buffers and not same(buffer, buffers[name]) and buffer.shape == shapes[name]:
            buffer.detach().copy_(buffers[name])


def _refuse_lone_statistics(model: nn.Module, count: int, scores: Callable[[bool], Tensor]) -> None:
    """Refuse a BatchNorm that gets one value a channel, since its output would be a constant."""

    def check(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        if layer.training and inputs[0][:, 0].numel() == count:
            raise SettingError(
                "With train.batch_size=1 the model's BatchNorm has one value to take statistics "
                "of, and nothing can be learnt. Use a larger batch, or LayerNorm."
            )

    with ExitStack() as hooks:
        for layer in batch_norms(model):
            hooks.enter_context(layer.register_forward_pre_hook(check))
        scores(True)


def _refuse_lost_state(weights: OwnWeights, scores: Callable[[bool], Tensor]) -> None:
    """Refuse a model that answers otherwise once its state has been moved to another copy."""

    def trained() -> tuple[Tensor, dict[str, Any]]:
        answer = scores(True)
        weights.read()
        return answer, weights.arrays()

    _, after_one = trained()
    names, kept = listed(weights.changed_attributes()), weights.attributes()
    second, after_two = trained()
    tested = scores(False)

    weights.load(after_one)
    if not close(scores(True), second):
        weights.load(after_one)
        weights.recall(kept)
        weights.remembers = True
        if not close(scores(True), second):
            raise SettingError(
                "The model does not repeat itself, so one seed would not give one model. It draws "
                "from a generator without a seed, or keeps state in a global or in an object"
                f"{names and f' (see {names})'}. Use torch's generator, and keep state in buffers."
            )
    weights.load(after_two)
    if not close(scores(False), tested):
        raise SettingError(
            f"In eval mode the model's scores depend on {names or 'a global or an unseeded draw'}, "
            "which its state_dict does not hold, so neither the server nor the saved model would "
            "have it. Keep it in a persistent buffer, with register_buffer."
        )


def batch_norms(model: nn.Module) -> list[nn.Module]:
    """The layers that are one of torch's BatchNorms."""
    return [m for m in model.modules() if isinstance(m, nn.modules.batchnorm._BatchNorm)]


def splits_safely(model: nn.Module, forward: Forward, inputs: Tensor) -> bool:
    """Whether the gradients of a batch's parts add up to the batch's. `inputs` are a few of it.

    They do not if a pass changes the model, if an example's scores depend on the other examples
    or on their number, or if the user's code gets to alter gradients on their way back.
    """
    before, generators, unsafe = Snapshot(model), generators_of(model), []

    def tried(*parts: Tensor) -> tuple[tuple[Tensor, ...], bool]:
        """Each part's scores when they go through together, and whether it may have drawn."""
        with seeded(Key(0), "trial", generators), _GradientWatch() as watch:
            start, scores = position(), forward(torch.cat(parts))
            drew = bool(generators) or position() != start
        answers = scores.detach().clone()
        # What is computed anew in each pass, as weight_norm's weight, is part of the graph.
        changed = [v for v in before.changed().values() if getattr(v, "grad_fn", None) is None]
        before.restore()
        unsafe.append(changed or watch.seen or _alters_gradients(model, scores))
        return answers.chunk(len(parts)), drew

    first, second, other = inputs.split(len(inputs) // 4)[:3]
    both, drew = tried(first, second)
    # Dropout draws alike only for batches of one size.
    again = tried(first, *[other] * drew)[0][0], tried(other, second)[0][1]
    return not any(unsafe) and all(map(close, again, both))


class _GradientWatch(TorchFunctionMode):
    """Notices a forward pass that puts a hook on a tensor, or that calls `backward` itself."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.seen |= func in (Tensor.register_hook, Tensor.backward)
        return func(*args, **kwargs or {})


def _alters_gradients(model: nn.Module, scores: Tensor) -> bool:
    """Whether a hook, an embedding's option or a backward function in Python alters gradients."""
    nodes, unseen = set(), [scores.grad_fn]
    while unseen:
        if (node := unseen.pop()) is not None and node not in nodes:
            nodes.add(node)
            unseen += [earlier for earlier, _ in node.next_functions]
    return (
        any(isinstance(node, BackwardCFunction) for node in nodes)
        or any(m._backward_hooks or vars(m).get("scale_grad_by_freq") for m in model.modules())
        or any(p._backward_hooks or p._post_accumulate_grad_hooks for p in model.parameters())
    )


def _shapes(model: nn.Module) -> dict[str, torch.Size | None]:
    tensors = model.state_dict(keep_vars=True).items()
    return {n: None if nn.parameter.is_lazy(t) else getattr(t, "shape", None) for n, t in tensors}


def close(one: Tensor, other: Tensor) -> bool:
    """Whether two answers differ by rounding at most."""
    slack = 4 * torch.finfo(one.dtype).eps if one.dtype in NARROW else 1e-5
    scale = float(other.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(one, other, rtol=0, atol=slack * scale, equal_nan=True)
