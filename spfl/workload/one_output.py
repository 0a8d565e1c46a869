"""Find out what the one output of a two-class model means, and how a user's loss takes it."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spfl.channel.streams import Key
from spfl.channel.vectors import Values
from spfl.errors import SettingError

Arrays = Mapping[str, Values]
_TRIES, _FAR = 6, 10
_ROUNDING = 1e-4


def is_probability(
    arrays: Arrays, buffers: Collection[str], answers: Callable[[Arrays], Tensor]
) -> bool:
    """Whether a model's output stays from 0 to 1 when its biases and last weights move far."""
    trained = [name for name in arrays if name not in buffers]
    moved = [name for name in trained if name.endswith("bias") or name == trained[-1]]
    rng = Key(0).stream("probability")
    for _ in range(_TRIES):
        noise = {name: _FAR * rng.standard_normal(arrays[name].shape) for name in moved}
        for sign in (1, -1):
            far = {n: (arrays[n] + sign * noise[n]).astype(arrays[n].dtype) for n in moved}
            if ((answers({**arrays, **far}) - 0.5).abs() > 0.5).any():
                return False
    return True


class LabelForm(NamedTuple):
    """How a loss of one output takes its labels. They are floats, and 1 for the second class."""

    first_class: int
    as_column: bool

    def of(self, labels: Tensor, scores: Tensor) -> Tensor:
        """Class numbers in this form."""
        coded = labels.to(scores.dtype) * (1 - self.first_class) + self.first_class
        return coded[:, None] if self.as_column else coded


def label_form(loss: Callable[[Tensor, Tensor], Any], name: str) -> tuple[LabelForm, bool]:
    """The form in which a loss punishes both kinds of error, and whether it takes logits.

    In another form it may not fail but go wrong, as by pairing every score with every label.
    """

    def value(form: LabelForm, first: float, second: float) -> float:
        """The loss if each class's examples get these scores; NaN if it fails."""
        scores = torch.tensor([[first], [second]]).repeat(2, 1)
        with suppress(Exception):
            return loss(scores, form.of(torch.arange(4) % 2, scores)).detach().mean().item()
        return torch.nan

    for form in map(LabelForm._make, product((0, -1), (True, False))):
        right = value(form, 0.1, 0.9)
        if all(value(form, x, x) > right + _ROUNDING * abs(right) for x in (0.1, 0.9)):
            signed = value(form, -1.0, 0.9) < value(form, 0.0, 0.9) < value(form, 0.0, -1.0)
            return form, signed
    raise SettingError(
        f"task.loss={name} cannot tell two classes apart by the model's one output. Leave it out, "
        "name a loss such as torch.nn.BCEWithLogitsLoss, or give the model two outputs."
    )
