"""Read the arrays in an .npz file, under the names that Keras, MedMNIST and others give them."""

import re
import zipfile
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from spfl.errors import SettingError
from spfl.readers.text import plain_name
from spfl.workload import splits, user_folders, users
from spfl.workload.examples import Part, Parts, Reading, listed

_ROLES = {
    "inputs": ("x", "images", "image", "imgs", "inputs", "features", "data"),
    "labels": ("y", "labels", "label", "targets", "target"),
}
_WANTED = "Save x_train, y_train, x_test and y_test with numpy.savez, and set data.root to it."


def read(root: Path, reading: Reading) -> Parts:
    """The splits in one file, or in each user's files."""
    found: dict[str, list[Part]] = {}
    for place, files in user_folders.files(root, (".npz",), reading).items():
        # Outside train/ and test/, a user's file may have splits of its own.
        inner = reading if place == "train" else replace(reading, splits=("test", "train"))
        for path, user in files.items():
            parts = _read(path, replace(inner, need_train=False))
            if place == "test":
                parts = {"test": parts.get("test") or parts["train"]}
            for split, part in parts.items():
                count = len(part.inputs) if part.inputs.ndim else 0
                if not count and split == "train":
                    raise users.without_examples(path, "some")
                ids = np.full(count, user) if user else None
                found.setdefault(split, []).extend([part._replace(users=ids)] * bool(count))
    joined = {split: _joined(parts, root) for split, parts in found.items() if parts}
    return joined or _read(root, reading)


def _joined(parts: list[Part], root: Path) -> Part:
    """The users' files as one split. Their examples must be alike in shape and kind."""

    def form(part: Part) -> str:
        kind = "bytes" if part.inputs.dtype == np.uint8 else "numbers"
        return f"{kind} of shape {part.inputs.shape[1:]} with labels of {part.labels.shape[1:]}"

    for part in parts:
        if part.labels.shape[:1] != part.inputs.shape[:1]:
            raise SettingError(f"{part.origin} does not have one label for each input.")
        if form(part) != form(parts[0]):
            raise SettingError(
                f"{part.origin} has {form(part)}, but {parts[0].origin} has {form(parts[0])}."
            )
    inputs, labels = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
    ids = [np.full(len(p.inputs), "") if p.users is None else p.users for p in parts]
    return Part(inputs, labels, str(root), users=np.concatenate(ids))


def _read(path: Path, reading: Reading) -> Parts:
    """The splits in one file. Arrays whose names have no split are the training data."""
    try:
        with np.load(path, allow_pickle=False) as file:
            names = _names(path, file.files, reading)
            ids = _user_arrays(path, names, file.files, reading)
            used = {name for pair in (*names.values(), ids.values()) for name in pair}
            if unused := [name for name in file.files if name not in used]:
                reading.remarks.append(f"skipped the arrays {listed(unused)}")
            parts = {
                split: Part(np.asarray(file[x]), np.asarray(file[y]), f"{path} ({x}, {y})")
                for split, (x, y) in names.items()
            }
            return parts | {s: parts[s]._replace(users=np.asarray(file[ids[s]])) for s in ids}
    except SettingError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        reason = str(error)
        if "pickle" in reason or isinstance(error, TypeError):
            reason = "it is not an archive of plain arrays (text needs .astype(str))"
        raise SettingError(f"Cannot read {path}: {reason}. {_WANTED}") from None


def _user_arrays(
    path: Path, names: dict[str, tuple[str, str]], arrays: list[str], reading: Reading
) -> dict[str, str]:
    """The name of each split's array of users: `partition.column`, with the split's word if any."""
    if (column := reading.user_column) is None:
        return {}
    letters, found = {_letters(name): name for name in arrays}, {}
    stem = re.sub("^train(ing)?_|_train(ing)?$", "", plain_name(column)).replace("_", "")
    for split, (inputs, _) in names.items():
        words = [word for word in splits.NAMES[split] if word in _letters(inputs)]
        spellings = [s for word in words for s in (stem + word, word + stem)]
        spellings += [stem, _letters(column)] * (split == "train")
        if named := [letters[s] for s in spellings if s in letters]:
            found[split] = named[0]
        elif split == "train" and reading.needs_users:
            raise SettingError(
                f"{path} has no array {column} for partition.column, but {listed(arrays, 20)}."
            )
    return found


def _letters(name: str) -> str:
    return plain_name(name).replace("_", "")


def _names(path: Path, arrays: list[str], reading: Reading) -> dict[str, tuple[str, str]]:
    """The names of the inputs and the labels of each split."""
    letters = {name: re.sub("[^a-z0-9]", "", name.lower()) for name in arrays}

    def find(role: str, word: str) -> str | None:
        spellings = {s for part in _ROLES[role] for s in (part + word, word + part)}
        found = [name for name in arrays if letters[name] in spellings]
        if usual := [name for name in found if name.lower() == f"{_ROLES[role][0]}_{word}"]:
            return usual[0]
        if len(found) > 1:
            raise SettingError(f"{path}: any of {listed(found)} could be the {role}. Keep one.")
        return found[0] if found else None

    names = {}
    for split in reading.splits:
        alone = None
        for word in (*splits.NAMES[split], *[""] * (split == "train")):
            x, y = find("inputs", word), find("labels", word)
            if x and y:
                names[split] = x, y
                if split == "test" and word != "test":
                    reading.remarks.append(f"{x} is the test set")
                break
            alone = alone or (word and (x or y))
        else:
            if alone and (split == "test" or reading.need_train):
                raise SettingError(f"{path} has {alone} without its other half. {_WANTED}")
    if not names:
        raise SettingError(f"{path} has no array x_train, but only: {listed(arrays)}. {_WANTED}")
    strays = splits.named("test", arrays, loosely=True)
    if strays and "test" in reading.splits and "test" not in names:
        raise SettingError(f"{path}: {listed(strays)} may be a test set. {_WANTED}")
    return names
