"""statsmodels' summary, with labels kept as text in HTML and LaTeX."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

WIDTH = 78
#: The text of a wider table is set closer, and is then folded if it can be.
_WIDEST = 100
#: Marks a standard error whose interval is more than this many times as long as a normal one.
LONG_MARK = "†"
_FAR_LONGER = 1.5
NOTE_ON_LONG_INTERVALS = (
    f"{LONG_MARK} The interval is far longer than this standard error suggests, so report the interval."
)
_NOTES = "Notes:\n"
_SIGNED_NUMBER = re.compile(rf"-(inf|\d+(\.\d+)?(e[-+]\d+)?)[*{LONG_MARK}]*")
_TABLE_STYLE = (
    "border-collapse: collapse; border-top: 2px solid; border-bottom: 2px solid; margin: 0 0 1.5em; "
    "font-variant-numeric: tabular-nums; white-space: nowrap;"
)
#: Beyond so many characters, a LaTeX table gets this size of type, and this many points beside each cell.
_LATEX_SIZES = ((80, "scriptsize", 2), (64, "footnotesize", 3))
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%#_{}"}
    | {LONG_MARK: "\\dag{}"}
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


def number(value: float, digits: int = 5) -> str:
    """So many significant digits, or all before the point; nothing for NaN."""
    if np.isnan(value):
        return ""
    return f"{value:.0f}" if 10**digits - 0.5 <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"


def far_longer(errors: Any, lower: Any, upper: Any, alpha: float) -> Any:
    """Whether intervals are far longer than their standard errors suggest; at 95%, than four of them."""
    return upper - lower > -2 * _FAR_LONGER * special.ndtri(alpha / 2) * errors


def label(value: Any, most: int = 60) -> str:
    """A group's or a column's name on one line."""
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    text = " ".join(text.removesuffix(" 00:00:00").splitlines())
    return text if len(text) <= most else f"{text[: most - 23]}...{text[-20:]}"


def group_names(labels: pd.Index, spans: Sequence[tuple[Any, Any]] | None, most: int = 40) -> list[str]:
    """The groups' names; for blocks, with their range of `order_by`."""
    if not spans:
        return [label(name, most) for name in labels]

    def end(value: Any) -> str:
        return f"{value:.6g}" if isinstance(value, float) else label(value, most)

    return [f"{name}: {end(first)} to {end(last)}" for name, (first, last) in zip(labels, spans, strict=True)]


def paragraphs(sentences: Sequence[str]) -> str:
    """Notes as a wrapped list."""
    return "\n".join(
        textwrap.fill(
            text,
            WIDTH,
            initial_indent="- ",
            subsequent_indent="  ",
            break_on_hyphens=False,
            break_long_words=False,
        )
        for text in sentences
    )


@dataclass(frozen=True)
class TextTable:
    """A table of plain text. The first column holds the row names."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    title: str = ""
    aligns: str = "r"
    #: The column from which the text form continues in a second block, if it is too wide for one.
    fold: int | None = None

    def only(self, columns: Sequence[int]) -> "TextTable":
        """The same with some of the columns."""
        header = None if self.header is None else [self.header[j] for j in columns]
        return TextTable([[row[j] for j in columns] for row in self.rows], header, self.title, self.aligns)

    @property
    def _filled(self) -> list[int]:
        """The columns that a reader sees: in a table that can fold, those that hold something."""
        columns = enumerate(zip(*self.rows, strict=True))
        return [j for j, cells in columns if self.fold is None or j < 2 or any(cells)]

    @property
    def filled(self) -> "TextTable":
        """The same without the other columns."""
        return self.only(self._filled)

    @property
    def blocks(self) -> list["TextTable"]:
        """The one or two tables of the text form."""
        first = [j for j in self._filled if self.fold is None or j < self.fold]
        if self.filled.width <= _WIDEST or first == self._filled:
            return [self.filled]
        return [self.only(first), self.only([0, *self._filled[len(first) :]])]

    def render(self, escape: Callable[[str], str] = str, width: int = WIDTH) -> "_Table":
        """The statsmodels table, with every cell escaped and the text form padded to `width`."""
        header = None if self.header is None else [escape(cell) for cell in self.header]
        rows = [[escape(cell) for cell in row] for row in self.rows]
        widths = self._widths
        extra, rest = divmod(max(width - self.width, 0), len(widths))
        widths = [size + extra + (rest if not place else 0) for place, size in enumerate(widths)]
        table = _Table(
            [row[1:] for row in rows],
            None if header is None else header[1:],
            [row[0] for row in rows],
            title=escape(self.title),
            data_aligns=self.aligns,
            txt_fmt={
                "colwidths": widths,
                "header_align": "r",
                "colsep": self._separator,
                "table_dec_below": "=",
            },
            ltx_fmt={"replacements": {}, "header_align": "r"},
        )
        table.layout = (self.aligns, self.fold, width)
        if header:
            table[0][0].data = header[0]
            table[0][0].datatype = "stub"
        return table

    @property
    def _widths(self) -> list[int]:
        return [
            max(map(len, column))
            for column in zip(*self.rows, *([self.header] if self.header else []), strict=True)
        ]

    @property
    def _separator(self) -> str:
        widths = self._widths
        return "  " if sum(widths) + 2 * (len(widths) - 1) <= _WIDEST else " "

    @property
    def width(self) -> int:
        """The least width of the text form, in one block."""
        return sum(self._widths) + len(self._separator) * (len(self._widths) - 1)


def _from_table(table: SimpleTable) -> TextTable:
    """The text of a statsmodels table as it stands now, with whatever the user has edited."""
    rows = [[str(cell.data).strip() for cell in row] for row in table]
    headed = any(cell.datatype == "header" for cell in table[0])
    aligns, fold, _ = getattr(table, "layout", ("r", None, WIDTH))
    return TextTable(rows[int(headed) :], rows[0] if headed else None, table.title or "", aligns, fold)


def _for_latex(text: str) -> str:
    return text.translate(_LATEX)


def _for_spreadsheet(text: str) -> str:
    """Text that a spreadsheet would run as a formula gets the apostrophe that marks it as text."""
    return (
        f"'{text}" if text.startswith(("=", "+", "-", "@")) and not _SIGNED_NUMBER.fullmatch(text) else text
    )


def _csv(rows: Iterable[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_for_spreadsheet, row) for row in rows)
    return out.getvalue()


class _Table(SimpleTable):
    """statsmodels' table, whose own forms keep labels as text too."""

    layout: tuple[str, int | None, int]

    def as_text(self, **options: Any) -> str:
        blocks = _from_table(self).blocks
        *first, last = (
            SimpleTable.as_text(block.render(width=self.layout[2]), **options) for block in blocks
        )
        return "\n".join([*(text.rsplit("\n", 1)[0] for text in first), last])

    def as_csv(self, **options: Any) -> str:
        table = _from_table(self)
        return _csv(
            filter(None, [[table.title] * bool(table.title), table.header, *table.rows])
        ).removesuffix("\n")

    def as_html(self, **options: Any) -> str:
        return str(SimpleTable.as_html(_from_table(self).render(html.escape), **options))

    def as_latex_tabular(self, center: bool = True, **options: Any) -> str:
        return str(SimpleTable.as_latex_tabular(_from_table(self).render(_for_latex), center, **options))


def _latex_table(table: TextTable) -> str:
    """A table in type that is small enough for a page."""
    tabular = table.render().as_latex_tabular()
    for width, size, gap in _LATEX_SIZES:
        if table.width > width:
            return f"{{\\{size}\\setlength{{\\tabcolsep}}{{{gap}pt}}\n{tabular}}}"
    return tabular


def _html_table(table: TextTable) -> str:
    """A table with numbers on the right. Styles are inline, as notebooks strip style sheets."""

    def row(cells: Sequence[str], tag: str, style: str = "") -> str:
        sides = ["left", *({"l": "left", "r": "right"}[a] for a in table.aligns * len(cells))]
        return "<tr>{}</tr>".format(
            "".join(
                f'<{tag} style="text-align: {side}; padding: 2px 10px;{style}">{html.escape(cell)}</{tag}>'
                for cell, side in zip(cells, sides, strict=False)
            )
        )

    parts = [f'<table style="{_TABLE_STYLE}">']
    if table.title:
        parts.append(
            f'<caption style="caption-side: top; font-weight: bold;">{html.escape(table.title)}</caption>'
        )
    if table.header is not None:
        parts.append(f"<thead>{row(table.header, 'th', ' border-bottom: 1px solid;')}</thead>")
    return "\n".join([*parts, "<tbody>", *(row(cells, "td") for cells in table.rows), "</tbody></table>"])


class Report(Summary):
    """Tables and closing notes, as text (`str`), `as_html`, `as_latex` or `as_csv`.

    Every form is made from `tables` and `extra_txt`, so that edits of those reach them all.
    """

    def __init__(self, tables: Sequence[TextTable], notes: Sequence[str]) -> None:
        super().__init__()
        width = max(WIDTH, *(block.width for table in tables for block in table.blocks))
        self.tables = [table.render(width=width) for table in tables]
        self.extra_txt = f"{_NOTES}{paragraphs(notes)}" if notes else None

    def __repr__(self) -> str:
        return self.as_text()

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines after the notes."""
        lines = [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join([*filter(None, [self.extra_txt]), *lines])

    @property
    def _notes(self) -> list[str]:
        unwrapped = (self.extra_txt or "").removeprefix(_NOTES).replace("\n  ", " ")
        return [line.removeprefix("- ") for line in unwrapped.splitlines() if line]

    def as_html(self) -> str:
        """The tables and notes as HTML."""
        # The classes tell MathJax, in notebooks, not to read dollar signs as mathematics.
        parts = ['<div class="tex2jax_ignore mathjax_ignore" style="overflow-x: auto;">']
        parts += [_html_table(_from_table(table).filled) for table in self.tables]
        if self._notes:
            items = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes)
            parts.append(f'<ul style="max-width: 52em;">{items}</ul>')
        return "\n".join([*parts, "</div>"])

    def as_latex(self) -> str:
        """The tables and notes as LaTeX, for a document that uses the booktabs package."""
        tables = [_latex_table(block) for table in self.tables for block in _from_table(table).blocks]
        return "\n\n".join([*tables, *(f"\\noindent {_for_latex(note)}" for note in self._notes)])

    def as_csv(self) -> str:
        """The tables and notes as comma-separated values."""
        rows: list[Sequence[str]] = []
        for table in map(_from_table, self.tables):
            rows += [*filter(None, [table.header]), *table.rows, []]
        return _csv([*rows, *([note] for note in self._notes)])
