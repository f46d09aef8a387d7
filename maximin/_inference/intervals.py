"""Confidence intervals for the unpenalised exact fit.

Each group's loss is perturbed by Gaussian noise with the sandwich covariance of its level and its
gradient at the estimate, and the maximin problem is solved again. Where the estimator is regular
this gives the usual sandwich variance. Where groups nearly tie, or the effect nearly vanishes, it
also shows the estimator's bias, by which the intervals are widened.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._common import Array, listing
from .._fitting.preparation import PreparedFit
from .._linalg import DENSE_SIDE, one_thread
from .._matrices.observations import Observations
from .._moments.gram import GramMoments, GramQuadratics
from .._solvers.certificate import Solution
from .._solvers.estimator import identified
from .._solvers.losses import Losses
from .._solvers.problem import MaximinSolver
from .._sources.base import NeedsRows
from .covariance import score_covariance
from .units import FEWEST_UNITS, RowDependence

_DRAWS = 300
# Refits about the estimate show only part of the bias, as noise has pulled tied groups apart.
# This multiple restores the coverage near ties and costs almost nothing in regular cases.
_BIAS_MULTIPLE = 3


@dataclass(frozen=True)
class PerturbedFits:
    """How far each perturbed fit's parameters lie from the estimate, a row per draw."""

    deviations: Array
    freedom: float

    def _combined(self, contrast: Array) -> Array:
        unknown = (contrast != 0) @ np.isnan(self.deviations[0])
        return np.where(unknown, np.nan, np.nan_to_num(self.deviations) @ contrast.T)

    def spread(self, contrast: Array | None = None) -> tuple[Array, Array]:
        """The standard error and the bias of each parameter or contrast."""
        deviations = self.deviations if contrast is None else self._combined(contrast)
        return deviations.std(axis=0), deviations.mean(axis=0)

    def half_widths(self, alpha: float, contrast: Array | None = None) -> Array:
        """Half the length of each interval."""
        error, bias = self.spread(contrast)
        return special.stdtrit(self.freedom, 1 - alpha / 2) * error + _BIAS_MULTIPLE * np.abs(bias)


def objection(prepared: PreparedFit) -> str | None:
    """Why this kind of fit has no valid intervals, if it has none."""
    estimator = prepared.estimator
    if len(estimator.penalty.penalised):
        return "a penalty biases the coefficients. Refit without one"
    if estimator.method != "exact":
        return f"they are derived for method='exact', not method={estimator.method!r}"
    if estimator.criterion == "regret":
        return "they are not derived for criterion='regret'"
    if prepared.grouping.overlaps:
        return "the groups overlap. Use known groups, Blocks, or RandomGroups without size"
    if prepared.source.design.names.count > DENSE_SIDE:
        return f"they are limited to {DENSE_SIDE:,} columns"
    if (few := prepared.sample.groups.counts < 2 * (len(estimator.penalty.free) + 1)).any():
        small = listing(prepared.labels[few])
        return f"the group {small} has too few rows. Each needs twice as many as coefficients"
    return None


def _bilinear(products: Array, beta: Array) -> Array:
    """From moments of (x, y): those of x * residual, fitted squared, and y squared."""
    fitted = products[..., :-1, :-1] @ beta
    parts = [products[..., :-1, -1] - fitted, (fitted @ beta)[..., None], products[..., -1, -1:]]
    return np.concatenate(parts, axis=-1)


@dataclass(frozen=True)
class _LossScores:
    """A row's effect on its group's `_bilinear` moments and, after them, on the overall means of (x, y)."""

    beta: Array
    #: For each group: its centre, its means of (x, y) and of the `_bilinear` terms, and its weight.
    centres: Array
    means: Array
    expected: Array
    mass: Array

    def __call__(self, data: Observations, rows: Array, group: Array) -> Array:
        joint = np.column_stack([data.rows.block(rows), data.response[rows]])
        centred, weight = joint - self.centres[group], data.weights_at(rows)[:, None]
        x, y = centred[:, :-1], centred[:, -1]
        fitted = x @ self.beta
        own = np.column_stack([x * (y - fitted)[:, None], fitted**2, y**2]) - self.expected[group]
        # Group sizes are taken as fixed, so only deviations from a group's means move the overall ones.
        return np.hstack(
            [
                own * (weight / self.mass[group, None]),
                (joint - self.means[group]) * (weight / self.mass.sum()),
            ]
        )


def draw(prepared: PreparedFit, solution: Solution, dependence: RowDependence | None) -> PerturbedFits:
    """Perturb and refit."""
    if reason := objection(prepared):
        raise ValueError(f"This fit has no valid confidence intervals: {reason}.")
    if dependence is None or not prepared.source.has_rows:
        raise NeedsRows("Computing intervals")
    size, beta, center = len(solution.beta), solution.beta, prepared.sample.center
    groups = next(prepared.source.moments([prepared.grouping], grams=True))
    assert isinstance(groups, GramMoments)
    whole = groups.merge([np.arange(len(prepared.labels))])
    quadratics, centres = groups.centred(center, whole), groups.centres(center, whole)
    penalty = identified(prepared.estimator.penalty, quadratics)[0]

    scores = _LossScores(beta, centres, groups.means, _bilinear(groups.about(centres), beta), groups.mass)
    covariance = score_covariance(prepared, dependence, scores)
    pieces, rows, rank = covariance.counts, groups.counts, len(penalty.free) + (center != "none")
    if (few := pieces < FEWEST_UNITS).any():
        raise dependence.too_few(f"the group {listing(prepared.labels[few])} has fewer than {FEWEST_UNITS}")
    # As in a cluster-robust covariance, make up for the mean and the coefficients that were fitted.
    noise = covariance.corrected((rows - 1) / (rows - rank)).draws(
        _DRAWS, np.random.default_rng((dependence.seed, 4))
    )

    deviations, mean_changes = np.zeros((_DRAWS, size)), np.zeros((_DRAWS, size + 1))
    with one_thread:
        for row, drawn in enumerate(noise):
            change, mean_changes[row] = drawn[:, : size + 2], drawn[:, size + 2 :].sum(axis=0)
            if center == "pooled":  # the centre itself is estimated
                shift = (groups.means - centres)[:, :, None] * mean_changes[row]
                change = change - _bilinear(shift + shift.transpose(0, 2, 1), beta)
            losses = _perturbed(quadratics, change, prepared.estimator.criterion)
            deviations[row] = MaximinSolver(losses, penalty, 1e-6, warm=True).solve(0.0, solution).beta - beta
    if prepared.constant is not None:
        column, value = prepared.constant
        deviations[:, column] = (
            mean_changes @ np.append(-beta, 1.0) - deviations @ whole.means[0, :-1]
        ) / value
    undetermined = np.setdiff1d(np.arange(size), [*penalty.free, *(prepared.constant or ())[:1]])
    deviations[:, undetermined] = np.nan
    return PerturbedFits(deviations, float(np.minimum(pieces - 1, rows - rank)[solution.weights > 0].min()))


def _perturbed(quadratics: GramQuadratics, change: Array, criterion: str) -> Losses:
    """Losses whose level and gradient at the estimate are changed, and whose curvature is not."""
    mean_square = quadratics.mean_square
    relative = change[:, -1] / np.where(mean_square > 0, mean_square, 1.0)
    moved = GramQuadratics(quadratics.grams, quadratics.cross + change[:, :-2], mean_square, quadratics.share)
    losses = Losses(moved, offset=-change[:, -2])
    if criterion == "r2":
        scale = np.exp(-relative) / mean_square
        return replace(losses, mix=scale, offset=losses.offset * scale)
    return (
        replace(losses, offset=losses.offset + mean_square + change[:, -1]) if criterion == "mse" else losses
    )
