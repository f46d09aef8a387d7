"""Results that print as a table with notes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class Readable:
    """Prints as a table and sentences, in a terminal or a notebook."""

    def _report(self) -> "Summary":
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().as_html()


def table_report(title: str, table: pd.DataFrame, notes: Sequence[str], corner: str) -> "Summary":
    from .._report.tables import Report, TextTable, label, number

    def cell(value: Any) -> str:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        return number(value)

    rows = [[label(name, 40), *map(cell, values)] for name, *values in table.itertuples()]
    return Report(
        [
            TextTable(
                rows or [["(none)", *("" for _ in table.columns)]],
                [corner, *map(label, table.columns)],
                title,
            )
        ],
        notes,
    )
