"""Encode a table as numbers: its features as a matrix, and its labels. It serves every table."""

import numpy as np

from spfl.channel.vectors import Values
from spfl.conf.schema import Settings
from spfl.readers.numerals import is_number, refuse
from spfl.readers.table import Table
from spfl.readers.text import GAPS, naming, plain_name
from spfl.workload import giveaways, users
from spfl.workload.examples import Part, Parts, Reading, listed
from spfl.workload.giveaways import Column

OTHER_LABELS = frozenset(("labels", "class", "target"))  # For a table without a column `label`.
OWNER = "owner of the file"
"""The column that a table gains when it is joined from each user's files."""
_MOST_CATEGORIES = 100
_INFINITE = 1e150  # Its square overflows. Programs write the largest float for infinity.
_UNREAD = "is in an unknown code page; save the file as UTF-8"


def encode(tables: dict[str, tuple[str, Table]], settings: Settings, reading: Reading) -> Parts:
    """Each split's origin and table as arrays, with NaN for gaps. The first picks the features."""
    parts = {}
    for split, (origin, table) in tables.items():
        with naming(f"Table {origin}"):
            rows, labels = _labelled(table, settings, reading)
            rows, ids = _users(table, rows, split == "train", settings, reading)
            if "columns" in reading.schema:
                found = [_column(rows, n, kinds, reading) for n, kinds in reading.schema["columns"]]
            else:
                found = _features(rows, labels, settings, reading)
                reading.schema["columns"] = [(column.name, column.categories) for column in found]
        inputs = np.column_stack([column.encoded() for column in found])
        inputs[(np.abs(inputs) > _INFINITE) & reading.safeguards] = np.nan
        if gaps := int(np.isnan(inputs).any(1).sum()):
            reading.remarks.append(f"gaps take their column's mean in {gaps:,} {split} rows")
        if skipped := listed(table.cells.index.difference(rows.cells.index)):
            reading.warnings.append(f"Skipped lines of {origin} that have no label: {skipped}.")
        parts[split] = Part(inputs, labels, origin, rows.cells.index.to_numpy(), users=ids)
    return parts


def _users(
    table: Table, rows: Table, trains: bool, settings: Settings, reading: Reading
) -> tuple[Table, Values | None]:
    """The `rows` without the users' column, unless it is named as a feature, and their ids."""
    title = reading.user_column or OWNER
    needed = trains and reading.needs_users and reading.user_column
    if not (needed or (reading.by_user and plain_name(title) in map(plain_name, table.cells))):
        return rows, None
    cells = table.cells[name := table.named(title)]
    ids = cells.loc[rows.cells.index].to_numpy()
    if trains and len(ids) < len(cells):
        users.refuse_unlabelled(cells.to_numpy(), ids)
    if name in rows.cells and name not in map(table.named, settings.data.input_columns):
        rows = rows.where(np.ones(len(ids), bool), [name])
    return rows, ids.astype(str)


def _labelled(table: Table, settings: Settings, reading: Reading) -> tuple[Table, Values]:
    """The other columns of the rows that have a label, and those labels."""
    given, plain = settings.data.label_columns, set(map(plain_name, table.cells))
    others = [] if "label" in plain else list(plain & OTHER_LABELS)
    if list(map(plain_name, given)) == ["label"] and len(others) == 1:
        given = others
        reading.remarks.append(f"the column {others[0]} holds the labels")
    names = list(map(table.named, given))
    if settings.task.classifies and len(names) == 1:
        values = set((cells := table.cells[names[0]]).unique())
        gaps = {value for value in values if value.lower() in GAPS}
        if reading.safeguards and len(values - gaps) > 2 and not any("+" in v for v in values):
            gaps |= set("-–—")  # A dash is a class only beside a plus, or as one of two.
        known = ~cells.isin(gaps).to_numpy()
        labels = _classes(table.where(known), names[0])
    else:
        labels = np.column_stack([table.numbers(name) for name in names])
        labels = labels[known := ~np.isnan(labels).any(1)]
    if not known.any():
        raise ValueError("it has no rows with a label")
    return table.where(known, without=names), labels


def _classes(rows: Table, name: str) -> Values:
    """The labels as text, with 1 and 1.0 alike."""
    codes, texts = (cells := rows.cells[name]).factorize()
    if all(is_number(text) and text[-1] not in ")-" for text in texts):
        values, codes = np.unique(numbers := rows.numbers(name), return_inverse=True)
        refuse(cells, numbers % 1 != 0, "is no class; to predict numbers, set task=regression")
        return np.array([str(int(value)) for value in values])[codes]
    refuse(cells, texts.str.contains("\ufffd")[codes], _UNREAD)
    return np.array(texts.tolist())[codes]


def _features(rows: Table, labels: Values, settings: Settings, reading: Reading) -> list[Column]:
    """The columns in `data.input_column`, or else all that do not give the labels away."""
    wanted, found, skipped = list(map(rows.named, settings.data.input_columns)), [], {}
    for name in wanted or rows.cells:
        if name not in rows.cells:
            raise ValueError(f"data.input_column names {name}, which gives the labels or the split")
        if name in rows.numeric and not giveaways.holds_codes(name, rows.cells[name]):
            found.append(_column(rows, name, None, reading))
        elif not (kinds := {text.casefold() for text in rows.cells[name].unique()} - GAPS):
            skipped[name] = "empty"
        elif not wanted and len(kinds) > min(_MOST_CATEGORIES, max(len(labels) / 2, 2)):
            skipped[name] = "an identifier or free text"
        elif len(kinds) > _MOST_CATEGORIES:
            raise ValueError(f"the column {name} has over {_MOST_CATEGORIES} different texts")
        else:
            found.append(_column(rows, name, sorted(kinds), reading))
    skipped |= {} if wanted else giveaways.among(found, labels, settings)
    left_out = listed((f"{name} ({why})" for name, why in skipped.items()), 20)
    if not (found := [column for column in found if column.name not in skipped]):
        but = f" once {left_out} is left out" if skipped else ""
        raise ValueError(f"no column holds features{but}; name them in data.input_column")
    if skipped:
        reading.remarks.append(f"left out, unless data.input_column names them: {left_out}")
    if texts := [column.name for column in found if column.categories]:
        reading.remarks.append(f"one-hot columns for {listed(texts, 20)}")
    return found


def _column(rows: Table, name: str, categories: list[str] | None, reading: Reading) -> Column:
    """A column's numbers or, if it has `categories`, each cell's place among them."""
    name = name if name in rows.cells else rows.named(name)
    if categories is None:
        return Column(name, rows.numbers(name), None)
    codes, texts = rows.cells[name].factorize()
    texts, stop = texts.str.casefold(), "." if reading.safeguards else ""
    known = {kind.rstrip(end): n for end in (stop, "") for n, kind in enumerate(categories)}
    places = np.array([known.get(text, known.get(text.rstrip(stop), np.nan)) for text in texts])
    if texts.str.fullmatch("[^a-z]*\ufffd[^a-z]*").any():
        reading.refuse(f"{name} {_UNREAD}.")
    if new := sorted(set(texts[np.isnan(places)]) - GAPS):
        if np.isnan(places).all() and len(new) > 1 and not reading.on_device:
            reading.refuse(f"{name} has {listed(new)} for {listed(categories)}. Spell them alike.")
        reading.remarks.append(f"{listed(new)} in {name} count as none of its categories")
    return Column(name, places.astype(float)[codes], categories)
