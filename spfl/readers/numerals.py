"""Numbers as people write them in a table: `1.234,5`, `(89.62)`, `89.62-`, `12 m` or a gap."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from spfl.channel.vectors import Values

if TYPE_CHECKING:
    from pandas import Series

GAPS = frozenset(("", "na", "n/a", "nan", "null", "?", "#n/a", "<na>"))
"""What stands for a missing value in any column, in lower case."""
# These do so only among numbers. Among words, `-` or `none` is a category like any other.
_NO_NUMBER = re.compile(
    r"[-–—−.?*]+|[+\-−]?(inf|infinity|∞|nan)|none|nil|missing|unknown|n\.[ad]\.?|\\n|#.+[!?]"
)
_SYMBOLS = "%$€£ "
_NEGATIVE = re.compile(r"\((.+)\)|[-−–](.+)|(.+)[-−–]")
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(\d{1,3}([.,'’ \u202f]\d{3})+|\d*)([.,]\d*)?([eE][+-]?\d+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SAMPLE = 1000
_MANY = 20


def is_gap(cell: str) -> bool:
    """Whether a cell in a column of numbers says that there is no number."""
    return cell.lower() in GAPS or bool(_NO_NUMBER.fullmatch(cell.lower()))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(_signed(cell)))


def sample(cells: "Series") -> list[str]:
    """Evenly spaced cells among those that are not empty."""
    spaced = cells.to_numpy()[:: len(cells) // _SAMPLE + 1]
    filled = (
        cells.to_numpy()[cells != ""]
        if 2 * sum(spaced == "") > len(spaced)
        else spaced[spaced != ""]
    )
    return filled[:: len(filled) // _SAMPLE + 1].tolist()


def without_unit(cells: "Series", also_joined: bool = True) -> tuple["Series", str]:
    """`12 m` as `12`, and the unit, if the whole column is in that one unit."""
    seen = {cell for cell in sample(cells) if not is_gap(cell)}
    # Without a space, a few values such as 3G and 4G are names.
    joined = r"|(?<=[\d)])[^\d\s).,%$€£-]+$" if also_joined and len(seen) > _MANY else ""
    ending = r" [^\d ]\S*$" + joined
    endings = {found[0] for cell in seen if (found := re.search(ending, cell))}
    if len(endings) != 1 or not all(is_number(c.removesuffix(min(endings))) for c in seen):
        return cells, ""
    return cells.str.removesuffix(min(endings)), min(endings).strip()


def decimal_mark(columns: list["Series"], separator: str) -> str | None:
    """The mark that a file's numbers prove, or its separator implies; None if neither does."""
    seen = {cell for cells in columns for cell in sample(cells)}
    implied = separator != ";" and not any("," in cell for cell in seen)
    everything = (cell for cells in columns for cell in cells.unique())
    return _proven(seen) or ("." if implied else _proven(everything))


def numbers(cells: "Series", mark: str | None) -> Values:
    """A column's values, with NaN for its gaps. A `ValueError` names the line of any other text."""
    with suppress(ValueError):  # The usual case is many times faster.
        if mark == "." and not np.isinf(plain := cells.to_numpy().astype(float)).any():
            return plain
    codes, distinct = cells.factorize()
    values = np.empty(len(distinct))
    for code, cell in enumerate(distinct.tolist()):
        try:
            values[code] = _value(cell, mark)
        except ValueError as error:
            raise ValueError(f"{place(cells, codes == code)} {error}") from None
    signs = {cell[:1] for cell in distinct[values < 0]}
    if {"(", "-"} <= signs:
        where = place(cells, cells.str.startswith("("))
        raise ValueError(f"{where} may not be negative, since others have a minus; write its sign")
    return np.where(np.isfinite(values), values + 0.0, np.nan)[codes]


def place(cells: "Series", faulty: Values) -> str:
    """The line, column and text of the first faulty cell."""
    first = int(np.argmax(faulty))
    return f"line {cells.index[first]}, {cells.name}={cells.iloc[first][:40]!r}"


def _signed(cell: str) -> str:
    """Without currency or per cent, and with a plain minus in front if it is negative."""
    text = cell.strip(_SYMBOLS)
    negative = _NEGATIVE.fullmatch(text)
    return "-" + "".join(negative.groups("")).strip(_SYMBOLS) if negative else text


def _proven(cells: Iterable[str]) -> str | None:
    marks = set()
    for text in (_signed(cell) for cell in cells if "." in cell or "," in cell):
        if _NUMBER.fullmatch(text) and not _AMBIGUOUS.fullmatch(text):
            last, other = sorted(".,", key=text.rfind, reverse=True)
            marks.add(last if text.count(last) == 1 else other)
    if len(marks) > 1:
        raise ValueError("it mixes decimal points and decimal commas")
    return marks.pop() if marks else None


def _value(cell: str, mark: str | None) -> float:
    thousands = "." if mark == "," else ","
    if mark and thousands not in cell:
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    if is_gap(cell):
        return math.nan
    if not _NUMBER.fullmatch(text := _signed(cell)):
        raise ValueError("is not a number")
    if mark is None and _AMBIGUOUS.fullmatch(text):
        raise ValueError("could be decimals or thousands; write 1234 or 1.2340")
    if _proven([text]) not in (None, mark):
        raise ValueError("mixes decimal points and decimal commas with the other lines")
    return float(re.sub(f"[{thousands}'’ \u202f]", "", text).replace(",", "."))
