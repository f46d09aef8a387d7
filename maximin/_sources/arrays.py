"""A design that is given as an array, a numeric frame or a sparse matrix."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from .._common import Array, SparseMatrix, as_texts, counted, listing
from .._formula.evaluation import refuse_infinite
from .._frames.attributes import RowAttributes
from .._frames.checks import as_floats, is_plainly_clean, matrix_sentinels, sentinel_in, warn_of_sentinels
from .._frames.conversion import clean, compressed, foreign_column, is_foreign_column, is_sparse
from .._frames.dropped_rows import DroppedRows
from .._frames.labels import CodedLabels, as_outcomes, two_outcomes
from .._frames.table import Table, is_dask
from .._matrices.observations import ColumnNames, NewRows, Observations
from .._matrices.rows import DenseRows, Rows
from .._matrices.sparse_rows import SparseRows
from .arguments import ModelArguments


def _numeric(column: pd.Series, role: str) -> Array:
    return as_floats(column, role, "Recode it, or use a formula, which codes factors.")


def _is_frame(data: Any) -> bool:
    if is_sparse(data):
        return False
    return isinstance(data, pd.DataFrame | dict) or (hasattr(data, "to_pandas") and hasattr(data, "columns"))


def _table(exog: Any, index: pd.Index | None = None) -> tuple[Table, Any]:
    """The rows of `exog`, and the matrix itself unless it is a frame."""
    if is_dask(exog):
        raise TypeError("Dask data need a formula: use maximin(formula, data, groups).")
    if is_foreign_column(exog):
        column = foreign_column(exog)
        exog = {column.name or "x1": column.array}
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if _is_frame(exog):
        return Table(exog), None
    if is_sparse(exog):
        exog = compressed(exog)
    else:
        exog = (
            np.ma.filled(exog.astype(float), np.nan)
            if isinstance(exog, np.ma.MaskedArray)
            else np.asarray(exog)
        )
        exog = exog[:, None] if exog.ndim == 1 else exog
    if exog.ndim != 2:
        raise ValueError(f"exog must have rows and columns; got {exog.ndim} dimensions.")
    return Table.of_length(
        exog.shape[0], index if index is not None and len(index) == exog.shape[0] else None
    ), exog


def _floats(matrix: Any) -> Array | SparseMatrix:
    """The matrix as float64, dense or compressed; a copy only if it must be converted."""
    if matrix.dtype.kind == "c":
        raise ValueError("exog is complex; pass its real and imaginary parts as columns.")
    if sparse.issparse(matrix):
        # A copy, since SciPy's own methods rearrange a matrix in place, and stale indices crash the
        # interpreter.
        layout = sparse.csc_array if matrix.format == "csc" else sparse.csr_array
        return layout(matrix, dtype=float, copy=True)
    if matrix.dtype.kind in "fiub":
        return np.asarray(matrix, dtype=float)
    return np.column_stack([_numeric(pd.Series(c, name=f"x{j + 1}"), "exog") for j, c in enumerate(matrix.T)])


def _from_columns(table: Table, names: Collection[Any]) -> Array | SparseMatrix:
    if (frame := table.plain_frame(names)) is not None:
        if all(isinstance(dtype, pd.SparseDtype) and dtype.fill_value == 0 for dtype in set(frame.dtypes)):
            return _floats(frame.sparse.to_coo())
        if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in set(frame.dtypes)):
            return frame.to_numpy(dtype=float)
    return np.array([_numeric(table.raw(name), "exog") for name in names]).T


def _gaps(
    matrix: Any, names: ColumnNames, wanted: Array | bool = True, role: str = "exog"
) -> dict[str, Array]:
    """The rows in which columns are missing. Raises for infinite values."""
    values = matrix.data if sparse.issparse(matrix) else matrix
    with np.errstate(all="ignore"):
        if np.isfinite(np.sum(values if values.ndim == 1 else values @ np.ones(values.shape[1]))):
            return {}
    if sparse.issparse(matrix):
        entries = matrix.tocoo()
        odd = ~np.isfinite(entries.data)
        rows = entries.row[odd]
        columns = entries.col[odd]
        found = entries.data[odd]
    else:
        rows, columns = np.nonzero(~np.isfinite(matrix))
        found = matrix[rows, columns]
    infinite = np.isinf(found) & np.broadcast_to(wanted, matrix.shape[:1])[rows]
    refuse_infinite(
        f"Column {names.listing(np.unique(columns[infinite]))} of {role}", len(np.unique(rows[infinite]))
    )
    marks = np.zeros(matrix.shape[0], bool)
    marks[rows] = True
    return {", ".join(map(str, names.of(np.unique(columns)[:5]))): marks}


def _rows(matrix: Any, keep: Array) -> Rows:
    matrix = matrix if keep.all() else matrix[np.flatnonzero(keep)]
    return SparseRows(matrix) if sparse.issparse(matrix) else DenseRows(matrix)


def _read_controls(table: Table, controls: Any, known: ColumnNames | None) -> tuple[Array, ColumnNames]:
    """The controls on a table's rows, and their names. `known` are those of the fit, for new data."""
    columns: list[Any] | None = as_texts(controls)
    if controls is None and known is not None:
        if known.columns is None or not {str(name) for name in known.columns} <= table.names:
            raise ValueError(
                "This model has controls, so new rows need them too: as columns of the data, as controls= "
                "for predict, or as (endog, exog, controls) for evaluate."
            )
        columns = list(known.columns)
    if columns is not None:
        frame = pd.DataFrame(
            {name: table.raw(name, "controls: column").array for name in columns}, range(len(table))
        )
    else:
        frame = pd.DataFrame(table.align(controls, "controls"))
        named = all(isinstance(name, str) for name in frame.columns)
        columns = list(frame.columns) if named else None
        if columns is not None and known is not None and known.columns is not None:
            return _read_controls(Table(frame), known.columns, known)
    if known is not None and frame.shape[1] != known.count:
        raise ValueError(
            f"The fit has {counted(known.count, 'control')}, but the data have {frame.shape[1]:,}."
        )
    values = np.array([_numeric(column, "controls") for _, column in frame.items()]).reshape(-1, len(table)).T
    return values, ColumnNames("", frame.shape[1], columns)


@dataclass(frozen=True)
class ArrayDesign:
    """Takes new data with the same columns: by name if both have names, and else by position."""

    names: ColumnNames

    def _matrix(self, table: Table, matrix: Any) -> Any:
        names = self.names
        if matrix is None:
            matrix = _from_columns(table, table.columns if names.columns is None else names.columns)
        if matrix.shape[1] != names.count:
            raise ValueError(
                f"The fit has {counted(names.count, 'column')}, but the data have {matrix.shape[1]:,}."
            )
        return _floats(matrix)

    @property
    def numeric_columns(self) -> Array:
        """The columns that no factor has a part in."""
        return np.arange(self.names.count)

    def new_rows(self, data: Any, controls: Any = None) -> NewRows:
        """The predictors of new data."""
        if not _is_frame(data) and np.ndim(data) == 1 and self.names.count > 1:  # one row
            if is_sparse(data):
                data = compressed(data).T
            else:
                data = data.to_frame().T if isinstance(data, pd.Series) else np.asarray(data)[None, :]
        table, given = _table(data)
        matrix = self._matrix(table, given)
        gaps = _gaps(matrix, self.names)
        values = None
        if self.names.controls is not None:
            values = _read_controls(table, controls, self.names.controls)[0]
            gaps |= {
                f"controls {name}": marks
                for name, marks in _gaps(values, self.names.controls, role="controls").items()
            }
        keep = DroppedRows.take(np.ones(len(table), bool), gaps)[1]
        return NewRows(
            _rows(matrix, keep), keep, table, given is None, None if values is None else _rows(values, keep)
        )


@dataclass(frozen=True)
class ArrayData:
    """Arrays as they were read."""

    design: ArrayDesign
    table: Table
    attributes: RowAttributes
    keep: Array
    observations: Observations
    notes: list[str]


def _response(
    column: pd.Series, binary: bool, known: ColumnNames | None
) -> tuple[Array, Sequence[Any] | None]:
    """The response as numbers, and its two labels if it is `binary` and has labels."""
    if not binary or types.is_numeric_dtype(clean(column)):
        return _numeric(column, "endog"), None
    coded = CodedLabels.of(column)
    outcomes = None if known is None else known.outcomes
    outcomes = outcomes or two_outcomes(
        str(column.name or "endog"), coded.among(coded.codes >= 0).levels.tolist()
    )
    return as_outcomes(str(column.name or "endog"), coded, outcomes), outcomes


def read_arrays(endog: Any, exog: Any, arguments: ModelArguments, design: ArrayDesign | None) -> ArrayData:
    """Check and align a response and predictors; with a `design`, they must have its columns."""
    missing = arguments.missing
    controls = arguments.controls
    table, matrix = _table(exog, endog.index if isinstance(endog, pd.Series | pd.DataFrame) else None)
    if not len(table):
        raise ValueError("The data are empty: exog has no rows to fit.")
    if arguments.binary and getattr(endog, "shape", ())[1:] == (2,):  # successes and failures
        counts = table.align(endog, "endog")
        column = counts.iloc[:, 0]
        response = np.column_stack([_numeric(counts.iloc[:, j], "endog") for j in (0, 1)])
        outcomes = None
    else:
        column = table.lookup(endog, "endog")
        response, outcomes = _response(column, arguments.binary, None if design is None else design.names)
    no_response = np.isnan(response).reshape(len(response), -1).any(axis=1)
    attributes = arguments.attributes(table)
    known = None if design is None else design.names.controls
    values = None
    control_names = None
    if design is not None and known is None and controls is not None:
        raise ValueError("The fit has no controls, so new data take none.")
    if controls is not None or known is not None:
        values, control_names = _read_controls(table, controls, known)
    if design is None:
        columns = None
        if matrix is None:
            reserved = set() if arguments.all_predictors else arguments.reserved(table)
            reserved |= {endog} if isinstance(endog, str) else set()
            reserved |= set(as_texts(controls) or ())
            columns = [name for name in table.labels if str(name) not in reserved]
            if str(column.name) in map(str, columns) and table.holds(column):
                raise ValueError(f"The response {column.name!r} is also a column of exog. Drop it there.")
        width = matrix.shape[1] if columns is None else len(columns)
        if not width:
            raise ValueError("exog has no columns. Pass at least one predictor.")
        design = ArrayDesign(
            ColumnNames(
                column.name if isinstance(column.name, str) else "y",
                width,
                columns,
                controls=control_names,
                outcomes=outcomes,
            )
        )
    matrix = design._matrix(table, matrix)
    wanted = attributes.complete & ~no_response
    is_clean = is_plainly_clean(matrix)
    gaps = {design.names.response: no_response, **({} if is_clean else _gaps(matrix, design.names, wanted))}
    if values is not None and control_names is not None:
        gaps |= {
            f"controls {name}": marks
            for name, marks in _gaps(values, control_names, wanted, "controls").items()
        }
    dropped, keep = DroppedRows.take(attributes.wanted, gaps | attributes.missing)
    attributes.check_offset(keep)
    refuse_infinite(f"The response {listing([design.names.response])}", int(np.isinf(response[keep]).sum()))
    codes = [(design.names.response, sentinel_in(response)), *attributes.sentinels.items()]
    for given, names in ((None if is_clean else matrix, design.names), (values, control_names)):
        if given is not None and names is not None:
            codes += matrix_sentinels(given, names.of)
    notes = warn_of_sentinels(codes) + dropped.report(missing)
    kept_weights = None if attributes.weights is None else attributes.weights[keep]
    return ArrayData(
        design,
        table,
        attributes,
        keep,
        Observations(
            _rows(matrix, keep),
            response[keep],
            kept_weights,
            None if values is None else _rows(values, keep),
            None if attributes.offset is None else attributes.offset[keep],
        ),
        notes,
    )
