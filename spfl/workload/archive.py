"""Read the arrays in an .npz file, under the names that Keras, MedMNIST and others give them."""

import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from spfl.errors import SettingError
from spfl.workload import splits
from spfl.workload.examples import Part, Parts, Reading, listed

_ROLES = {
    "inputs": ("x", "images", "image", "imgs", "inputs", "features", "data"),
    "labels": ("y", "labels", "label", "targets", "target"),
}
_WANTED = "Save x_train, y_train, x_test and y_test with numpy.savez, and set data.root to it."


def read(path: Path, reading: Reading) -> Parts:
    """The splits in one file. Arrays whose names have no split are the training data."""
    try:
        with np.load(path, allow_pickle=False) as file:
            names = _names(path, file.files, reading)
            used = {name for pair in names.values() for name in pair}
            if unused := [name for name in file.files if name not in used]:
                reading.remarks.append(f"skipped the arrays {listed(unused)}")
            return {
                split: Part(np.asarray(file[x]), np.asarray(file[y]), f"{path} ({x}, {y})")
                for split, (x, y) in names.items()
            }
    except SettingError:
        raise
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        reason = str(error)
        if "pickle" in reason or isinstance(error, TypeError):
            reason = "it is not an archive of plain arrays (text needs .astype(str))"
        raise SettingError(f"Cannot read {path}: {reason}. {_WANTED}") from None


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
