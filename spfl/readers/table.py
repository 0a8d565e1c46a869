"""Read tables as spreadsheets save them: with a title, any separator, and a row of units.

Faults are raised as `ValueError` with their line, and `naming` adds the file's name.
"""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice, product
from typing import TYPE_CHECKING

import numpy as np

from spfl.errors import SettingError
from spfl.readers import numerals
from spfl.readers.text import plain_name

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_TITLE_LINES = 100


@dataclass(frozen=True)
class Table:
    """The cells below a header, as trimmed text. The index holds their line numbers."""

    cells: "DataFrame"
    separator: str
    units: list[str]
    """The row of units under the header; empty if there is none."""


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Turn a `ValueError` into a refusal that begins with the name of the file."""
    try:
        yield
    except SettingError:
        raise
    except (ValueError, csv.Error) as error:
        raise SettingError(f"{file}: {error}.") from None


def parse(text: str, is_header: Callable[[list[str]], bool], comments: bool = True) -> Table | None:
    """The table below the first line whose plain names `is_header` accepts; None if none is.

    Rows that start with # are comments. Without `comments`, those that fill the table are data.
    """
    # NFKC gives accents and full-width digits one spelling, whichever system saved them.
    text = unicodedata.normalize("NFKC", text)
    lines = [line[0] for line in islice(re.finditer("(?m)^.*", text), _MOST_TITLE_LINES)]
    for separators in (",;\t|", " "):  # Spaces come last, since they also split a title.
        for (start, line), separator in product(enumerate(lines), separators):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
            header = [name.strip() for name in cells if name or separator != " "]
            if is_header(list(map(plain_name, header))):
                body = text[sum(map(len, lines[: start + 1])) + start + 1 :]
                rows = _data_rows(_cells(body, start + 2, header, separator), comments)
                units = list(rows.iloc[0]) if _starts_with_units(rows) else []
                return Table(rows[1:] if units else rows, separator, units)
    return None


def _cells(body: str, line: int, header: list[str], separator: str) -> "DataFrame":
    """Every row from `line` on, with one more column than the header for what overflows."""
    import pandas as pd

    places = range(len(header) + 1)
    try:
        raw = pd.read_csv(
            io.BytesIO(f"{separator.join(map(str, places))}\n{body}".encode()),
            sep=r"\s+" if separator == " " else separator,
            usecols=places,
            index_col=False,
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        ).to_numpy()
    except pd.errors.ParserError as error:
        raise ValueError(f"a quotation mark may not be closed ({str(error).strip()})") from None
    lines = line + np.arange(len(raw))
    if len(raw) < body.count("\n") + (not body.endswith("\n")) and len(raw):  # Cells hold breaks.
        lines += np.cumsum(["".join(row).count("\n") for row in raw])
        for (row, _), cell in np.ndenumerate(raw):
            if "\n" in cell and cell.count(separator) >= len(header):
                raise ValueError(f"a quotation mark before line {lines[row]} is not closed")
    if any(space in body for space in {" ", "\t", '"'} - {separator}) or not body.isascii():
        raw = np.frompyfunc(str.strip, 1, 1)(raw)
    return pd.DataFrame(raw, lines, [*header, ""], object, copy=False)


def _data_rows(rows: "DataFrame", comments: bool) -> "DataFrame":
    """Without empty rows, comments, a total at the end, and the headers of joined files."""
    cells, header = rows.to_numpy(), list(map(plain_name, rows.columns))
    filled = cells.astype(bool).sum(1)
    commented = np.isin(cells[:, 0].astype("U1"), ["#", "`"])  # The latter fences pasted text.
    kept = (filled > 0) & ~(commented & (comments | (2 * filled < len(header))))
    named = int(np.argmax(np.array(header) != ""))
    for row in np.flatnonzero(cells[:, named].astype("U1") == rows.columns[named][0]):
        if plain_name(cells[row, named]) == header[named]:
            kept[row] &= list(map(plain_name, cells[row])) != header
    if (overflows := kept & (cells[:, -1] != "")).any():
        line = rows.index[overflows.argmax()]
        raise ValueError(f"line {line} has more values than the header; quote any with a comma")
    for last in np.flatnonzero(kept)[-1:]:
        if plain_name(cells[last, 0]) in ("total", "totals", "grand_total", "sum"):
            kept[last] = (cells[:, 0] == cells[last, 0]).sum() > 1
    return rows.iloc[:, :-1] if kept.all() else rows.iloc[kept, :-1]


def _starts_with_units(rows: "DataFrame") -> bool:
    """Whether the first row has words over the numbers, and nothing that a row of data has."""
    if len(rows) < 2:
        return False
    columns = rows[:_MOST_TITLE_LINES].to_numpy().T
    numeric = np.vectorize(lambda cell: numerals.is_number(cell.partition(" ")[0]))(columns)
    words = np.array([not numerals.is_gap(cell) for cell in columns[:, 0]])
    recurs = (columns[:, 1:] == columns[:, :1]).any(1) & words
    if numeric[:, 0].any() or recurs.any() or not numeric.any():
        return False
    return bool((words & numeric.any(1)).any() or not words.any())
