"""A Dask data frame as a `Source`. Rows stay on the workers; only summaries come back."""

import itertools
import operator
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from .._common import Array, Labelled
from .._compatibility import ABSORBED, DASK, TRIALS, require_compatible
from .._formula.evaluation import Orders, States
from .._formula.formula import Formula, FormulaDesign
from .._formula.learning import Partition, PartitionFindings, build_design, check_findings, learn_states
from .._formula.locality import (
    TrainingTraits,
    ordered_columns,
    refuse_cross_row_terms,
    refuse_cross_row_values,
)
from .._formula.parsing import parse_formula
from .._frames.dropped_rows import DroppedRows
from .._frames.labels import CodedLabels, merge_levels
from .._frames.table import Table
from .._groups.ranges import CellPicker, RowLayout, RowRange
from .._groups.rules import Blocks, Grouping, group_codes
from .._matrices.observations import Observations
from .._matrices.predictor import LinearPredictor
from .._moments.accumulation import accumulate
from .._moments.base import Moments
from .._moments.gram import GramMoments
from .arguments import ModelArguments
from .base import Measure, Source, fitted_rows, local_layout
from .dask_frames import (
    Checksum,
    SortKey,
    as_column,
    each_partition,
    sort_key,
    sorted_by,
    task,
    with_arguments,
    with_time_spans,
)

T = TypeVar("T")
_BATCH_VALUES = 2**22  # moments that one task may return for several pickers
_MOST_VALUES = 5 * 10**8  # and for one


@dataclass(frozen=True)
class _FirstPass:
    """What one partition holds."""

    findings: PartitionFindings
    checksum: Checksum
    #: Its group labels, their declared order, and their sizes.
    labelled: tuple[pd.Index, pd.Index | None, Array] | None = None
    orders: Orders = field(default_factory=dict)
    binary: bool = True


@dataclass(frozen=True)
class _PartitionReader:
    """All that a worker needs to turn a partition into rows."""

    formula: Formula
    states: States
    arguments: ModelArguments
    #: For new rows, the design that the fit has learnt.
    learnt: FormulaDesign | None = None

    def part(self, frame: pd.DataFrame) -> Partition:
        table = Table(frame)
        evaluation = self.formula.on(
            table, self.states, orders=None if self.learnt is None else self.learnt.orders
        )
        if self.learnt is not None:
            evaluation = self.learnt.marking_unseen(evaluation)
        return Partition(self.formula, evaluation, self.arguments.attributes(table))

    def summaries(self, frame: pd.DataFrame) -> Any:
        return self.part(frame).summaries() if len(frame) else (DroppedRows(), {})

    def first_pass(self, frame: pd.DataFrame) -> _FirstPass:
        if not len(frame):
            return _FirstPass(PartitionFindings(DroppedRows(), {}, Counter(), {}), Checksum.of(frame))
        part = self.part(frame)
        labelled = None
        refuse_cross_row_values(part.evaluation, self.formula.codes)
        if (labels := part.attributes.labels) is not None:
            met = labels.among(part.keep)
            labelled = (
                met.levels,
                labels.levels if labels.declared else None,
                np.bincount(met.codes[part.keep]),
            )
        orders = ordered_columns(part.evaluation, self.formula.codes)
        response = part.evaluation[self.formula.response].content
        binary = not isinstance(response, np.ndarray) or bool(np.isin(response[part.keep], (0, 1)).all())
        return _FirstPass(part.findings(), Checksum.of(frame), labelled, orders, binary)


@dataclass(frozen=True)
class _PartitionTask:
    """Reads a partition, given where its rows start in the whole and in each group."""

    reader: _PartitionReader
    design: FormulaDesign
    labels: pd.Index | None
    sizes: Array
    nobs: int
    #: The columns that are read.
    columns: list[Any]

    def _codes(self, part: Partition) -> Array | None:
        labels = part.attributes.labels
        return None if labels is None or self.labels is None else labels.into(self.labels.tolist())[part.keep]

    def measure(
        self, measures: Sequence[Measure[T]], frame: pd.DataFrame, starts: Array, checksum: Checksum
    ) -> list[T]:
        # Known groups go with their rows, but a rule goes by position.
        checksum.require(Checksum.of(frame[self.columns]), ordered=self.labels is None)
        part = self.reader.part(frame)
        data = self.reader.arguments.finished(part.observations(self.design))
        order = np.arange(len(data.response))
        layout = local_layout(
            self._codes(part), len(self.sizes), order, int(starts[0]), self.nobs, starts[1:], self.sizes
        )
        return [measure(data, layout) for measure in measures]

    def order_values(self, frame: pd.DataFrame, places: Array) -> list[Any]:
        """What `Blocks` sorted by, at some places among a partition's kept rows."""
        part = self.reader.part(frame)
        assert part.attributes.order is not None
        return part.attributes.order[part.keep].iloc[places].tolist()

    def outline(self, key: SortKey | None, frame: pd.DataFrame) -> tuple[Checksum, pd.Series]:
        """A partition's checksum, and the sort key (or a zero) of each kept row."""
        keep = self.reader.part(frame).keep if len(frame) else np.zeros(0, bool)
        values = pd.Series(np.zeros(len(frame), np.int8)) if key is None else key(frame)
        return Checksum.of(frame[self.columns]), values[keep].reset_index(drop=True)

    def fitted(
        self,
        predictor: LinearPredictor,
        residual: bool,
        formed: Sequence[tuple[Checksum, Array]] | None,
        frame: pd.DataFrame,
        partition_info: Any = None,
    ) -> pd.Series:
        """A partition's fitted values. `formed` has each partition's groups, where a rule formed them."""
        part = self.reader.part(frame) if len(frame) else None
        if part is None or not part.keep.any():
            return pd.Series(index=frame.index[:0], dtype=float)
        codes = self._codes(part)
        if formed is not None:
            checksum, codes = formed[partition_info["number"]]
            checksum.require(Checksum.of(frame[self.columns]), ordered=True)
        data = self.reader.arguments.finished(part.observations(self.design))
        family = self.reader.arguments.family
        return pd.Series(
            fitted_rows(data, predictor(data.rows, data.controls, codes), family, residual),
            frame.index[part.keep],
        )


def _cell_moments(picker: CellPicker, data: Observations, layout: RowLayout) -> GramMoments:
    return accumulate(data, picker(layout))


def _join_all(join: Callable[[T, T], T], *parts: list[T]) -> list[T]:
    joined = parts[0]
    for part in parts[1:]:
        joined = [join(a, b) for a, b in zip(joined, part, strict=True)]
    return joined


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
        arguments: ModelArguments,
        subset: Any,
        variables: Mapping[str, Any],
    ) -> None:
        if not isinstance(data, dd.DataFrame):
            raise TypeError(f"data must be a Dask DataFrame; got {type(data).__name__}.")
        data, arguments = with_arguments(data, arguments, subset, variables)
        groups = arguments.groups
        missing = arguments.missing
        controls = arguments.controls
        self._meta = dd.utils.make_meta(data)
        table = Table(self._meta)
        arguments.attributes(table)  # names a missing column before any work is done
        reserved = arguments.reserved(table)
        if isinstance(formula, str):
            parsed, _, notes = parse_formula(
                formula, table, variables, reserved, controls, arguments.offset_code
            )
        else:
            parsed = formula.formula
            notes = []
        if parsed.absorbed:
            require_compatible({ABSORBED, DASK})
        refuse_cross_row_terms(parsed.codes)
        parsed.require(table, parsed.codes)
        needed = parsed.columns | reserved
        columns = [name for name in data.columns if str(name) in needed]
        self._data = data
        self._key = None
        data = data[columns]
        if isinstance(groups, Blocks) and groups.order_by is not None:
            key = sort_key(data, groups.order_by)
            if (ordered := sorted_by(data, key)) is not data:
                self._key = key
                data = ordered[columns]
        self._partitions = data.to_delayed()

        if isinstance(formula, str):
            reader = self._learn(_PartitionReader(parsed, {}, arguments), missing)
        else:
            reader = _PartitionReader(parsed, formula.states, arguments, formula)
        passes = dask.compute(*map(task(reader.first_pass), self._partitions))
        findings = [found.findings for found in passes]
        notes += check_findings(parsed, findings, missing, arguments.binary)
        if any(found.shapes.get(parsed.response) == 2 for found in findings):
            require_compatible({TRIALS, DASK})
        design = formula
        if isinstance(design, str):
            design, warned = build_design(parsed, findings, parsed.on(table, reader.states), arguments.binary)
            orders = {name: order for found in passes for name, order in found.orders.items()}
            design = replace(design, traits=TrainingTraits(frozenset(), orders))
            notes = notes + warned

        self._kept = np.array([found.dropped.kept for found in findings])
        self._binary = all(found.binary for found in passes)
        self._checksums = [found.checksum for found in passes]
        labels, counts = _tally([found.labelled for found in passes])
        both = np.column_stack([self._kept, counts])
        self._starts = np.cumsum(both, axis=0) - both
        super().__init__(design, labels, counts.sum(axis=0), int(self._kept.sum()), notes)
        self._task = _PartitionTask(reader, design, labels, self.sizes, self.nobs, columns)

    @property
    def binary_response(self) -> bool:
        return self._binary

    def _learn(self, reader: _PartitionReader, missing: str) -> _PartitionReader:
        """Learn the transforms on the workers, with a pass for each level of nesting."""
        while reader.formula.may_have_state:
            summaries = list(map(task(reader.summaries), self._partitions))
            if not (states := task(partial(learn_states, missing=missing))(summaries).compute()):
                break
            reader = replace(reader, states=reader.states | states)
        return reader

    def _reduce(self, measures: Sequence[Measure[T]], join: Callable[[T, T], T]) -> list[T]:
        measure = task(self._task.measure, measures)
        level = [
            measure(self._partitions[number], self._starts[number], self._checksums[number])
            for number in np.flatnonzero(self._kept)
        ]
        while len(level) > 1:
            level = [task(_join_all, join)(*level[i : i + 4]) for i in range(0, len(level), 4)]
        return level[0].compute()

    def plain_moments(self, pickers: Sequence[CellPicker], grams: bool) -> Iterator[Moments]:
        values = len(pickers[0](self.outline)) * self.width**2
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

    def order_values(self, places: Array) -> list[Any] | None:
        if getattr(self._task.reader.arguments.groups, "order_by", None) is None:
            return None
        holders = np.searchsorted(np.cumsum(self._kept), places, "right")
        read = task(self._task.order_values)
        parts = [
            read(self._partitions[k], places[holders == k] - self._starts[k, 0]) for k in np.unique(holders)
        ]
        return list(itertools.chain(*dask.compute(*parts)))

    def _formed_groups(self, data: dd.DataFrame, grouping: Grouping) -> list[tuple[Checksum, Array]]:
        """For each partition of the frame as it was given: its checksum, and the group of each kept row."""
        checksums, keys = zip(*each_partition(data, self._task.outline, self._key), strict=True)
        reduce(operator.add, self._checksums).require(
            reduce(operator.add, checksums), ordered=self._key is None
        )
        order = pd.concat([key for key in keys if len(key)]).argsort(kind="stable").to_numpy()
        codes = group_codes(grouping, RowLayout(RowRange(order, 0, self.nobs), [])).astype(
            np.min_scalar_type(grouping.count)
        )
        return list(zip(checksums, np.split(codes, np.cumsum(list(map(len, keys)))[:-1]), strict=True))

    def predict(self, grouping: Grouping | None, predictor: LinearPredictor, residual: bool) -> Labelled:
        # Mapping over the user's own frame keeps the partitions aligned with it. A series built any
        # other way would be assigned by index label, and labels may repeat.
        formed = None
        if self.labels is None and grouping is not None:
            formed = self._formed_groups(self._data, grouping)
        fitted = partial(self._task.fitted, predictor, residual, formed)
        return self._data.map_partitions(fitted, meta=pd.Series(index=self._meta.index, dtype=float))


def _predict_partition(
    frame: pd.DataFrame, predict: Callable[..., pd.Series], design: Any, groups: Any, offset: Any
) -> pd.Series:
    if isinstance(design, FormulaDesign) and len(frame):
        refuse_cross_row_values(design.on(Table(frame.iloc[:1000])), design.formula.factors)
    return predict(frame, groups, offset) if len(frame) else pd.Series(index=frame.index, dtype=float)


def predict_lazily(
    predict: Callable[..., pd.Series], design: Any, data: Any, groups: Any, offset: Any
) -> Any:
    """A Dask series of predictions."""
    data, groups = as_column(data, groups, "groups")
    data, offset = as_column(data, offset, "offset")
    meta = dd.utils.make_meta(data)
    groups = with_time_spans(data, groups)
    if isinstance(design, FormulaDesign):
        refuse_cross_row_terms(design.formula.inputs)
        design.formula.require(Table(meta), design.formula.inputs)
    function = partial(_predict_partition, predict=predict, design=design, groups=groups, offset=offset)
    return data.map_partitions(function, meta=pd.Series(index=meta.index, dtype=float))
