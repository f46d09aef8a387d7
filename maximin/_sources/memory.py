"""Rows in memory as a `Source`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, Labelled, the_groups
from .._frames.attributes import RowAttributes
from .._frames.dropped_rows import note_on_missing_values
from .._frames.labels import check_labels
from .._frames.table import Table
from .._groups.ranges import CellPicker
from .._groups.rules import Grouping, group_codes
from .._groups.status import Reason
from .._linalg import DENSE_SIDE
from .._matrices.observations import Observations
from .._matrices.predictor import LinearPredictor
from .._matrices.sparse_rows import SparseRows
from .._moments.accumulation import GRAM_COPIES, accumulate
from .._moments.base import Moments
from .._moments.controlled_rows import row_moments
from .._moments.family_cells import RowAccess
from .._moments.row_moments import ProductCache
from .base import Design, Measure, Source, T, fitted_rows, local_layout

#: Gram matrices with this many numbers in all are formed whatever the rows would cost.
_FEW_GRAM_VALUES = 2e7
#: Those with more than this are formed only if all their copies are no larger than the data.
_MANY_GRAM_VALUES = 1e8
#: Reading one of their numbers in each step costs as much as this many products of rows' values.
_WORK_PER_GRAM_VALUE = 100
#: Sparse rows are kept as rows if Gram matrices would hold this many times as many values as a step reads.
_SPARSE_SAVING = 10
#: Rows with a larger share of non-zeros tend to have correlated columns, on which sweeps are slow.
_SPARSE_SHARE = 0.1


def is_binary(response: Array) -> bool:
    """Whether some values are all 0 or 1."""
    return all(np.isin(part, (0, 1)).all() for part in (response[:100], response))


class MemorySource(Source):
    """Rows in memory. `keep` marks which rows of `table` they are, or gives their positions."""

    has_rows = True

    def __init__(
        self,
        design: Design,
        data: Observations,
        table: Table,
        attributes: RowAttributes,
        keep: Array,
        notes: list[str],
    ) -> None:
        self.data = data
        self.table = table
        self.keep = keep
        self.frequency = data.frequency
        nobs = len(data.response)
        labels = None
        codes = None
        sizes = np.zeros(0, int)
        if attributes.labels is not None:
            coded = attributes.labels.among(keep)
            labels = coded.levels
            codes = coded.codes[keep]
            sizes = np.bincount(codes)
        self._order_by = None if attributes.order is None else attributes.order.iloc[keep]
        order = (
            np.arange(nobs) if self._order_by is None else self._order_by.argsort(kind="stable").to_numpy()
        )
        self.layout = local_layout(codes, len(sizes), order, 0, nobs, 0 * sizes, sizes)
        super().__init__(design, labels, sizes, nobs, notes)
        self._given = attributes.labels
        self.dropped_groups = attributes.groups_without(keep)

    def check_groups(self) -> list[str]:
        assert self.labels is not None and self._given is not None
        codes = self._given.codes
        given = np.bincount(codes[codes >= 0], minlength=len(self._given.levels))
        kept = np.bincount(codes[self.keep], self.frequency, len(given))
        dropped = note_on_missing_values(self.notes)
        notes = check_labels(
            self.labels, kept[kept > 0], dropped if ((kept == 1) & (given > 1)).any() else None
        )
        if len(lost := self.dropped_groups.because(Reason.NO_ROWS)):
            notes.append(f"No row is left of {the_groups(lost)}, so the fit says nothing there.")
        return notes

    @property
    def binary_response(self) -> bool:
        return is_binary(self.data.response)

    def order_values(self, places: Array) -> list[Any] | None:
        return (
            None
            if self._order_by is None
            else self._order_by.iloc[self.layout.everything.rows[places]].tolist()
        )

    def _access(self, picker: CellPicker) -> RowAccess:
        data = self._for_products
        return RowAccess(
            self.gather, picker, ProductCache(data.rows), data.effects is not None, data.frequency is not None
        )

    @cached_property
    def _for_products(self) -> Observations:
        return replace(self.data, rows=self.data.rows.for_products())

    def uses_grams(self, cells: int, wanted: bool = True) -> bool:
        rows = self.data.rows
        size = self.width
        values = cells * size**2
        # A step reads every Gram matrix, or else forms one from the rows that are not zero.
        row_work = rows.stored**2 / max(rows.shape[0], 1)
        if isinstance(rows, SparseRows) and size > DENSE_SIDE and values > _SPARSE_SAVING * row_work:
            return False  # the Gram matrices would be nearly all zeros
        repaid = values <= rows.stored or _WORK_PER_GRAM_VALUE * values <= row_work
        affordable = values <= _FEW_GRAM_VALUES or (
            repaid and values <= max(_MANY_GRAM_VALUES, rows.stored / GRAM_COPIES)
        )
        # A few columns cost less as a Gram matrix than as repeated passes over the rows.
        return affordable and (size <= 32 or (wanted and size <= max(rows.shape[0], 200)))

    @property
    def is_very_sparse(self) -> bool:
        rows = self.data.rows
        nobs, columns = rows.shape
        return isinstance(rows, SparseRows) and rows.stored <= columns * min(columns, _SPARSE_SHARE * nobs)

    def plain_moments(self, pickers: Sequence[CellPicker], grams: bool) -> Iterator[Moments]:
        for picker in pickers:
            cells = picker(self.layout)
            data = self.data if self.family is None else self._for_products
            yield accumulate(data, cells) if grams else row_moments(self._for_products, cells)

    def gather(self, measure: Measure[T], join: Callable[[T, T], T]) -> T:
        # A family makes many passes, which repay holding a formula's whole matrix.
        return measure(self.data if self.family is None else self._for_products, self.layout)

    def predict(self, grouping: Grouping | None, predictor: LinearPredictor, residual: bool) -> Labelled:
        group = None if grouping is None else group_codes(grouping, self.layout)
        return self._labelled(
            fitted_rows(
                self.data, predictor(self.data.rows, self.data.controls, group), self.family, residual
            )
        )

    def _labelled(self, values: Array) -> Labelled:
        labelled = self.table.indexed or self.design.names.columns is not None
        keep = self.keep
        if self.frequency is not None:  # a row of the table gets the mean over its trials
            keep, origin = np.unique(keep, return_inverse=True)
            values = np.bincount(origin, values * self.frequency) / np.bincount(origin, self.frequency)
        return pd.Series(values, self.table.index[keep]) if labelled else values
