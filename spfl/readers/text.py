"""Read text files as editors and spreadsheets save them."""

import codecs
import re
from decimal import Decimal
from pathlib import Path

from spfl.errors import SettingError

MAX_BYTES = 64 * 2**20
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: str | Path, what: str) -> str:
    """A file's text, with plain newlines and spaces."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SettingError(f"Cannot read the {what} {path}: {error.strerror}.") from None
    if len(raw) > MAX_BYTES:
        raise SettingError(f"The {what} {path} is larger than the limit of 64 MiB.")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SettingError(f"The {what} {path} is a workbook or an archive. Save it as text.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:64]:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    # Bytes of an unknown code page become U+FFFD. They are harmless in a title or a comment,
    # and each reader refuses them in a value.
    text = raw.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\0")
    return re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ")


def number(text: str) -> int | float | None:
    """The value of `1e3`, `1_000`, `+.5`, `−35` and the like; None if it is no number."""
    text = text.strip().replace("−", "-").replace("_", "")
    if not _NUMBER.fullmatch(text):
        return None
    exact = Decimal(text)
    return int(exact) if exact == exact.to_integral_value() and abs(exact) < 2**64 else float(exact)


def plain_name(text: object) -> str:
    """`Distance (m)` and `distance-M` as `distance_m`."""
    return re.sub(r"[\W_]+", "_", str(text).lower()).strip("_")
