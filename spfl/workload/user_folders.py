"""Find each user's folder or file: as USER, USER/SPLIT or SPLIT/USER."""

from pathlib import Path

from spfl.errors import SettingError
from spfl.workload import splits, users
from spfl.workload.examples import Reading, listed

Places = dict[str, dict[str, Path]]
"""For each split, the folder or file of each user. The name is empty for a file of no one user."""


def places(root: Path, suffixes: tuple[str, ...], reading: Reading) -> Places:
    """The splits that are wanted and there. Files with these `suffixes` count as folders do."""
    top = entries(root, suffixes)
    found: Places = {split: {} for split in splits.NAMES}
    if parted := _splits(top, suffixes):
        for split, path in parted.items():
            found[split] = entries(path, suffixes) if path.is_dir() else {"": path}
        if unused := [name for name, path in top.items() if path not in parted.values()]:
            reading.remarks.append(f"skipped {listed(unused)}")
    else:
        for user, place in top.items():
            inner = _splits(entries(place, suffixes), suffixes)
            for split, path in (inner or {"train": place}).items():
                found[split][user] = path
    return {split: found[split] for split in reading.splits if found[split]}


def files(root: Path, suffixes: tuple[str, ...], reading: Reading) -> dict[str, dict[Path, str]]:
    """For each split, its files with the user of each. It is empty unless `root` is by user."""
    if not (reading.by_user and reading.user_column is None and root.is_dir()):
        return {}
    found: dict[str, dict[Path, str]] = {}
    for split, owned in places(root, suffixes, reading).items():
        for user, place in owned.items():
            if not (paths := _below(place, suffixes)):
                raise users.without_examples(place, f"a {suffixes[0]} file")
            found.setdefault(split, {}).update(dict.fromkeys(paths, user))
    return found if any(user for owned in found.values() for user in owned.values()) else {}


def entries(folder: Path, suffixes: tuple[str, ...] = ()) -> dict[str, Path]:
    """The folders in a folder, and its files with these `suffixes`, by name without the suffix."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if is_hidden(path.name):
            continue
        if path.is_symlink() and not path.exists():
            raise SettingError(f"{path} is a broken link. Mend or remove it.")
        if path.is_dir() or path.suffix.lower() in suffixes:
            if (name := path.name if path.is_dir() else path.stem) in found:
                raise SettingError(f"{found[name]} and {path} have one name. Keep one.")
            found[name] = path
    return found


def is_hidden(name: str) -> bool:
    """Whether a file or folder is one that operating systems leave about."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")


def _below(place: Path, suffixes: tuple[str, ...]) -> list[Path]:
    if not place.is_dir():
        return [place]
    inner = (path for path in entries(place, suffixes).values() if not _is_loop(path))
    return [file for path in inner for file in _below(path, suffixes)]


def _is_loop(path: Path) -> bool:
    return path.is_symlink() and path.parent.resolve().is_relative_to(path.resolve())


def _splits(named: dict[str, Path], suffixes: tuple[str, ...]) -> dict[str, Path]:
    """Those of a folder's entries that are its splits. One that may or may not be is refused."""
    # Among the classes of images, `train` is a class. A split has folders in it.
    names = [name for name, path in named.items() if suffixes or entries(path)]
    exact = {split: splits.named(split, names) for split in splits.NAMES}
    loose = {split: splits.named(split, names, loosely=True) for split in splits.NAMES}
    if exact["train"] or len(exact["test"]) == len(named):
        return {split: named[found[0]] for split, found in exact.items() if found}
    if doubtful := exact["test"] or (loose["train"] and loose["test"]):
        raise SettingError(
            f"{named[doubtful[0]]} may or may not be a test set. Lay the data out as train/USER "
            "and test/USER, or as USER/train and USER/test; or if it is none, rename it."
        )
    return {}
