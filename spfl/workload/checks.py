"""Check that a training set and a test set belong together, and are not the same."""

from collections import Counter

import numpy as np

from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.workload.examples import Examples, Part, Reading, listed

# A test set has leaked if it repeats this much more than the training set repeats itself.
_LEAK_SHARE = 0.1
_FEW_REPEATS = 3
_MOSTLY = 0.9
_ODD_SPREAD = 8
_IMPOSSIBLE_SPREAD = 50
_SAMPLE = 1000


def _repeats(train: list[int], test: list[int]) -> tuple[int, float]:
    """How many of `test` are in `train`, and the share of `train` that recurs within it."""
    seen = Counter(train)
    natural = sum(count for count in seen.values() if count > 1) / max(len(train), 1)
    return sum(row in seen for row in test), natural


def is_copy(train: Part, test: Part) -> bool:
    """Whether `test` is taken from `train`, beyond what inputs with few values would explain."""
    ours, theirs = (
        [
            hash((x.tobytes(), str(y.tolist())))
            for x, y in zip(part.inputs, part.labels, strict=True)
        ]
        for part in (train, test)
    )
    count, natural = _repeats(ours, theirs)
    return count > _MOSTLY * len(theirs) and (natural < 0.5 or ours == theirs)


def pair(train: Examples, test: Examples, reading: Reading) -> None:
    """Refuse a pair whose score would mean nothing, and warn of one whose score may mislead."""
    if train.classes:
        _same_labels(present(train), present(test), train.classes, reading)
        _plausible_classes(np.concatenate([train.labels, test.labels]), train.classes, reading)
    inputs = [train.inputs, test.inputs]
    if train.inputs.dtype != test.inputs.dtype:
        inputs = [part.batch(slice(None))[0].astype(np.float32) for part in (train, test)]
    count, natural = _repeats(*([hash(row.tobytes()) for row in rows] for rows in inputs))
    share = count / len(test)
    if share >= _MOSTLY or (count > _FEW_REPEATS and share > natural + _LEAK_SHARE):
        reading.warnings.append(
            f"THE TEST SET REPEATS THE TRAINING SET: {count:,} of its {len(test):,} inputs are "
            "also trained on, so the score does not tell how the model does on new data."
        )
    elif count:
        reading.remarks.append(f"test inputs that are also training inputs: {count:,}")
    if _ratio(ours := spread(train), theirs := spread(test)) > _ODD_SPREAD:
        reading.warnings.append(
            f"The training inputs have a spread of {ours:.3g} and the test inputs of {theirs:.3g}. "
            "Are they on the same scale?"
        )
    if train.inputs.dtype == np.uint8 and 0 < ours < 4 / 255:
        reading.warnings.append(
            "Most pixels lie within one grey level of each other. If a few bright ones set the "
            "scale, or the images are masks, set data.pixel_range=[BLACK,WHITE]."
        )


def against_server(train: Examples, reading: Reading) -> None:
    """The same for a device's own data, from what the schema says of the server's."""
    ours, theirs = spread(train), reading.schema["spread"]
    if train.inputs.dtype != np.uint8 and _ratio(ours, theirs) > _IMPOSSIBLE_SPREAD:
        raise SettingError(
            f"This device's inputs have a spread of {ours:.3g} and the server's of {theirs:.3g}. "
            "Save them on the same scale."
        )
    if train.classes:
        own, tested = present(train), set(reading.schema["present"])
        _refuse_shift(own, tested, train.classes)
        if own - tested:
            names = listed(train.classes[label] for label in sorted(own - tested))
            reading.warnings.append(f"The server has no examples of this device's classes {names}.")


def present(examples: Examples) -> set[int]:
    """The classes that have examples."""
    return set(np.unique(examples.labels).tolist()) if examples.classes else set()


def spread(examples: Examples) -> float:
    """The standard deviation of what the model is given, over a sample."""
    return float(examples.batch(slice(0, None, -(-len(examples) // _SAMPLE)))[0].std(dtype=float))


def _ratio(one: float, other: float) -> float:
    return max(one, other) / min(one, other) if min(one, other) > 1e-12 else 1.0


def _same_labels(trained: set[int], tested: set[int], classes: list[str], reading: Reading) -> None:
    def names(labels: set[int]) -> str:
        return listed(classes[label] for label in sorted(labels))

    if not trained & tested:
        raise SettingError(
            f"No test class ({names(tested)}) is a training class ({names(trained)}). "
            "Is the test set unlabelled, or labelled in another way?"
        )
    _refuse_shift(trained, tested, classes)
    if tested - trained:
        reading.warnings.append(
            f"Some test classes have no training examples: {names(tested - trained)}."
        )
    if trained - tested:
        reading.warnings.append(
            f"Some training classes have no test examples: {names(trained - tested)}."
        )
    if empty := set(range(len(classes))) - trained - tested:
        reading.remarks.append(f"classes without examples: {names(empty)}")


def _refuse_shift(trained: set[int], tested: set[int], classes: list[str]) -> None:
    if len(trained) < 2 or not all(name.isdecimal() for name in classes):
        return
    ours, theirs = (sorted(int(classes[label]) for label in part) for part in (trained, tested))
    for lower, upper in ((ours, theirs), (theirs, ours)):
        if lower[0] == 0 and [label + 1 for label in lower] == upper:
            raise SettingError(
                f"The training labels count from {ours[0]} and the test labels from {theirs[0]}. "
                "Number the classes alike."
            )


def _plausible_classes(labels: Values, classes: list[str], reading: Reading) -> None:
    used = [classes[label] for label in np.unique(labels)]
    if len(used) == 1:
        reading.warnings.append(f"Every example is of the class {used[0]}, so nothing is learnt.")
    if len(classes) > 20 and len(classes) > len(labels) / 4:
        reading.warnings.append(
            f"There are {len(classes):,} classes for {len(labels):,} examples. "
            "If the labels are quantities, set task=regression."
        )
    spellings = Counter(name.casefold().strip() for name in used)
    if alike := [name for name in used if spellings[name.casefold().strip()] > 1]:
        reading.warnings.append(f"These are read as different classes: {listed(map(repr, alike))}.")
