"""The hat matrix of each group's own regression, by an orthonormal basis of its columns.

Under a family it is that of the working weighted regression. Absorbed effects with few levels in a
group are columns of the basis. Any others add to a row's leverage, as they would if they stood alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg import inverse_root, inverse_roots, times_by_group
from .._matrices.factors import AbsorbedFactors, homes
from .._matrices.rows import ROUNDING
from .dependence import RowBlock, grouped_rows, row_blocks
from .influence import products_by_group
from .local_model import LocalModel, TermsOfRows

#: Nested effects are columns if no group has more levels, and all cells' matrices no more values.
_MOST_DUMMIES = 150
_MOST_VALUES = 3e7


class RowBasis(NamedTuple):
    """Some rows of the basis, which is orthonormal in each group under the `curvature` as weights."""

    columns: Array
    curvature: Array
    #: The weighted residuals, and the share of each error's variance that other effects leave in it.
    residual: Array
    share_left: Array


@dataclass(frozen=True)
class _Dummies:
    """A column for each level of the nested factors, numbered within its group."""

    places: Sequence[Array]
    width: int

    @classmethod
    def of(cls, factors: AbsorbedFactors) -> "_Dummies":
        places = []
        width = 0
        for number in factors.nested:
            home = np.asarray(factors.homes[number])
            order = np.argsort(home, kind="stable")
            within = np.empty(len(home), int)
            within[order] = np.arange(len(home)) - np.searchsorted(home[order], home[order])
            places.append(width + within[factors.codes[number]])
            width += int(within.max()) + 1
        return cls(places, width)

    def __call__(self, rows: Array) -> Array:
        dummies = np.zeros((len(rows), self.width))
        for place in self.places:
            dummies[np.arange(len(rows)), place[rows]] = 1.0
        return dummies


@dataclass(frozen=True)
class HatMatrix:
    """Gives the basis in any rows. The slopes' columns come last."""

    terms: TermsOfRows
    #: For each group, what turns its intercept or dummies, its centred controls and its centred
    #: predictors into columns of the basis.
    level_roots: Array
    control_roots: Array
    slope_roots: Array
    control_means: Array
    dummies: _Dummies | None = None
    #: Each row's leverage from the effects that are no columns.
    other_leverage: Array | None = None

    @property
    def width(self) -> int:
        """The columns of the basis."""
        return sum(roots.shape[2] for roots in (self.level_roots, self.control_roots, self.slope_roots))

    @property
    def targets(self) -> Array:
        """For each group, the matrix m with slopes = m' basis' (weighted responses)."""
        others = np.zeros(
            (len(self.slope_roots), self.width - self.slope_roots.shape[2], self.slope_roots.shape[1])
        )
        return np.concatenate([others, self.slope_roots.swapaxes(1, 2)], axis=1)

    def __call__(self, block: RowBlock) -> RowBasis:
        terms = self.terms(block)
        levels = np.ones((len(block.rows), 1)) if self.dummies is None else self.dummies(block.rows)
        parts = [(levels, self.level_roots), (terms.x, self.slope_roots)]
        if block.data.controls is not None:
            controls = block.data.controls.block(block.rows) if terms.controls is None else terms.controls
            parts.insert(1, (controls - self.control_means[block.group], self.control_roots))
        columns = np.hstack([times_by_group(values, roots, block.group) for values, roots in parts])
        left = np.ones(len(columns)) if self.other_leverage is None else 1 - self.other_leverage[block.rows]
        return RowBasis(columns, terms.curvature, terms.residual, left)


def _alone(codes: Array, curvature: Array) -> Array:
    """Each row's leverage in a regression on one factor."""
    return curvature * inverse_root(np.bincount(codes, curvature))[codes] ** 2


def hat_matrix(model: LocalModel, clusters: Array | None, cells: int) -> HatMatrix:
    """The hat matrix, for a use that holds a matrix for each of so many `cells`.

    Effects that are nested in the `clusters` need no part in it (Pustejovsky and Tipton 2018).
    """
    own = model.own
    moments = model.own_moments
    means, grams = moments.control_moments()
    varies = np.einsum("gii->gi", grams) > ROUNDING * means**2
    control_grams = grams * (varies[:, :, None] & varies[:, None, :]) * moments.mass[:, None, None]
    intercept = inverse_root(moments.mass)[:, None, None] * (model.sample.center == "group")
    parts = (
        inverse_roots(control_grams).matrices,
        inverse_roots(own.grams * own.mass[:, None, None]).matrices,
        means,
    )
    plain = HatMatrix(model.own_terms, intercept, *parts)
    if (source := model.absorbed) is None:
        return plain
    factors = source.factors
    blocks = list(
        row_blocks(grouped_rows(model.prepared.grouping, source.data, source.layout), _MOST_DUMMIES)
    )
    curvature = np.empty(source.nobs)
    for block in blocks:
        curvature[block.rows] = model.own_terms(block).curvature

    def crossing(numbers: Sequence[int]) -> list[Array]:
        codes = [factors.codes[number] for number in numbers]
        return [factor for factor in codes if clusters is None or homes(factor, clusters) is None]

    leverage = np.zeros(source.nobs)
    for codes in crossing(factors.shared) if model.shared is not None else ():
        leverage += _alone(codes, curvature) - curvature / curvature.sum()
    nested = crossing(factors.nested)
    frequency = 1.0 if source.frequency is None else source.frequency
    dummies = _Dummies.of(factors)
    if (
        nested
        and dummies.width <= _MOST_DUMMIES
        and cells * (dummies.width + plain.width) ** 2 <= _MOST_VALUES
    ):
        products = np.zeros((factors.groups, dummies.width, dummies.width))
        for block in blocks:
            columns = dummies(block.rows)
            products += products_by_group(
                columns * curvature[block.rows, None], columns, block.group, factors.groups
            )
        return HatMatrix(
            model.own_terms, inverse_roots(products).matrices, *parts, dummies, leverage / frequency
        )
    for codes in nested:
        leverage += _alone(codes, curvature) - _alone(factors.group, curvature)
    if len(nested) < len(factors.nested):  # then the intercept is nested in the clusters too
        intercept = 0 * intercept
    return HatMatrix(model.own_terms, intercept, *parts, None, leverage / frequency)
