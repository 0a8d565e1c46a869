"""Work out whose each example is, from the ids in a column or the names of folders."""

import re
from decimal import Decimal
from pathlib import Path

import numpy as np

from spfl.channel.vectors import Values
from spfl.errors import SettingError
from spfl.limits import MAX_DEVICES
from spfl.readers.text import GAPS
from spfl.workload.examples import NOBODY, Part, Parts, Reading

# From 12 digits on, a spreadsheet saves a number as 1.23457E+11.
_ROUNDED_FROM = 11


def numbered(parts: Parts, reading: Reading) -> tuple[list[str], dict[str, Values]]:
    """The users' names in order, and for each split that has ids, each example's place among them.

    A test example's id may be spelt otherwise than in training, or be missing.
    """
    written: dict[str, tuple[list[str], Values]] = {}
    for split, part in parts.items():
        if part.users is not None:
            ids, which = np.unique(_as_text(part.users, part), return_inverse=True)
            with_names = reading.user_column is None  # A folder's name is taken as it is.
            names = [i if with_names else _name(i, part.origin, reading) for i in ids.tolist()]
            written[split] = names, which
    trained = set(written["train"][0]) if "train" in written else set()
    if reading.needs_users and reading.user_column and "train" in written:
        _refuse_unclear(*written["train"], parts["train"], reading)
    if len(trained) > MAX_DEVICES:
        raise SettingError(
            f"{parts['train'].origin} has {len(trained):,} users; the limit is {MAX_DEVICES:,}."
        )
    known = {_loosely(name): name for name in sorted(trained) if reading.user_column}
    known |= {name: name for name in trained}
    spelt = {name for names, _ in written.values() for name in names if name or name in trained}
    meant = {name: known.get(name, known.get(_loosely(name), name)) for name in spelt}
    users = sorted(set(meant.values()), key=_in_order)
    place = {name: number for number, name in enumerate(users)}
    return users, {
        split: np.array([place[meant[n]] if n in meant else NOBODY for n in names])[which]
        for split, (names, which) in written.items()
    }


def refuse_unlabelled(ids: Values, labelled: Values) -> None:
    """Raise a `ValueError` for a user in `ids` who is not among the `labelled` rows' ids."""
    have = {_tidy(text) for text in set(labelled)}
    if lacking := {_tidy(text) for text in set(ids)} - have - {""}:
        raise ValueError(
            f"the user {min(lacking)} has no examples, since none of their rows has a label. "
            "Label those rows, or remove them"
        )


def without_examples(place: Path, wanted: str) -> SettingError:
    """The error for a user's folder that holds nothing to train on."""
    return SettingError(f"The user at {place} has no examples. Give it {wanted}, or move it away.")


def _as_text(ids: Values, part: Part) -> Values:
    if ids.size != len(part.inputs) or np.squeeze(ids).ndim > 1:
        raise SettingError(
            f"{part.origin} has {len(part.inputs):,} examples, but users of shape {ids.shape}. "
            "Give each example one user."
        )
    text = np.char.decode(ids, "utf-8", "replace") if ids.dtype.kind == "S" else ids.astype(str)
    return text.reshape(-1)


def _tidy(text: str) -> str:
    """An id without stray spaces, and with 7.0 and 7e+00 as 7. It is empty for a gap."""
    text = " ".join(text.split())
    if re.fullmatch(r"\d(\.\d+)?[eE]\+\d\d?", text):
        value = Decimal(text)
        exact = value.adjusted() < max(_ROUNDED_FROM, len(value.as_tuple().digits))
        return str(int(value)) if exact and value == int(value) else text
    whole = re.fullmatch(r"(-?\d+)[.,](00?|0{4,})", text)  # 7.000 may be seven thousand.
    return whole[1] if whole else "" if text.lower() in GAPS else text


def _name(text: str, origin: str, reading: Reading) -> str:
    """The user that an id names. One that lost digits or letters on the way is refused."""
    name = _tidy(text)
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+(1[1-9]|[2-9]\d)", name) and reading.needs_users:
        reading.refuse(
            f"{origin}: the user {name} has lost digits, so several may share that id. "
            f"Save {reading.user_column} as text."
        )
    if "\ufffd" in name and reading.needs_users:
        reading.refuse(f"{origin}: the user {name} is in an unknown code page. Save it as UTF-8.")
    return name


def _refuse_unclear(names: list[str], which: Values, part: Part, reading: Reading) -> None:
    """Refuse training examples without a user, and two ids that may or may not be one user."""
    if len(blank := np.flatnonzero(np.array([not name for name in names])[which])):
        where = f"example {blank[0]}" if part.rows is None else f"line {part.rows[blank[0]]}"
        more = f" and {len(blank) - 1:,} more have" if len(blank) > 1 else " has"
        reading.refuse(
            f"{part.origin}: {where}{more} no {reading.user_column}. "
            "Give each example its user, or remove it."
        )
    first: dict[str, str] = {}
    for name in names:
        if (other := first.setdefault(_loosely(name), name)) != name:
            reading.refuse(
                f"{part.origin}: {other} and {name} in {reading.user_column} may be one user or "
                "two. Write them alike, or rename one."
            )


def _loosely(name: str) -> str:
    """An id without what programs add or drop: its case, and the padding of its number."""
    return re.sub(r"^(\D*)0+(?=\d+$)", r"\1", _ungrouped(name).casefold())


def _ungrouped(name: str) -> str:
    """An id without the marks that a spreadsheet puts between thousands."""
    grouped = re.fullmatch(r"[1-9]\d{0,2}([,.'’ ]\d{3})+", name)
    return re.sub(r"\D", "", name) if grouped else name


def _in_order(name: str) -> tuple[list[str | int], str]:
    """A key that sorts user2 before user10."""
    pieces = re.split(r"(\d{1,99})", _ungrouped(name).casefold())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)], name
