"""Read the examples in CSV files: find the files, their header, and a column that splits them."""

import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from spfl.conf.schema import Settings
from spfl.errors import SettingError
from spfl.readers import numerals, table
from spfl.readers.text import plain_name, read_text
from spfl.workload import columns, splits
from spfl.workload.columns import Sheet
from spfl.workload.examples import Parts, Reading, listed

# A million rows of 25 numbers in full precision. Reading takes about ten times that in memory.
_MOST_MIB = 512
_SUFFIXES = (".csv", ".tsv", ".txt")
_OTHER_LABELS = {"labels", "class", "target"}
_SPLIT_COLUMNS = ("split", "set", "subset")


def read(settings: Settings, reading: Reading) -> Parts:
    """The splits of one file, or of a folder with train.csv and test.csv."""
    sheets: dict[str, Sheet] = {}
    given = settings.data.label_column
    for split, path in _files(Path(settings.data.root), reading).items():
        with table.naming(f"Table {path}"):
            sheet = _sheet(path, [given] if isinstance(given, str) else given, reading)
            sheets |= _by_split_column(sheet, reading) if split is None else {split: sheet}
    return columns.encode(sheets, settings, reading)


def _files(root: Path, reading: Reading) -> dict[str | None, Path]:
    """The file of each split; under None, a file that may hold both."""
    if not root.is_dir():
        return {None: root}
    tables = [p for p in root.iterdir() if p.suffix.lower() in _SUFFIXES and p.name[0] != "."]
    stems = {path.stem: path for path in sorted(tables, reverse=True)}
    files: dict[str | None, Path] = {}
    for split in reading.splits:
        loose = splits.named(split, stems, loosely=True)
        if len(loose) > 1 and not splits.named(split, stems):
            raise SettingError(f"Any of {listed(loose)} could be the {split} set in {root}.")
        if found := splits.named(split, stems) or loose:
            files[split] = stems[found[0]]
            if found[0].lower() != split:
                reading.remarks.append(f"{files[split].name} is the {split} set")
    if not files:
        raise SettingError(
            f"{root} has no train.csv. Point data.root at a table, or at its folder."
        )
    return files


def _sheet(path: Path, labels: list[str], reading: Reading) -> Sheet:
    text = read_text(path, "table", _MOST_MIB)
    labels = [unicodedata.normalize("NFKC", label) for label in labels]
    names = set(map(plain_name, labels))
    found = table.parse(text, lambda h: len(h) > 1 and names <= set(h), comments=False)
    if found is None and names == {"label"}:
        found = table.parse(text, lambda h: len(h) > 1 and len(_OTHER_LABELS & set(h)) == 1, False)
        if found is not None:
            labels = [title for title in found.cells if plain_name(title) in _OTHER_LABELS][:1]
            reading.remarks.append(f"the column {labels[0]} holds the labels")
    if found is None or _header_is_data(found, {plain_name(label) for label in labels}):
        start = next((line for line in text[:9999].split("\n") if set(line) & set(",;\t|")), text)
        raise ValueError(
            f"no header has the column {listed(labels)} beside others; set data.label_column, or "
            f"add a header. The table starts: {' '.join(start[:200].split())}"
        )
    return columns.sheet(str(path), found, labels, reading)


def _header_is_data(found: table.Table, labels: set[str]) -> bool:
    """Whether a table has no header, and a row only happens to hold the label's name."""
    numbers, recurs = [], False
    for title, cells in found.cells.items():
        below = numerals.sample(cells)
        if numerals.is_number(title):
            numbers.append(title)
        elif not numerals.is_gap(title) and any(map(numerals.is_number, below)):
            return False
        recurs |= title in below and not numerals.is_number(title)
    if recurs or labels.isdisjoint(map(plain_name, numbers)):
        return recurs and bool(numbers)
    # Numbers are names where they count the columns, as pandas writes them, or are years.
    counted = all(map(str.isdecimal, numbers)) and set(np.diff(list(map(int, numbers)))) == {1}
    return not counted or found.cells.index[:1].tolist() != [2]


def _by_split_column(sheet: Sheet, reading: Reading) -> dict[str, Sheet]:
    """The rows of each split, if a column says which is which. Otherwise all are `train`."""
    for name in (n for n in _SPLIT_COLUMNS if n in sheet.cells and n not in sheet.labels):
        cells = sheet.cells[name].str.lower()
        words = {split: splits.named(split, cells.unique()) for split in splits.NAMES}
        if not any(words.values()):
            continue
        if odd := set(cells.unique()).difference(*words.values()):
            raise ValueError(f"the column {name} has {min(odd)!r}, which is not train or test")
        reading.remarks.append(f"the column {name} gives the split")
        if unused := words["train"][1:] + words["test"][1:]:
            reading.remarks.append(f"skipped the rows marked {listed(unused)}")
        return {
            split: replace(sheet, cells=sheet.cells[cells == words[split][0]].drop(columns=name))
            for split in reading.splits
            if words[split]
        }
    return {"train": sheet}
