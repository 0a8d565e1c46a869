"""Decide what each column of a table is, and turn it into numbers."""

import copy
import re
from contextlib import suppress
from itertools import compress

import numpy as np

from spfl.channel.vectors import Values
from spfl.readers import table
from spfl.workload.examples import Reading, listed

_GAPS = frozenset(("", "na", "n/a", "nan", "null", "?", "#n/a", "<na>"))
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d[\d.,'’ \u202f]*(e[+-]?\d+)?", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{1,4}")
_UNITS = "%$€£ "
_ID = re.compile(r"|unnamed_\d+|(.*_)?(id|uid|uuid)|index|idx|row|row_?number|no|nr")
_MOST_CATEGORIES = 100
# Fewer rows than this may rise by chance.
_LEAST_COUNTER = 10

Feature = tuple[str, list[str] | None]
"""A column's name, and its categories unless it holds numbers."""


def is_gap(cell: str) -> bool:
    """Whether a cell stands for a missing value."""
    return cell.lower() in _GAPS


def _is_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell.strip(_UNITS))) and not _DATE.fullmatch(cell)


def _without_unit(cells: tuple[str, ...]) -> list[str]:
    """`12 m` as `12`, if the whole column is in that unit."""
    unit = next((cell for cell in cells if not is_gap(cell)), "").rpartition(" ")[2]
    if unit and not _is_numeric(unit):
        bare = [cell.removesuffix(f" {unit}") for cell in cells]
        if all(is_gap(cell) or _is_numeric(cell) for cell in bare):
            return bare
    return list(cells)


class Sheet:
    """A table by its columns. Faults are raised as `ValueError`, with their line."""

    def __init__(self, origin: str, found: table.Table, labels: list[str]) -> None:
        self.origin, self.labels = origin, labels
        self.lines = [line for line, _ in found.rows]
        columns = zip(*(cells for _, cells in found.rows), strict=True)
        self.columns: dict[str, list[str]] = {}
        for place, (name, cells) in enumerate(zip(found.header, columns, strict=True)):
            if name or any(cells):
                self.columns[name or f"unnamed_{place}"] = (
                    list(cells) if name in labels else _without_unit(cells)
                )
        numeric = (cells for cells in self.columns.values() if self._holds_numbers(cells))
        values = {cell for cells in numeric for cell in cells}
        numbers = (cell.strip(_UNITS) for cell in values if _is_numeric(cell))
        self._mark = table.decimal_mark(numbers, found.separator)

    def where(self, column: str, chosen: list[bool]) -> "Sheet":
        """The `chosen` rows, without the `column` that chose them."""
        part = copy.copy(self)
        part.lines = list(compress(self.lines, chosen))
        part.columns = {
            n: list(compress(c, chosen)) for n, c in self.columns.items() if n != column
        }
        return part

    @staticmethod
    def _holds_numbers(cells: list[str]) -> bool:
        filled = [cell for cell in cells[:: -(-len(cells) // 200)] if not is_gap(cell)]
        return 2 * sum(map(_is_numeric, filled)) > len(filled)

    def holds_numbers(self, name: str) -> bool:
        """Whether most of a column's values are numbers, so that any other is a mistake."""
        return self._holds_numbers([cell for cell in self.columns[name] if cell] or [""])

    def numbers(self, name: str) -> Values:
        """A column's values, with NaN for its gaps."""
        cells = self.columns[name]
        if self._mark == ".":
            with suppress(ValueError):  # The usual case is many times faster.
                if not np.isinf(plain := np.array(cells, float)).any():
                    return plain
        known: dict[str, float] = {}
        for line, cell in zip(self.lines, cells, strict=True):
            if cell not in known:
                where = f"line {line}, {name}={cell[:40]!r}"
                text = cell.strip(_UNITS)
                value = np.nan if is_gap(cell) else table.to_number(text, self._mark, where)
                if value is None or np.isinf(float(value)):
                    raise ValueError(f"{where} is not a number")
                known[cell] = value
        return np.array([known[cell] for cell in cells], float)

    def encoded(self, name: str, categories: list[str] | None, reading: Reading) -> Values:
        """A feature as numbers: one column, or one for each category."""
        if name not in self.columns:
            raise ValueError(f"it has no column {name}")
        if categories is None:
            return self.numbers(name)
        cells = np.array([cell.casefold() for cell in self.columns[name]])
        if new := sorted(c for c in set(cells.tolist()) - set(categories) if not is_gap(c)):
            reading.warnings.append(
                f"In {self.origin}, {name} has values that count as none of its categories: "
                f"{listed(new)}."
            )
        return (cells[:, None] == np.array(categories)).astype(float)

    def targets(self) -> Values:
        """The labels of a regression."""
        return np.column_stack([self.numbers(name) for name in self.labels])

    def class_names(self) -> Values:
        """The labels as text, with 1 and 1.0 alike. Several columns must be one-hot."""
        if len(self.labels) > 1:
            return self.targets()
        name = self.labels[0]
        cells = self.columns[name]
        if not all(map(_is_numeric, set(cells))):
            for line, cell in zip(self.lines, cells, strict=True):
                if "\ufffd" in cell:
                    raise ValueError(
                        f"line {line} has a label in an unknown code page; save as UTF-8"
                    )
            return np.array(cells)
        values = self.numbers(name)
        if (broken := values != np.floor(values)).any():
            line, cell = self.lines[broken.argmax()], cells[broken.argmax()]
            raise ValueError(
                f"line {line}, {name}={cell!r} is no class; to predict numbers, set task=regression"
            )
        return np.array([str(int(value)) for value in values])


def choose_features(sheet: Sheet, wanted: list[str] | None, reading: Reading) -> list[Feature]:
    """The `wanted` columns, or else all but the labels, identifiers and free text."""
    features: list[Feature] = []
    skipped = []
    for name in wanted or [name for name in sheet.columns if name not in sheet.labels]:
        if name not in sheet.columns or name in sheet.labels:
            others = [other for other in sheet.columns if other not in sheet.labels]
            raise ValueError(
                f"data.input_column names {name}, which is not among {listed(others, 30)}"
            )
        values = {cell.casefold() for cell in sheet.columns[name] if not is_gap(cell)}
        numeric = sheet.holds_numbers(name)
        if not values or (not wanted and _identifies(sheet, name, numeric, len(values))):
            skipped.append(name)
        elif numeric or len(values) <= _MOST_CATEGORIES:
            features.append((name, None if numeric else sorted(values)))
        else:
            raise ValueError(f"the column {name} has over {_MOST_CATEGORIES} different texts")
    if not features:
        raise ValueError("no column holds features; name them in data.input_column")
    if skipped:
        reading.remarks.append(
            f"skipped as identifiers, free text or empty: {listed(skipped, 20)} "
            "(data.input_column lists the columns to use)"
        )
    if texts := [name for name, categories in features if categories]:
        reading.remarks.append(f"one-hot columns for {listed(texts, 20)}")
    if twins := [name for name, _ in features if _restates_label(sheet, name)]:
        reading.warnings.append(
            f"The column {listed(twins)} matches the labels one to one, and may give them away. "
            "To leave it out, list the others in data.input_column."
        )
    return features


def _identifies(sheet: Sheet, name: str, numeric: bool, distinct: int) -> bool:
    """Whether a column tells rows apart. In a sorted file, it would give the label away."""
    count = len(sheet.lines)
    if not numeric:
        return bool(_ID.fullmatch(name)) or distinct > min(_MOST_CATEGORIES, max(count / 2, 2))
    if _ID.fullmatch(name):
        return not any(re.search(r"[.,]\d*[1-9]", cell) for cell in sheet.columns[name])
    if distinct < count or count < _LEAST_COUNTER:
        return False
    values = sheet.numbers(name)
    counts = (np.diff(values) > 0).all() or (np.diff(np.sort(values)) == 1).all()
    return bool((counts or name.endswith("id")) and (values == np.floor(values)).all())


def _restates_label(sheet: Sheet, name: str) -> bool:
    cells, labels = sheet.columns[name], sheet.columns[sheet.labels[0]]
    if cells == labels:
        return True
    kinds = len(set(labels))
    return (
        1 < kinds == len(set(cells)) <= len(cells) / 4
        and len(set(zip(cells, labels, strict=True))) == kinds
    )
