"""Read numbers as people write them in a column: `1.234,5`, `(89.62)`, `89.62-`, `12 m`, a gap."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
from pandas import Series

from spfl.channel.vectors import Values
from spfl.readers.text import GAPS

# These do so only among numbers. Among words, `-` or `none` is a category like any other.
_NO_NUMBER = r"[-–—−.?*]+|[-+−]?(inf(inity)?|∞|nan)|none|nil|missing|unknown|n\.[ad]\.?|\\n|#.+[!?]"
_SYMBOLS = "%$€£ "
_NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(\d{1,3}([.,'’ ]\d{3})+|\d*)([.,]\d*)?([eE][+-]?\d+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_FEW_VALUES = 20
_SAMPLE = 1000


def is_gap(cell: str) -> bool:
    """Whether a cell in a column of numbers says that there is no number."""
    return cell.lower() in GAPS or bool(re.fullmatch(_NO_NUMBER, cell.lower()))


def is_number(cell: str) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(_signed(cell)))


def unit(cells: Series, safeguards: bool) -> str:
    """The ending that all of a column's numbers have, such as ` m`; empty if there is none."""
    seen = {cell for cell in _sample(cells) if not is_gap(cell)}
    # Without a space, a few values such as 3G and 4G are names.
    joined = r"|(?<=[\d)])[^\d\s).,%$€£-]+$" if safeguards and len(seen) > _FEW_VALUES else ""
    ending = re.search(r" [^\d ]\S*$" + joined, max(seen, key=len, default=""))
    return ending[0] if ending and all(is_number(c.removesuffix(ending[0])) for c in seen) else ""


def holds_numbers(cells: Series, safeguards: bool) -> bool:
    """Whether a column is of numbers, so that any other text in it is a gap or a mistake."""
    few = len(set(seen := _sample(cells))) <= _FEW_VALUES
    counts = Counter(cells.tolist() if few else seen)
    filled = sum(n for cell, n in counts.items() if cell.lower() not in GAPS)
    found = {cell: n for cell, n in counts.items() if is_number(cell)}
    if not safeguards:
        return 2 * sum(n for cell, n in found.items() if cell[-1] not in ")-") > filled
    words = [c for c in counts.keys() - found if not is_gap(c) or (few and c.lower() == "none")]
    if not words:
        return len(found) > 2 or 2 * sum(found.values()) > filled
    categories = few and all(counts[word] > 2 for word in words)  # As in none, 1, 2 and 3+.
    codes = sum(bool(re.match(r"(0x|[A-Za-z]).*\d", word)) for word in words) > 4  # As in PC 17599.
    return sum(found.values()) > sum(counts[word] for word in words) and not (categories or codes)


def decimal_mark(columns: list[Series], separator: str) -> str | None:
    """The mark that a file's numbers prove, or its separator implies; None if neither does."""
    seen = {cell for cells in columns for cell in _sample(cells)}
    implied = separator != ";" and not any("," in cell for cell in seen)
    everything = (cell for cells in columns for cell in cells.unique())
    return _proven_mark(seen) or ("." if implied else _proven_mark(everything))


def numbers(cells: Series, mark: str | None) -> Values:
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
            refuse(cells, codes == code, str(error))
    if {"(", "-"} <= {cell[0] for cell in distinct[values < 0]}:
        refuse(cells, cells.str[0] == "(", "may not be negative, since others have a minus")
    return np.where(np.isfinite(values), values + 0.0, np.nan)[codes]


def refuse(cells: Series, faulty: Values, why: str) -> None:
    """Raise a `ValueError` with the line, column and text of the first faulty cell, if any."""
    for line, cell in cells[faulty].items():
        raise ValueError(f"line {line}, {cells.name}={cell[:40]!r} {why}") from None


def _sample(cells: Series) -> list[str]:
    """Up to a thousand evenly spaced cells, of those that are not empty."""
    spaced = cells.to_numpy()[:: len(cells) // _SAMPLE + 1]
    filled = spaced if spaced.astype(bool).all() else cells.to_numpy()[cells.to_numpy() != ""]
    return filled[:: len(filled) // _SAMPLE + 1].tolist()


def _signed(cell: str) -> str:
    """A cell without currency or per cent, and with a plain minus in front if it is negative."""
    negative = re.fullmatch(r"\((.+)\)|[-−–](.+)|(.+)[-−–]", text := cell.strip(_SYMBOLS))
    return "-" + "".join(negative.groups("")).strip(_SYMBOLS) if negative else text


def _proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of those cells that can be read in only one way."""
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
    with suppress(ValueError):
        if mark and thousands not in cell:
            return float(cell.replace(",", "."))
    if is_gap(cell):
        return np.nan
    if not _NUMBER.fullmatch(text := _signed(cell)):
        raise ValueError("is not a number")
    if mark is None and _AMBIGUOUS.fullmatch(text):
        raise ValueError("could be decimals or thousands; write 1234 or 1.2340")
    if _proven_mark([text]) not in (None, mark):
        raise ValueError("mixes decimal points and decimal commas with the other lines")
    return float(re.sub(f"[{thousands}'’ ]", "", text).replace(",", "."))
