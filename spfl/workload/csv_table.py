"""A table with a row for each example: its features, and a column of labels."""

import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from spfl.conf.examples import Data
from spfl.errors import SettingError
from spfl.readers import table
from spfl.readers.text import plain_name, read_text
from spfl.workload import splits
from spfl.workload.columns import Sheet, choose_features, is_gap
from spfl.workload.examples import Part, Parts, Reading, listed

_SUFFIXES = (".csv", ".tsv", ".txt")
_OTHER_LABELS = ("labels", "class", "target")
_SPLIT_COLUMNS = ("split", "set", "subset")


def read(data: Data, classifies: bool, reading: Reading) -> Parts:
    """The splits of one file, or of a folder with train.csv and test.csv. Gaps are NaN."""
    sheets: dict[str, Sheet] = {}
    for split, path in _files(Path(data.root), reading).items():
        with _naming(path):
            sheet = _sheet(path, _names(data.label_column), reading)
            sheets |= _by_split_column(sheet, reading) if split is None else {split: sheet}
    if not sheets:
        return {}
    first = next(iter(sheets.values()))
    with _naming(first.origin):
        wanted = _names(data.input_column) if data.input_column else None
        features = reading.agree("columns", lambda: choose_features(first, wanted, reading))
    parts = {}
    for split, sheet in sheets.items():
        with _naming(sheet.origin):
            inputs = np.column_stack([sheet.encoded(*feature, reading) for feature in features])
            labels = sheet.class_names() if classifies else sheet.targets()
        if gaps := int(np.isnan(inputs).any(1).sum()):
            if data.pixel_range:
                raise SettingError(f"Table {sheet.origin}: {gaps:,} rows have empty cells.")
            reading.warnings.append(
                f"In {sheet.origin}, empty cells are filled with their column's mean "
                f"({gaps:,} of {len(inputs):,} rows)."
            )
        parts[split] = Part(inputs, labels, sheet.origin)
    return parts


@contextmanager
def _naming(path: object) -> Iterator[None]:
    try:
        yield
    except SettingError:
        raise
    except ValueError as error:
        raise SettingError(f"Table {path}: {error}.") from None


def _normal(text: str) -> str:
    """One spelling for accents and for full-width digits, whichever system saved them."""
    return unicodedata.normalize("NFKC", text)


def _names(columns: str | list[str]) -> list[str]:
    names = [columns] if isinstance(columns, str) else columns
    return [plain_name(_normal(name)) for name in names]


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
    text = _normal(read_text(path, "table"))
    found = table.parse(text, lambda h: len(h) > 1 and set(labels) <= set(h), comments=False)
    if found is None and labels == ["label"]:
        found = table.parse(
            text, lambda h: len(h) > 1 and len(set(h) & set(_OTHER_LABELS)) == 1, False
        )
        if found is not None:
            labels = [name for name in _OTHER_LABELS if name in found.header]
            reading.remarks.append(f"the column {labels[0]} holds the labels")
    if found is None:
        start = next((line for line in text.split("\n") if set(line) & set(",;\t|")), text[:80])
        raise ValueError(
            f"no header has the column {listed(labels)} beside others; set data.label_column, or "
            f"add a header. The table starts: {' '.join(start.split())[:200]}"
        )
    header = found.header
    if twice := [name for name in header if name and header.count(name) > 1]:
        raise ValueError(f"the column {twice[0]} appears twice")
    places = [header.index(name) for name in labels]
    rows, unlabelled = [], []
    for line, cells in found.rows:
        if any("\n" in cell and cell.count(found.separator) >= len(header) for cell in cells):
            raise ValueError(f"a quotation mark before line {line} is not closed")
        if any(is_gap(cells[place]) for place in places):
            unlabelled.append(line)
        elif plain_name(cells[places[0]]) != labels[0] or list(map(plain_name, cells)) != header:
            rows.append((line, cells))  # Files that were joined repeat their header.
    if not rows:
        raise ValueError("it has no rows with a label")
    if unlabelled:
        reading.warnings.append(
            f"Skipped lines of {path} that have no label: {listed(unlabelled)}."
        )
    return Sheet(str(path), table.Table(header, rows, found.separator), labels)


def _by_split_column(sheet: Sheet, reading: Reading) -> dict[str, Sheet]:
    """The rows of each split, if a column says which is which. Otherwise all are `train`."""
    for name in _SPLIT_COLUMNS:
        cells = [cell.lower() for cell in sheet.columns.get(name, ())]
        words = {split: splits.named(split, set(cells)) for split in splits.NAMES}
        if name in sheet.labels or not any(words.values()):
            continue
        if odd := set(cells).difference(*words.values()):
            raise ValueError(f"the column {name} has {min(odd)!r}, which is not train or test")
        reading.remarks.append(f"the column {name} gives the split")
        if unused := words["train"][1:] + words["test"][1:]:
            reading.remarks.append(f"skipped the rows marked {listed(unused)}")
        return {
            split: sheet.where(name, [cell == words[split][0] for cell in cells])
            for split in reading.splits
            if words[split]
        }
    return {"train": sheet}
