"""Polars, Arrow and nullable data as plain pandas, with their order, names and digits."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._common import SparseMatrix

#: Whole numbers beyond this are not all distinct as floats.
_EXACT_FLOATS = 2**53
_NUMBER_KINDS = ("integer", "integer-na", "floating", "mixed-integer-float", "decimal", "empty")


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def is_foreign_column(value: Any) -> bool:
    """Whether `value` is a Polars series or an Arrow array."""
    return (
        _library(value) in ("polars", "pyarrow")
        and hasattr(value, "to_numpy")
        and not hasattr(value, "columns")
    )


def _sorted_if_unordered(column: pd.Series) -> pd.Series:
    """Dictionary encodings list levels as first met, which must not pick the reference level."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.dtype.ordered:
        return column.cat.reorder_categories(column.cat.categories.sort_values())
    return column


def _from_arrow(array: Any) -> pd.Series:
    if str(array.type).startswith(("int", "uint")) and array.null_count:
        return pd.Series(pd.arrays.ArrowExtensionArray(array))  # floats would lose digits
    try:
        return _sorted_if_unordered(array.to_pandas().rename(None))
    except (ValueError, NotImplementedError):  # pandas has no such type, and the fit may not need the column
        if str(array.type).startswith("dictionary"):
            return pd.Series(array.to_pylist())
        return pd.Series(pd.arrays.ArrowExtensionArray(array))


def _from_polars(series: Any) -> pd.Series:
    kind = type(series.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = series.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered=kind == "Enum"))
    if "Int128" in str(series.dtype):  # NumPy has no such type, and Polars panics
        return pd.Series(series.to_list(), dtype=object)
    if series.dtype.is_integer() and series.null_count():
        values = series.fill_null(0).to_numpy()
        gaps = series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(values, gaps))
    try:
        return series.to_pandas()
    except ImportError:  # Polars without pyarrow
        return pd.Series(series.to_numpy())
    except (ValueError, NotImplementedError):
        return _from_arrow(series.to_arrow())


def foreign_column(value: Any) -> pd.Series:
    """A Polars series or an Arrow array."""
    if _library(value) == "polars":
        return _from_polars(value).rename(value.name or None)
    return _from_arrow(value)


def foreign_frame(data: Any) -> pd.DataFrame:
    """A Polars frame, an Arrow table, or anything else with `to_pandas`."""
    if _library(data) == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({series.name: _from_polars(series) for series in data}, copy=False)
    try:
        frame = data.to_pandas()
    except (ValueError, NotImplementedError):
        if _library(data) != "pyarrow":
            raise
        return pd.concat(map(_from_arrow, data.columns), axis=1).set_axis(data.column_names, axis=1)
    for place, (name, dtype) in enumerate(frame.dtypes.items()):
        if isinstance(dtype, pd.CategoricalDtype):
            frame.isetitem(place, _sorted_if_unordered(frame.iloc[:, place]))
        elif dtype == np.float64 and _library(data) == "pyarrow" and data.column_names.count(name) == 1:
            frame.isetitem(place, _from_arrow(data[name]).array)
    return frame


def decoded(column: pd.Series) -> pd.Series:
    """An Arrow-backed dictionary as a categorical, and any other column as it is."""
    if isinstance(column.dtype, pd.ArrowDtype) and str(column.dtype).startswith("dictionary"):
        return _from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
    return column


def _keeps_its_type(column: pd.Series, kind: str) -> pd.Series | None:
    """The column in its own precision, if widening it to float64 could change a label or a comparison."""
    narrow = getattr(column.dtype, "numpy_dtype", column.dtype)
    if narrow in (np.float32, np.float16):
        return pd.Series(column.to_numpy(narrow, na_value=np.nan), column.index, name=column.name)
    if kind in ("integer", "integer-na") and (present := column.dropna()).size:
        large = max(int(present.max()), -int(present.min())) > _EXACT_FLOATS
        if large and (column.hasnans or present.max() >= 2**63):
            return column.astype(object).where(column.notna(), None)
    return None


def clean(column: pd.Series, exact: bool = False) -> pd.Series:
    """A column as float64, int64, bool (nullable only if it has gaps), or else as it stands.

    With `exact`, narrow floats and huge whole numbers keep their own values.
    """
    dtype = column.dtype
    if dtype == np.float64 or dtype == np.int64 or isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.SparseDtype):
        return clean(column.sparse.to_dense(), exact)
    if (categorical := decoded(column)) is not column:
        return categorical
    kind = types.infer_dtype(column, skipna=True)
    if exact and (kept := _keeps_its_type(column, kind)) is not None:
        return kept
    if kind == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if kind == "integer" and not column.hasnans and (not len(column) or column.max() < 2**63):
        return column.astype(np.int64)
    if kind in _NUMBER_KINDS or str(dtype).startswith("null"):
        present = column.notna().to_numpy()
        values = np.full(len(column), np.nan)
        values[present] = column[present].to_numpy(dtype=float)
        return pd.Series(values, column.index, name=column.name, copy=False)
    if types.is_object_dtype(dtype) and not column.notna().any():
        return pd.Series(np.nan, column.index, name=column.name)
    return column


def is_sparse(value: Any) -> bool:
    """Whether `value` is a sparse matrix of SciPy or of the `sparse` package. Some are dicts too."""
    return bool(sparse.issparse(value)) or _library(value) == "sparse"


def check_indices(matrix: Any) -> None:
    """Raise for a SciPy matrix whose indices point outside it, which SciPy would follow until it crashes."""
    valid = True
    if matrix.format == "coo":
        limits = list(zip(matrix.coords, matrix.shape, strict=True))
    elif matrix.format == "lil":
        valid = list(map(len, matrix.rows)) == list(map(len, matrix.data))
        limits = [(matrix.tocsr().indices, matrix.shape[1])] if valid else []
    elif matrix.format in ("csr", "csc", "bsr"):
        shape = np.array((1, *matrix.shape)[-2:]) // getattr(matrix, "blocksize", 1)
        outer, inner = shape[::-1] if matrix.format == "csc" else shape
        pointers = matrix.indptr
        valid = len(pointers) == outer + 1 and pointers[0] == 0 and (pointers[1:] >= pointers[:-1]).all()
        valid = valid and pointers[-1] <= min(len(matrix.indices), len(matrix.data))
        limits = [(matrix.indices[: pointers[-1]], inner)] if valid else []
    else:
        return
    if not valid or any(len(found) and not 0 <= found.min() <= found.max() < size for found, size in limits):
        raise ValueError(
            f"A sparse matrix has indices outside its shape {matrix.shape}, or pointers that do not rise. "
            "Build it again, with a shape that holds them."
        )


def compressed(matrix: Any) -> SparseMatrix:
    """Any sparse matrix or vector as SciPy's CSR or CSC; a vector becomes one column."""
    if not sparse.issparse(matrix):
        if matrix.fill_value != 0:
            raise ValueError("A sparse array must have zero as its fill value. Pass it dense instead.")
        matrix = matrix.asformat("coo")
        matrix = sparse.coo_array((matrix.data, tuple(matrix.coords)), shape=matrix.shape)
    check_indices(matrix)
    if matrix.ndim == 1:
        matrix = sparse.coo_array(matrix).reshape((matrix.shape[0], 1))
    if matrix.ndim != 2:
        raise ValueError(f"A sparse matrix must have rows and columns; got {matrix.ndim} dimensions.")
    return sparse.csc_array(matrix) if matrix.format == "csc" else sparse.csr_array(matrix)
