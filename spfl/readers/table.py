"""Read tables as spreadsheets save them: with a title, any separator, and decimal commas.

Faults are raised as `ValueError` with their line, for the caller to add the file's name.
"""

import csv
import io
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from spfl.errors import suggest
from spfl.readers.text import number, plain_name

_MOST_TITLE_LINES = 100
_GROUPED = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_MILLIONS = re.compile(r"[+\-−]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")


@dataclass(frozen=True)
class Table:
    """The cells below a header, trimmed. Each row has its line number, and the header's length."""

    header: list[str]
    """As `plain_name` spells them."""
    rows: list[tuple[int, list[str]]]
    separator: str


def parse(text: str, is_header: Callable[[list[str]], bool], comments: bool = True) -> Table | None:
    """The table below the first line that `is_header` accepts; None if it accepts none.

    Rows that start with # are comments. Without `comments`, those that fill the table are data.
    """
    lines = text.split("\n")
    try:
        for separators in (",;\t|", " "):  # Spaces come last, since they also split a title.
            for start, line in enumerate(lines[:_MOST_TITLE_LINES]):
                for separator in separators:
                    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
                    header = [plain_name(name) for name in cells if name or separator != " "]
                    if is_header(header):
                        rows = _rows(lines, start, len(header), separator, comments)
                        return Table(header, rows, separator)
    except csv.Error as error:
        raise ValueError(str(error)) from None
    return None


def _rows(
    lines: list[str], start: int, width: int, separator: str, comments: bool
) -> list[tuple[int, list[str]]]:
    body = io.StringIO("\n".join(lines[start + 1 :]))
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    rows = []
    for fields in reader:
        fields = [field.strip() for field in fields]
        line = start + 1 + reader.line_num
        if not any(fields):
            continue
        if fields[0].startswith("#") and (comments or sum(map(bool, fields)) <= width / 2):
            continue
        if any(fields[width:]):
            raise ValueError(f"line {line} has more values than the header; is a comma a decimal?")
        rows.append((line, fields[:width] + [""] * (width - len(fields))))
    return rows


def decimal_mark(values: Iterable[str], separator: str) -> str | None:
    """The mark that a file's numbers prove, or its separator implies; None if neither does."""
    marks, commas = set(), False
    for value in values:
        commas |= "," in value
        if millions := _MILLIONS.fullmatch(value):
            marks.add("." if millions[1] == "," else ",")
        elif ("." in value or "," in value) and not _GROUPED.fullmatch(value):
            marks.add("." if value.rfind(".") > value.rfind(",") else ",")
    if len(marks) > 1:
        raise ValueError("it mixes decimal points and decimal commas")
    if marks:
        return marks.pop()
    return "." if separator != ";" and not commas else None


def to_number(text: str, mark: str | None, where: str) -> int | float | None:
    """A cell's value, or None if it is no number. `where` names the cell if it is ambiguous."""
    if mark is None and _GROUPED.fullmatch(text):
        raise ValueError(f"{where} could be decimals or thousands; write 1234 or 1.2340")
    grouping = "[. '’\u202f]" if mark == "," else "[, '’\u202f]"
    return number(re.sub(rf"(?<=\d){grouping}(?=\d{{3}}(\D|$))", "", text).replace(",", "."))


def named_rows(
    text: str, needed: Sequence[str], numeric: Iterable[str]
) -> tuple[list[tuple[int, dict[str, str]]], str | None]:
    """The rows of a table with the `needed` columns, each with its line, and the decimal mark."""
    found = parse(text, lambda header: set(needed) <= set(header))
    if found is None:
        words = re.findall(r"\w+", text[:400])
        hint = next((h for word in words if (h := suggest(word, needed[-1:]))), "")
        columns = f"{', '.join(needed[:-1])} and {needed[-1]}"
        raise ValueError(f"no header has the columns {columns}.{hint}".rstrip(".?"))
    for name in numeric:
        if found.header.count(name) > 1:
            raise ValueError(f"the column {name} appears twice")
    rows = [(line, dict(zip(found.header, cells, strict=True))) for line, cells in found.rows]
    numbers = (row.get(name, "") for _, row in rows for name in numeric)
    return rows, decimal_mark(numbers, found.separator)


def bounded(
    row: dict[str, str],
    column: str,
    line: int,
    mark: str | None,
    limits: tuple[float, float],
    whole: bool,
) -> float:
    """The number in a cell, which must lie within the limits."""
    where = f"line {line}, {column}={row.get(column, '')!r}"
    value = to_number(row.get(column, ""), mark, where)
    if value is None or (whole and value != int(value)):
        raise ValueError(f"{where} is not a {'whole ' * whole}number")
    if not limits[0] <= value <= limits[1]:
        raise ValueError(f"{where} is not between {limits[0]:g} and {limits[1]:g}")
    return value
