"""Absorbed effects under the binomial and the Poisson family.

The shared effects come from the one model in which each group has its own slopes, and are then an
offset. The nested effects stay free: each Newton step takes them out under its own weights.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._common import Array, NotAvailable, counted, listing
from .._families import Family
from .._formula.formula import FormulaDesign
from .._groups.ranges import RowLayout
from .._matrices.effects import EffectsRegression, FreeEffects, OwnColumns
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows
from .._moments.accumulation import accumulate
from .._moments.base import Sample
from .._moments.family_cells import FamilyCells, RowAccess
from .._moments.row_moments import ProductCache
from .absorbed import AbsorbedSource, PooledRows

#: Under separation, Newton's steps keep moving some effect by about 1.
_STILL_MOVING = 0.3
#: A row with a smaller share of the mean curvature is predicted perfectly.
_PERFECT = 1e-7
_LEAST_CURVATURE = 1e-100
_MOST_NAMED = 50


def _measured(data: Observations, layout: RowLayout, measure: Callable[..., Any], join: Any) -> Any:
    return measure(data, layout)


def _all_rows(layout: RowLayout) -> list[Array]:
    return [np.arange(layout.everything.total)]


class SeparatedRows(Exception):
    """The absorbed effects alone predict some rows perfectly. `places` are their positions in the table."""

    def __init__(self, places: Array) -> None:
        self.places = places


class AbsorbedFamilySource(AbsorbedSource):
    """In `data` the offset holds the shared effects, and the nested ones are free."""

    family: Family
    design: FormulaDesign

    def __init__(self, family: Family, *arguments: Any) -> None:
        self.family = family
        super().__init__(*arguments)

    def _as_one_set(self, predictors: Array, own: Array) -> FamilyCells:
        """All rows, with all effects free, and with each group's slopes on the columns `own`."""
        codes = [self.factors.codes[number] for number in self.factors.nested + self.factors.shared]
        plain = Observations(DenseRows(predictors), self.raw.response, self.raw.weights)
        data = replace(plain, offset=self.raw.offset, effects=FreeEffects(codes, OwnColumns(own, self.group)))
        access = RowAccess(partial(_measured, data, self.layout), _all_rows, ProductCache(data.rows), True)
        names = replace(self.design.names, count=predictors.shape[1], controls=None)
        return FamilyCells(self.family, accumulate(plain, _all_rows(self.layout)), access, names)

    def _without_offset(self, eta: Array) -> Array:
        return eta if self.raw.offset is None else eta - self.raw.offset

    def _estimate_shared(self, own: Array) -> list[Array]:
        self._own = own
        cells = self._as_one_set(np.zeros((self.nobs, 1)), own)
        self._own_eta = cells.linear_predictor(cells.null.point)
        # The linear predictor is a sum of these terms, so least squares takes it apart without error.
        columns = np.column_stack([self._without_offset(self._own_eta), cells.null.effect_step])
        found = self._regression.fit(columns).effects[len(self.factors.nested) :]
        self._refuse_infinite_effects(max(np.ptp(effects[:, 1]) for effects in found) > _STILL_MOVING)
        return [effects[:, 0] for effects in found]

    def _predicted_perfectly(self, eta: Array) -> Array:
        curvature = self.family.terms(self.raw.response, eta, 0.0).curvature
        return (curvature < _PERFECT * curvature.mean()) & self.family.at_limit(self.raw.response)

    def _refuse_infinite_effects(self, still_moving: bool) -> None:
        """Raise if some shared effects rest on rows that are predicted perfectly. Own slopes may."""
        perfect = self._predicted_perfectly(self._own_eta)
        if not perfect.any():
            return
        others = self._regression_at(self._weights * np.where(perfect, 1e-14, 1.0), self._own)
        if not still_moving and others.rank >= self._regression.rank:
            return
        places = np.arange(len(self.table))[self.keep]
        cells = self._as_one_set(np.zeros((self.nobs, 1)), self._own[:, :0])
        if (
            by_effects := perfect & self._predicted_perfectly(cells.linear_predictor(cells.null.point))
        ).any():
            raise SeparatedRows(np.unique(places[by_effects]))
        number = self.factors.shared[0]
        levels = self.absorbed_levels[number][np.unique(self.factors.codes[number][perfect])]
        rows = self.table.index[np.unique(places[perfect])]
        raise NotAvailable(
            "The data are separated: the absorbed effects and the groups' own slopes together predict "
            f"{counted(len(rows), 'row')} perfectly, in the absorbed level {listing(levels)} of "
            f"{self.design.formula.absorbed_names[number]}, so some effects are infinite. Merge rare levels, "
            f"absorb less, or drop the rows with the index {listing(rows, _MOST_NAMED)}."
        )

    def _given_shared(self, data: Observations, shared: Array) -> Observations:
        nested = [self.factors.codes[number] for number in self.factors.nested]
        return replace(
            data,
            offset=shared if data.offset is None else data.offset + shared,
            effects=FreeEffects(nested) if nested[0].max() >= self.factors.groups else None,
        )

    @cached_property
    def _pooled_moments(self) -> FamilyCells:
        return self._as_one_set(self._demeaned, self._own[:, self._demeaned.shape[1] :])

    def _working(self, eta: Array) -> tuple[Array, Array]:
        """The rows' weights and weighted residuals at a linear predictor."""
        loss = self.family.terms(self.raw.response, eta, 0.0)
        return self._weights * np.maximum(loss.curvature, _LEAST_CURVATURE), self._weights * loss.residual

    def _regression_at(self, weights: Array, own: Array) -> EffectsRegression:
        return self.factors.regression(weights, self.factors.within(weights).fit(own).residuals)

    def pooled_rows(self, beta: Array) -> PooledRows:
        cells = self._pooled_moments
        weights, residuals = self._working(cells.linear_predictor(cells.profile(beta).point))
        regression = self._regression_at(weights, self._own[:, len(beta) :])
        return PooledRows(regression.fit(self._demeaned).residuals, weights, residuals)

    @cached_property
    def own_regression(self) -> tuple[EffectsRegression, Array]:
        weights, residuals = self._working(self._own_eta)
        return self._regression_at(weights, self._own), residuals

    def _to_explain(self, beta: Array, sample: Sample, pooled: bool) -> Array:
        cells = self._pooled_moments if pooled and self.factors.shared else sample.groups
        assert isinstance(cells, FamilyCells)
        return self._without_offset(cells.linear_predictor(cells.profile(beta).point))
