"""Read a table as spreadsheets save it: with a title, any separator, and a row of units."""

import copy
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Collection
from itertools import islice, product

import numpy as np
import pandas as pd

from spfl.channel.vectors import Values
from spfl.readers import numerals
from spfl.readers.text import plain_name

HeaderTest = Callable[[set[str]], bool]
_MOST_TITLE_LINES = 100


class Table:
    """Columns of trimmed text, indexed by line. A fault in one is a `ValueError` with its line."""

    def __init__(self, rows: pd.DataFrame, separator: str = ",", safeguards: bool = True) -> None:
        """Name the columns as pandas does. One that is there twice, cell for cell, counts once."""
        self._separator = separator
        self.stated_units: dict[str, str] = {}  # From a row of units under the header.
        self.titles: dict[str, str] = {}  # As the header has them: perhaps empty, or shared.
        columns: dict[str, pd.Series] = {}
        alike: dict[str, list[pd.Series]] = {}
        for place, (title, cells) in enumerate(rows.items()):
            twins = alike.setdefault(plain_name(title), [])
            if (title or cells.any()) and not any(map(cells.equals, twins)):
                name = f"{title}.{len(twins)}" if title in columns else title or f"Unnamed: {place}"
                columns[name], self.titles[name] = cells, title
                twins.append(cells)
        self.cells = pd.DataFrame(columns, dtype=object, copy=False)
        self.units = {name: numerals.unit(cells, safeguards) for name, cells in columns.items()}
        bare = {name: self._without_unit(name) for name in columns}
        self.numeric = [n for n in columns if numerals.holds_numbers(bare[n], safeguards)]
        self._mark = numerals.decimal_mark([bare[name] for name in self.numeric], separator)

    @classmethod
    def joined(cls, tables: dict[str, "Table"], safeguards: bool) -> "Table":
        """One table of several files' rows, which are then indexed as `LINE of FILE`."""
        first, model = next(iter(tables.items()))
        frames, names = [], list(model.cells)
        for file, table in tables.items():
            if odd := set(map(plain_name, names)) ^ set(map(plain_name, table.cells)):
                raise ValueError(f"only one of {first} and {file} has the column {min(odd)}")
            own = [name if name in table.cells else table.named(name) for name in names]
            lines = [f"{line} of {file}" for line in table.cells.index]
            frames.append(pd.DataFrame(table.cells[own].to_numpy(), lines, names, object))
        separator = ";" if any(table._separator == ";" for table in tables.values()) else ","
        return cls(pd.concat(frames), separator, safeguards)

    def named(self, title: str) -> str:
        """The name of the column that a user calls `title`."""
        found = [name for name, spelt in self.titles.items() if spelt == title]
        found = found or [name for name in self.titles if plain_name(name) == plain_name(title)]
        if len(found) > 1:
            raise ValueError(f"the column {title} appears twice, with different values")
        if not found:
            raise ValueError(f"it has no column {title}, but {', '.join(self.titles):.400}")
        return found[0]

    def numbers(self, name: str) -> Values:
        """A column's values, with NaN for its gaps."""
        return numerals.numbers(self._without_unit(name), self._mark)

    def where(self, chosen: Values, without: Collection[str] = ()) -> "Table":
        """The `chosen` rows, `without` some columns."""
        part, cells = copy.copy(self), self.cells.drop(columns=list(without))
        part.cells = cells if chosen.all() else cells[chosen]
        return part

    def _without_unit(self, name: str) -> pd.Series:
        cells, unit = self.cells[name], self.units[name]
        return cells.str.removesuffix(unit) if unit else cells


def parse(text: str, is_header: HeaderTest, *, safeguards: bool, comments: bool) -> Table | None:
    """The table below the first line whose plain names `is_header` accepts; None if none is.

    Rows that start with # are comments. Without `comments`, those that fill the table are data.
    """
    text = unicodedata.normalize("NFKC", text)  # One spelling for accents and full-width digits.
    lines = list(islice(re.finditer("(?m)^.*", text), _MOST_TITLE_LINES))
    for separators in (",;\t|", " "):  # Spaces come last, since they also split a title.
        for (number, line), separator in product(enumerate(lines, 1), separators):
            titles = next(csv.reader([line[0]], delimiter=separator, skipinitialspace=True), [])
            header = [t.strip() for t in titles if separator != " " or t not in ("", "#")]
            if is_header(set(map(plain_name, header))):
                rows = _cells(text[line.end() + 1 :], number + 1, header, separator)
                rows = _data_rows(rows, comments)
                units = dict(rows.iloc[0].items()) if _starts_with_units(rows) else {}
                table = Table(rows[1:] if units else rows, separator, safeguards)
                table.stated_units = units
                return table
    return None


def _cells(body: str, line: int, header: list[str], separator: str) -> pd.DataFrame:
    """Every row from `line` on, with one more column than the header for what overflows."""
    places = range(len(header) + 1)
    source = io.BytesIO(f"{separator.join(map(str, places))}\n{body}".encode())
    as_text = {"dtype": object, "na_filter": False, "skipinitialspace": True}
    every_row = {"usecols": places, "index_col": False, "skip_blank_lines": False}
    try:
        raw = pd.read_csv(source, sep=separator.replace(" ", r"\s+"), **as_text, **every_row).values
    except pd.errors.ParserError as error:
        raise ValueError(f"a quotation mark may not be closed ({str(error).strip()})") from None
    lines = line + np.arange(len(raw))
    if len(raw) <= body.count("\n", 0, -1) and len(raw):  # Quoted cells run over several lines.
        lines += np.cumsum(["".join(row).count("\n") for row in raw])
        for (row, _), cell in np.ndenumerate(raw):
            if "\n" in cell and cell.count(separator) >= len(header):
                raise ValueError(f"a quotation mark before line {lines[row]} is not closed")
    if any(space in body for space in {" ", "\t", '"'} - {separator}) or not body.isascii():
        raw = np.frompyfunc(str.strip, 1, 1)(raw)
    return pd.DataFrame(raw, lines, [*header, ""], object, copy=False)


def _data_rows(rows: pd.DataFrame, comments: bool) -> pd.DataFrame:
    """All rows but empty ones, comments, a total at the end, and the headers of joined files."""
    cells, header = rows.to_numpy(), rows.columns.to_numpy(object)
    filled = cells.astype(bool).sum(1)
    commented = np.isin(cells[:, 0].astype("U1"), ["#", "`"])  # The latter fences pasted text.
    commented &= comments | (2 * filled < len(header))
    kept = (filled > 0) & ~commented & (cells != header).any(1)
    for line in rows.index[kept & (cells[:, -1] != "")]:
        raise ValueError(f"line {line} has more values than the header; quote any with a comma")
    for last in np.flatnonzero(kept)[-1:]:
        if plain_name(cells[last, 0]) in ("total", "totals", "grand_total", "sum"):
            kept[last] = (cells[:, 0] == cells[last, 0]).sum() > 1
    return rows.iloc[:, :-1] if kept.all() else rows.iloc[kept, :-1]


def _starts_with_units(rows: pd.DataFrame) -> bool:
    """Whether the first row has words over the numbers, and nothing that a row of data has."""
    top = rows[:_MOST_TITLE_LINES].to_numpy()
    numeric = np.vectorize(lambda cell: numerals.is_number(cell.partition(" ")[0]), [bool])(top)
    if numeric[:1].any() or not numeric.any():
        return False
    words = np.array([not numerals.is_gap(cell) for cell in top[0]])
    recurs = (top[1:] == top[0])[:, words].any()
    return not recurs and bool(numeric[:, words].any() or not words.any())
