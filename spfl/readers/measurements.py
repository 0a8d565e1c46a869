"""Read a table whose columns have fixed names, units and limits: a cell file or a trace."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spfl.channel.vectors import Values
from spfl.errors import suggest
from spfl.readers import numerals, table
from spfl.readers.text import plain_name

if TYPE_CHECKING:
    from pandas import DataFrame, Series


@dataclass(frozen=True)
class Column:
    """What a column of a cell file or a trace may hold. Without a unit, it is whole numbers."""

    low: float
    high: float
    unit: str = ""
    """A pattern for its spellings."""
    default: float | None = None
    """For empty cells. A column that has one may be missing."""


def read(text: str, wanted: dict[str, Column]) -> tuple["DataFrame", list[str]]:
    """The wanted columns as checked numbers, by their line, and the names of all columns."""
    needed = [name for name, column in wanted.items() if column.default is None]
    if (found := table.parse(text, lambda header: set(needed) <= set(header))) is None:
        close = [word for word in re.findall(r"\w+", text[:400]) if suggest(word, needed[-1:])]
        close = [word for word in close if plain_name(word) not in needed]
        hint = f"; if {close[0]} is meant, rename it" if close else ""
        raise ValueError(f"no header has the columns {', '.join(needed)}{hint}")
    rows, columns_read = found.cells.rename(columns=plain_name), {}
    names, units = list(rows), dict(zip(rows, found.units, strict=False))
    for name in (name for name in wanted if name in names):
        if names.count(name) > 1:
            raise ValueError(f"the column {name} appears twice")
        columns_read[name], unit = numerals.without_unit(rows[name])
        for stated in (unit, units.get(name, "")) if wanted[name].unit else ():
            if not re.fullmatch(f"(in_)?({wanted[name].unit})|", plain_name(stated), re.IGNORECASE):
                raise ValueError(f"the column {name} is in {stated}; convert it to fit its name")
    mark = numerals.decimal_mark(list(columns_read.values()), found.separator)
    values: dict[str, Any] = {name: column.default for name, column in wanted.items()}
    for name, cells in columns_read.items():
        values[name] = _checked(cells, mark, wanted[name])
    return rows[[]].assign(**values), names


def _checked(cells: "Series", mark: str | None, column: Column) -> Values:
    values = numerals.numbers(cells, mark) + 0.0
    if column.default is not None:
        values[cells == ""] = column.default
    if (odd := np.isnan(values) | ((values % 1 > 0) & (not column.unit))).any():
        kind = "number" if column.unit else "whole number"
        raise ValueError(f"{numerals.place(cells, odd)} is not a {kind}")
    if (odd := (values < column.low) | (values > column.high)).any():
        limits = f"{column.low:g} and {column.high:g}"
        raise ValueError(f"{numerals.place(cells, odd)} is not between {limits}")
    return values
