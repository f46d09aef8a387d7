"""A Dask data frame as a `Source`. Rows stay on the workers; only summaries come back."""

import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._common import Array
from .._formula.evaluation import States
from .._formula.formula import Formula, FormulaDesign, parse_formula
from .._formula.learning import Partition, PartitionFindings, check_findings, learn_states, settle
from .._formula.locality import refuse_reaching_terms, refuse_reaching_values
from .._frames.dropped_rows import DroppedRows
from .._frames.labels import CodedLabels, RowAttributes, defining_columns, merge_levels
from .._frames.table import Table, is_dask
from .._groups.ranges import CellPicker, RowLayout
from .._groups.rules import Blocks, Grouping, Rule
from .._matrices.observations import Observations
from .._moments.accumulation import accumulate
from .._moments.base import Moments
from .._moments.gram import GramMoments
from .base import Measure, Source, fitted_rows, local_layout

T = TypeVar("T")
_BATCH_VALUES = 2**22  # moments that one task may return for several pickers
_MOST_VALUES = 5 * 10**8  # and for one


@dataclass(frozen=True)
class _PartitionReader:
    """All that a worker needs to turn a partition into rows."""

    formula: Formula
    states: States
    groups: Any
    weights: str | None

    def part(self, frame: pd.DataFrame) -> Partition:
        table = Table(frame)
        return Partition(
            self.formula, self.formula.on(table, self.states), RowAttributes(table, self.groups, self.weights)
        )

    def summaries(self, frame: pd.DataFrame) -> Any:
        return self.part(frame).summaries() if len(frame) else (DroppedRows(), {})

    def findings(self, frame: pd.DataFrame) -> tuple[PartitionFindings, Any]:
        part = self.part(frame)
        if not len(frame):
            return PartitionFindings(DroppedRows(), {}, Counter(), {}), None
        refuse_reaching_values(part.evaluation, self.formula.codes)
        labels = part.attributes.labels
        if labels is None:
            return part.findings(), None
        met = labels.among(part.keep)
        return part.findings(), (
            met.levels,
            labels.levels if labels.declared else None,
            np.bincount(met.codes[part.keep]),
        )


@dataclass(frozen=True)
class _PartitionTask:
    """Reads a partition, given where its rows start in the whole and in each group."""

    reader: _PartitionReader
    design: FormulaDesign
    labels: pd.Index | None
    sizes: Array
    nobs: int

    def read(self, frame: pd.DataFrame, starts: Array) -> tuple[Partition, Observations, RowLayout]:
        part = self.reader.part(frame)
        data, labels = part.observations(self.design), part.attributes.labels
        codes = (
            None if labels is None or self.labels is None else labels.into(self.labels.tolist())[part.keep]
        )
        order = np.arange(len(data.response))
        if len(order) != starts[-1]:
            raise ValueError(
                "The Dask frame gave other rows when it was computed again. Call .persist() on it first."
            )
        layout = local_layout(
            codes, len(self.sizes), order, int(starts[0]), self.nobs, starts[1:-1], self.sizes
        )
        return part, data, layout

    def measure(self, measures: Sequence[Measure[T]], frame: pd.DataFrame, starts: Array) -> list[T]:
        _, data, layout = self.read(frame, starts)
        return [measure(data, layout) for measure in measures]

    def fitted(
        self, picker: CellPicker, values: tuple[Array, Array, bool], frame: pd.DataFrame, starts: Array
    ) -> pd.Series:
        part, data, layout = self.read(frame, starts)
        return pd.Series(fitted_rows(data, picker(layout), *values), frame.index[part.keep])


def _cell_moments(picker: CellPicker, data: Observations, layout: RowLayout) -> GramMoments:
    return accumulate(data, picker(layout))


def _task(function: Callable[..., Any], *bound: Any) -> Any:
    """A delayed function, whose bound arguments Dask neither inspects nor hashes."""
    return dask.delayed(partial(function, *bound), pure=False)


def _join_all(join: Callable[[T, T], T], *parts: list[T]) -> list[T]:
    joined = parts[0]
    for part in parts[1:]:
        joined = [join(a, b) for a, b in zip(joined, part, strict=True)]
    return joined


def as_column(data: Any, value: Any, name: str) -> tuple[Any, Any]:
    """An argument as column names of the frame, adding columns for Dask series."""
    if isinstance(value, list | tuple) and len(value) < 10:
        keys = []
        for number, key in enumerate(value):
            data, key = as_column(data, key, f"{name}{number}")
            keys.append(key)
        return data, keys
    if isinstance(value, pd.Grouper):
        if value.freq is not None and value.freq.n != 1 and getattr(value, "origin", "") != "epoch":
            raise ValueError(
                f"The bins of {name}={value!r} would start anew in each partition. Add origin='epoch'."
            )
    elif is_dask(value):
        name = (
            value.name
            if value.name in data.columns and value._name == data[value.name]._name
            else f"({name})"
        )
        return data.assign(**{name: value}), name
    elif not (value is None or isinstance(value, str)):
        raise ValueError(f"With Dask data, {name} must be a column name or a Dask series.")
    return data, value


def _extent(name: str, frame: pd.DataFrame) -> tuple[bool, Any, Any] | None:
    key = RowAttributes(Table(frame), Blocks(1, name), None).order
    assert key is not None
    key = key.cat.codes[key.notna()] if isinstance(key.dtype, pd.CategoricalDtype) else key.dropna()
    return (key.is_monotonic_increasing, key.iloc[0], key.iloc[-1]) if len(key) else None


def _numbered(frame: pd.DataFrame, name: str, partition_info: Any = None) -> pd.DataFrame:
    first = (partition_info["number"] if partition_info else 0) << 40
    return frame.assign(**{"(key)": Table(frame).raw(name).array, "(row)": first + np.arange(len(frame))})


def _in_order(data: Any, name: str) -> Any:
    """The frame sorted by a column, equal values in their order; as it is if already sorted."""
    extents = [e for e in dask.compute(*map(_task(_extent, name), data.to_delayed())) if e is not None]
    if all(e[0] for e in extents) and all(a[2] <= b[1] for a, b in pairwise(extents)):
        return data
    numbered = data.map_partitions(_numbered, name, meta=_numbered(dd.utils.make_meta(data), name))
    return numbered.sort_values(["(key)", "(row)"], shuffle_method="tasks")


def _with_arguments(data: Any, groups: Any, weights: Any, subset: Any) -> tuple[Any, Any, Any]:
    """The rows of `subset`, with groups and weights as names of their columns."""
    data, weights = as_column(data, weights, "weights")
    if isinstance(groups, Blocks):
        data, order_by = as_column(data, groups.order_by, "order_by")
        groups = replace(groups, order_by=order_by)
    elif not isinstance(groups, Rule):
        data, groups = as_column(data, groups, "groups")
    if subset is not None:
        if not (is_dask(subset) and pd.api.types.is_bool_dtype(subset.dtype)):
            raise ValueError("With Dask data, subset must be a boolean Dask series.")
        data = data[subset]
    return data, groups, weights


def _tally(labelled: Sequence[Any]) -> tuple[pd.Index | None, Array]:
    """All labels and each partition's rows of each, from its labels, their declared order and sizes."""
    met = [found[:2] for found in labelled if found and len(found[0])]
    if not met:
        return None, np.zeros((len(labelled), 0), int)
    labels = merge_levels(met)
    counts = np.zeros((len(labelled), len(labels)), int)
    for row, found in zip(counts, labelled, strict=True):
        if found:
            row[CodedLabels(np.arange(len(found[0])), found[0]).into(labels.tolist())] = found[2]
    return labels, counts


class DaskSource(Source):
    """Learns the design over all partitions, and merges their moments in a tree."""

    has_rows = True

    def __init__(
        self,
        formula: str | FormulaDesign,
        data: Any,
        groups: Any,
        weights: Any,
        subset: Any,
        missing: str,
        variables: Mapping[str, Any],
    ) -> None:
        if not isinstance(data, dd.DataFrame):
            raise TypeError(f"data must be a Dask DataFrame; got {type(data).__name__}.")
        data, groups, weights = _with_arguments(data, groups, weights, subset)
        self._meta = dd.utils.make_meta(data)
        table = Table(self._meta)
        RowAttributes(table, groups, weights)  # names a missing column before any work is done
        reserved = defining_columns(table, groups, weights)
        if isinstance(formula, str):
            parsed, _, notes = parse_formula(formula, table, variables, reserved)
        else:
            parsed, notes = formula.formula, []
        refuse_reaching_terms(parsed.codes)
        parsed.require(table, parsed.codes)
        needed = parsed.columns | reserved
        data = data[[name for name in data.columns if str(name) in needed]]
        if isinstance(groups, Blocks) and groups.order_by is not None:
            data = _in_order(data, groups.order_by)
        self._partitions = data.to_delayed()

        if isinstance(formula, str):
            reader = self._learn(_PartitionReader(parsed, {}, groups, weights), missing)
        else:
            reader = _PartitionReader(parsed, formula.states, groups, weights)
        findings_by_partition, labelled = zip(
            *dask.compute(*map(_task(reader.findings), self._partitions)), strict=True
        )
        notes += check_findings(parsed, findings_by_partition, missing)
        design = formula
        if isinstance(design, str):
            design, doubts = settle(parsed, findings_by_partition, parsed.on(table, reader.states))
            notes += doubts

        kept, (labels, counts) = (
            np.array([findings.dropped.kept for findings in findings_by_partition]),
            _tally(labelled),
        )
        both = np.column_stack([kept, counts])
        self._starts = np.column_stack([np.cumsum(both, axis=0) - both, kept])
        super().__init__(design, labels, counts.sum(axis=0), int(kept.sum()), notes)
        self._job = _PartitionTask(reader, design, labels, self.sizes, self.nobs)

    def _learn(self, reader: _PartitionReader, missing: str) -> _PartitionReader:
        """Learn the transforms on the workers, with a pass for each level of nesting."""
        while reader.formula.may_have_state:
            summaries = list(map(_task(reader.summaries), self._partitions))
            if not (states := _task(partial(learn_states, missing=missing))(summaries).compute()):
                break
            reader = replace(reader, states=reader.states | states)
        return reader

    def _each(self, task: Any) -> list[Any]:
        return [
            task(part, starts)
            for part, starts in zip(self._partitions, self._starts, strict=True)
            if starts[-1]
        ]

    def _reduce(self, measures: Sequence[Measure[T]], join: Callable[[T, T], T]) -> list[T]:
        level = self._each(_task(self._job.measure, measures))
        while len(level) > 1:
            level = [_task(_join_all, join)(*level[i : i + 4]) for i in range(0, len(level), 4)]
        return level[0].compute()

    def moments(self, pickers: Sequence[CellPicker], grams: bool) -> Iterator[Moments]:
        values = len(pickers[0](self.outline)) * (self.design.names.count + 1) ** 2
        if values > _MOST_VALUES:
            raise ValueError(
                f"The moments of these groups and columns would take {8e-9 * values:,.0f} GB for each "
                "partition. Use fewer of either, or pass a sparse matrix to Maximin(endog, exog, groups)."
            )
        step = max(_BATCH_VALUES // values, 1)
        for start in range(0, len(pickers), step):
            measures = [partial(_cell_moments, picker) for picker in pickers[start : start + step]]
            yield from self._reduce(measures, operator.add)

    def gather(self, measure: Measure[T], join: Callable[[T, T], T]) -> T:
        return self._reduce([measure], join)[0]

    def predict(self, grouping: Grouping, beta: Array, intercepts: Array, residual: bool) -> Any:
        parts = self._each(_task(self._job.fitted, grouping, (beta, intercepts, residual)))
        return dd.from_delayed(parts, meta=pd.Series(index=self._meta.index, dtype=float))


def _predict_partition(
    frame: pd.DataFrame, predict: Callable[..., pd.Series], design: Any, groups: Any
) -> pd.Series:
    if isinstance(design, FormulaDesign) and len(frame):
        refuse_reaching_values(design.on(Table(frame.iloc[:1000])), design.formula.factors)
    return predict(frame, groups) if len(frame) else pd.Series(index=frame.index, dtype=float)


def predict_lazily(predict: Callable[..., pd.Series], design: Any, data: Any, groups: Any) -> Any:
    """A Dask series of predictions."""
    data, groups = as_column(data, groups, "groups")
    meta = dd.utils.make_meta(data)
    if isinstance(design, FormulaDesign):
        refuse_reaching_terms(design.formula.factors)
        design.formula.require(Table(meta), design.formula.factors)
    function = partial(_predict_partition, predict=predict, design=design, groups=groups)
    return data.map_partitions(function, meta=pd.Series(index=meta.index, dtype=float))
