"""Read the examples in CSV files: find the files, their header, and a column that splits them."""

from pathlib import Path

import numpy as np

from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.readers.numerals import is_gap, is_number
from spfl.readers.table import Table, parse
from spfl.readers.text import naming, plain_name, read_text
from spfl.workload import columns, splits, user_folders, users
from spfl.workload.examples import Parts, Reading, listed

_MOST_MIB = 512  # A million rows of 25 numbers. Reading takes about ten times that in memory.
_SUFFIXES = (".csv", ".tsv", ".txt")


def read(settings: Settings, reading: Reading) -> Parts:
    """The splits of one file, or of a folder with train.csv and test.csv or users' files."""
    root, labels = Path(settings.data.root), settings.data.label_columns
    tables: dict[str, tuple[str, Table]] = {}
    if owned := user_folders.files(root, _SUFFIXES[:2], reading):  # A .txt is likely a note.
        for split, files in owned.items():
            table = _joined(files, root, labels, reading.safeguards)
            with naming(f"Table {root}"):
                unsplit = split == "train" and len(owned) == 1
                found = _by_split_column(table, labels, reading) if unsplit else {split: table}
            tables |= {name: (str(root), rows) for name, rows in found.items()}
        return columns.encode(tables, settings, reading)
    for split, path in (_files(root, reading) if root.is_dir() else {"": root}).items():
        text = read_text(path, "table", _MOST_MIB)
        with naming(f"Table {path}"):
            table = _table(text, labels, reading.safeguards)
            found = {split: table} if split else _by_split_column(table, labels, reading)
        tables |= {name: (str(path), rows) for name, rows in found.items()}
    return columns.encode(tables, settings, reading)


def _joined(files: dict[Path, str], root: Path, labels: list[str], safeguards: bool) -> Table:
    """The users' files as one table, with a column that says whose each row is."""
    tables = {}
    for path, user in files.items():
        text = read_text(path, "table", _MOST_MIB)
        with naming(f"Table {path}"):
            table = _table(text, labels, safeguards) if text.strip() else None
        if table is None or table.cells.empty:
            raise users.without_examples(path, "rows")
        if user:
            table.cells[columns.OWNER] = user
        tables[str(path.relative_to(root))] = table
    with naming(f"Table {root}"):
        return Table.joined(tables, safeguards)


def _files(root: Path, reading: Reading) -> dict[str, Path]:
    """The file of each split in a folder."""
    tables = [p for p in root.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    stems, files = {path.stem: path for path in sorted(tables, reverse=True)}, {}
    for split in reading.splits:
        loose = splits.named(split, stems, loosely=True)
        if len(loose) > 1 and not splits.named(split, stems):
            raise SettingError(f"Any of {listed(loose)} could be the {split} set in {root}.")
        if found := splits.named(split, stems) or loose:
            files[split] = stems[found[0]]
            if found[0].lower() != split:
                reading.remarks.append(f"{files[split].name} is the {split} set")
    if not files:
        raise SettingError(f"{root} has no train.csv. Point data.root at a table or its folder.")
    return files


def _table(text: str, labels: list[str], safeguards: bool) -> Table:
    """The table whose header names the labels, beside other columns."""
    names = set(map(plain_name, labels))
    others = columns.OTHER_LABELS if names == {"label"} else frozenset()

    def is_header(found: set[str]) -> bool:
        return len(found) > 1 and (names <= found or len(others & found) == 1)

    table = parse(text, is_header, safeguards=safeguards, comments=False)
    if table is None or _header_is_data(table, labels):
        start = next((line for line in text[:9999].split("\n") if set(line) & set(",;\t|")), text)
        raise ValueError(
            f"no header has the column {listed(labels)} beside others; set data.label_column, or "
            f"add a header. The table starts: {' '.join(start[:200].split())}"
        )
    return table


def _header_is_data(table: Table, labels: list[str]) -> bool:
    """Whether a table has no header, and a row only happens to hold the label's name."""
    numbers = list(filter(is_number, table.titles.values()))
    words = {n: t for n, t in table.titles.items() if not (is_number(t) or is_gap(t))}
    if not numbers or words.keys() & table.numeric:
        return False
    # Numbers are names where they count the columns in line 1, as pandas writes them, or are years.
    counted = all(map(str.isdecimal, numbers)) and set(np.diff(list(map(int, numbers)))) == {1}
    recurs = any((table.cells[name] == title).any() for name, title in words.items())
    return recurs or (any(map(is_number, labels)) and not (counted and 2 in table.cells.index))


def _by_split_column(table: Table, labels: list[str], reading: Reading) -> dict[str, Table]:
    """The rows of each split, if a column says which is which. Otherwise all are `train`."""
    usual = {"split", "set", "subset"} - set(map(plain_name, labels))
    for name in (name for name in table.cells if plain_name(name) in usual):
        cells = table.cells[name].str.lower()
        words = {split: splits.named(split, cells.unique()) for split in splits.NAMES}
        if not any(words.values()):
            continue
        if odd := set(cells.unique()).difference(*words.values()):
            raise ValueError(f"the column {name} has {min(odd)!r}, which is not train or test")
        reading.remarks.append(f"the column {name} gives the split")
        if unused := words["train"][1:] + words["test"][1:]:
            reading.remarks.append(f"skipped the rows marked {listed(unused)}")
        return {s: table.where(cells == words[s][0], [name]) for s in reading.splits if words[s]}
    return {"train": table}
