"""A model's forward pass: it gets inputs in the form that it takes, and gives its scores."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import checkpoint

from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload.scores import ScoreForm

NARROW = (torch.float16, torch.bfloat16)
_USUAL_KEYS = ("logits", "scores", "out", "output")


class Forward:
    """A model's forward pass. Building it tries the model on `sample`, in eval mode."""

    def __init__(
        self, model: nn.Module, settings: Settings, sample: Tensor, form: ScoreForm
    ) -> None:
        self._model, self._target = model.eval(), settings.model.target
        self._form = form
        self._padding = _padding_token(model) if settings.train.mask_padding else None
        self.cast: torch.dtype | None = None
        """The type that inputs are given, if the model does not take them as they are."""
        try:
            self.tried(sample)  # Lazy layers take their shapes here.
        except SettingError as error:
            kinds = (p.dtype for p in model.parameters() if p.is_floating_point())
            self.cast = next(kinds, sample.dtype)
            if self.cast == sample.dtype or not error.__cause__ or not sample.is_floating_point():
                raise
            self.tried(sample)
        self.widened = NARROW if self.cast else (torch.bfloat16,)
        """The types that get 32-bit masters. A model that casts inputs to float16 keeps that."""

    def __call__(self, inputs: Tensor) -> Tensor:
        """The scores, shaped (examples, outputs) or (examples, *positions, outputs)."""
        extra = {}
        if self._padding is not None and not inputs.is_floating_point():
            mask = inputs != self._padding
            extra = {} if mask.all() else {"attention_mask": mask.long()}
        output = self._model(inputs if self.cast is None else inputs.to(self.cast), **extra)
        scores = output if isinstance(output, Tensor) else self._chosen(output, len(inputs))
        if (fitted := self._form.fitted(scores, len(inputs))) is None:
            raise self._refusal(len(inputs), str(tuple(scores.shape)))
        self._form.adopt(scores, fitted)
        return fitted

    def tried(self, sample: Tensor) -> Tensor:
        """The scores, or a refusal in one line. In train mode a model may need its gradients."""
        try:
            with torch.set_grad_enabled(self._model.training):
                return self(sample.clone()).detach()
        except SettingError:
            raise
        except Exception as error:
            raise SettingError(
                f"model._target_={self._target} fails on inputs shaped "
                f"{tuple(sample.shape[1:])}: {' '.join(str(error).split())}"
            ) from error

    def _chosen(self, output: Any, count: int) -> Tensor:
        """Pick the scores from several outputs, taking care not to pick a layer's features."""
        for key in _USUAL_KEYS:
            named = output.get(key) if isinstance(output, Mapping) else getattr(output, key, None)
            if isinstance(named, Tensor):
                return named
        ordered = isinstance(output, tuple | list)
        items = output if ordered else output.values() if isinstance(output, Mapping) else ()
        tensors = [item for item in items if isinstance(item, Tensor)]
        tables = (t[:, None] if t.ndim == 1 else t for t in tensors if t.is_floating_point())
        fits = ((table, self._form.fitted(table, count)) for table in tables)
        spare = [(t, fit.shape[-1] - self._form.outputs) for t, fit in fits if fit is not None]
        exact = [table for table, extra in spare if extra == 0]
        if exact and (ordered or len(exact) == 1):
            return exact[0]
        if len(spare) == 1 or (spare and ordered and spare[0][1] < 0):  # One output, then features.
            return spare[0][0]
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in tensors)
        held = f" of {shapes}. Return the scores alone, or under the name logits" if shapes else ""
        raise self._refusal(count, type(output).__name__ + held)

    def _refusal(self, count: int, found: str) -> SettingError:
        return SettingError(
            f"model._target_={self._target} must return {self._form.wanted()}, "
            f"but for {count} examples it returns {found}."
        )


def _padding_token(model: nn.Module) -> int | None:
    """The token that pads a text, if the model names one and takes a mask, as Hugging Face's do."""
    token = getattr(getattr(model, "config", None), "pad_token_id", None)
    masks = token is not None and "attention_mask" in inspect.signature(model.forward).parameters
    return token if masks else None


@contextmanager
def non_reentrant_checkpoints() -> Iterator[None]:
    """Within the block, torch runs a re-entrant gradient checkpoint as a non-re-entrant one.

    Both save the same memory. But the re-entrant form gives its layers no gradient when no input
    needs one, as behind a frozen layer, or when tensors go in or out inside a list or dict.
    """

    def apply(function: Callable[..., Any], preserve_rng_state: bool, *inputs: Any) -> Any:
        with checkpoint.set_checkpoint_early_stop(False):
            return checkpoint.checkpoint(
                function, *inputs, use_reentrant=False, preserve_rng_state=preserve_rng_state
            )

    kind: Any = checkpoint.CheckpointFunction
    original, kind.apply = kind.apply, apply
    try:
        yield
    finally:
        kind.apply = original
