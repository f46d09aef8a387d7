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
from .evaluation import Evaluation, Orders, States, UnlearntTransform, refuse_infinite, warn_undefined
from .expressions import SUMMARIES, expression
from .formula_rows import FormulaRows
from .locality import TrainingTraits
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

    def on(
        self,
        table: Table,
        states: States,
        outside: dict[str, Any] | None = None,
        orders: Orders | None = None,
    ) -> Evaluation:
        """Prepare to evaluate on a table."""
        return Evaluation(table, self.scope, self.columns, states, outside, orders)


def _terms(text: str) -> tuple[list[tuple[str, ...]], list[tuple[str, ...]]]:
    aliases = syntax.Aliases()
    try:
        sides = patsy_bridge.parse(aliases.hide(text))
    except SyntaxError as error:
        reason = aliases.restore(error.msg).rstrip(".")
        raise ValueError(f"The formula cannot be parsed: {reason}.") from error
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
    taken = _names_read(response, variables) | set(reserved)
    others = [name for name in table.columns if name not in taken]
    dotless = right
    right = standardise(right, others)
    terms = _terms(f"y ~ {right}")[1]
    numbers = {code: number for number, code in enumerate(dict.fromkeys(c for term in terms for c in term))}
    if not numbers:
        raise ValueError(f"The formula {text!r} has no predictor. Add at least one.")
    if response in numbers:
        raise ValueError(f"The response {response} is also a predictor. Remove it from the right of '~'.")
    notes = _check_removals(right, dotless, table, variables)

    expressions = [expression(code) for code in (response, *numbers)]
    values = {name for code in expressions for name in _names_read(code.code, variables)}
    found = {name: variables[name] for name in values - table.names if name in variables}
    outside = {name: value for name, value in found.items() if table.spans(value)}
    functions = {name for code in expressions for name in code.functions if name in variables}
    found |= {name: variables[name] for name in functions - {"C", "I"} if callable(variables[name])}
    scope = Scope({name: value for name, value in found.items() if name not in outside})
    columns = frozenset(values & table.names) | frozenset(outside)
    notes += [
        warn(
            f"The dot takes in column {name!r}, which looks like a saved row number or a stray separator. "
            "Drop it, or read the data with read_csv(..., index_col=0)."
        )
        for name in sorted(columns)
        if (name.startswith("Unnamed: ") or name == "rownames") and name not in text
    ]
    numbered = [[numbers[code] for code in term] for term in terms]
    return Formula(text, response, list(numbers), numbered, columns, scope), outside, notes


def _names_read(code: str, variables: Mapping[str, Any]) -> set[str]:
    """The names that a factor reads, with those that Q() gets from variables."""
    parsed = expression(code)
    try:
        return {*parsed.values, *(str(eval(text, {}, variables)) for text in parsed.quoted)}
    except Exception as error:
        raise ValueError(
            f"In {parsed.name}, the argument of Q() cannot be found beforehand: {error}. Write the name in "
            f"backticks."
        ) from error


def _check_removals(side: str, as_written: str, table: Table, variables: Mapping[str, Any]) -> list[str]:
    """patsy ignores the removal of a term that is not there, which hides a misspelling or a subtraction."""
    notes, written = [], syntax.names_in(as_written)
    for name in syntax.removed_names(side):
        if name not in table.names and name not in variables:
            raise table.absent(name)
        if written.count(name) == 1 and "." not in written:
            notes.append(
                warn(f"'- {name}' removes nothing from the formula. To subtract, write I(... - {name}).")
            )
    return notes


@dataclass(frozen=True)
class FormulaDesign:
    """Turns any table into the columns that the training data had."""

    formula: Formula
    states: States
    #: The levels of each factor, or None for a numeric one.
    levels: Sequence[Sequence[Any] | None]
    products: Sequence[patsy_bridge.Product]
    names: ColumnNames
    #: None in files of format 1.
    traits: TrainingTraits | None = None

    @property
    def orders(self) -> Orders | None:
        """The levels of the ordered columns, if it is known which were ordered."""
        return None if self.traits is None else self.traits.orders

    def on(self, table: Table) -> Evaluation:
        """Prepare to evaluate on new rows, and warn of terms that will not be what they were."""
        formula, traits = self.formula, self.traits
        evaluation = formula.on(table, self.states, orders=self.orders)
        for guard in () if traits is None else traits.guards:
            if not guard.holds(formula.scope, formula.columns, self.states):
                warn(
                    f"{expression(guard.code).name} no longer gives the values that it gave in the fit: "
                    "something that your function reads has changed. Restore it, or fit again."
                )
        return evaluation

    def warn_of_reach(self, evaluation: Evaluation, codes: Sequence[str]) -> None:
        """Warn of those factors that take a summary, such as a mean or a range, from the new rows."""
        if self.traits is not None:
            reaching = self.traits.reaching
        else:
            named = {code for code in codes if expression(code).words & SUMMARIES}
            reaching = TrainingTraits.of(evaluation, codes).reaching | named
        for code in codes:
            if code in reaching:
                warn(
                    f"{expression(code).name} depends on other rows, and so is computed afresh from the new "
                    "rows, not from the training rows. Use center(), scale() or fixed numbers, such as "
                    "a list of bins, or add the column to both frames."
                )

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
        evaluation, keep = self.on(table), np.ones(len(table), bool)
        self.warn_of_reach(evaluation, self.formula.factors)
        for code in self.formula.factors:
            value, parsed = evaluation[code], expression(code)
            refuse_outside(parsed.name, count(value.outside))
            refuse_infinite(f"The term {parsed.name}", count(value.infinite))
            warn_undefined(parsed.name, count(value.undefined), "they get no prediction")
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
