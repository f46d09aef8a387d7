"""Each row's group, weight, offset and place in time."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, counted, is_number
from .._groups.rules import Rule
from .._groups.status import DroppedGroups, Reason
from .checks import as_floats, sentinel_in
from .conversion import clean, is_foreign_column
from .labels import TimeBins, code_labels, group_keys
from .table import Table
from .text import as_text


def _weights(table: Table, weights: Any) -> Array:
    values = as_floats(table.lookup(weights, "weights"), "weights")
    if bad := int(np.count_nonzero((values < 0) | np.isinf(values))):
        raise ValueError(f"weights is negative or infinite in {counted(bad, 'row')}. Use 0 to drop a row.")
    return values


def read_offset(table: Table, offset: Any) -> Array:
    """The offset of each row. One number serves for all, unless it names a column."""
    if is_number(offset) and str(offset) not in table.names:
        offset = np.full(len(table), float(offset))
    return as_floats(table.lookup(offset, "offset"), "offset")


def finite_offset(values: Array) -> Array:
    """The offset of the rows that are used, unless one is infinite."""
    if bad := int(np.count_nonzero(np.isinf(values))):
        raise ValueError(
            f"offset is infinite in {counted(bad, 'row')}, as from the log of a zero exposure. Drop those "
            "rows."
        )
    return values


def order_key(table: Table, order_by: Any) -> pd.Series:
    """The column that `Blocks` sorts by."""
    column = clean(table.lookup(order_by, "order_by"), exact=True)
    if types.infer_dtype(column, skipna=True) in ("string", "bytes", "mixed", "mixed-integer"):
        texts = column.dropna().map(as_text).astype(str)
        if not (texts.str.match(r"\d{4}\D").all() and texts.str.len().nunique() <= 1):
            raise ValueError(
                f"order_by {column.name!r} is text, which would be sorted alphabetically. Convert it with "
                "pandas.to_datetime or pandas.to_numeric, or make it an ordered categorical."
            )
    return column


class RowAttributes:
    """What is known of each row beside the formula: its group, its place in time and its weight."""

    def __init__(self, table: Table, groups: Any, weights: Any, offset: Any = None) -> None:
        self.offset = None if offset is None else read_offset(table, offset)
        self.labels = None if isinstance(groups, Rule) else code_labels(table, groups)
        order_by = getattr(groups, "order_by", None) if self.labels is None else None
        self.order = None if order_by is None else order_key(table, order_by)
        self.weights = None if weights is None else _weights(table, weights)
        #: The rows in which each of these is missing.
        self.missing: dict[str, Array] = {}
        if self.labels is not None:
            self.missing["groups"] = self.labels.codes < 0
        if self.order is not None:
            self.missing["order_by"] = self.order.isna().to_numpy()
        if self.offset is not None:
            self.missing["offset"] = np.isnan(self.offset)
        if self.weights is not None:
            self.missing["weights"] = np.isnan(self.weights)
        self.wanted = np.ones(len(table), bool) if self.weights is None else self.weights != 0
        #: The complete rows that are dropped as they lie in an absorbed level with one outcome.
        self.one_outcome = np.zeros(len(table), bool)

    def check_offset(self, keep: Array) -> None:
        """Raise if the offset is infinite in a row that is kept."""
        if self.offset is not None:
            finite_offset(self.offset[keep])

    def groups_without(self, keep: Array) -> DroppedGroups:
        """The groups that have rows, but none among those that are kept."""
        if self.labels is None:
            return DroppedGroups()
        codes = self.labels.codes
        given, kept, one_outcome = (
            np.bincount(codes[rows], minlength=len(self.labels.levels)) > 0
            for rows in (codes >= 0, keep, self.one_outcome)
        )
        lost = given & ~kept
        reasons = np.where(one_outcome[lost], Reason.ONE_OUTCOME, Reason.NO_ROWS).astype(np.int8)
        return DroppedGroups(self.labels.levels[lost], reasons)

    @property
    def sentinels(self) -> dict[str, float]:
        """Codes such as 9999 among the weights or offsets, which probably mark missing values."""
        columns = {"weights": self.weights, "offset": self.offset}
        found = {name: sentinel_in(values) for name, values in columns.items() if values is not None}
        return {name: code for name, code in found.items() if code is not None}

    @property
    def complete(self) -> Array:
        """The rows that have all of these, and a positive weight."""
        return np.logical_and.reduce([self.wanted, *(~gaps for gaps in self.missing.values())])


def defining_columns(table: Table, groups: Any, weights: Any, offset: Any = None) -> set[str]:
    """The columns that define groups, weights or an offset, and so are not among "all other columns"."""
    keys = [getattr(groups, "order_by", None)] if isinstance(groups, Rule) else group_keys(table, groups)
    names = set()
    for key in [*keys, weights, offset]:
        key = key.grouper if isinstance(key, TimeBins) else key
        key = key.key if isinstance(key, pd.Grouper) else key
        if isinstance(key, str | int):
            names.add(str(key))
        elif isinstance(key, pd.Series) or is_foreign_column(key):
            column = table.lookup(key, "groups or weights")
            if table.holds(column):
                names.add(str(column.name))
            elif column.name is None and is_foreign_column(key):  # an Arrow column has no name
                names.update(name for name in table.columns if table.holds(column.rename(name)))
    return names
