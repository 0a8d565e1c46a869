"""Check that a training set and a test set belong together."""

from functools import partial

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.workload.examples import PADDING, Examples, Part, Reading, listed
from spfl.workload.giveaways import names_a_quantity

_ODD_RATIO = 8
_IMPOSSIBLE_SPREAD = 50
_SAMPLE = 1000
# Fewer values than this say nothing of a scale, and fewer labels nothing of being quantities.
_MANY = 20
# Wider rows are pictures or signals, whose columns share one scale.
_MOST_COLUMNS = 256


def splits_agree(train: Examples, test: Examples, settings: Settings, reading: Reading) -> None:
    """Refuse a training and a test set whose labels or pixels would make a score meaningless."""
    if train.classes:
        _same_labels(classes_present(train), classes_present(test), train.classes, reading)
    if train.classes and not train.positions:  # A vocabulary has many rare words.
        _warn_of_lone_classes(classes_present(train), classes_present(test), train.classes, reading)
        if settings.task.loss is None:  # Whoever names the loss has said what the labels are.
            labels = np.concatenate([train.labels, test.labels])
            _plausible_classes(labels, train.classes, str(settings.data.label_column), reading)
    if train.inputs.dtype == np.uint8 and 0 < spread(train) < 4 / 255:
        reading.refuse(
            "Most pixels lie within one grey level of each other, so the images are nearly blank. "
            "Set data.pixel_range=[BLACK,WHITE]."
        )


def no_label_column(part: Part, reading: Reading) -> None:
    """Refuse rows of measurements that still hold the label, as a whole table's values do."""
    inputs, labels = part.inputs, part.labels
    if inputs.ndim == 2 and labels.size == len(inputs) >= _MANY and labels.dtype.kind in "biuf":
        equal = (inputs == labels.reshape(-1, 1)).all(0)
        if equal.any() and np.ptp(labels * 1.0) and (inputs[:_MANY, ~equal] % 1).any():
            reading.refuse(f"{part.origin}: column {equal.argmax()} is the label. Remove it.")


def same_scale(train: Part, test: Part, classifies: bool, reading: Reading) -> None:
    """Refuse splits that were saved in different units, as a whole or in one column."""
    pairs = {} if classifies else {"targets": (train.labels, test.labels)}
    if (train.inputs.dtype == np.uint8) == (test.inputs.dtype == np.uint8):
        pairs["inputs"] = train.inputs, test.inputs
    for what, arrays in pairs.items():
        samples = [array[:: len(array) // _SAMPLE + 1] for array in arrays]
        width = samples[0][0].size
        width = width if samples[0].ndim == 2 and width <= _MOST_COLUMNS else 1
        names = [f"{what} in column {number}" for number in range(width)] if width > 1 else [what]
        if what == "inputs" and len(columns := reading.schema.get("columns", ())) and width > 1:
            names = [f"values of {name}" for name, kinds in columns for _ in kinds or [name]]
        for name, *values in zip(names, *(s.reshape(-1, width).T for s in samples), strict=True):
            ours, theirs = (v[:: len(v) // 10**5 | 1].astype(float) for v in values)
            if _differ_in_scale(ours, theirs):
                reading.refuse(
                    f"The {name} run from {np.nanmin(ours):g} to {np.nanmax(ours):g} in training, "
                    f"but from {np.nanmin(theirs):g} to {np.nanmax(theirs):g} in the test set. "
                    "Save both on the same scale, or if they do differ, set data.safeguards=false."
                )


def _differ_in_scale(*splits: Values) -> bool:
    """Whether one split is many times the other throughout, or lies far apart from it."""
    ours, theirs = (values[np.isfinite(values) & (values != 0)] for values in splits)
    if min(len(ours), len(theirs)) < _MANY:
        return False
    levels = (0.3, 0.6, 0.9)
    ratios = np.quantile(np.abs(ours), levels) / np.quantile(np.abs(theirs), levels)
    (low, high), (other_low, other_high) = (np.quantile(v, (0.01, 0.99)) for v in (ours, theirs))
    widths = high - low, other_high - other_low
    apart = min(widths) > 0 and max(low - other_high, other_low - high) > 2 * max(widths)
    return bool(apart or ratios.min() > _ODD_RATIO or ratios.max() < 1 / _ODD_RATIO)


def against_server(train: Examples, reading: Reading) -> None:
    """Check a device's own data against what the schema says of the server's."""
    ours, theirs = spread(train), reading.schema["spread"]
    if train.inputs.dtype != np.uint8 and _ratio(ours, theirs) > _IMPOSSIBLE_SPREAD:
        raise SettingError(
            f"This device's inputs have a spread of {ours:.3g} and the server's of {theirs:.3g}. "
            "Save them on the same scale."
        )
    if train.classes:
        own, tested = classes_present(train), set(reading.schema["present"])
        _refuse_shift(own, tested, train.classes)
        if own - tested and not train.positions:
            names = listed(train.classes[label] for label in sorted(own - tested))
            reading.warnings.append(f"The server has no examples of this device's classes {names}.")


def classes_present(examples: Examples) -> set[int]:
    """The classes that have examples."""
    return set(np.unique(examples.labels).tolist()) - {PADDING} if examples.classes else set()


def spread(examples: Examples) -> float:
    """The standard deviation of what the model is given, over a sample."""
    return float(examples.batch(slice(0, None, -(-len(examples) // _SAMPLE)))[0].std(dtype=float))


def _ratio(one: float, other: float) -> float:
    return max(one, other) / min(one, other) if min(one, other) > 1e-12 else 1.0


def _names(labels: set[int], classes: list[str]) -> str:
    return listed(classes[label] for label in sorted(labels))


def _same_labels(trained: set[int], tested: set[int], classes: list[str], reading: Reading) -> None:
    names = partial(_names, classes=classes)
    if not trained & tested:
        raise SettingError(
            f"No test class ({names(tested)}) is a training class ({names(trained)}). "
            "Is the test set unlabelled, or labelled in another way?"
        )
    _refuse_shift(trained, tested, classes)
    if "-1" in (classes[label] for label in trained - tested) and len(tested) > 1:
        reading.refuse(
            "Only training examples have the label -1, so it may mean 'no label'. Remove them, "
            "or if it is a class, add some to the test set."
        )


def _warn_of_lone_classes(
    trained: set[int], tested: set[int], classes: list[str], reading: Reading
) -> None:
    names = partial(_names, classes=classes)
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
    """Refuse labels that count from 0 in one split and from 1 in the other."""
    if len(trained) < 2 or not all(name.isdecimal() for name in classes):
        return
    ours, theirs = (sorted(int(classes[label]) for label in part) for part in (trained, tested))
    for lower, upper in ((ours, theirs), (theirs, ours)):
        if lower[0] == 0 and [label + 1 for label in lower] == upper:
            raise SettingError(
                f"The training labels count from {ours[0]} and the test labels from {theirs[0]}. "
                "Number the classes alike."
            )


def _plausible_classes(labels: Values, classes: list[str], title: str, reading: Reading) -> None:
    """Refuse a single class, and labels that look like quantities."""
    counts = {classes[label]: int(n) for label, n in enumerate(np.bincount(labels)) if n}
    if_classes = "set task.loss=cross_entropy"
    if len(counts) == 1:
        reading.refuse(
            f"Every example is of the class {min(counts)}, so any model scores 100%. Check the "
            f"labels, or to train all the same, {if_classes}."
        )
    if len(counts) <= _MANY or reading.schema.get("named"):
        return
    sizes = np.array(list(counts.values()))
    doubtful = (sizes == 1).mean() > 0.5
    if (
        all(name.removeprefix("-").isdecimal() for name in counts)
        and "scales" not in reading.schema
    ):
        numbers = sorted(map(int, counts))
        # Classes are numbered from 0 or 1 without gaps, and few of them are rare.
        numbered = numbers[0] >= 0 and numbers[-1] <= 1.1 * len(numbers)
        rare = (sizes <= 2).mean() > 0.1 or sizes.mean() < 4
        # The counts of a quantity rise to a peak and fall again, as a bell curve does.
        bell = 10 * sizes[[0, -1]].max() < sizes.max() and np.diff(sizes).std() < sizes.std() / 2
        doubtful = not numbered or rare or bell or names_a_quantity(title)
    if doubtful:
        reading.refuse(
            f"The {len(labels):,} labels take {len(counts):,} values ({listed(counts, 3)}). "
            f"If they are quantities, set task=regression; if classes, {if_classes}."
        )
