"""Read a cell file: a table of `device`, `distance_m` and, if wanted, `power_dbm`."""

import csv
import io
import re

import numpy as np

from spfl.channel.cell import Cell
from spfl.channel.protocol import MAX_DEVICES
from spfl.conf.errors import SettingError, suggest
from spfl.conf.fields import number
from spfl.conf.text import plain_name, read_text

_RANGES = {"device": (0, MAX_DEVICES), "distance_m": (1e-3, 1e9), "power_dbm": (-300, 300)}
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
Rows = list[tuple[int, dict[str, str]]]


def read_cell(path: str, default_power_dbm: float) -> Cell:
    """The cell in device order. Devices are numbered from 0, or from 1, without gaps."""
    try:
        rows, separator = _table(read_text(path, "cell file"))
        if not rows:
            raise ValueError("it lists no devices")
        if len(rows) > MAX_DEVICES:
            raise ValueError(f"it lists more than the limit of {MAX_DEVICES:,} devices")
        mark = _decimal_mark(rows, separator)
        devices: dict[float, tuple[float, float]] = {}
        for line, row in rows:
            device = _value(row, "device", line, mark)
            if device in devices:
                raise ValueError(f"line {line} lists device {device:g} again")
            power = _value(row, "power_dbm", line, mark) if row.get("power_dbm") else None
            distance = _value(row, "distance_m", line, mark)
            devices[device] = distance, default_power_dbm if power is None else power
        first = min(min(devices), 1)
        for wanted in range(int(first), int(first) + len(devices)):
            if wanted not in devices:
                raise ValueError(f"device {wanted} is missing; number the devices without gaps")
    except SettingError:
        raise
    except (ValueError, csv.Error) as error:
        raise SettingError(f"Cell file {path}: {error}.") from None
    distances, powers = np.array([devices[device] for device in sorted(devices)], float).T
    return Cell(distances, powers)


def _table(text: str) -> tuple[Rows, str]:
    """The rows below the header with their line numbers, and the separator."""
    lines = text.split("\n")
    for start, line in enumerate(lines[:100]):
        for separator in ",;\t| ":
            header = [
                plain_name(name) for name in next(csv.reader([line], delimiter=separator), [])
            ]
            if "device" in header and "distance_m" in header:
                return _rows(lines, start, header, separator), separator
    hint = next(
        (h for w in re.findall(r"\w+", text[:400]) if (h := suggest(w, ["distance_m"]))), ""
    )
    raise ValueError(f"no header has both the columns device and distance_m.{hint}".rstrip(".?"))


def _rows(lines: list[str], start: int, header: list[str], separator: str) -> Rows:
    if separator == " ":
        header = [name for name in header if name]
    for name in header:
        if name in _RANGES and header.count(name) > 1:
            raise ValueError(f"the column {name} appears twice")
        if name not in _RANGES and "power_dbm" not in header and re.search("pow|dbm", name):
            raise ValueError(f"the column {name} is not read; name it power_dbm, in dBm")
    body = io.StringIO("\n".join(lines[start + 1 :]))
    reader = csv.reader(body, delimiter=separator, skipinitialspace=True)
    rows = []
    for fields in reader:
        fields = [field.strip() for field in fields]
        line = start + 1 + reader.line_num
        if not any(fields) or fields[0].startswith("#"):
            continue
        if any(fields[len(header) :]):
            raise ValueError(f"line {line} has more values than the header; is a comma a decimal?")
        rows.append((line, dict(zip(header, fields, strict=False))))
    return rows


def _decimal_mark(rows: Rows, separator: str) -> str | None:
    """The mark that the file's numbers prove, or its separator implies; None if neither does."""
    values = [row.get(name, "") for _, row in rows for name in _RANGES]
    marks = {
        re.findall("[.,]", value)[-1]
        for value in values
        if re.search("[.,]", value) and not _GROUPED.fullmatch(value)
    }
    if len(marks) > 1:
        raise ValueError("it mixes decimal points and decimal commas")
    if marks:
        return marks.pop()
    return "." if separator != ";" and not any("," in value for value in values) else None


def _value(row: dict[str, str], column: str, line: int, mark: str | None) -> float:
    text = row.get(column, "")
    where = f"line {line}, {column}={text!r}"
    if mark is None and _GROUPED.fullmatch(text):
        raise ValueError(f"{where} could be decimals or thousands; write 1234 or 1.2340")
    grouping = "[. '’\u202f]" if mark == "," else "[, '’\u202f]"
    value = number(re.sub(rf"(?<=\d){grouping}(?=\d{{3}}(\D|$))", "", text).replace(",", "."))
    if value is None or (column == "device" and value != int(value)):
        raise ValueError(f"{where} is not a {'whole ' * (column == 'device')}number")
    low, high = _RANGES[column]
    if not low <= value <= high:
        raise ValueError(f"{where} is not between {low:g} and {high:g}")
    return value
