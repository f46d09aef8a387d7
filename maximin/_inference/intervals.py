"""Confidence intervals for the unpenalised exact fit.

Each group's loss is perturbed by Gaussian noise with the sandwich covariance of its level and its
gradient at the estimate, and the maximin problem is solved again. Where the estimator is regular
this gives the usual sandwich variance. Where groups nearly tie, or the effect nearly vanishes, it
also shows the estimator's bias, by which the intervals are widened.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from .._common import Array, SparseMatrix, listing
from .._fitting.preparation import PreparedFit
from .._linalg import DENSE_SIDE, one_thread, unit_diagonal
from .._moments.gram import GramMoments, GramQuadratics
from .._solvers.certificate import Solution
from .._solvers.estimator import identified
from .._solvers.losses import Losses
from .._solvers.problem import MaximinSolver
from .._sources.base import NeedsRows
from .units import RowDependence, SamplingUnits, independent_units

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


def _influence(
    cells: GramMoments,
    groups: GramMoments,
    units: SamplingUnits,
    centres: Array,
    beta: Array,
    inflation: Array,
) -> SparseMatrix:
    """Each unit's effect on every group's `_bilinear` moments and, last, on the overall means."""
    share = cells.mass / groups.mass[units.group] * inflation[units.group]
    own = (
        _bilinear(cells.about(centres[units.group]), beta)
        - _bilinear(groups.about(centres), beta)[units.group]
    )
    size, rows = own.shape[1], np.repeat(units.unit, own.shape[1])
    columns = (units.group[:, None] * size + np.arange(size)).ravel()
    by_group = sparse.csr_array(((own * share[:, None]).ravel(), (rows, columns)))
    total = groups.mass.sum()
    # Group sizes are taken as fixed, so only deviations from a group's means move the overall ones.
    by_mean = np.zeros((by_group.shape[0], cells.means.shape[1]))
    np.add.at(
        by_mean,
        units.unit,
        (cells.means - groups.means[units.group]) * (share * groups.mass[units.group] / total)[:, None],
    )
    return sparse.hstack([by_group, sparse.csr_array(by_mean)], "csr")


def _noise(influence: SparseMatrix, generator: np.random.Generator) -> Array:
    """Gaussian draws with covariance influence' influence: exactly so, if there are draws enough."""
    size = influence.shape[1]
    if size >= _DRAWS:
        noise = np.array([generator.standard_normal(influence.shape[0]) @ influence for _ in range(_DRAWS)])
        return noise - noise.mean(axis=0)
    covariance, scale = unit_diagonal((influence.T @ influence).toarray())
    # The symmetric root, unlike a pivoted one, does not jump with rounding in the data.
    variances, axes = np.linalg.eigh(covariance)
    root = (axes * np.sqrt(np.where(variances > 1e-13, variances, 0.0))) @ axes.T
    normal = generator.standard_normal((_DRAWS, size))
    normal = np.linalg.qr(normal - normal.mean(axis=0))[0] * np.sqrt(_DRAWS)
    return normal @ root / np.where(scale > 0, scale, np.inf)


def draw(prepared: PreparedFit, solution: Solution, dependence: RowDependence | None) -> PerturbedFits:
    """Perturb and refit."""
    if reason := objection(prepared):
        raise ValueError(f"This fit has no valid confidence intervals: {reason}.")
    if dependence is None or not prepared.source.has_rows:
        raise NeedsRows("Computing intervals")
    size, beta, center = len(solution.beta), solution.beta, prepared.sample.center
    units = independent_units(prepared, dependence, (size + 1) ** 2)
    cells = next(prepared.source.moments([units.picker], grams=True))
    assert isinstance(cells, GramMoments)
    count = len(prepared.labels)
    groups = cells.merge(units.members)
    whole = groups.merge([np.arange(count)])
    quadratics, centres = groups.centred(center, whole), groups.centres(center, whole)
    penalty = identified(prepared.estimator.penalty, quadratics)[0]

    # As in a cluster-robust covariance, make up for the mean and the coefficients that were fitted.
    pieces, rows, rank = np.bincount(units.group), groups.counts, len(penalty.free) + (center != "none")
    inflation = np.sqrt(pieces / (pieces - 1) * (rows - 1) / (rows - rank))
    noise = _noise(
        _influence(cells, groups, units, centres, beta, inflation),
        np.random.default_rng((dependence.seed, 4)),
    )
    changes, mean_changes = noise[:, : -size - 1].reshape(_DRAWS, count, size + 2), noise[:, -size - 1 :]

    deviations = np.zeros((_DRAWS, size))
    with one_thread:
        for row, change in enumerate(changes):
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
