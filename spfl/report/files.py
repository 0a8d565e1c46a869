"""Write tables as CSV and LaTeX, with users' text kept as text."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from spfl.store.folder import replacing

COMPARISON = "comparison.json"
"""The file that marks the folder of a comparison."""

_NEGATIVE = re.compile(r"-\d+(\.\d+)?(e[+-]\d+)?")
# What pandas leaves unescaped. At the start of a row, [ and * would join the line break before.
_LATEX = str.maketrans(
    {
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "*": "{*}",
        "\n": " ",
    }
)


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
        if isinstance(value, str | bool):
            return str(value).translate(_LATEX)
        digits, _, exponent = (f"{value:.4g}" if value % 1 else f"{value:.12g}").partition("e")
        return f"${digits}" + (f"\\times10^{{{int(exponent)}}}$" if exponent else "$")

    style = table.style.hide().format(cell, na_rep="--", escape="latex")
    style.format_index(cell, axis="columns", escape="latex")
    rules = [{"selector": f"{at}rule", "props": ":hline;"} for at in ("top", "mid", "bottom")]
    with replacing(path) as scratch:
        style.set_table_styles(rules).to_latex(scratch, encoding="utf-8")


def write_tables(tables: Mapping[str, pd.DataFrame], path: Path) -> None:
    """Write each table by its name into a folder as CSV and, but for the curves, as LaTeX."""
    for name, table in tables.items():
        write_csv(table, path / f"{name}.csv")
        if name == "scores":  # A paper has no use for the names of the runs' folders.
            table = table.drop(columns="run", errors="ignore")
        if name != "curves":
            write_latex(table, path / f"{name}.tex")
