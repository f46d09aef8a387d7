"""statsmodels' summary, with labels kept as text in HTML and LaTeX."""

import csv
import html
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
    | {
        mark: f"\\text{name}{{}}"
        for mark, name in zip(
            "\\$~^<>|",
            ("backslash", "dollar", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    }
)


def number(value: float) -> str:
    """Five significant digits; nothing for NaN."""
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e9 else f"{value + 0.0:.5g}"


def label(value: Any, most: int = 60) -> str:
    """A group's or a column's name on one line."""
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    text = " ".join(text.removesuffix(" 00:00:00").splitlines())
    return text if len(text) <= most else f"{text[: most - 23]}...{text[-20:]}"


def paragraphs(sentences: Sequence[str]) -> str:
    """Notes as a wrapped list."""
    return "\n".join(
        textwrap.fill(text, WIDTH, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False)
        for text in sentences
    )


@dataclass(frozen=True)
class TextTable:
    """A table of plain text. The first column holds the row names."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    title: str = ""
    aligns: str = "r"

    def render(self, escape: Callable[[str], str] = str, width: int = WIDTH) -> SimpleTable:
        """The statsmodels table, with every cell escaped and the text form padded to `width`."""
        header = None if self.header is None else [escape(cell) for cell in self.header]
        rows = [[escape(cell) for cell in row] for row in self.rows]
        widths = self._widths
        extra, rest = divmod(max(width - self.width, 0), len(widths))
        widths = [size + extra + (rest if not place else 0) for place, size in enumerate(widths)]
        table = SimpleTable(
            [row[1:] for row in rows],
            None if header is None else header[1:],
            [row[0] for row in rows],
            title=escape(self.title),
            data_aligns=self.aligns,
            txt_fmt={"colwidths": widths, "header_align": "r", "colsep": "  ", "table_dec_below": "="},
            ltx_fmt={"replacements": {}, "header_align": "r"},
        )
        if header:
            table[0][0].data, table[0][0].datatype = header[0], "stub"
        return table

    @property
    def _widths(self) -> list[int]:
        return [
            max(map(len, column))
            for column in zip(*self.rows, *([self.header] if self.header else []), strict=True)
        ]

    @property
    def width(self) -> int:
        """The least width of the text form."""
        return sum(self._widths) + 2 * (len(self._widths) - 1)


class Report(Summary):
    """Tables and closing notes, as text (`str`), `as_html`, `as_latex` or `as_csv`."""

    def __init__(self, grids: Sequence[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        self._grids, self._notes = grids, notes
        width = max(WIDTH, *(grid.width for grid in grids))
        self.tables = [grid.render(width=width) for grid in grids]
        self.extra_txt = f"Notes:\n{paragraphs(notes)}" if notes else None

    def __repr__(self) -> str:
        return self.as_text()

    def as_html(self) -> str:
        """The tables and notes as HTML."""
        tables = [grid.render(html.escape).as_html() for grid in self._grids]
        items = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
        # The classes tell MathJax, in notebooks, not to read dollar signs as mathematics.
        parts = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            *tables,
            f"<ul>{items}</ul>" if items else "",
            "</div>",
        ]
        return "\n".join(filter(None, parts))

    def as_latex(self) -> str:
        """The tables and notes as LaTeX, for a document that uses the booktabs package."""

        def escape(text: str) -> str:
            return text.translate(_LATEX)

        tables = [grid.render(escape).as_latex_tabular() for grid in self._grids]
        return "\n\n".join([*tables, *(f"\\noindent {escape(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        """The tables and notes as comma-separated values."""
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        for grid in self._grids:
            writer.writerows([*([grid.header] if grid.header else []), *grid.rows, []])
        writer.writerows([note] for note in self._notes)
        return out.getvalue()
