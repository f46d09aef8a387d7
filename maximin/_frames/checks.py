"""The checks that a column passes in every role and by every entry, if it must hold numbers.

Labels in every role go through `text.warn_of_labels`.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._common import Array, warn
from .conversion import clean
from .text import is_sentinel, refuse_disguised, sentinel, time_trend

#: The codes for missing values are at least this far from zero.
_LEAST_SENTINEL = 99
_MOST_WARNINGS = 5
_MOST_SUSPECTS = 100


def as_floats(column: pd.Series, role: str, remedy: str = "Recode it as numbers.") -> Array:
    """A column that must hold real numbers, with NaN for gaps. Booleans count as 0 and 1."""
    column = clean(column)
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    name = role if column.name is None else str(column.name)
    refuse_disguised(name, column.dropna().unique()[:20_000], override=False)
    if time_trend(name, column):
        remedy = "Turn its dates or times into a numeric trend."
    raise ValueError(f"{role} must be numeric, but {name!r} has dtype {column.dtype}. {remedy}")


def sentinel_in(values: Array) -> float | None:
    """A code such as -999 that lies far from all other values."""
    if not values.size:
        return None
    return sentinel(values, np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None))


def warn_of_sentinels(codes: Iterable[tuple[Any, float | None]]) -> list[str]:
    """Warn of each named column that has such a code."""
    found = [(name, code) for name, code in codes if code is not None][:_MOST_WARNINGS]
    return [
        warn(
            f"The data for {name} hold {code:.0f}, far from all other values. If it marks a missing value, "
            f"read them with read_csv(..., na_values=[{code:.0f}])."
        )
        for name, code in found
    ]


def is_plainly_clean(matrix: Any) -> bool:
    """Whether one pass shows that a dense matrix has no gap, no infinite value and no such code."""
    if sparse.issparse(matrix) or not np.abs(matrix[:100]).max(initial=0.0) < _LEAST_SENTINEL:
        return False
    with np.errstate(all="ignore"):
        return bool(np.einsum("ij,ij->i", matrix, matrix).max() < _LEAST_SENTINEL**2)


def matrix_sentinels(matrix: Any, names: Callable[[Array], Sequence[Any]]) -> list[tuple[Any, float | None]]:
    """Those codes in the columns of a matrix. Most columns are cleared by their extremes."""
    if sparse.issparse(matrix):
        if not matrix.nnz or max(matrix.data.max(), -matrix.data.min()) < _LEAST_SENTINEL:
            return []
        entries = matrix.tocoo()
        suspects = np.unique(entries.col[is_sentinel(entries.data)])[:_MOST_SUSPECTS]
        codes = [sentinel_in(matrix[:, [j]].toarray()) for j in suspects]
    else:
        extremes = np.array([np.fmin.reduce(matrix, axis=0), np.fmax.reduce(matrix, axis=0)])
        suspects = np.flatnonzero(is_sentinel(extremes).any(axis=0))[:_MOST_SUSPECTS]
        codes = [sentinel(matrix[:, j], *extremes[:, j]) for j in suspects]
    return list(zip(names(suspects), codes, strict=True))
