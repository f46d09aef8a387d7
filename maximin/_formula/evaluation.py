"""Evaluating factors on one table: each once, on whole columns, with its missing rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, counted, listing, warn
from .._frames.checks import sentinel_in
from .._frames.conversion import clean
from .._frames.labels import CodedLabels
from .._frames.table import Table
from .._frames.text import refuse_disguised, sentinel, time_trend
from .expressions import Expression, expression
from .patsy_bridge import CategoricalMark, categorical_mark, transform_kind
from .scope import Scope, Unsaved, log
from .transforms import State, TransformCall

#: A transform's state is filed under its factor's code and its call's number there.
States = dict[tuple[str, int], State]


#: The levels of each column that was an ordered categorical in training.
Orders = Mapping[str, Sequence[Any]]


def is_ordered(column: Any) -> bool:
    """Whether a column is an ordered categorical."""
    return isinstance(getattr(column, "dtype", None), pd.CategoricalDtype) and column.dtype.ordered


def _as_trained(column: pd.Series, order: Sequence[Any] | None) -> pd.Series:
    """A new column whose values compare as they did in training."""
    if order is None:
        return column.astype(object).infer_objects() if is_ordered(column) else column
    coded = CodedLabels.of(column)
    codes = coded.into(order)
    if (codes == -2).any():
        raise _ExplainedError(
            f"{column.name} has the level {listing(coded.levels[np.unique(coded.codes[codes == -2])])}, "
            f"which the fit has not seen. Its levels are {listing(order, 8)}. Recode or drop those rows."
        )
    return pd.Series(pd.Categorical.from_codes(codes, order, ordered=True), column.index, name=column.name)


class UnlearntTransform(Exception):
    """Evaluation met a transform whose state is not known yet."""

    def __init__(self, key: tuple[str, int], call: TransformCall) -> None:
        self.key = key
        self.call = call


class _ExplainedError(ValueError):
    """An error that already tells the user what to do."""


@dataclass
class FactorValue:
    """A factor on one table: numbers, codes, or the transform that must be learnt first."""

    content: Array | CodedLabels | UnlearntTransform
    #: Row masks, or None where no row is affected.
    missing: Array | None = None
    infinite: Array | None = None
    #: Missing although the columns that the factor reads are present.
    undefined: Array | None = None
    #: Beyond the outer knots of a spline.
    outside: Array | None = None
    #: A number such as -999 that probably marks missing values.
    sentinel: float | None = None
    #: What patsy's own C() says of it, where a function has returned that.
    mark: CategoricalMark | None = None


def _union(*masks: Array | None) -> Array | None:
    found = [mask for mask in masks if mask is not None and mask.any()]
    return np.logical_or.reduce(found) if found else None


def _in_rows(marks: Any) -> Array:
    """The rows with a mark in any column."""
    marks = np.asarray(marks)
    return np.asarray(marks.any(axis=1)) if marks.ndim == 2 else marks


def _gaps(value: Any) -> Array:
    return _in_rows(pd.isna(value))


@dataclass
class _Hooks:
    """What compiled code calls while it runs."""

    evaluation: "Evaluation"
    code: Expression
    columns: dict[str, Any] = field(default_factory=dict)
    unknown: Array | None = None
    undefined: Array | None = None
    outside: Array | None = None
    transforms: set[int] = field(default_factory=set)

    def _is_column(self, value: Any) -> bool:
        return isinstance(value, pd.Series | np.ndarray) and value.shape == (len(self.evaluation.table),)

    def with_gaps(self, outcome: Any, *operands: Any) -> Any:
        """The outcome of a comparison, missing where an operand is."""
        gaps = _union(*(_gaps(operand) for operand in operands if self._is_column(operand)))
        return (
            outcome
            if gaps is None or not isinstance(outcome, pd.Series)
            else outcome.astype("boolean").mask(gaps)
        )

    def value(self, name: str) -> Any:
        if name in self.evaluation.columns:
            self.columns[name] = self.evaluation.column(name, exact=not self.code.smooth)
            return self.columns[name]
        try:
            return self.evaluation.scope.value(name)
        except KeyError:
            raise _ExplainedError(*self.evaluation.table.absent(name).args) from None

    def function(self, name: str) -> Any:
        return self.evaluation.scope.function(name)

    def call(self, number: int, function: Any, /, *args: Any, **options: Any) -> Any:
        kind = transform_kind(function)
        if kind is None:
            result = function(*args, **options)
            if (
                self.code.lags
                and self._is_column(result)
                and (isinstance(function, np.ufunc) or function is log)
            ):
                # A lag's own gaps are expected, so those that a function makes are told apart here.
                given = _union(*(_gaps(arg) for arg in args if self._is_column(arg)))
                self.undefined = _union(self.undefined, _gaps(result) & (given is None or ~given))
            return result
        if number in self.transforms:
            raise ValueError(
                "a transform in a loop would have one state for all its uses; write each as a term"
            )
        self.transforms.add(number)
        call = TransformCall(kind, args, options)
        key = (self.code.code, number)
        if key not in self.evaluation.states:
            raise UnlearntTransform(key, call)
        state = self.evaluation.states[key]
        if isinstance(state.get("object"), Unsaved):
            raise ValueError("the state of your own transform cannot be saved to a file; pickle the results")
        self.outside = _union(self.outside, call.outside(state))
        return call.apply(state)

    def number(self, value: Any, real: bool) -> Any:
        """An operand that neither overflows nor adds as a boolean."""
        if not isinstance(value, pd.Series | np.ndarray):
            return value
        if types.is_bool_dtype(value) and _gaps(value).any():
            return value.astype("Float64").astype(float)
        if types.is_bool_dtype(value) or types.is_integer_dtype(value):
            return value.astype(float if real else np.int64)
        if value.dtype == object and types.infer_dtype(value) == "integer":
            return value.astype(float)
        if real and (types.is_string_dtype(value) or value.dtype == object):
            raise TypeError("text cannot be multiplied")
        return value

    def logical(self, value: Any) -> Any:
        """An operand of a | or & that stands outside I()."""
        if not types.is_bool_dtype(value):
            raise _ExplainedError(
                f"The term {self.code.name} is no logical combination of booleans. Random effects are not "
                "offered: absorb fixed ones after a bar, as in 'y ~ x | firm'. Wrap a bitwise operation in "
                "I(...)."
            )
        return value

    def compared(self, value: Any) -> Any:
        """An operand of a comparison, which would turn a missing value into False."""
        if self._is_column(value):
            gaps = _gaps(value)
            self.unknown = _union(self.unknown, gaps)
            if getattr(value.dtype, "na_value", None) is pd.NA or value.dtype == object:
                return pd.Series(value).astype(object).where(~gaps, None)
        return value


class Evaluation:
    """Factors on one table. `columns` are the names that are read from the data."""

    def __init__(
        self,
        table: Table,
        scope: Scope,
        columns: frozenset[str],
        states: States,
        outside: dict[str, Any] | None = None,
        orders: Orders | None = None,
    ) -> None:
        self.orders = orders
        self.table = table
        self.scope = scope
        self.columns = columns
        self.states = states
        #: The caller's own arrays that stand in for columns.
        self._outside = outside or {}
        self._values: dict[str, FactorValue] = {}

    def _raw(self, name: str) -> Any:
        try:
            if name not in self._outside:
                return self.table.raw(name)
            aligned = self.table.align(self._outside[name], name)
        except ValueError as error:
            raise _ExplainedError(*error.args) from None
        return aligned.to_numpy() if isinstance(self._outside[name], np.ndarray) else aligned

    def column(self, name: str, exact: bool = False) -> Any:
        """A clean column; `exact` is as for `clean`."""
        raw = self._raw(name)
        if isinstance(raw, np.ndarray) and raw.dtype.kind in "iuf":
            return raw.astype(float) if raw.ndim > 1 else clean(pd.Series(raw), exact).to_numpy()
        if not isinstance(raw, pd.Series):
            return raw
        column = clean(raw, exact)
        return column if self.orders is None else _as_trained(column, self.orders.get(name))

    def excerpt(self, code: str, rows: Array) -> Table:
        """A few rows of the columns that a factor reads."""
        names = [name for name in self.columns if name in expression(code).values or expression(code).quoted]
        columns = {name: self._raw(name).take(rows, axis=0) for name in names}
        return Table(columns) if columns else Table.of_length(len(rows))

    def option(self, code: str, part: str) -> Any:
        """The contrast or levels argument of C()."""
        given = self._run(_Hooks(self, expression(code)), part)
        mark = self[code].mark
        return getattr(mark, part) if given is None and mark is not None else given

    def _run(self, hooks: _Hooks, part: str = "data") -> Any:
        try:
            with np.errstate(all="ignore"):
                return hooks.code.run(hooks, part)
        except UnlearntTransform:
            raise
        except _ExplainedError as error:
            raise ValueError(*error.args) from None
        except Exception as error:
            for name, column in hooks.columns.items():
                if isinstance(column, pd.Series) and not types.is_numeric_dtype(column):
                    refuse_disguised(name, column.dropna().unique(), override=False)
            raise ValueError(f"The term {hooks.code.name} cannot be evaluated: {error}.") from error

    def __getitem__(self, code: str) -> FactorValue:
        value = self._values.get(code)
        if value is None or (
            isinstance(value.content, UnlearntTransform) and value.content.key in self.states
        ):
            value = self._values[code] = self._evaluate(expression(code))
        return value

    def _evaluate(self, code: Expression) -> FactorValue:
        hooks = _Hooks(self, code)
        try:
            result = self._run(hooks)
            mark = categorical_mark(result)
            value = self._interpret(
                hooks, result if mark is None else mark.data, code.categorical or bool(mark)
            )
            value.mark = mark
        except UnlearntTransform as unlearnt:
            infinite = _union(*(_in_rows(np.isinf(x)) for x in unlearnt.call.data))
            value = FactorValue(unlearnt, _union(*map(_gaps, unlearnt.call.data)), infinite)
        if code.bare:
            return value
        value.outside = hooks.outside
        value.undefined = hooks.undefined
        columns = [column for column in hooks.columns.values() if not isinstance(column, pd.DataFrame)]
        absent = _union(*map(_gaps, columns))
        if value.missing is not None and not code.lags:
            value.undefined = _union(value.missing if absent is None else value.missing & ~absent)
        if not code.handles_gaps:
            # A lag, or the user's own function, may well have a value where its column has none.
            in_step = not code.lags and not any(map(self.scope.is_users, code.functions))
            value.missing = _union(value.missing, hooks.unknown, absent if in_step else None)
        for column in columns:
            if getattr(column, "dtype", None) in (np.float64, np.int64) and len(column):
                value.sentinel = value.sentinel or sentinel_in(np.asarray(column))
        return value

    def _interpret(self, hooks: _Hooks, result: Any, categorical: bool) -> FactorValue:
        code = hooks.code
        table = self.table
        if callable(result) and code.bare:
            raise table.absent(code.name)
        if np.ndim(result) not in (1, 2) or len(result) != len(table):
            raise ValueError(f"The term {code.name} must give one value for each of the {len(table):,} rows.")
        if isinstance(result, pd.Series | pd.DataFrame) and not result.index.equals(table.index):
            if (added := result.index.nlevels - table.index.nlevels) > 0:  # by groupby().rolling()
                result = result.droplevel(list(range(added)))
            if not table.index.is_unique:
                raise ValueError(
                    f"The term {code.name} reorders the rows, and their index labels repeat, so they cannot "
                    "be put back. Call reset_index() on the data first."
                )
            result = Table.of_length(len(table), table.index).align(result, code.name)
        if np.ndim(result) == 2:
            if np.shape(result)[1] != 1 and categorical:
                raise ValueError(
                    f"The term {code.name} has several columns, and so is no factor. Use it as a predictor "
                    "or in controls=, without C()."
                )
            if np.shape(result)[1] != 1:
                return _numbers(pd.DataFrame(result).to_numpy(dtype=float, na_value=np.nan))
            result = pd.DataFrame(result).iloc[:, 0]
        column = clean(pd.Series(result), exact=categorical)
        if not categorical and column.dtype in (np.float64, np.int64):
            return _numbers(column.to_numpy(), code.bare)
        if not categorical and not isinstance(column.dtype, pd.CategoricalDtype):
            if trend := time_trend(code.code, column):
                raise ValueError(
                    f"The term {code.name} holds dates or times. Use a numeric trend, such as {trend}, or "
                    f"C({code.code}) for a level per value."
                )
            if types.is_complex_dtype(column):
                raise ValueError(f"The term {code.name} is complex; take its real part or modulus.")
        coded = CodedLabels.of(column.rename(code.name))
        if coded.levels.dtype == float and (coded.levels % 1 == 0).all():
            # Whole numbers that only a gap turned into floats keep their names.
            raws = [self._raw(name) for name in hooks.columns]
            if any(
                types.infer_dtype(raw) in ("integer", "integer-na") and _gaps(raw).any()
                for raw in raws
                if raw.ndim == 1
            ):
                coded = CodedLabels(coded.codes, coded.levels.astype(np.int64), coded.declared)
        return FactorValue(coded, _union(coded.codes < 0))


def _numbers(values: Array, look_for_sentinel: bool = False) -> FactorValue:
    if not values.size:
        return FactorValue(values)
    low = values.min()
    high = values.max()
    if np.isfinite(low) and np.isfinite(high):
        return FactorValue(values, sentinel=sentinel(values, low, high) if look_for_sentinel else None)
    missing = _union(_gaps(values))
    infinite = _union(_in_rows(np.isinf(values)))
    return FactorValue(values, missing, infinite, sentinel=sentinel_in(values) if look_for_sentinel else None)


def refuse_infinite(name: str, rows: int) -> None:
    """Raise if a term is infinite in some rows."""
    if rows:
        raise ValueError(
            f"{name} is infinite in {counted(rows, 'row')}, as from the log of zero or a division by zero. "
            "Drop those rows, set them to NaN, or change the term."
        )


def warn_undefined(name: str, rows: int, outcome: str) -> list[str]:
    """Warn if a term made missing values out of present ones."""
    message = f"{name} is undefined (NaN) in {counted(rows, 'row')} whose data are present; {outcome}."
    return [warn(message)] if rows else []
