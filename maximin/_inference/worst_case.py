"""A lower confidence bound on the worst group's explained variance on new rows."""

import operator
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from .._common import Array, listing
from .._fitting.preparation import PreparedFit, naming_groups
from .._groups.ranges import RowLayout
from .._linalg import one_thread
from .._matrices.observations import Observations
from .._moments.base import GroupScores, Sample
from .._solvers.certificate import Solution
from .units import FEWEST_UNITS, RowDependence, SamplingUnits, clustered, independent_units, merged_clusters

_FOLDS = 10
#: A group's units are merged into at most this many; with two ways of clustering, each way into the second.
_MOST_UNITS, _MOST_CROSSED = 400, 30


def _cells_and_ways(prepared: PreparedFit, dependence: RowDependence) -> tuple[SamplingUnits, list[Array]]:
    """The finest cells, and each cell's unit in each way of clustering, the coarsest way first."""
    if len(dependence.clusters) < 2:
        (units,) = independent_units(prepared, dependence, _MOST_UNITS)
        return units, [units.unit]
    first, second = sorted(merged_clusters(dependence, _MOST_CROSSED), key=np.max)
    units = clustered(prepared, first * _MOST_CROSSED + second)
    return units, list(np.divmod(units.unit, _MOST_CROSSED))


def _variance(group: Array, unit: Array, parts: Array) -> tuple[Array, Array]:
    """The variance of each group's sum of `parts`, which are independent between units; and their count."""
    pairs, cell = np.unique(group * (unit.max() + 1) + unit, return_inverse=True)
    owner = pairs // (unit.max() + 1)
    counts = np.bincount(owner)
    return np.bincount(owner, np.bincount(cell, parts) ** 2) * counts / np.maximum(counts - 1, 1), counts


def _residuals(data: Observations, rows: Array, group: Array, beta: Array, scores: GroupScores) -> Array:
    residuals = (data.response - data.rows.times(beta))[rows] - scores.intercepts[group]
    if data.controls is not None and scores.control_slopes is not None:
        residuals -= np.einsum("ij,ij->i", data.controls.block(rows), scores.control_slopes[group])
    return residuals


def _cell_gains(
    units: SamplingUnits,
    fold: Array,
    fits: Sequence[tuple[Array, GroupScores]],
    data: Observations,
    layout: RowLayout,
) -> Array:
    """Each cell's weight, and the loss that its fold's fit removes there. The last of `fits` is zero."""
    rows, cells = units.assign(layout)
    group, weights = units.group[cells], data.weights_at(rows)
    gains = _residuals(data, rows, group, *fits[-1]) ** 2
    for number, fit in enumerate(fits[:-1]):
        held = fold[cells] == number
        gains[held] -= _residuals(data, rows[held], group[held], *fit) ** 2
    return np.array([np.bincount(cells, values, len(fold)) for values in (weights, weights * gains)])


def _cross_fits(prepared: PreparedFit, solution: Solution, units: SamplingUnits, fold: Array) -> list[Array]:
    """The coefficients without each fold."""
    source, groups, folds, betas = prepared.source, len(prepared.labels), fold.max() + 1, []
    merged = SamplingUnits(
        partial(_merged_cells, units, units.group * folds + fold),
        np.arange(groups).repeat(folds),
        np.tile(np.arange(folds), groups),
    )
    cells = next(
        source.moments(
            [merged], source.uses_grams(groups * folds, not isinstance(prepared.estimator.lam, str))
        )
    )
    with naming_groups(prepared.active_labels), one_thread:
        for held in range(folds):
            kept = [cell[(merged.unit[cell] != held) & (cells.counts[cell] > 0)] for cell in merged.members]
            train = Sample(cells.merge([cell for cell in kept if len(cell)]), prepared.sample.center)
            betas.append(prepared.estimator.fit(train, solution).beta)
    return betas


def _merged_cells(units: SamplingUnits, into: Array, layout: RowLayout) -> tuple[Array, Array]:
    rows, cells = units.assign(layout)
    return rows, into[cells]


def worst_case_lower(
    prepared: PreparedFit, solution: Solution, dependence: RowDependence, alpha: float
) -> float:
    """Bound min_g V_g of the fitted coefficients from below, with probability 1 - alpha.

    Every unit is scored by a fit that has not seen it, which removes the fit's optimism. Each
    group's score, or its in-sample value if lower, is then lowered by a t quantile of its standard
    error. The fit levels the binding groups' noise, so any of them may turn out to be the worst:
    alpha is divided among them.
    """
    if not solution.beta.any():
        return 0.0
    sample, active = prepared.sample, ~prepared.sample.set_aside
    units, ways = _cells_and_ways(prepared, dependence)
    fewest = np.min([_variance(units.group, way, np.zeros(len(way)))[1] for way in ways], axis=0)
    if (few := (fewest < FEWEST_UNITS) & active).any():
        raise dependence.too_few(f"the group {listing(prepared.labels[few])} has fewer than {FEWEST_UNITS}")
    fold = np.unique(ways[0], return_inverse=True)[1] % _FOLDS
    betas = [*_cross_fits(prepared, solution, units, fold), 0 * solution.beta]
    fits = [(beta, sample.scores(beta, sample.groups)) for beta in betas]
    mass, gains = prepared.source.gather(partial(_cell_gains, units, fold, fits), operator.add)
    total, filled = np.bincount(units.group, mass), mass > 0
    held_out = np.bincount(units.group, gains) / total
    parts = (gains - mass * held_out[units.group]) / total[units.group]
    # Two ways of clustering count their overlap twice, which errs on the safe side.
    variances, counts = zip(
        *(_variance(units.group[filled], way[filled], parts[filled]) for way in ways), strict=True
    )
    variance, pieces = np.sum(variances, axis=0), np.min(counts, axis=0)
    if pieces[active].min() < 2:
        raise ValueError("Sampling error cannot be measured with groups this small. Use larger ones.")
    level = np.minimum(held_out, sample.score(solution.beta, sample.groups))
    quantiles = special.stdtrit(np.maximum(pieces - 1, 1), 1 - alpha / np.count_nonzero(solution.weights))
    return float((level - quantiles * np.sqrt(variance))[active].min())
