"""The groups' explained variances to second order about some coefficients, and each row's part in that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from .._common import Array
from .._matrices.observations import Observations
from .._moments.base import Sample
from .._moments.gram import Centring, centring_of
from .._regressions.stacked import GroupRegressions, times


@dataclass(frozen=True)
class RowTerms:
    """Some rows' parts in their groups' sums. All but `x` carry the rows' weights."""

    #: The predictors, centred.
    x: Array
    #: The weight of a row in the Gram matrix, and what `x` is multiplied by in half the gradient.
    curvature: Array
    residual: Array
    #: The loss that the coefficients remove, and the loss without them.
    gain: Array
    null: Array
    #: The row's effect on the overall intercept at fixed slopes.
    intercept: Array


#: The terms of some rows, given their groups. It must pickle.
TermsOfRows: TypeAlias = Callable[[Observations, Array, Array], RowTerms]


@dataclass(frozen=True)
class Expansion:
    """V_g(b + d) = explained + 2 gradient'd - d' grams d, about a row b of coefficients for each group."""

    grams: Array
    gradient: Array
    explained: Array
    #: Each group's loss without slopes.
    mean_square: Array
    terms: TermsOfRows
    #: By how much the overall intercept falls as each slope rises.
    intercept_slopes: Array


@dataclass(frozen=True)
class _SquaredErrorTerms:
    centring: Centring
    columns: Array
    betas: Array
    #: Each group's mean residual about its centre, and the weight of all groups.
    mean_residuals: Array
    mass: float

    def __call__(self, data: Observations, rows: Array, group: Array) -> RowTerms:
        joint, weight = self.centring.applied(data, rows, group), data.weights_at(rows)
        x, y = joint[:, self.columns], joint[:, -1]
        residual = y - np.einsum("ij,ij->i", x, self.betas[group])
        # Group sizes are taken as fixed, so only deviations from a group's mean move the overall one.
        intercept = weight * (residual - self.mean_residuals[group]) / self.mass
        return RowTerms(x, weight, weight * residual, weight * (y**2 - residual**2), weight * y**2, intercept)


def squared_error_expansion(
    sample: Sample, groups: GroupRegressions, columns: Array, betas: Array
) -> Expansion:
    """The expansion of least squares, which is exact."""
    centring, means = centring_of(sample), centring_of(replace(sample, center="group")).centres
    offsets = means - centring.centres
    mean_residuals = offsets[:, -1] - (offsets[:, columns] * betas).sum(axis=1)
    gradient = groups.cross - times(groups.grams, betas)
    terms = _SquaredErrorTerms(centring, columns, betas, mean_residuals, float(groups.mass.sum()))
    return Expansion(
        groups.grams,
        gradient,
        ((groups.cross + gradient) * betas).sum(axis=1),
        groups.mean_square,
        terms,
        groups.share @ means[:, columns],
    )
