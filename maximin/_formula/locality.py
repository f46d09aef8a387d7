"""Finding, by evaluation, the terms whose value in one row depends on the other rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._common import Array, listing
from .._frames.labels import CodedLabels
from .._frames.table import Table
from .evaluation import Evaluation, Orders, States, UnlearntTransform, is_ordered
from .expressions import LAGS, SUMMARIES, Expression, expression
from .scope import Scope

Content: TypeAlias = Array | CodedLabels | UnlearntTransform


def _rows_of(content: Content, rows: Array) -> Content:
    if isinstance(content, CodedLabels):
        return replace(content, codes=content.codes[rows])
    return content[rows] if isinstance(content, np.ndarray) else content


def _agree(found: Content, expected: Content) -> bool:
    if isinstance(found, CodedLabels) and isinstance(expected, CodedLabels):
        return np.array_equal(found.into(expected.levels.tolist()), expected.codes)
    if not (isinstance(found, np.ndarray) and isinstance(expected, np.ndarray)):
        return True  # a stretch of missing values has no type
    rounding = 1e-12 * np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
    return found.shape == expected.shape and np.allclose(found, expected, 1e-9, rounding, equal_nan=True)


@dataclass(frozen=True)
class Probe:
    """A few rows, and the value that a factor has in them among all the rows."""

    code: str
    table: Table
    expected: Content

    def holds(self, scope: Scope, columns: frozenset[str], states: States) -> bool:
        """Whether the factor has that value on these rows alone."""
        try:
            found = Evaluation(self.table, scope, columns, states)[self.code].content
        except ValueError:  # as when there are too few rows for its quantiles
            return False
        return _agree(found, self.expected)


def _probe_rows(whole: Evaluation, code: str) -> list[Array]:
    """Sets of rows whose summaries differ from the whole's, with those where filling and clipping act."""
    count = len(whole.table)
    spread = np.linspace(0, count - 1, 40).astype(int)
    picks = [np.arange(1, min(count, 8)), spread, np.array([count // 2])]
    unusual = [spread[:0]]
    for name in sorted(set(expression(code).values) & whole.columns):
        column = whole.column(name)
        if np.ndim(column) != 1:
            continue
        unusual.append(np.flatnonzero(pd.isna(column))[:1])
        if column.dtype in (np.float64, np.int64):
            values = np.nan_to_num(np.asarray(column))
            unusual.append(np.array([values.argmin(), values.argmax()]))
            picks.append(spread[np.argsort(values[spread])[:12]])
    return [np.unique(rows) for rows in [*picks, np.concatenate(unusual)] if len(rows)]


def probes(whole: Evaluation, code: str) -> list[Probe]:
    """Probes of a factor; none if its code is plainly row by row."""
    parsed = expression(code)
    if not len(whole.table) or not (parsed.may_use_other_rows or whole.scope.has_own(parsed.functions)):
        return []
    content = whole[code].content
    return [
        Probe(code, whole.excerpt(code, rows), _rows_of(content, rows)) for rows in _probe_rows(whole, code)
    ]


def depends_on_other_rows(whole: Evaluation, code: str) -> bool:
    """Whether a factor's value changes with the rows around it."""
    return not all(probe.holds(whole.scope, whole.columns, whole.states) for probe in probes(whole, code))


def _refuse_across(name: str, cause: str) -> ValueError:
    return ValueError(
        f"The term {name} {cause}, so it cannot be computed one partition at a time. Add it to the Dask "
        "frame as a column first; center() and scale() work across partitions."
    )


def refuse_cross_row_terms(codes: Sequence[str]) -> None:
    """Raise, before a partition is read, for a term that names a lag or a summary of a column."""
    for code in codes:
        if words := expression(code).words & (LAGS | SUMMARIES | {"groupby"}):
            raise _refuse_across(
                expression(code).name, f"reaches other rows through {listing(sorted(words))}"
            )


def refuse_cross_row_values(partition: Evaluation, codes: Sequence[str]) -> None:
    """Raise for a term whose value in a partition changes with the rows around it."""
    for code in codes:
        if depends_on_other_rows(partition, code):
            raise _refuse_across(expression(code).name, "depends on other rows")


def _only_lags(parsed: Expression) -> bool:
    """Whether a factor uses other rows only as lags. A rolling summary counts as a lag."""
    windowed = bool(parsed.words & {"rolling", "expanding", "ewm"})
    return parsed.lags and (windowed or not parsed.words & (SUMMARIES | {"cut"}))


def ordered_columns(whole: Evaluation, codes: Sequence[str]) -> Orders:
    """The levels of the ordered categoricals that the factors compute with."""
    names = {name for code in codes if not expression(code).bare for name in expression(code).values}
    columns = {name: whole.column(name) for name in sorted(names & whole.columns)}
    return {name: column.cat.categories.tolist() for name, column in columns.items() if is_ordered(column)}


@dataclass(frozen=True)
class TrainingTraits:
    """What the training rows showed that new rows cannot, and that predictions depend on."""

    #: The factors that would be computed afresh from new rows. Lags are meant to be, and are not listed.
    cross_row: frozenset[str]
    orders: Orders
    #: For factors that call the user's code, a probe that fails if that code has changed. Never saved.
    function_checks: Sequence[Probe] = ()

    @classmethod
    def of(cls, whole: Evaluation, codes: Sequence[str]) -> "TrainingTraits":
        """The traits of the factors `codes` on the training rows."""
        cross_row = set()
        function_checks = []
        for code in codes:
            parsed = expression(code)
            if depends_on_other_rows(whole, code):
                if not _only_lags(parsed):
                    cross_row.add(code)
            elif whole.scope.has_own([*parsed.functions, *parsed.values]):
                function_checks += probes(whole, code)[1:2]
        return cls(frozenset(cross_row), ordered_columns(whole, codes), function_checks)
