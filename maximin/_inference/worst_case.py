"""A lower confidence bound on the worst group's explained variance on new rows."""

import numpy as np
from scipy import special

from .._common import Array, listing
from .._fitting.preparation import PreparedFit, naming_groups
from .._linalg import one_thread
from .._moments.base import Sample
from .._solvers.certificate import Solution
from .._sources.base import MemorySource
from .units import FEWEST_UNITS, RowDependence, SamplingUnits, clustered, independent_units, merged_clusters

_FOLDS = 10
#: A group's units are merged into at most this many, and fewer if their moments would exceed the next.
_MOST_UNITS, _LEAST_MERGED, _MOST_VALUES = 400, 30, 5e7


def _cells_and_ways(
    prepared: PreparedFit, dependence: RowDependence, most: int
) -> tuple[SamplingUnits, list[Array]]:
    """The finest cells, and each cell's unit in each way of clustering, the coarsest way first."""
    if len(dependence.clusters) < 2:
        (units,) = independent_units(prepared, dependence, most)
        return units, [units.unit]
    first, second = sorted(merged_clusters(dependence, _LEAST_MERGED), key=np.max)
    units = clustered(prepared, first * _LEAST_MERGED + second)
    return units, list(np.divmod(units.unit, _LEAST_MERGED))


def _variance(group: Array, unit: Array, parts: Array) -> tuple[Array, Array]:
    """The variance of each group's sum of `parts`, which are independent between units; and their count."""
    pairs, cell = np.unique(group * (unit.max() + 1) + unit, return_inverse=True)
    owner = pairs // (unit.max() + 1)
    counts = np.bincount(owner)
    return np.bincount(owner, np.bincount(cell, parts) ** 2) * counts / np.maximum(counts - 1, 1), counts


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
    source, sample, binding = prepared.source, prepared.sample, np.count_nonzero(solution.weights)
    values = 1 if isinstance(source, MemorySource) else (len(solution.beta) + 1) ** 2
    most = int(np.clip(_MOST_VALUES // (len(prepared.labels) * values), _LEAST_MERGED, _MOST_UNITS))
    units, ways = _cells_and_ways(prepared, dependence, most)
    fewest = np.min([_variance(units.group, way, np.zeros(len(way)))[1] for way in ways], axis=0)
    if (few := fewest < FEWEST_UNITS).any():
        raise dependence.too_few(f"the group {listing(prepared.labels[few])} has fewer than {FEWEST_UNITS}")
    grams = source.uses_grams(len(units.group), not isinstance(prepared.estimator.lam, str))
    cells = next(source.moments([units], grams))
    fold = np.unique(ways[0], return_inverse=True)[1] % _FOLDS
    scores = np.zeros(len(fold))
    with naming_groups(prepared.labels), one_thread:
        for held in np.unique(fold):
            kept = [cell[(fold[cell] != held) & (cells.counts[cell] > 0)] for cell in units.members]
            train = Sample(cells.merge([cell for cell in kept if len(cell)]), sample.center)
            beta = prepared.estimator.fit(train, solution).beta
            groups = sample.groups.project(beta)
            centres = (groups.mean_y[units.group], groups.mean_f[units.group])
            explained = cells.project(beta).about(
                *(centres if sample.center == "group" else sample.means(beta))
            )[0]
            scores[fold == held] = explained[fold == held]
    share = cells.mass / np.bincount(units.group, cells.mass)[units.group]
    held_out, filled = np.bincount(units.group, share * scores), cells.counts > 0
    parts, group = (share * (scores - held_out[units.group]))[filled], units.group[filled]
    # Two ways of clustering count their overlap twice, which errs on the safe side.
    variances, counts = zip(*(_variance(group, way[filled], parts) for way in ways), strict=True)
    variance, pieces = np.sum(variances, axis=0), np.min(counts, axis=0)
    if pieces.min() < 2:
        raise ValueError("Sampling error cannot be measured with groups this small. Use larger ones.")
    level = np.minimum(held_out, sample.score(solution.beta, sample.groups))
    return float((level - special.stdtrit(pieces - 1, 1 - alpha / binding) * np.sqrt(variance)).min())
