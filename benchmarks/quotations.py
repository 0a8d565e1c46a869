"""Text with natural users: the quotations in Debian's package `fortunes`, by their authors."""

import json
import re
from pathlib import Path

from spfl.errors import SpflError
from spfl.store.folder import replacing

DEBIAN = Path("/usr/share/games/fortunes")
AUTHORS = (
    *("Larry Wall", "Ambrose Bierce", "Mark Twain", "Dave Barry", "Lao Tse", "Geoffrey James"),
    *("Stephen Pile", "Douglas Coupland", "J. R. R. Tolkien", "Steven Wright"),
)
"""The ten with the most text there."""


def write(fortunes, folder):
    """Put the authors' quotations, without the lines that name them, in a file of JSON lines."""
    signed = re.compile(rf"(.+?)\n\s+-- ({'|'.join(map(re.escape, AUTHORS))})", re.DOTALL)
    lines = [
        json.dumps({"text": found[1].strip(), "author": found[2]})
        for file in sorted(Path(fortunes).glob("*"))
        if not file.suffix
        for entry in file.read_text("utf-8").split("\n%\n")
        if (found := signed.match(entry))
    ]
    if not lines:
        raise SpflError(f"{fortunes} has no quotations. Install Debian's package `fortunes`.")
    folder.mkdir(parents=True, exist_ok=True)
    with replacing(path := folder.absolute() / "quotations.jsonl") as scratch:
        scratch.write_text("\n".join(lines), "utf-8")
    return path
