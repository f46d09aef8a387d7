"""Rows in memory from which fixed effects that all groups share have been taken out.

The effects are those of the one regression in which each group has its own slopes. Demeaning the
predictors by a shared factor instead would give a never-treated group a slope of its own, and would
mix the other groups' effects into each.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._common import Array, Labelled, listing
from .._frames.labels import CodedLabels, RowAttributes
from .._frames.table import Table
from .._groups.rules import Grouping, group_codes
from .._linalg import DENSE_SIDE, dependent_columns, solve_gram
from .._matrices.effects import EffectsRegression, OwnColumns, incidence
from .._matrices.observations import Observations
from .._matrices.predictor import LinearPredictor
from .._matrices.rows import ROUNDING, DenseRows
from .._moments.accumulation import accumulate
from .._moments.base import Sample
from .._moments.controls import EXPLAINED_AWAY
from .._moments.gram import GramMoments
from .base import Design, MemorySource, fitted_rows

#: A column that keeps a smaller share of its sum of squares is left with rounding error alone.
_DEMEANED_AWAY = 1e-18
_MOST_VALUES = 4e8


def _nested(codes: Array, outer: Array) -> bool:
    """Whether each level of a factor lies within one level of another."""
    home = np.empty(codes.max() + 1, outer.dtype)
    home[codes] = outer
    return bool((home[codes] == outer).all())


def _largest_first(factors: Sequence[Array]) -> list[int]:
    return sorted(range(len(factors)), key=lambda number: -factors[number].max())


class AbsorbedSource(MemorySource):
    """`data` holds the rows as the maximin problem sees them, and `raw` as they were given."""

    def __init__(
        self,
        design: Design,
        raw: Observations,
        table: Table,
        attributes: RowAttributes,
        keep: Array,
        notes: list[str],
        groups: Any,
        effects: Sequence[CodedLabels],
    ) -> None:
        super().__init__(design, raw, table, attributes, keep, notes)
        self.raw = raw
        self.absorbed_levels = [effect.levels for effect in effects]
        self.grouping = Grouping() if self.labels is not None else Grouping(groups, groups.count)
        if self.grouping.rule is not None:
            groups._check(self.nobs, groups.count)
        self.group = group_codes(self.grouping, self.layout)
        self._weights = raw.weights_at(np.arange(self.nobs))
        self.codes = [effect.codes.astype(int) for effect in effects]
        #: The factors: the user's, and then the groups unless one of those is nested in them.
        self.factors = list(self.codes)
        nested = [_nested(codes, self.group) for codes in self.codes]
        if not any(nested):
            self.factors = [*self.codes, self.group]
            nested = [*nested, True]
        self._order = sorted(_largest_first(self.factors), key=lambda number: not nested[number])
        self._nested_count = sum(nested)
        self._within = EffectsRegression(self._ordered[: self._nested_count], self._weights)
        self._transform()

    @property
    def _ordered(self) -> list[Array]:
        """The nested factors, the largest first, and then the shared ones."""
        return [self.factors[number] for number in self._order]

    @property
    def binary_response(self) -> bool:
        return False  # no other family takes absorbed effects

    def regression(self, own: Array) -> EffectsRegression:
        """The regression on all effects, and on a slope in each group for columns that are centred within."""
        return EffectsRegression(self._ordered, self._weights, OwnColumns(own, self.group))

    def _centred(self, columns: Array) -> Array:
        """Columns centred within the nested factors, and exactly zero in a group where nothing is left."""
        centred = self._within.fit(columns).residuals
        by_group = incidence([self.group], self.nobs).T
        squares = by_group @ columns**2
        spread = squares - (by_group @ columns) ** 2 / np.bincount(self.group)[:, None]
        centred *= (by_group @ centred**2 > _DEMEANED_AWAY * spread + ROUNDING * squares)[self.group]
        return centred

    def _transform(self) -> None:
        raw = self.raw
        everything = np.arange(self.nobs)
        assert raw.controls is not None
        size = raw.rows.shape[1]
        width = raw.rows.shape[1] + raw.controls.shape[1]
        if width > DENSE_SIDE or max(self.nobs, (self.group.max() + 1) * width) * width > _MOST_VALUES:
            raise ValueError(
                f"Absorbed effects need each group's own slopes, and {width:,} columns are too many for that "
                "with these rows and groups. Move factors behind the bar, or use controls= alone."
            )
        own = self._centred(raw.rows.joined(raw.controls).block(everything))
        x = own[:, :size]
        controls = own[:, size:]
        self._pooled_regression = self.regression(controls)
        #: The predictors and the response as the pooled fit sees them.
        self.demeaned = self._pooled_regression.fit(np.column_stack([x, raw.response])).residuals
        lost = self._lost_columns(x)
        x[:, lost] = self.demeaned[:, lost] = 0.0
        regression = self.regression(own)
        self._refuse_undetermined(regression, controls)
        found = regression.fit(raw.response[:, None])
        self._effects = found.effects
        self.rank = self._pooled_regression.rank
        self.data = replace(
            raw, rows=DenseRows(x), response=found.without_effects[:, 0], controls=DenseRows(controls)
        )

    def _lost_columns(self, x: Array) -> Array:
        """The predictors that the shared effects explain, alone or with earlier predictors."""
        before, after = (part.T @ (part * self._weights[:, None]) for part in (x, self.demeaned[:, :-1]))
        left = after.diagonal() > EXPLAINED_AWAY * before.diagonal()
        lost = dependent_columns(after * left * left[:, None])[0]
        return np.union1d(np.flatnonzero(~left), np.setdiff1d(lost, dependent_columns(before)[0])).astype(int)

    def _refuse_undetermined(self, regression: EffectsRegression, controls: Array) -> None:
        """Raise if the groups' slopes can stand in for the shared effects. Made-up effects show that."""
        generator = np.random.default_rng(0)
        made_up = np.sum(
            [generator.standard_normal(codes.max() + 1)[codes] for codes in self.factors], axis=0
        )
        taken = regression.fit(made_up[:, None]).without_effects[:, 0]
        if controls.shape[1]:  # what the controls take is taken out again in any case
            own = OwnColumns(controls, self.group)
            taken = EffectsRegression([self.group], self._weights, own).fit(taken[:, None]).residuals[:, 0]
        if len(doubtful := np.unique(self.group[np.abs(taken) > 1e-4])):
            raise ValueError(
                "The slopes of the group "
                f"{listing(doubtful if self.labels is None else self.labels[doubtful])} "
                "cannot be told from the absorbed effects: no other group measures those effects. Use larger "
                "groups, add a comparison group, or absorb less."
            )

    def sample(self, grouping: Grouping, center: str, grams: bool = True) -> Sample:
        return self._with_effects(super().sample(grouping, center, grams))

    def gram_sample(self, grouping: Grouping, center: str) -> Sample:
        return self._with_effects(super().gram_sample(grouping, center))

    @cached_property
    def _pooled_moments(self) -> GramMoments:
        data = Observations(DenseRows(self.demeaned[:, :-1]), self.demeaned[:, -1], self.raw.weights)
        return accumulate(data, [np.arange(self.nobs)])

    @cached_property
    def _nested_levels(self) -> Array:
        homes = [
            self.group[np.unique(codes, return_index=True)[1]]
            for codes in self._ordered[: self._nested_count]
        ]
        return np.sum([np.bincount(home) - 1 for home in homes], axis=0) + 1

    def _with_effects(self, sample: Sample) -> Sample:
        return replace(sample, demeaned=self._pooled_moments, nested_levels=self._nested_levels)

    def nested_in(self, clusters: Sequence[Array]) -> int:
        """How many free levels lie within clusters, and so cost clustered errors no degree of freedom."""
        return sum(codes.max() for codes in self.factors if any(_nested(codes, outer) for outer in clusters))

    def predictor(self, within: LinearPredictor, pooled: bool) -> LinearPredictor:
        """The effects that go with slopes that were fitted to `data`, or with the pooled fit's."""
        raw = self.raw
        groups = self.group.max() + 1
        slopes = within.control_slopes
        effects = self._effects
        assert raw.controls is not None and slopes is not None
        left = raw.response - raw.rows.times(within.beta)
        controls = raw.controls.block(np.arange(self.nobs))
        slopes = slopes[:-1]
        if pooled:
            found = self._pooled_regression.fit(left[:, None])
            effects = found.effects
            slopes = found.slopes.reshape(groups, controls.shape[1])
        explained = np.einsum("ij,ij->i", controls, slopes[self.group])
        shared = [values[:, 0] for values in effects[self._nested_count :]]
        for values, codes in zip(shared, self._ordered[self._nested_count :], strict=True):
            left = left - values[codes]
        nested = [values[:, 0] for values in self._within.fit((left - explained)[:, None]).effects]
        by_factor = [
            values
            for _, values in sorted(
                zip(self._order, nested + shared, strict=True), key=operator.itemgetter(0)
            )
        ]
        intercepts = by_factor.pop() if len(by_factor) > len(self.codes) else np.zeros(groups)
        for number in self._order[: self._nested_count]:
            if number < len(self.codes):
                left = left - by_factor[number][self.codes[number]]
        # Rows of no known group get the one regression of what is left on the controls.
        whole = accumulate(Observations(DenseRows(controls), left, raw.weights), [np.arange(self.nobs)])
        common = solve_gram(whole.scatter[0, :-1, :-1], whole.scatter[0, -1, :-1])[0]
        intercepts = np.append(intercepts, whole.means[0] @ np.append(-common, 1.0))
        return LinearPredictor(within.beta, intercepts, np.vstack([slopes, common]), by_factor)

    def predict(self, grouping: Grouping | None, predictor: LinearPredictor, residual: bool) -> Labelled:
        fitted = predictor(self.raw.rows, self.raw.controls, self.group, self.codes)
        return self._labelled(fitted_rows(self.raw, fitted, None, residual))
