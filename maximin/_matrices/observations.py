"""The rows that a fit uses, and the names of their columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, listing, suggestion
from .._frames.labels import CodedLabels
from .._frames.table import Table
from .effects import FreeEffects
from .rows import DenseRows, Rows


@dataclass(frozen=True)
class Observations:
    """Complete rows: predictors, response and positive weights (None for equal ones)."""

    rows: Rows
    response: Array
    weights: Array | None = None
    #: Columns whose coefficients are each group's own. With absorbed effects there may be none of them.
    controls: Rows | None = None
    #: A known part of the linear predictor. A Gaussian response has had it subtracted already.
    offset: Array | None = None
    #: Under a family: effects that each set of rows fits freely, as it does its intercept.
    effects: FreeEffects | None = None
    #: How many equal observations each row stands for, if not one. The weights include that factor.
    frequency: Array | None = None

    def subset(self, index: Array) -> "Observations":
        """Some of the rows, before any effects are attached."""
        weights, offset, frequency = (
            None if values is None else values[index]
            for values in (self.weights, self.offset, self.frequency)
        )
        controls = None if self.controls is None else DenseRows(self.controls.block(index))
        return Observations(
            self.rows.subset(index), self.response[index], weights, controls, offset, None, frequency
        )

    def weights_at(self, index: Array) -> Array:
        """The weights of the rows `index`."""
        return np.ones(len(index)) if self.weights is None else self.weights[index]


@dataclass(frozen=True)
class NewRows:
    """The predictors of the complete rows of new data, which rows those are, and the data."""

    rows: Rows
    complete: Array
    table: Table
    #: Whether a value per row is returned as a Series.
    labelled: bool = True
    controls: Rows | None = None
    #: Each complete row's level of each absorbed effect.
    effects: Sequence[CodedLabels] = ()
    #: The sum of the formula's offsets in each complete row.
    offset: Array | float = 0.0


def _factors(name: str) -> tuple[str, ...]:
    """The factors of a term or a column, whatever their order and spacing."""
    return tuple(sorted(re.split(r":(?![^(\[]*[)\]])", name.replace(" ", "").replace("^", "**"))))


@dataclass(frozen=True)
class ColumnNames:
    """What the response and the columns are called. Unlabelled columns are named only on demand."""

    response: str
    count: int
    columns: Sequence[Any] | None = None
    terms: dict[str, tuple[int, int]] | None = None
    #: The controls' columns, if the model has controls.
    controls: "ColumnNames | None" = None
    #: The labels that stand for 0 and 1, if a binomial response came as labels.
    outcomes: Sequence[Any] | None = None

    def of(self, columns: Array) -> list[Any]:
        """The names of some columns."""
        return [f"x{j + 1}" if self.columns is None else self.columns[j] for j in columns]

    def listing(self, columns: Array) -> str:
        """The first few names of some columns, for a message."""
        return listing(self.of(columns[:5]), total=len(columns))

    def find(self, name: Any, role: str) -> slice:
        """The columns of a term or of one name; unnamed columns go by position."""
        known = {str(column): (j, j + 1) for j, column in enumerate(self.columns or ())} | (self.terms or {})
        if self.columns is None and isinstance(name, int | np.integer) and 0 <= name < self.count:
            return slice(name, name + 1)
        span = known.get(str(name)) or {_factors(key): span for key, span in known.items()}.get(
            _factors(str(name))
        )
        if span is None:
            raise ValueError(f"{role} names {name!r}, which is no column or term.{suggestion(name, known)}")
        return slice(*span)
