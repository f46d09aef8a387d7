"""A parsed formula, and the design that it becomes once levels and transforms are learnt."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._common import Array, counted, listing, warn
from .._frames.labels import CodedLabels
from .._frames.table import Table
from .._frames.text import refuse_disguised
from .._matrices.observations import ColumnNames, NewRows
from .._matrices.rows import Rows
from . import patsy_bridge
from .evaluation import Evaluation, Orders, States, UnlearntTransform, refuse_infinite, warn_undefined
from .expressions import SUMMARIES, Expression, expression
from .formula_rows import FormulaRows, design_rows
from .locality import TrainingTraits
from .scope import Scope
from .syntax import standardise


@dataclass(frozen=True)
class Formula:
    """The code of the response and of each factor, and what their names refer to."""

    text: str
    response: str
    factors: Sequence[str]
    terms: Sequence[Sequence[int]]
    columns: frozenset[str]
    scope: Scope
    #: The controls' terms, which share the factors; None without controls and without absorbed effects.
    control_terms: Sequence[Sequence[int]] | None = None
    #: For each absorbed effect, the code of the factors that it crosses.
    absorbed: Sequence[Sequence[str]] = ()
    #: The code of the terms that are added with a coefficient of 1.
    offsets: Sequence[str] = ()

    @cached_property
    def inputs(self) -> list[str]:
        """All that a prediction needs: the factors, those of the absorbed effects, and the offsets."""
        return list(dict.fromkeys(itertools.chain(self.factors, *self.absorbed, self.offsets)))

    @cached_property
    def codes(self) -> list[str]:
        """The response and the inputs."""
        return list(dict.fromkeys([self.response, *self.inputs]))

    @property
    def absorbed_names(self) -> list[str]:
        """The absorbed effects as people write them."""
        return [
            "^".join(re.sub(r"^C\((.*)\)$", r"\1", expression(code).name) for code in effect)
            for effect in self.absorbed
        ]

    @property
    def offset_names(self) -> list[str]:
        """The offsets as people write them."""
        return [expression(code).name for code in self.offsets]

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

    def effects(self, evaluation: Evaluation, keep: Array) -> list[CodedLabels]:
        """The level of each absorbed effect in the complete rows `keep`."""

        def kept(code: str) -> CodedLabels:
            coded = evaluation[code].content
            assert isinstance(coded, CodedLabels)
            coded = coded.among(keep)
            return replace(coded, codes=coded.codes[keep])

        return [CodedLabels.crossed(list(map(kept, effect))) for effect in self.absorbed]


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
    control_products: Sequence[patsy_bridge.Product] = ()
    #: For each categorical factor, its levels' shares of the training rows. None in older files.
    shares: Sequence[Array | None] | None = None
    #: What a new row with an unseen level gets: "raise", "nan" or "mean".
    unseen: str = "raise"
    #: For each factor, the levels whose rows were all dropped as they say nothing about a slope.
    dropped_levels: Sequence[Sequence[Any]] = ()

    def for_unseen(self, unseen: str) -> "FormulaDesign":
        """The same with another way for unseen levels. For "mean", contrasts gain a row for the average."""
        if unseen != "mean" or all(levels is None for levels in self.levels):
            return replace(self, unseen=unseen)
        if (shares := self.shares) is None:
            raise ValueError(
                "unseen='mean' needs the levels' frequencies, which files from before release 1.2.0 lack. "
                "Fit again, or use unseen='nan'."
            )

        def extended(products: Sequence[patsy_bridge.Product]) -> list[patsy_bridge.Product]:
            return [
                [(n, None if rows is None else np.vstack([rows, shares[n] @ rows])) for n, rows in product]
                for product in products
            ]

        products, controls = map(extended, (self.products, self.control_products))
        return replace(self, unseen=unseen, products=products, control_products=controls)

    def marking_unseen(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation, in which unseen levels are missing values if they are to get NaN."""
        for code, levels, dropped in itertools.zip_longest(
            self.formula.factors, self.levels, self.dropped_levels
        ):
            if self.unseen == "nan" and levels is not None:
                unknown = _coded(evaluation[code].content).into(levels) < 0
            elif self.unseen == "raise" and dropped:
                unknown = _coded(evaluation[code].content).into(dropped) >= 0
                if unknown.any():
                    warn(
                        f"The fit dropped all rows in which {expression(code).name} is {listing(dropped)}, "
                        "so such rows get no prediction unless you pass unseen='mean'."
                    )
            else:
                continue
            value = evaluation[code]
            value.missing = unknown if value.missing is None else unknown | value.missing
        return evaluation

    @property
    def numeric_columns(self) -> Array:
        """The columns that no categorical factor has a part in."""
        numeric = np.zeros(self.names.count, bool)
        spans = self.names.terms or {}
        for term in filter(None, self.formula.terms):
            if all(self.levels[number] is None for number in term):
                name = ":".join(expression(self.formula.factors[number]).name for number in term)
                numeric[slice(*spans.get(name, (0, 0)))] = True
        return np.flatnonzero(numeric)

    @property
    def orders(self) -> Orders | None:
        """The levels of the ordered columns, if it is known which were ordered."""
        if self.traits is None or self.unseen == "raise":
            return None if self.traits is None else self.traits.orders
        # A column that only gives levels needs no order, and may then have new ones.
        parsed = map(expression, self.formula.codes)
        compared = {name for code in parsed if not _is_plain_factor(code) for name in code.values}
        return {name: order for name, order in self.traits.orders.items() if name in compared}

    def on(self, table: Table) -> Evaluation:
        """Prepare to evaluate on new rows, and warn of terms that will not be what they were."""
        formula = self.formula
        traits = self.traits
        evaluation = formula.on(table, self.states, orders=self.orders)
        for check in () if traits is None else traits.function_checks:
            if not check.holds(formula.scope, formula.columns, self.states):
                warn(
                    f"{expression(check.code).name} no longer gives the values that it gave in the fit: "
                    "something that your function reads has changed. Restore it, or fit again."
                )
        return self.marking_unseen(evaluation)

    def warn_of_cross_row_terms(self, evaluation: Evaluation, codes: Sequence[str]) -> None:
        """Warn of those factors that take a summary, such as a mean or a range, from the new rows."""
        if self.traits is not None:
            cross_row = self.traits.cross_row
        else:
            named = {code for code in codes if expression(code).words & SUMMARIES}
            cross_row = TrainingTraits.of(evaluation, codes).cross_row | named
        for code in codes:
            if code in cross_row:
                warn(
                    f"{expression(code).name} depends on other rows, and so is computed afresh from the new "
                    "rows, not from the training rows. Use center(), scale() or fixed numbers, such as "
                    "a list of bins, or add the column to both frames."
                )

    def _values(self, evaluation: Evaluation, number: int, keep: Array) -> Array:
        code = self.formula.factors[number]
        levels = self.levels[number]
        value = evaluation[code]
        name = expression(code).name
        content = value.content
        assert not isinstance(content, UnlearntTransform)
        if levels is None:
            return as_numbers(name, content, "The term")
        coded = _coded(content)
        codes = coded.into(levels)
        if self.unseen == "mean":
            codes[codes == -2] = len(levels)
        if (unseen := keep & (codes == -2)).any():
            raise ValueError(
                f"{name} has the level {listing(coded.levels[np.unique(coded.codes[unseen])])}, which the "
                f"fit has not seen. Its levels are {listing(levels, 8)}. Recode or drop those rows, or pass "
                "unseen='nan' or 'mean'."
            )
        return codes

    def rows(self, evaluation: Evaluation, keep: Array) -> tuple[Rows, Rows | None]:
        """The design matrix of the complete rows `keep`, and that of their controls."""
        values = [self._values(evaluation, number, keep) for number in range(len(self.levels))]
        kept = np.flatnonzero(keep)
        controls = self.names.controls
        rows = design_rows(values, self.products, kept, self.names.count)
        return rows, None if controls is None else FormulaRows(
            values, self.control_products, kept, controls.count
        )

    def offsets(self, evaluation: Evaluation, keep: Array) -> list[Array]:
        """The formula's offsets in the complete rows `keep`."""
        found = []
        for code, name in zip(self.formula.offsets, self.formula.offset_names, strict=True):
            content = evaluation[code].content
            assert not isinstance(content, UnlearntTransform)
            found.append(np.asarray(as_numbers(name, content, "The offset")[keep], float))
            if found[-1].ndim > 1:
                raise ValueError(f"The offset {name} has several columns; it must have one.")
        return found

    def with_offset(self, text: str | None, columns: Collection[str]) -> "FormulaDesign":
        """The same with other code as its offset, or with none, for new data with these columns."""
        formula = self.formula
        codes = [] if text is None else [standardise(text, columns, formula.scope.knows, None)]
        read = {name for code in codes for name in expression(code).values if name in columns}
        return replace(self, formula=replace(formula, offsets=codes, columns=formula.columns | read))

    def new_rows(self, data: Any, controls: Any = None) -> NewRows:
        """The predictors of new data."""
        if controls is not None:
            raise ValueError("A formula reads its controls from the data, so leave controls= out.")
        table = Table(data)
        evaluation = self.on(table)
        keep = np.ones(len(table), bool)
        self.warn_of_cross_row_terms(evaluation, self.formula.inputs)
        for code in self.formula.inputs:
            value = evaluation[code]
            parsed = expression(code)
            refuse_outside(parsed.name, count(value.outside))
            refuse_infinite(f"The term {parsed.name}", count(value.infinite))
            warn_undefined(parsed.name, count(value.undefined), "they get no prediction")
            if value.missing is not None:
                keep &= ~value.missing
        rows, control_rows = self.rows(evaluation, keep)
        offset = sum(self.offsets(evaluation, keep), np.zeros(1))
        return NewRows(rows, keep, table, True, control_rows, self.formula.effects(evaluation, keep), offset)


def _coded(content: Any) -> CodedLabels:
    return content if isinstance(content, CodedLabels) else CodedLabels.of(pd.Series(content))


def _is_plain_factor(code: Expression) -> bool:
    """Whether some code is one column, perhaps in C() with a contrast."""
    return code.bare or bool(code.categorical and re.match(r"\w+\((\w+|`[^`]*`) ?[,)]", code.code))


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
