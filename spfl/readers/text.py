"""Read text files as editors and spreadsheets save them."""

import csv
import json
import re
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from spfl.errors import SettingError

GAPS = frozenset(("", "na", "n/a", "nan", "null", "?", "#n/a", "<na>"))
"""What stands for a missing value in any column, in lower case."""
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)


def read_text(path: str | Path, what: str, most_mib: int = 64) -> str:
    """A file's text, with plain newlines and spaces. `what` names the file in errors."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(most_mib * 2**20 + 1)
    except OSError as error:
        raise SettingError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    if len(raw) > most_mib * 2**20:
        raise SettingError(f"The {what} {path} is larger than the limit of {most_mib} MiB.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SettingError(f"The {what} {path} is a workbook or an archive. Save it as text.")
    # UTF-8, 16 or 32. The letters of a code page become U+FFFD, which readers refuse in a value.
    text = raw.decode(json.detect_encoding(raw), errors="replace")
    text = text.replace("\ufeff", "").replace("\0", "").replace("\xa0", " ").rstrip("\x1a")
    return re.sub(r"\r+\n|\r", "\n", text) if "\r" in text else text


@contextmanager
def naming(file: str) -> Iterator[None]:
    """Turn a `ValueError` into a refusal that begins with the name of the file."""
    try:
        yield
    except (ValueError, csv.Error) as error:
        raise SettingError(f"{file}: {str(error).removesuffix('.')}.") from None


def number(text: str) -> int | float | None:
    """The value of `1e3`, `1_000`, `+.5`, `−35` and the like; None if it is no number."""
    text = text.strip().replace("−", "-").replace("_", "")
    if not _NUMBER.fullmatch(text):
        return None
    exact = Decimal(text)
    return int(exact) if exact == exact.to_integral_value() and abs(exact) < 2**64 else float(exact)


def plain_name(text: object) -> str:
    """A name without its case and punctuation: `Distance (m)` becomes `distance_m`."""
    return re.sub(r"[\W_]+", "_", unicodedata.normalize("NFKC", str(text)).lower()).strip("_")
