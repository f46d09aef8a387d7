"""A parsed formula, and the design that it becomes once levels and transforms are learnt."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, counted, listing, warn
from .._frames.labels import CodedLabels
from .._frames.table import Table
from .._frames.text import refuse_disguised
from .._matrices.observations import ColumnNames, NewRows
from . import patsy_bridge, syntax
from .evaluation import Evaluation, States, UnlearntTransform, refuse_infinite, warn_undefined
from .expressions import SUMMARIES, expression
from .formula_rows import FormulaRows
from .scope import Scope, is_default


@dataclass(frozen=True)
class Formula:
    """The code of the response and of each factor, and what their names refer to."""

    text: str
    response: str
    factors: Sequence[str]
    terms: Sequence[Sequence[int]]
    columns: frozenset[str]
    scope: Scope

    @cached_property
    def codes(self) -> list[str]:
        """The response and the factors."""
        return list(dict.fromkeys([self.response, *self.factors]))

    @property
    def may_have_state(self) -> bool:
        """Whether some factor calls a function that could be a stateful transform."""
        return any(expression(code).words - {"I", "log", "exp", "sqrt"} for code in self.codes)

    def require(self, table: Table, codes: Sequence[str]) -> None:
        """Raise, before any evaluation, for a name in `codes` that is neither column nor variable."""
        for code in codes:
            for name in expression(code).values:
                if name not in table.names and (name in self.columns or not self.scope.knows(name)):
                    raise table.absent(name)

    def on(self, table: Table, states: States, outside: dict[str, Any] | None = None) -> Evaluation:
        """Prepare to evaluate on a table."""
        return Evaluation(table, self.scope, self.columns, states, outside)


def _terms(text: str) -> tuple[list[tuple[str, ...]], list[tuple[str, ...]]]:
    aliases = syntax.Aliases()
    try:
        sides = patsy_bridge.parse(aliases.hide(text))
    except SyntaxError as error:
        raise ValueError(f"The formula {text[:200]!r} cannot be parsed: {error.msg}.") from error
    left, right = ([tuple(map(aliases.restore, term)) for term in side] for side in sides)
    return left, right


def parse_formula(
    text: str, table: Table, variables: Mapping[str, Any], reserved: Collection[str]
) -> tuple[Formula, dict[str, Any], list[str]]:
    """Parse a formula against a table and the caller's variables.

    Also returns the caller's arrays that act as columns, and notes. The dot leaves out `reserved`.
    """

    def standardise(side: str, others: list[str] | None) -> str:
        return syntax.standardise(
            side, table.names, lambda name: name in variables or is_default(name), others
        )

    left, right = syntax.split_sides(text)
    left = standardise(left, None)
    responses = _terms(f"{left} ~ 1")[0]
    if len(responses) != 1 or len(responses[0]) != 1:
        raise ValueError(f"The response {left.strip()!r} must be one term. Wrap arithmetic in I(...).")
    response = responses[0][0]
    others = [
        name for name in table.columns if name not in reserved and name not in expression(response).values
    ]
    right = standardise(right, others)
    terms = _terms(f"y ~ {right}")[1]
    numbers = {code: number for number, code in enumerate(dict.fromkeys(c for term in terms for c in term))}
    if not numbers:
        raise ValueError(f"The formula {text!r} has no predictor. Add at least one.")
    if response in numbers:
        raise ValueError(f"The response {response} is also a predictor. Remove it from the right of '~'.")
    _refuse_unknown_removals(right, table, variables)

    expressions = [expression(code) for code in (response, *numbers)]
    values = {name for code in expressions for name in code.values}
    found = {name: variables[name] for name in values - table.names if name in variables}
    outside = {name: value for name, value in found.items() if table.spans(value)}
    functions = {name for code in expressions for name in code.functions if name in variables}
    found |= {name: variables[name] for name in functions - {"C", "I"} if callable(variables[name])}
    scope = Scope({name: value for name, value in found.items() if name not in outside})
    columns = frozenset(values & table.names) | frozenset(outside)
    notes = [
        warn(
            f"The dot takes in column {name!r}, which looks like a saved row number or a stray separator. "
            "Drop it, or read the data with read_csv(..., index_col=0)."
        )
        for name in sorted(columns)
        if (name.startswith("Unnamed: ") or name == "rownames") and name not in text
    ]
    numbered = [[numbers[code] for code in term] for term in terms]
    return Formula(text, response, list(numbers), numbered, columns, scope), outside, notes


def _refuse_unknown_removals(side: str, table: Table, variables: Mapping[str, Any]) -> None:
    """patsy ignores the removal of a term that is not there, so a misspelt one would stay in."""
    for name in syntax.removed_names(side):
        if name not in table.names and name not in variables:
            raise table.absent(name)


@dataclass(frozen=True)
class FormulaDesign:
    """Turns any table into the columns that the training data had."""

    formula: Formula
    states: States
    #: The levels of each factor, or None for a numeric one.
    levels: Sequence[Sequence[Any] | None]
    products: Sequence[patsy_bridge.Product]
    names: ColumnNames

    def _values(self, evaluation: Evaluation, number: int, keep: Array) -> Array:
        code, levels = self.formula.factors[number], self.levels[number]
        value, name = evaluation[code], expression(code).name
        content = value.content
        assert not isinstance(content, UnlearntTransform)
        if levels is None:
            return as_numbers(name, content, "The term")
        coded = content if isinstance(content, CodedLabels) else CodedLabels.of(pd.Series(content))
        codes = coded.into(levels)
        if (unseen := keep & (codes == -2)).any():
            raise ValueError(
                f"{name} has the level {listing(coded.levels[np.unique(coded.codes[unseen])])}, which the "
                f"fit has not seen. Its levels are {listing(levels, 8)}. Recode or drop those rows."
            )
        return codes

    def rows(self, evaluation: Evaluation, keep: Array) -> FormulaRows:
        """The design matrix of the complete rows `keep`."""
        values = [self._values(evaluation, number, keep) for number in range(len(self.levels))]
        return FormulaRows(values, self.products, np.flatnonzero(keep), self.names.count)

    def new_rows(self, data: Any) -> NewRows:
        """The predictors of new data."""
        table = Table(data)
        evaluation, keep = self.formula.on(table, self.states), np.ones(len(table), bool)
        for code in self.formula.factors:
            value, parsed = evaluation[code], expression(code)
            refuse_outside(parsed.name, count(value.outside))
            refuse_infinite(f"The term {parsed.name}", count(value.infinite))
            warn_undefined(parsed.name, count(value.undefined), "they get no prediction")
            if words := parsed.words & SUMMARIES:
                warn(
                    f"{parsed.name} takes {listing(sorted(words))} from the new rows, not from the training "
                    "rows. Use center(), scale() or a fixed number to carry a training value over."
                )
            if value.missing is not None:
                keep &= ~value.missing
        return NewRows(self.rows(evaluation, keep), keep, table)


def count(mask: Array | None, among: Array | bool = True) -> int:
    """How many of the rows `among` a mask marks."""
    return 0 if mask is None else int(np.count_nonzero(mask & among))


def refuse_outside(name: str, rows: int) -> None:
    """Raise if a B-spline is asked for beyond its knots."""
    if rows:
        raise ValueError(
            f"{name} is not defined in {counted(rows, 'row')} outside the range of its knots. Give bs() a "
            "lower_bound and an upper_bound that cover them, or use cr(), which extrapolates."
        )


def as_numbers(name: str, content: Array | CodedLabels, role: str) -> Array:
    """A value that must be numeric; booleans count as 0 and 1."""
    if not isinstance(content, CodedLabels):
        return content
    levels = content.levels.tolist()
    if all(isinstance(level, bool) for level in levels):
        return np.array([*levels, np.nan], float)[content.codes]
    refuse_disguised(name, levels, override=False)
    raise ValueError(
        f"{role} {name!r} must be numeric, but it holds labels such as {levels[0]!r}. Recode it as numbers, "
        f"for instance I({name} == {levels[0]!r})."
    )
