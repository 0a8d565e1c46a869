"""Encode a table as numbers: its features as a matrix, and its labels. It serves every table."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
from pandas import DataFrame, Series

from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.readers import numerals, table
from spfl.readers.text import plain_name
from spfl.workload import giveaways
from spfl.workload.examples import Part, Parts, Reading, listed

_MOST_CATEGORIES = 100
_FEW_VALUES = 20
_INFINITE = 1e150  # Its square overflows. Programs write the largest float for infinity.

Feature = tuple[str, list[str] | None]
"""A column's name, and its categories unless it holds numbers."""


@dataclass(frozen=True)
class Sheet:
    """One split of a table, as text, under distinct names. It keeps columns that are no feature."""

    origin: str
    cells: DataFrame
    titles: dict[str, str]
    """Each column's name as the header spells it."""
    labels: list[str]
    mark: str | None = "."
    """The decimal mark."""
    _numbers: dict[str, Values] = field(default_factory=dict, init=False)

    def named(self, title: str) -> str:
        """The name of the column that a user calls `title`."""
        for name in (title, plain_name(unicodedata.normalize("NFKC", title))):
            if name in self.cells:
                return name
        if any(plain_name(other) == plain_name(title) for other in self.titles.values()):
            raise ValueError(f"the column {title} appears twice, with different values")
        raise ValueError(f"it has no column {title}, but {listed(self.titles.values(), 30)}")

    def numbers(self, name: str) -> Values:
        """A column's values, with NaN for its gaps."""
        if name not in self._numbers:
            self._numbers[name] = numerals.numbers(self.cells[name], self.mark)
        return self._numbers[name]


def sheet(origin: str, found: table.Table, labels: list[str], reading: Reading) -> Sheet:
    """Name the columns, and take the unit off their numbers. A repeated column counts once."""
    kept: list[tuple[str, str, Series]] = []
    for place, (title, cells) in enumerate(found.cells.items()):
        symbols = title.strip("#") if reading.safeguards else ""
        name = plain_name(title) or symbols or f"unnamed_{place}"
        if (title or cells.any()) and not any(n == name and c.equals(cells) for n, _, c in kept):
            kept.append((name, title, cells))
    names, titles = Counter(row[0] for row in kept), Counter(row[1] for row in kept)
    columns: dict[str, Series] = {}
    spelt: dict[str, str] = {}
    for name, title, cells in kept:
        if names[name] > 1:
            alike = list(spelt.values()).count(title)
            name = title if titles[title] == 1 else f"{title} ({alike + 1})"
        columns[name], spelt[name] = cells, title
    whole = Sheet(origin, DataFrame(columns=list(columns)), spelt, [])
    try:
        labels = list(map(whole.named, labels))
    except ValueError as error:
        raise ValueError(f"{error}; data.label_column must name one column") from None
    for name in columns.keys() - labels:
        columns[name] = numerals.without_unit(columns[name], reading.safeguards)[0]
    numeric = [cells for cells in columns.values() if _holds_numbers(cells, reading)]
    mark = numerals.decimal_mark(numeric, found.separator)
    return replace(
        whole, cells=DataFrame(columns, dtype=object, copy=False), labels=labels, mark=mark
    )


def encode(sheets: dict[str, Sheet], settings: Settings, reading: Reading) -> Parts:
    """Each split as arrays, in which gaps are NaN. The first split settles the features."""
    parts, classifies = {}, settings.task.classifies
    for split, whole in sheets.items():
        with table.naming(f"Table {whole.origin}"):
            rows = _labelled(whole, classifies, reading)
            labels = _classes(rows) if classifies and len(rows.labels) == 1 else _targets(rows)
            if "columns" not in reading.schema:
                reading.schema["columns"] = _features(rows, labels, settings, reading)
            encoded = [_encoded(rows, n, kinds, reading) for n, kinds in reading.schema["columns"]]
            inputs = np.column_stack(encoded).astype(float, copy=False)
            if reading.safeguards:
                inputs[np.abs(inputs) > _INFINITE] = np.nan
            if gaps := int(np.isnan(inputs).any(1).sum()):
                if settings.data.pixel_range:
                    raise ValueError(f"{gaps:,} rows have empty cells")
                reading.remarks.append(f"gaps take their column's mean in {gaps:,} {split} rows")
        parts[split] = Part(inputs, labels, whole.origin, rows.cells.index.to_numpy())
    return parts


def _holds_numbers(cells: Series, reading: Reading) -> bool:
    """Whether a column is of numbers, so that any other text in it is a gap or a mistake."""
    counts: dict[str, int] = Counter(numerals.sample(cells))
    if few := len(counts) <= _FEW_VALUES:
        counts = cells.value_counts().to_dict()
    counts = {cell: n for cell, n in counts.items() if cell.lower() not in numerals.GAPS}
    numbers = {cell: n for cell, n in counts.items() if numerals.is_number(cell)}
    if not reading.safeguards:
        return 2 * sum(n for c, n in numbers.items() if c[-1] not in ")-") > sum(counts.values())
    # Among a few numbers, a word that recurs is a category, as in none, 1, 2 and 3+.
    gaps = {c for c in counts if numerals.is_gap(c) and not (few and c.lower() == "none")}
    if words := [counts[cell] for cell in counts.keys() - numbers.keys() - gaps]:
        return sum(numbers.values()) > sum(words) and not (few and min(words) > 2)
    return len(numbers) > 2 or 2 * sum(numbers.values()) > sum(counts.values())


def _labelled(rows: Sheet, classifies: bool, reading: Reading) -> Sheet:
    missing = np.zeros(len(rows.cells), bool)
    for name in rows.labels:
        if not classifies:
            missing |= ~np.isfinite(rows.numbers(name))
            continue
        values = set(rows.cells[name].unique())
        gaps = {value for value in values if value.lower() in numerals.GAPS}
        if reading.safeguards and len(values - gaps) > 2 and not any("+" in v for v in values):
            gaps |= set("-–—")
        missing |= rows.cells[name].isin(gaps).to_numpy()
    if missing.all():
        raise ValueError("it has no rows with a label")
    if not missing.any():
        return rows
    lines = listed(rows.cells.index[missing])
    reading.warnings.append(f"Skipped lines of {rows.origin} that have no label: {lines}.")
    return replace(rows, cells=rows.cells[~missing])


def _targets(rows: Sheet) -> Values:
    return np.column_stack([rows.numbers(name) for name in rows.labels])


def _classes(rows: Sheet) -> Values:
    """The labels as text, with 1 and 1.0 alike."""
    cells = rows.cells[rows.labels[0]]
    codes, names = cells.factorize()
    if all(numerals.is_number(name) and name[-1] not in ")-" for name in names):
        values, codes = np.unique(rows.numbers(rows.labels[0]), return_inverse=True)
        if (broken := (values % 1 != 0)[codes]).any():
            where = numerals.place(cells, broken)
            raise ValueError(f"{where} is no class; to predict numbers, set task=regression")
        return np.array([str(int(value)) for value in values])[codes]
    if any(unread := ["\ufffd" in name for name in names]):
        where = numerals.place(cells, np.array(unread)[codes])
        raise ValueError(f"{where} is in an unknown code page; save the file as UTF-8")
    return np.array(names.tolist())[codes]


def _features(rows: Sheet, labels: Values, settings: Settings, reading: Reading) -> list[Feature]:
    """The columns in `data.input_column`, or else all that do not give the labels away."""
    given = settings.data.input_column
    wanted = list(map(rows.named, [given] if isinstance(given, str) else given or []))
    if both := set(wanted) & set(rows.labels):
        raise ValueError(f"data.input_column names {min(both)}, which holds the labels")
    found, skipped = {}, {}
    for name in wanted or [name for name in rows.cells if name not in rows.labels]:
        if _holds_numbers(rows.cells[name], reading):
            found[name] = giveaways.Column(rows.titles[name], rows.numbers(name), None)
            continue
        codes, texts = rows.cells[name].factorize()
        folded = [text.casefold() for text in texts]
        categories = sorted(set(folded) - numerals.GAPS)
        if wanted and len(categories) > _MOST_CATEGORIES:
            raise ValueError(f"the column {name} has over {_MOST_CATEGORIES} different texts")
        if not categories:
            skipped[name] = "empty"
        elif not wanted and len(categories) > min(_MOST_CATEGORIES, max(len(codes) / 2, 2)):
            skipped[name] = "an identifier or free text"
        else:
            values = Series(folded).map({text: n for n, text in enumerate(categories)})
            found[name] = giveaways.Column(
                rows.titles[name], values.to_numpy(float)[codes], categories
            )
    if not wanted:
        skipped |= giveaways.among(found, labels, settings.task.classifies, reading.safeguards)
    features = [(name, found[name].categories) for name in found if name not in skipped]
    left_out = listed((f"{name} ({why})" for name, why in skipped.items()), 20)
    if not features:
        but = f" once {left_out} is left out" if skipped else ""
        raise ValueError(f"no column holds features{but}; name them in data.input_column")
    if skipped:
        reading.remarks.append(f"left out, unless data.input_column names them: {left_out}")
    if texts := [name for name, categories in features if categories]:
        reading.remarks.append(f"one-hot columns for {listed(texts, 20)}")
    return features


def _encoded(rows: Sheet, name: str, categories: list[str] | None, reading: Reading) -> Values:
    """A feature as numbers: one column, or one for each category."""
    if categories is None:
        return rows.numbers(rows.named(name))
    codes, texts = rows.cells[rows.named(name)].factorize()
    folded = [text.casefold() for text in texts]
    if reading.safeguards:
        known = {text.rstrip("."): text for text in categories}
        folded = [t if t in categories else known.get(t.rstrip("."), t) for t in folded]
    where = f"In {rows.origin}, {name}"
    if any(re.fullmatch("[^a-z]*\ufffd[^a-z]*", text) for text in folded):
        reading.doubt(f"{where} is in an unknown code page. Save the file as UTF-8.")
    if new := sorted(set(folded) - set(categories) - numerals.GAPS):
        if set(folded).isdisjoint(categories) and len(new) > 1 and not reading.on_device:
            reading.doubt(
                f"{where} has {listed(new)} in place of {listed(categories)}. Spell them alike, "
                "or list the other columns in data.input_column."
            )
        reading.remarks.append(f"{listed(new)} in {name} count as none of its categories")
    return (np.array(folded)[:, None] == np.array(categories))[codes]
