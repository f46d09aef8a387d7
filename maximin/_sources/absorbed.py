"""Rows in memory from which fixed effects that all groups share have been taken out.

The effects are those of the one regression in which each group has its own slopes. Demeaning the
predictors by a shared factor instead would give a never-treated group a slope of its own, and would
mix the other groups' effects into each.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, Labelled, NotAvailable, listing
from .._frames.attributes import RowAttributes
from .._frames.labels import CodedLabels, warn_of_levels
from .._frames.table import Table
from .._groups.rules import Grouping, group_codes
from .._linalg import DENSE_SIDE, dependent_columns, inverse_root, inverse_roots, solve_gram, varies
from .._matrices.effects import EffectsFit, EffectsRegression, OwnColumns, Spillover, incidence
from .._matrices.factors import AbsorbedFactors
from .._matrices.observations import Observations
from .._matrices.predictor import LinearPredictor
from .._matrices.rows import DenseRows
from .._moments.accumulation import accumulate
from .._moments.base import Moments, Sample
from .._moments.controls import EXPLAINED_AWAY, probe_slopes
from .base import Design, fitted_rows
from .memory import MemorySource, is_binary

#: A column that keeps a smaller share of its sum of squares is left with rounding error alone.
_DEMEANED_AWAY = 1e-18
_MOST_VALUES = 4e8


class PooledRows(NamedTuple):
    """The predictors without the effects, the rows' weights in their Gram matrix, and weighted residuals."""

    design: Array
    weights: Array
    residuals: Array


class AbsorbedSource(MemorySource):
    """`raw` holds the rows as they were given, and `data` as the maximin problem sees them.

    There the response has lost the shared effects, and every column how the nested ones vary in its group.
    """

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
        notes = notes + [
            note for effect in effects for note in warn_of_levels("absorbed factor", effect.levels)
        ]
        super().__init__(design, raw, table, attributes, keep, notes)
        self.raw = raw
        self.absorbed_levels = [effect.levels for effect in effects]
        self.grouping = Grouping() if self.labels is not None else Grouping(groups, groups.count)
        if self.grouping.rule is not None:
            groups._check(self.nobs, groups.count)
        self.group = group_codes(self.grouping, self.layout)
        self.factors = AbsorbedFactors([effect.codes.astype(int) for effect in effects], self.group)
        self.absorbed_parents = self.factors.parents[:-1]
        self._weights = raw.weights_at(np.arange(self.nobs))
        self._within = self.factors.within(self._weights)
        shares = self._weights / np.bincount(self.group, self._weights)[self.group]
        self._averaging = incidence([self.group], self.nobs).T @ sparse.diags_array(shares)
        self._transform()

    @property
    def binary_response(self) -> bool:
        return is_binary(self.raw.response)

    def _group_means(self, columns: Array) -> Array:
        """Each group's weighted means."""
        return self._averaging @ columns

    def _centred(self, columns: Array) -> Array:
        """Columns centred within the nested factors, and exactly zero in a group where nothing is left."""
        some_row = np.empty(self.factors.groups, int)
        some_row[self.group] = np.arange(self.nobs)
        origins = columns[some_row]
        deviations = columns - origins[self.group]
        spreads = self._group_means(deviations**2)
        if len(self.factors.nested) == 1:
            centred = self._within.fit(deviations).residuals
        else:  # one system serves all groups, and must be as accurate for each
            scaled = deviations * inverse_root(spreads)[self.group]
            centred = self._within.fit(scaled).residuals * np.sqrt(spreads)[self.group]
        left = self._group_means(centred**2)
        centred *= ((left > _DEMEANED_AWAY * spreads) & varies(left, origins))[self.group]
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
        given = raw.rows.joined(raw.controls).block(everything)
        own = self._centred(given)
        self._pooled_regression = self.factors.regression(self._weights, own[:, size:])
        #: The effects of the shared factors, under the groups' own slopes.
        self._shared_effects: list[Array] = []
        #: What the effects and controls have taken over from the predictors of single groups, if anything.
        self._taken_over: EffectsFit | None = None
        if self.factors.shared:
            #: The predictors as the pooled fit sees them.
            self._demeaned = self._pooled_regression.fit(own[:, :size]).residuals
            lost = self._lost_columns(own[:, :size])
            own[:, lost] = self._demeaned[:, lost] = 0.0
            self._regression = self.factors.regression(self._weights, own)
            if len(confounded := self._confounded_groups(own[:, size:])):
                self._give_up_confounded(own, size, confounded)
            self._shared_effects = self._estimate_shared(own)
        own = own + self._group_means(given)[self.group]
        columns = replace(raw, rows=DenseRows(own[:, :size]), controls=DenseRows(own[:, size:]))
        self.data = self._given_shared(columns, self.factors.total(self.factors.shared, self._shared_effects))

    def _estimate_shared(self, own: Array) -> list[Array]:
        """The shared effects, beside each group's slopes on its `own` centred predictors and controls."""
        found = self._regression.fit(self.raw.response[:, None])
        self._own_residuals = found.residuals[:, 0]
        return self._shared_part(found.effects)

    def _given_shared(self, data: Observations, shared: Array) -> Observations:
        """The rows with the shared effects held fixed, and the nested ones free."""
        response = (data.response - shared)[:, None]
        return replace(
            data, response=(self._centred(response) + self._group_means(response)[self.group])[:, 0]
        )

    def _shared_part(self, effects: Sequence[Array]) -> list[Array]:
        return [values[:, 0] for values in effects[len(self.factors.nested) :]]

    def _lost_columns(self, x: Array) -> Array:
        """The predictors that the shared effects explain, alone or with earlier predictors."""
        before, after = self._gram(x), self._gram(self._demeaned)
        left = after.diagonal() > EXPLAINED_AWAY * before.diagonal()
        lost = dependent_columns(after * left * left[:, None])[0]
        return np.union1d(np.flatnonzero(~left), np.setdiff1d(lost, dependent_columns(before)[0])).astype(int)

    def _confounded_groups(self, controls: Array) -> Array:
        """The groups whose slopes can stand in for the shared effects. Random effects show that."""
        generator = np.random.default_rng(0)
        random_probe = np.sum(
            [generator.standard_normal(codes.max() + 1)[codes] for codes in self.factors.codes], axis=0
        )
        taken = self._regression.fit(random_probe[:, None]).without_effects[:, 0]
        if controls.shape[1]:  # what the controls take is taken out again in any case
            own = OwnColumns(controls, self.group)
            taken = EffectsRegression([self.group], self._weights, own).fit(taken[:, None]).residuals[:, 0]
        return np.unique(self.group[np.abs(taken) > 1e-4])

    def _give_up_confounded(self, own: Array, size: int, confounded: Array) -> None:
        """Take from some groups' `size` predictors what the effects explain by themselves.

        That happens where a group has levels to itself. It then has no slope there, as beside a nested
        factor. Slopes that are confounded only together with other groups' raise an error.
        """
        taken = np.zeros((self.nobs, size))
        for group in confounded:
            x = own[:, :size] * (self.group == group)[:, None]
            basis = x @ inverse_roots(self._gram(x)[None]).matrices[0]
            shares, axes = np.linalg.eigh(self._gram(self._pooled_regression.fit(basis).residuals))
            explained = basis @ axes[:, shares < EXPLAINED_AWAY]
            if not self._gram(explained).trace() > 0.5:
                break
            part = explained @ (explained.T @ (x * self._weights[:, None]))
            gone = self._gram(x - part).diagonal() <= EXPLAINED_AWAY * self._gram(x).diagonal()
            taken += np.where(gone, x, part)
        own[:, :size] -= taken
        self._taken_over = self._pooled_regression.fit(taken)
        self._regression = self.factors.regression(self._weights, own)
        if len(confounded := self._confounded_groups(own[:, size:])):
            raise NotAvailable(
                "The slopes of the group "
                f"{listing(confounded if self.labels is None else self.labels[confounded])} "
                "cannot be told from the absorbed effects: no other group measures those effects. Use larger "
                "groups, add a comparison group, or absorb less."
            )

    def _gram(self, columns: Array) -> Array:
        return columns.T @ (columns * self._weights[:, None])

    def sample(self, grouping: Grouping, center: str, grams: bool = True) -> Sample:
        return self._with_effects(super().sample(grouping, center, grams))

    def gram_sample(self, grouping: Grouping, center: str) -> Sample:
        return self._with_effects(super().gram_sample(grouping, center))

    @cached_property
    def _demeaned_response(self) -> Array:
        return self._pooled_regression.fit(self.raw.response[:, None]).residuals[:, 0]

    @cached_property
    def _pooled_moments(self) -> Moments:
        data = Observations(DenseRows(self._demeaned), self._demeaned_response, self.raw.weights)
        return accumulate(data, [np.arange(self.nobs)])

    def pooled_rows(self, beta: Array) -> PooledRows:
        """The pooled regression at its slopes."""
        residuals = self._demeaned_response - self._demeaned @ beta
        return PooledRows(self._demeaned, self._weights, self._weights * residuals)

    @property
    def own_regression(self) -> tuple[EffectsRegression, Array]:
        """The regression with shared effects and a slope for each group, and its weighted residuals."""
        return self._regression, self._weights * self._own_residuals

    def _with_effects(self, sample: Sample) -> Sample:
        demeaned = self._pooled_moments if self.factors.shared else None
        return replace(sample, demeaned=demeaned, nested_levels=self.factors.nested_ranks)

    @cached_property
    def shared_rank(self) -> int:
        """How many coefficients the shared effects take, beside the nested ones and the controls."""
        if not self.factors.shared:
            return 0
        return self._pooled_regression.rank - int(self.factors.nested_ranks.sum())

    def spillover(self, columns: Array) -> Spillover:
        """How the rows' errors move the groups' slopes on some columns, by way of the shared effects."""
        slopes = np.arange(self.factors.groups)[:, None] * (self.width - 1) + columns
        return self.own_regression[0].spillover(slopes, self.factors.shared_levels)

    def _controls(self) -> Array:
        assert self.raw.controls is not None
        return self.raw.controls.block(np.arange(self.nobs))

    def _common_regression(self, controls: Array, values: Array) -> Array:
        """The intercept and the controls' slopes in one regression over all rows."""
        whole = accumulate(
            Observations(DenseRows(controls), values, self.raw.weights), [np.arange(self.nobs)]
        )
        slopes = solve_gram(whole.scatter[0, :-1, :-1], whole.scatter[0, -1, :-1])[0]
        return np.append(whole.means[0] @ np.append(-slopes, 1.0), slopes)

    def _completed(self, beta: Array, left: Array, slopes: Array, shared: Sequence[Array]) -> LinearPredictor:
        """Fit the intercepts and nested effects to what `beta` has `left`, given the rest.

        A shared factor's effects average zero over the rows, and a nested one's in each group.
        """
        factors = self.factors
        controls = self._controls()
        left = left - factors.total(factors.shared, shared)
        unexplained = (left - np.einsum("ij,ij->i", controls, slopes[self.group]))[:, None]
        intercepts = self._group_means(unexplained)
        nested = [values[:, 0] for values in self._within.fit(unexplained - intercepts[self.group]).effects]
        fitted = dict(zip(factors.nested + factors.shared, [*nested, *shared], strict=True))
        effects = [
            fitted.get(number, np.zeros(len(levels))) for number, levels in enumerate(self.absorbed_levels)
        ]
        return self._for_any_group(
            beta, left - factors.total(factors.nested, nested), intercepts[:, 0], slopes, effects
        )

    def _for_any_group(
        self, beta: Array, left: Array, intercepts: Array, slopes: Array, effects: list[Array]
    ) -> LinearPredictor:
        """Add what predicts rows of no known group: one regression, of what the effects have `left`.

        A factor that divides the groups into sets first takes over each set's mean from their intercepts.
        """
        for number, sets in self.factors.divisions():
            in_set = sets[self.factors.codes[number]]
            means = np.bincount(in_set, self._weights * left) / np.bincount(in_set, self._weights)
            means -= np.average(left, weights=self._weights)
            effects[number] = effects[number] + means[sets]
            intercepts = intercepts - self._group_means(means[in_set, None])[:, 0]
            left = left - means[in_set]
        common = self._common_regression(self._controls(), left)
        return LinearPredictor(
            beta, np.append(intercepts, common[0]), np.vstack([slopes, common[1:]]), effects
        )

    def _refitted(self, beta: Array, left: Array) -> LinearPredictor:
        """Fit everything but the slopes to what they have `left`."""
        found = self._pooled_regression.fit(left[:, None])
        slopes = found.slopes.reshape(self.factors.groups, len(found.slopes) // self.factors.groups)
        return self._completed(beta, left, slopes, self._shared_part(found.effects))

    def _to_explain(self, beta: Array, sample: Sample, pooled: bool) -> Array:
        """What the slopes, controls and effects together explain by least squares."""
        return self.raw.response

    def predictor(self, within: LinearPredictor, sample: Sample, pooled: bool) -> LinearPredictor:
        """The effects that go with slopes that were fitted to `data`, or with the pooled fit's."""
        assert within.control_slopes is not None
        left = self._to_explain(within.beta, sample, pooled) - self.raw.rows.times(within.beta)
        if pooled and self.factors.shared:
            return self._refitted(within.beta, left)
        slopes = within.control_slopes[: self.factors.groups]
        shared = self._shared_effects
        if (taken := self._taken_over) is not None:
            slopes = slopes - (taken.slopes @ within.beta).reshape(slopes.shape)
            moves = taken.effects[len(self.factors.nested) :]
            shared = [effects - move @ within.beta for effects, move in zip(shared, moves, strict=True)]
        return self._completed(within.beta, left, slopes, shared)

    def null_direction(self, sample: Sample) -> LinearPredictor:
        # Random values of all parameters, less what a fit to their predictions recovers.
        generator = np.random.default_rng(0)
        controls = self._controls()
        groups = self.factors.groups
        slopes = probe_slopes(controls.mean(axis=0), controls.var(axis=0))
        slopes = slopes * generator.uniform(1, 2, (groups + 1, len(slopes)))
        codes = self.factors.codes[:-1]
        effects = [generator.standard_normal(len(levels)) for levels in self.absorbed_levels]
        for values, levels, parents in zip(effects, codes, self.absorbed_parents, strict=True):
            # They average zero, as fitted effects do, so that a row at the average level is determined.
            by_row = values[levels, None]
            overall = np.average(by_row[:, 0], weights=self._weights)
            values -= overall if parents is None else self._group_means(by_row)[parents, 0]
        zero = np.zeros(self.design.names.count)
        random_probe = LinearPredictor(zero, generator.standard_normal(groups + 1), slopes, effects)
        found = self._refitted(zero, random_probe(self.raw.rows, self.raw.controls, self.group, codes))
        effects = [given - fitted for given, fitted in zip(effects, found.absorbed, strict=True)]
        assert found.control_slopes is not None
        direction = self._for_any_group(
            zero,
            -self.factors.total(range(len(codes)), effects),
            (random_probe.intercepts - found.intercepts)[:-1],
            (slopes - found.control_slopes)[:-1],
            effects,
        )
        # Rows of no known group may also have controls that no training rows tell apart.
        common = self._common_regression(controls, controls @ slopes[-1])
        assert direction.control_slopes is not None
        direction.intercepts[-1] -= common[0]
        direction.control_slopes[-1] += slopes[-1] - common[1:]
        return direction

    def predict(self, grouping: Grouping | None, predictor: LinearPredictor, residual: bool) -> Labelled:
        fitted = predictor(self.raw.rows, self.raw.controls, self.group, self.factors.codes[:-1])
        return self._labelled(fitted_rows(self.raw, fitted, self.family, residual))
