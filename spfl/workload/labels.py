"""Turn labels, however they are written, into class numbers or rows of floats."""

import math
import unicodedata
from collections import Counter
from collections.abc import Iterable

import numpy as np

from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.readers.text import number
from spfl.workload.examples import Part, Parts, Reading, listed

_MAX_CLASSES = 1_000_000
# Beyond this many letters in both cases, the classes are an alphabet, in which a is not A.
_FEW_LETTERS = 5


def as_targets(parts: Parts, reading: Reading) -> dict[str, Values]:
    """Each split's labels as float32, with a column for each target."""
    reading.schema["classes"] = []
    found = {}
    for split, part in parts.items():
        labels = one_each(part)
        if labels.dtype.kind == "c":
            raise SettingError(f"{part.origin} has complex labels. Give each part a column.")
        try:
            with np.errstate(over="ignore"):
                targets = labels.astype(np.float32).reshape(len(labels), -1)
        except (ValueError, TypeError):
            raise SettingError(
                f"{part.origin} has labels that are not numbers, but task=regression."
            ) from None
        if len(bad := np.flatnonzero(~np.isfinite(targets).all(1))):
            raise SettingError(f"{part.origin} has NaN or infinity in label {bad[0]}.")
        found[split] = targets
        width = reading.schema.setdefault("targets", targets.shape[1])
        if targets.shape[1] != width:
            raise SettingError(f"{part.origin} has {targets.shape[1]} targets, and not {width}.")
    return found


def as_classes(parts: Parts, reading: Reading) -> dict[str, Values]:
    """Each split's labels as positions in the schema's `classes`."""
    plain = {split: np.unique(_plain(part), return_inverse=True) for split, part in parts.items()}
    widths = {part.labels.shape[1] for part in parts.values() if _is_wide(part)}
    if len(widths) > 1:
        raise SettingError(f"The splits' one-hot labels differ in width: {listed(sorted(widths))}.")
    distinct = [values for values, _ in plain.values()]
    least = max(widths | {reading.schema.get("least classes", 0)})
    classes = reading.decide("classes", lambda: _classes(list(plain.values()), least, reading))
    place = {name: position for position, name in enumerate(classes)}
    if reading.safeguards:
        alike = {spelling(name): position for name, position in place.items()}
        written = (str(value) for values in distinct for value in values)
        place = {name: alike[spelling(name)] for name in written if spelling(name) in alike} | place
    found = {}
    for split, (values, which) in plain.items():
        if unknown := [value for value in map(str, values) if value not in place]:
            raise SettingError(
                f"{parts[split].origin} has the label {unknown[0]!r}, which is not one of the "
                f"{'server' if reading.on_device else 'data set'}'s classes: {listed(classes)}."
            )
        found[split] = np.array([place[str(value)] for value in values], np.int64)[which]
    return found


def in_order(names: Iterable[str]) -> list[str]:
    """Distinct names, sorted with 2 before 10."""
    return sorted(set(names), key=lambda n: (math.inf if (v := number(n)) is None else v, n))


def spelling(name: str) -> str:
    """A label without its case, outer spaces and final stop, so that its spellings are equal."""
    return unicodedata.normalize("NFKC", name).casefold().strip().removesuffix(".")


def one_spelling(names: Iterable[str], reading: Reading) -> list[str]:
    """The first spelling of each distinct name."""
    names = list(dict.fromkeys(names))
    cases = Counter(name.lower() for name in names if len(name) == 1)
    if not reading.safeguards or list(cases.values()).count(2) > _FEW_LETTERS:
        return names
    return list({spelling(name): name for name in reversed(names)}.values())


def _classes(plain: list[tuple[Values, Values]], least: int, reading: Reading) -> list[str]:
    distinct = [values for values, _ in plain]
    if any(values.dtype.kind == "U" for values in distinct):
        counts: Counter[str] = Counter()
        for values, which in plain:
            counts.update(dict(zip(map(str, values), np.bincount(which).tolist(), strict=True)))
        return in_order(one_spelling((name for name, _ in counts.most_common()), reading))
    numbers = np.unique(np.concatenate(distinct)).tolist()
    if numbers[0] >= 0 and numbers[-1] < _MAX_CLASSES:
        return [str(label) for label in range(max(least, numbers[-1] + 1))]
    # −1 also marks examples without a label, so it is a class only where it mirrors +1.
    if numbers == [-1, 1] or distinct[0].tolist() == numbers == [-1, 0, 1]:
        return [str(label) for label in numbers]
    odd = numbers[0] if numbers[0] < 0 else numbers[-1]
    raise SettingError(
        f"The label {odd} is no class number. Remove unlabelled examples, write the labels as "
        "text, or set task=regression."
    )


def one_each(part: Part) -> Values:
    """The labels with a row for each input, and without axes of length 1."""
    labels, count = part.labels, len(part.inputs) if part.inputs.ndim else 0
    if labels.shape == (1, count):  # As MATLAB keeps vectors.
        labels = labels.T
    if not count or labels.shape[:1] != (count,) or not labels.size:
        given = len(labels) if labels.ndim else 0
        raise SettingError(
            f"{part.origin} has {given} labels for inputs of shape {part.inputs.shape}."
        )
    return labels.reshape(count, *(side for side in labels.shape[1:] if side > 1))


def are_one_hot(rows: Values) -> Values:
    """Which rows have a single 1 among zeros."""
    return ((rows == 1).sum(1) == 1) & ((rows != 0).sum(1) == 1)


def _is_wide(part: Part) -> bool:
    return part.labels.ndim == 2 and one_each(part).ndim == 2


def _plain(part: Part) -> Values:
    """A whole number or a name for each example."""
    labels = one_each(part)
    if labels.dtype.kind == "S":
        labels = np.char.decode(labels, "utf-8", "replace")
    if labels.dtype.kind == "U" and labels.ndim == 1:
        return labels
    if labels.dtype.kind not in "biuf" or labels.ndim > 2:
        raise SettingError(f"{part.origin}: each label must be one class number or name.")
    if len(bad := np.flatnonzero(~np.isfinite(labels).reshape(len(labels), -1).all(1))):
        raise SettingError(f"{part.origin} has NaN or infinity in label {bad[0]}.")
    if labels.ndim == 2:
        if not (one_hot := are_one_hot(labels)).all():
            raise SettingError(
                f"{part.origin}: label {one_hot.argmin()} has {labels.shape[1]} values and is not "
                "one-hot. Give each example one class, or set task=regression. A class for each "
                "position needs a model of your own."
            )
        return labels.argmax(1)
    if labels.dtype.kind == "f":
        broken = (labels != np.floor(labels)) | (np.abs(labels.astype(float)) > 2**53)
        if broken.any():
            raise SettingError(
                f"{part.origin}: the label {labels[broken][0]:g} is no class number. "
                "To predict real numbers, set task=regression."
            )
    return labels.astype(np.int64)
