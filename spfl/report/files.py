"""Write tables as CSV and LaTeX, with users' text kept as text."""

import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from spfl.store.folder import replacing

COMPARISON = "comparison.json"
"""The file that marks the folder of a comparison."""

_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[+-]\d+)?")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, it would be read as the line break's argument.
    "*": "{*}",
    "\n": " ",
}


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table in which no text can run as a spreadsheet's formula."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if risky and not _NEGATIVE.fullmatch(value) else value

    with replacing(path) as scratch:
        table.map(inert).rename(columns=inert).to_csv(scratch, index=False, float_format="%.8g")


def write_latex(table: pd.DataFrame, path: Path) -> None:
    """Write a `tabular` that needs no package."""

    def cell(value: Any) -> str:
        if pd.isna(value):
            return "--"
        if isinstance(value, int | float) and not isinstance(value, bool):
            digits, _, exponent = (f"{value:.4g}" if value % 1 else f"{value:.12g}").partition("e")
            return f"${digits}" + (f"\\times10^{{{int(exponent)}}}$" if exponent else "$")
        return "".join(_LATEX.get(character, character) for character in str(value))

    def line(values: Any) -> str:
        return " & ".join(map(cell, values)) + r" \\"

    align = "".join("r" if kind.kind in "if" else "l" for kind in table.dtypes)
    body = [line(row.values()) for row in table.to_dict("records")]
    lines = [f"\\begin{{tabular}}{{{align or 'l'}}}", r"\hline", line(table.columns), r"\hline"]
    with replacing(path) as scratch:
        scratch.write_text("\n".join([*lines, *body, r"\hline", r"\end{tabular}", ""]), "utf-8")


def drop_scratch(folder: Path) -> None:
    """Remove the half-written files that a killed command left in a folder of ours."""
    for path in folder.glob("*.partial"):
        with suppress(OSError):
            path.unlink()
