"""One view of any data frame: clean columns, and outside values aligned with its rows."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, counted, listing, suggestion
from .conversion import clean, compressed, foreign_column, foreign_frame, is_foreign_column, is_sparse


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask collection; Dask itself is not imported."""
    return hasattr(type(data), "__dask_graph__")


def column_names(data: Any) -> list[str]:
    """The columns of any frame, without reading it."""
    if isinstance(data, Mapping) and not is_sparse(data):
        return list(map(str, data))
    if hasattr(type(data), "collect_schema"):  # Polars
        return list(data.collect_schema().names())
    return list(map(str, getattr(data, "column_names", getattr(data, "columns", ()))))


def _as_values(value: Any) -> Any:
    """An entry of a dict of columns, with other libraries' containers converted."""
    if is_sparse(value):
        dense = compressed(value).toarray()
        return dense[:, 0] if dense.shape[1] == 1 else dense
    return foreign_column(value).array if is_foreign_column(value) else value


def _to_frame(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if isinstance(data, pd.Series):  # one row
        return data.to_frame().T
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    if is_foreign_column(data):
        raise TypeError("data is a single column; pass the whole frame.")
    if hasattr(data, "to_pandas") or type(data).__module__.startswith("polars"):
        return foreign_frame(data)
    raise TypeError(
        "data must be a pandas, Polars or Dask data frame, an Arrow table or a dict of arrays; "
        f"got {type(data).__name__}."
    )


def _as_pandas(value: Any, role: str) -> pd.Series | pd.DataFrame:
    """Unlabelled values as a Series, or as a frame if they have columns."""
    if not (isinstance(value, list | tuple | pd.Index | np.ndarray) or types.is_extension_array_dtype(value)):
        value = np.asarray(value)
    dimensions = getattr(value, "ndim", 1)
    if dimensions not in (1, 2):
        raise ValueError(f"{role} must be a column name or have one value for each row.")
    return pd.DataFrame(value) if dimensions == 2 else pd.Series(value, copy=False)


def named_in(condition: str, variables: Mapping[str, Any]) -> dict[str, Any]:
    """The caller's variables that a condition names with @."""
    return {name: variables[name] for name in re.findall(r"@(\w+)", condition) if name in variables}


def where_true(frame: pd.DataFrame, condition: str, variables: Mapping[str, Any]) -> pd.Series:
    """The rows that meet a condition in the language of `DataFrame.query`."""
    try:
        met = frame.eval(condition, local_dict=dict(variables), global_dict={}, engine="python")
    except Exception as error:
        raise ValueError(
            f"subset={condition!r} cannot be evaluated: {error}. Write it as for DataFrame.query."
        ) from error
    if not (isinstance(met, pd.Series) and types.is_bool_dtype(met)):
        raise ValueError(f"subset={condition!r} must be true or false in each row, as 'year > 1950' is.")
    return met.fillna(False).astype(bool)


def as_frame(data: Any) -> pd.DataFrame:
    """Any frame in memory as a pandas frame, which may share its values."""
    return Table(data)._frame


class Table:
    """The rows of `data` that `subset` picks. The caller's data are only ever read."""

    def __init__(self, data: Any, subset: Any = None, variables: Mapping[str, Any] | None = None) -> None:
        self._matrices: dict[str, Any] = {}
        #: Whether the index is the user's own, so that a Series is matched to it by label.
        self.indexed = isinstance(data, pd.DataFrame)
        is_dict = isinstance(data, Mapping) and not is_sparse(data)
        self._frame = self._from_mapping(data) if is_dict else _to_frame(data)
        self._picked: Array | None = None
        if isinstance(subset, str):
            subset = where_true(
                self._frame, subset, named_in(subset, {} if variables is None else variables)
            ).to_numpy()
        if subset is not None:
            self._picked = self._positions(subset)
        self.index = self._frame.index if self._picked is None else self._frame.index[self._picked]

    @classmethod
    def of_length(cls, length: int, index: pd.Index | None = None) -> "Table":
        """A table without columns, to align groups and weights with the rows of an array."""
        table = cls(pd.DataFrame(index=pd.RangeIndex(length) if index is None else index))
        table.indexed = index is not None
        return table

    def _from_mapping(self, data: Mapping[Any, Any]) -> pd.DataFrame:
        data = {name: _as_values(value) for name, value in data.items()}
        lengths = {name: len(value) for name, value in data.items() if np.ndim(value)}
        length = next(iter(lengths.values()), 1)
        if odd := [name for name in lengths if lengths[name] != length]:
            raise ValueError(
                f"The arrays in data differ in length: {odd[0]!r} has {lengths[odd[0]]:,} values and "
                f"{next(iter(lengths))!r} has {length:,}."
            )
        self._matrices = {name: value for name, value in data.items() if np.ndim(value) > 1}
        columns = {name: value for name, value in data.items() if name not in self._matrices}
        self.indexed = any(isinstance(value, pd.Series) for value in columns.values())
        return pd.DataFrame(columns, index=None if self.indexed else pd.RangeIndex(length), copy=False)

    def _positions(self, subset: Any) -> Array:
        if np.ndim(subset) != 1:
            raise ValueError(
                "subset must be a condition such as 'year > 1950', a boolean mask, or index labels."
            )
        values = clean(pd.Series(_as_values(subset)))
        if types.is_bool_dtype(values):
            return np.flatnonzero(self.align(subset, "subset").fillna(False).to_numpy(dtype=bool))
        if len(values) == len(self._frame) > 2 and values.isin([0, 1]).all():
            raise ValueError(
                "subset holds only 0 and 1, which could be index labels; use subset.astype(bool)."
            )
        labels = pd.Index(subset).unique()
        if len(absent := labels[~labels.isin(self._frame.index)]):
            raise ValueError(f"subset holds {listing(absent)}, which the index of data lacks.")
        return self._frame.index.get_indexer_for(labels)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for place, name in enumerate(self._frame.columns):
            places.setdefault(str(name), []).append(place)
        return places

    @property
    def columns(self) -> list[str]:
        """The column names, as text."""
        return [*self._places, *self._matrices]

    @property
    def labels(self) -> list[Any]:
        """The column names as the caller has them."""
        return list(self._frame.columns)

    def plain_frame(self, names: Collection[Any]) -> pd.DataFrame | None:
        """The named columns as one frame, if each is there exactly once."""
        places = [self._places.get(str(name), []) for name in names]
        if any(len(place) != 1 for place in places):
            return None
        order = [place[0] for place in places]
        return self._pick(
            self._frame if order == list(range(self._frame.shape[1])) else self._frame.iloc[:, order]
        )

    @cached_property
    def names(self) -> frozenset[str]:
        """The names of columns and index levels."""
        return frozenset(self.columns) | {str(name) for name in self._frame.index.names if name is not None}

    def _pick(self, values: Any) -> Any:
        return values if self._picked is None else values.take(self._picked, axis=0)

    def raw(self, name: Any, role: str = "Column") -> Any:
        """A column or index level with its own dtype."""
        name = str(name)
        if name in self._matrices:
            return self._pick(np.asarray(self._matrices[name]))
        if name not in self.names:
            raise self.absent(name, role)
        if name not in self._places:
            level = [str(known) for known in self.index.names].index(name)
            return pd.Series(self.index.get_level_values(level), self.index, name=name)
        if len(self._places[name]) > 1:
            raise ValueError(f"The data have more than one column named {name!r}. Rename or drop the others.")
        return self._pick(self._frame.iloc[:, self._places[name][0]])

    def absent(self, name: str, role: str = "Column") -> ValueError:
        """The error for a name that the data lack."""
        if not self.names:
            return ValueError(f"{role} {name!r} cannot be looked up in an array. Pass the values themselves.")
        hint = suggestion(name, self.names)
        if lumped := [c for c in self.columns if name in c and any(mark in c for mark in ";\t|,")]:
            hint = f" There is a column {lumped[0][:60]!r}: pass the file's separator to read_csv as sep=."
        return ValueError(
            f"{role} {name!r} is not in the data.{hint or f' The columns are {listing(self.columns, 8)}.'}"
        )

    def spans(self, value: Any) -> bool:
        """Whether `value` is an array with one entry for each row of the full data."""
        shape = getattr(value, "shape", None)
        return isinstance(shape, tuple) and shape[:1] == (len(self._frame),)

    def align(self, value: Any, role: str) -> Any:
        """Outside values as a Series or frame on these rows: by label if both have labels."""
        index = self._frame.index
        labelled = isinstance(value, pd.Series | pd.DataFrame)
        if is_foreign_column(value):
            value = foreign_column(value)
        elif hasattr(value, "to_pandas") and hasattr(value, "columns"):
            value = foreign_frame(value)
        elif is_sparse(value):
            value = _as_values(value)
        if labelled and self.indexed and not value.index.equals(index):
            if self._picked is not None and value.index.equals(self.index):
                return value
            nested = value.index.isin(index).all() or index.isin(value.index).all()
            if not (index.is_unique and value.index.is_unique and nested and len(value)):
                raise ValueError(
                    f"The index of {role} cannot be matched with that of the data: labels differ or repeat. "
                    "Pass .to_numpy() of it if its rows are in the data's order."
                )
            return self._pick(value.reindex(index))
        if not isinstance(value, pd.Series | pd.DataFrame):
            value = _as_pandas(value, role)
        if len(value) == len(index):
            return self._pick(value.set_axis(index))
        if self._picked is not None and len(value) == len(self._picked):
            return value.set_axis(self.index)
        raise ValueError(
            f"{role} has {counted(len(value), 'value')}, but the data have {counted(len(index), 'row')}."
        )

    def lookup(self, value: Any, role: str) -> pd.Series:
        """An argument that is a column name or has a value for each row."""
        if isinstance(value, str | int):
            return self.raw(value, f"{role}: column")
        aligned = self.align(value, role)
        if aligned.ndim == 2 and aligned.shape[1] != 1:
            raise ValueError(f"{role} must be one column; got {aligned.shape[1]}.")
        return aligned if aligned.ndim == 1 else aligned.iloc[:, 0]

    def holds(self, column: pd.Series) -> bool:
        """Whether `column` is one of this table's columns."""
        return str(column.name) in self._places and column.equals(self.raw(column.name))
