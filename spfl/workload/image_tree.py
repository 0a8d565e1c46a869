"""Find the images in a folder: its splits, their classes, and what lies behind links."""

import os
from collections import Counter
from contextlib import suppress
from pathlib import Path

from PIL import Image

from spfl.errors import SettingError
from spfl.workload import splits, user_folders, users
from spfl.workload.examples import Reading, listed
from spfl.workload.labels import spelling
from spfl.workload.user_folders import is_hidden

SUFFIXES = (
    *(".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".gif"),
    *(".tif", ".tiff", ".webp", ".ppm", ".pgm"),
)
_CAMERA_RAW = (".dng", ".cr2", ".nef", ".arw", ".raw")  # Pillow would find only their previews.
_UNREAD_IMAGES = (
    *(".heic", ".heif", ".avif", ".jp2", ".jxl", ".pbm", ".pnm", ".tga", ".exr", ".svg"),
    *(".dcm", ".nii", ".nii.gz", ".fits", ".czi", ".nd2", ".psd", *_CAMERA_RAW),
)
_FORMATS = ("JPEG", "PNG", "BMP", "GIF", "TIFF", "WEBP", "PPM", "AVIF", "JPEG2000")
Classes = dict[str, list[str]]
"""The paths of each class's images."""


def find(root: Path, reading: Reading) -> dict[str, tuple[Path, Classes]]:
    """The folder and the images of each split that is wanted and there."""
    wanted = f"Put them in {root}/train/CLASS/ and {root}/test/CLASS/, or set data.root."
    names = [path.name for path in _folders(root)]
    choices = {split: splits.named(split, names) for split in splits.NAMES}
    loose = {split: splits.named(split, names, loosely=True) for split in splits.NAMES}
    if all(loose.values()) and not set(loose["train"]) & set(loose["test"]):
        choices = {split: choices[split] or loose[split] for split in choices}
    marked = {name for found in choices.values() for name in found}
    others = [name for name in names if name not in marked]
    # Among cars and ships, `train` is a class.
    if not all(choices.values()) and others and not any(_folders(root / name) for name in marked):
        if choices["test"] and not any("valid" in name.lower() for name in others):
            reading.refuse(
                f"{root / choices['test'][0]} may be a class, or a test set without labels. "
                "Rename it if it is a class, and otherwise move it away."
            )
        return {"train": (root, _unsplit(root, reading, wanted))}

    found: dict[str, tuple[Path, Classes]] = {}
    for split in reading.splits:
        if choices[split]:
            known = set(found["train"][1]) if "train" in found else None
            folder = _labelled([root / name for name in choices[split]], known)
            if known and not _folders(folder):  # It has no labels, so it cannot be scored.
                continue
            if not (classes := _classes(folder, reading)):
                raise SettingError(f"{folder} has no images. Give it a folder for each class.")
            found[split] = folder, classes
            if folder.name.lower() != split:
                reading.remarks.append(f"{folder.name}/ is the {split} set")
    if not found:
        raise SettingError(f"No images at {root / 'train'}. {wanted}")
    if unused := sorted(set(names) - {folder.name for folder, _ in found.values()}):
        reading.remarks.append(f"skipped the folders {listed(unused)}")
    return found


def find_by_user(
    root: Path, reading: Reading
) -> tuple[dict[str, tuple[Path, Classes]], dict[str, str]]:
    """As `find`, where each user has a folder of classes. Also returns each image's user."""
    found: dict[str, tuple[Path, Classes]] = {}
    owners: dict[str, str] = {}
    known = set(map(spelling, reading.schema.get("classes", ())))
    for split, places in user_folders.places(root, (), reading).items():
        parent = Path(os.path.commonpath([place.parent for place in places.values()]))
        inner = {spelling(path.name) for place in places.values() for path in _folders(place)}
        optional = split == "test" or not reading.needs_users
        classes: Classes = {}
        if optional and not (inner & known if known else inner):  # These folders are classes.
            classes, places = _classes(parent, reading), {}
        for user, place in places.items():
            if not (own := _classes(place, reading)) and split == "train":
                raise users.without_examples(place, "a folder of images for each class")
            for name, paths in own.items():
                classes.setdefault(name, []).extend(paths)
                owners |= dict.fromkeys(paths, user)
        if not classes:
            raise SettingError(f"{parent} has no {split} images in folders for each class.")
        found[split], known = (parent, classes), known | set(map(spelling, classes))
    if not found:
        raise SettingError(
            f"No images at {root}. Put them in {root}/USER/CLASS/, or set data.root."
        )
    return found, owners


def _labelled(folders: list[Path], known: set[str] | None) -> Path:
    """The first folder with a `known` class, since a benchmark's test/ often has no labels."""
    names = {folder: {spelling(path.name) for path in _folders(folder)} for folder in folders}
    wanted = set(map(spelling, known or ()))
    return max(folders, key=lambda folder: (bool(names[folder] & wanted), bool(names[folder])))


def _unsplit(root: Path, reading: Reading, wanted: str) -> Classes:
    for folder in _folders(root):
        inner = [path.name for path in _folders(folder)]
        if all(splits.named(split, inner) for split in splits.NAMES):
            raise SettingError(f"The splits are one level down, in {folder}. {wanted}")
    classes = _classes(root, reading)
    if len(classes) < (1 if reading.on_device else 2):
        raise SettingError(f"{root} has no folders of images for two classes. {wanted}")
    return classes


def _folders(parent: Path) -> list[Path]:
    if not parent.is_dir():
        return []
    return sorted(path for path in parent.iterdir() if path.is_dir() and not is_hidden(path.name))


def _classes(split: Path, reading: Reading) -> Classes:
    above = {place for path in (split, *split.parents) for place in _and_parents(path)}
    folders, loose = _entries(str(split), reading)
    files = {Path(folder).name: _walk(folder, set(above), reading) for folder in folders}
    everything = [path for paths in files.values() for path in paths]
    # Arrays that lie beside pictures are more likely their features than more pictures.
    suffixes = SUFFIXES if any(p.lower().endswith(SUFFIXES) for p in everything) else (".npy",)
    classes = {
        name: [path for path in paths if _is_image(path, suffixes, reading)]
        for name, paths in files.items()
    }
    read = {path for paths in classes.values() for path in paths}
    if skipped := [path for path in everything if path not in read]:
        kinds = Counter(Path(path).suffix.lower() or "no suffix" for path in skipped)
        counts = listed(f"{count:,} {kind}" for kind, count in sorted(kinds.items()))
        reading.remarks.append(f"skipped files in {split.name}/ ({counts})")
        twins = {path.rpartition(".")[0] for path in read}  # Cameras save RAW beside JPEG.
        unread = [path for path in skipped if path.rpartition(".")[0] not in twins]
        images = [path for path in unread if path.lower().endswith(_UNREAD_IMAGES)]
        arrays = [path for path in unread if path.lower().endswith(".npy")]
        if lost := images or (arrays if len(arrays) > len(classes) else []):
            reading.refuse(
                f"{listed(lost, 1)} cannot be read with the other images. Convert such files to "
                "PNG or TIFF, or move them away."
            )
    if (strays := [path for path in loose if path.lower().endswith(SUFFIXES)]) and read:
        if len(strays) > max(1, len(read) / 20):  # Fewer are previews and the like.
            reading.refuse(
                f"{listed(strays, 1)} lie in no class's folder. Move them into one, or away."
            )
        reading.remarks.append(f"skipped {listed(strays, 1)}, in no class's folder")
    if empty := [name for name, paths in classes.items() if not paths]:
        reading.remarks.append(f"no images in {listed(f'{split.name}/{name}' for name in empty)}")
    return {name: paths for name, paths in classes.items() if paths}


def _is_image(path: str, suffixes: tuple[str, ...], reading: Reading) -> bool:
    """Whether a file is an image, by its suffix or else by its first bytes."""
    if path.lower().endswith(suffixes):
        return True
    if reading.safeguards and not path.lower().endswith(_CAMERA_RAW):
        Image.init()
        formats = [name for name in _FORMATS if name in Image.OPEN]
        formats += ["TGA"] * path.lower().endswith(".tga")  # It has no signature.
        with suppress(OSError, ValueError), Image.open(path, formats=formats):
            return True
    return False


def _and_parents(path: Path) -> list[Path]:
    real = path.resolve()
    return [real, *real.parents]


def _walk(folder: str, seen: set[Path], reading: Reading) -> list[str]:
    """The files in and below `folder`. Links are followed, unless they lead somewhere `seen`."""
    real = Path(folder).resolve()
    if real in seen:
        reading.remarks.append(f"skipped {folder}, a link to what is read already")
        return []
    seen.add(real)
    folders, files = _entries(folder, reading)
    return files + [path for inner in folders for path in _walk(inner, seen, reading)]


def _entries(folder: str, reading: Reading) -> tuple[list[str], list[str]]:
    """The folders and the files in one folder, sorted by name."""
    folders, files = [], []
    with os.scandir(folder) as entries:
        for entry in sorted(entries, key=lambda entry: entry.name):
            if is_hidden(entry.name):
                continue
            if entry.is_symlink() and not Path(entry.path).exists():
                if entry.name.lower().endswith(SUFFIXES):
                    raise SettingError(
                        f"The image {entry.path} is a broken link. Mend or remove it."
                    )
                reading.refuse(f"{entry.path} is a broken link, which may have led to images.")
            elif entry.is_dir():
                folders.append(entry.path)
            elif entry.is_file():
                files.append(entry.path)
    return folders, files
