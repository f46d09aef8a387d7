"""Arguments, order and time bins of a Dask frame, made independent of how it is partitioned."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._common import is_number
from .._formula.expressions import LAGS, SUMMARIES
from .._frames.attributes import order_key
from .._frames.labels import CodedLabels, TimeBins, merge_levels
from .._frames.table import Table, is_dask, named_in, where_true
from .._groups.rules import Blocks, Rule
from .arguments import ModelArguments


def task(function: Callable[..., Any], *bound: Any) -> Any:
    """A delayed function, whose bound arguments Dask neither inspects nor hashes."""
    return dask.delayed(partial(function, *bound), pure=False)


def each_partition(data: dd.DataFrame, function: Callable[..., Any], *bound: Any) -> list[Any]:
    """A function's value on every partition."""
    return list(dask.compute(*map(task(function, *bound), data.to_delayed())))


def _time_span(bins: TimeBins, frame: pd.DataFrame) -> list[Any]:
    times = bins.times(Table(frame)).dropna()
    return [times.min(), times.max()] if len(times) else []


def with_time_spans(data: dd.DataFrame, groups: Any) -> Any:
    """`groups`, with each pandas.Grouper tied to the first and last time of the whole frame."""
    if isinstance(groups, list):
        return [with_time_spans(data, key) for key in groups]
    if not isinstance(groups, pd.Grouper) or groups.freq is None:
        return groups
    bins = TimeBins(groups)
    bins.code(Table(dd.utils.make_meta(data)))  # names a missing column before any work is done
    times = data[[] if groups.key is None else [groups.key]]
    ends = [time for span in each_partition(times, _time_span, bins) for time in span]
    return TimeBins(groups, [min(ends), max(ends)] if ends else [])


def as_column(data: dd.DataFrame, value: Any, name: str) -> tuple[dd.DataFrame, Any]:
    """An argument as column names of the frame, adding columns for Dask series."""
    if isinstance(value, list | tuple) and len(value) < 10:
        keys = []
        for number, key in enumerate(value):
            data, key = as_column(data, key, f"{name}{number}")
            keys.append(key)
        return data, keys
    if is_dask(value):
        own = value.name in data.columns and value._name == data[value.name]._name
        name = value.name if own else f"({name})"
        return data.assign(**{name: value}), name
    if not (value is None or isinstance(value, str | pd.Grouper) or (name == "offset" and is_number(value))):
        raise ValueError(f"With Dask data, {name} must be a column name or a Dask series.")
    return data, value


def with_arguments(
    data: dd.DataFrame, arguments: ModelArguments, subset: Any, variables: Mapping[str, Any]
) -> tuple[dd.DataFrame, ModelArguments]:
    """The rows of `subset`, with groups, weights and the offset as names of their columns."""
    data, weights = as_column(data, arguments.weights, "weights")
    data, offset = as_column(data, arguments.offset, "offset")
    groups = arguments.groups
    if isinstance(groups, Blocks):
        data, order_by = as_column(data, groups.order_by, "order_by")
        groups = replace(groups, order_by=order_by)
    elif not isinstance(groups, Rule):
        data, groups = as_column(data, groups, "groups")
    if isinstance(subset, str):
        if set(re.findall(r"(\w+)\s*\(", subset)) & (LAGS | SUMMARIES):
            raise ValueError(
                f"subset={subset!r} reaches other rows. With Dask data, pass a boolean Dask series."
            )
        condition = partial(where_true, condition=subset, variables=named_in(subset, variables))
        subset = data.map_partitions(condition, meta=condition(dd.utils.make_meta(data)))
    if subset is not None:
        if not (is_dask(subset) and pd.api.types.is_bool_dtype(subset.dtype)):
            raise ValueError("With Dask data, subset must be a condition or a boolean Dask series.")
        data = data[subset]
    return data, replace(arguments, groups=with_time_spans(data, groups), weights=weights, offset=offset)


@dataclass(frozen=True)
class SortKey:
    """A column as values that sort alike in every partition. `levels` is their declared order, if any."""

    name: str
    levels: Sequence[Any] | None = None

    def __call__(self, frame: pd.DataFrame) -> pd.Series:
        key = order_key(Table(frame), self.name)
        if self.levels is not None:
            places = CodedLabels.of(key).into(self.levels)
            return pd.Series(np.where(places < 0, np.nan, places), key.index)
        return key.astype(object).infer_objects() if isinstance(key.dtype, pd.CategoricalDtype) else key


def _declared_levels(name: str, frame: pd.DataFrame) -> pd.CategoricalDtype | None:
    return Table(frame).raw(name).dtype if len(frame) else None


def sort_key(data: dd.DataFrame, name: str) -> SortKey:
    """The key that orders a frame as its column would in memory."""
    if not isinstance(Table(dd.utils.make_meta(data)).raw(name).dtype, pd.CategoricalDtype):
        return SortKey(name)
    found = [dtype for dtype in each_partition(data, _declared_levels, name) if dtype is not None]
    if not found:
        return SortKey(name)
    if any(dtype.ordered and not dtype.categories.equals(found[0].categories) for dtype in found):
        raise ValueError(
            f"order_by {name!r} has other ordered levels in each partition. Give it one CategoricalDtype."
        )
    return SortKey(name, merge_levels([(dtype.categories, dtype.categories) for dtype in found]).tolist())


def _extent(key: SortKey, frame: pd.DataFrame) -> tuple[bool, Any, Any] | None:
    values = key(frame).dropna()
    return (values.is_monotonic_increasing, values.iloc[0], values.iloc[-1]) if len(values) else None


def _numbered(frame: pd.DataFrame, key: SortKey, partition_info: Any = None) -> pd.DataFrame:
    first = (partition_info["number"] if partition_info else 0) << 40
    return frame.assign(**{"(key)": key(frame).array, "(row)": first + np.arange(len(frame))})


def sorted_by(data: dd.DataFrame, key: SortKey) -> dd.DataFrame:
    """The frame sorted by a key, equal values in their order; the frame itself if already sorted."""
    extents = [extent for extent in each_partition(data, _extent, key) if extent is not None]
    if all(extent[0] for extent in extents) and all(a[2] <= b[1] for a, b in pairwise(extents)):
        return data
    number = partial(_numbered, key=key)
    numbered = data.map_partitions(number, meta=number(dd.utils.make_meta(data)))
    return numbered.sort_values(["(key)", "(row)"], shuffle_method="tasks")


@dataclass(frozen=True)
class Checksum:
    """Tells whether rows, and their order, are the same in two passes. Sums run modulo 2**64."""

    rows: int
    content: int
    order: int

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Checksum":
        """The checksum of a partition."""
        mixed = np.zeros(len(frame), np.uint64)
        for name in sorted(frame.columns, key=str):
            column = frame[name]
            mixed *= np.uint64(0x9E3779B97F4A7C15)  # an odd multiplier, so that no column is lost
            if column.dtype in (np.float64, np.int64):
                mixed += column.to_numpy().view(np.uint64)
            else:
                mixed += pd.util.hash_pandas_object(column, index=False).to_numpy()
        mixed = pd.util.hash_array(mixed)
        return cls(len(frame), int(mixed.sum()), int(mixed @ np.arange(len(frame), dtype=np.uint64)))

    def __add__(self, later: "Checksum") -> "Checksum":
        order = self.order + later.order + self.rows * later.content
        return Checksum(self.rows + later.rows, (self.content + later.content) % 2**64, order % 2**64)

    def require(self, other: "Checksum", ordered: bool) -> None:
        """Raise unless `other` has the same rows, and if `ordered` in the same order."""
        if (self.rows, self.content) != (other.rows, other.content) or (
            ordered and self.order != other.order
        ):
            raise ValueError(
                "The Dask frame gave other rows, or another order, when it was computed again, as a shuffle "
                "may. Call .persist() on it first."
            )
