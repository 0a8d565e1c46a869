"""Show results in a notebook."""

import base64
import html
import io
from collections.abc import Callable, Iterable
from functools import partial

import matplotlib as mpl
import pandas as pd
from matplotlib.figure import Figure


def drawn(draw: Callable[[], Figure]) -> Figure:
    """Draw a figure that a notebook shows without pyplot, and whose labels stay plain text."""
    with mpl.rc_context({"text.parse_math": False}):
        figure = draw()
    vars(figure)["_repr_png_"] = partial(_png, figure)
    return figure


def as_html(title: str, table: pd.DataFrame, figure: Figure | None, notes: Iterable[str]) -> str:
    """A heading, a table, a figure and some lines. All text is escaped."""
    parts = [f"<p><b>{html.escape(title)}</b></p>", table.to_html(index=False, na_rep="")]
    if figure is not None:
        parts.append(f'<img src="data:image/png;base64,{base64.b64encode(_png(figure)).decode()}">')
    return "\n".join([*parts, *(f"<p>{html.escape(note)}</p>" for note in notes)])


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    with mpl.rc_context({"text.parse_math": False}):
        figure.savefig(image, format="png", dpi=90)
    return image.getvalue()
