"""A lower confidence bound on the worst group's explained variance on new rows."""

import numpy as np
from scipy import special

from .._fitting.preparation import PreparedFit, naming_groups
from .._linalg import one_thread
from .._moments.base import Sample
from .._solvers.certificate import Solution
from .._sources.base import MemorySource
from .units import RowDependence, independent_units

_FOLDS = 10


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
    size = len(solution.beta) + 1
    grams = not isinstance(source, MemorySource)
    units = independent_units(prepared, dependence, size**2 if grams else 1)
    grams = source.uses_grams(len(units.group), not isinstance(prepared.estimator.lam, str))
    cells = next(source.moments([units.picker], grams))
    fold = np.unique(units.unit, return_inverse=True)[1] % _FOLDS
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
    pieces, held_out = np.bincount(units.group, cells.counts > 0), np.bincount(units.group, share * scores)
    if pieces.min() < 2:
        raise ValueError("Sampling error cannot be measured with groups this small. Use larger ones.")
    variance = (
        np.bincount(units.group, (share * (scores - held_out[units.group])) ** 2) * pieces / (pieces - 1)
    )
    level = np.minimum(held_out, sample.score(solution.beta, sample.groups))
    return float((level - special.stdtrit(pieces - 1, 1 - alpha / binding) * np.sqrt(variance)).min())
