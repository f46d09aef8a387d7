"""Least squares on the columns that a lasso selects, at the penalty of Belloni, Chernozhukov and Hansen.

That penalty just exceeds the largest score that noise is likely to give a column without an effect.
"""

import numpy as np
from scipy import special

from .._common import Array
from .._linalg import inverse_root, varies
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows
from .._moments.row_moments import RowMoments
from .._solvers.losses import Losses
from .._solvers.penalty import Penalty
from .._solvers.solver import MaximinSolver
from .._standard_errors.influence import sums_by_code

#: The published constant c: the penalty's margin over the largest score that noise is likely to give.
_MARGIN = 1.1
#: The published constant gamma, times log(n): the chance that noise exceeds that score.
_CHANCE = 0.1
#: The penalty loadings come from residuals, at first from those on this many best columns.
_FIRST_COLUMNS = 5
_MOST_ROUNDS = 15


def _refitted(x: Array, y: Array, columns: Array) -> Array:
    slopes = np.zeros((x.shape[1], *y.shape[1:]))
    slopes[columns] = np.linalg.lstsq(x[:, columns], y, rcond=1e-10)[0]
    return slopes


def _selected(x: Array, y: Array, clusters: Array) -> Array:
    """The lasso's columns, for centred columns of unit variance."""
    count, size = x.shape
    lam = 2 * _MARGIN * -special.ndtri(_CHANCE / np.log(max(count, 3)) / (2 * size)) / np.sqrt(count)
    moments = RowMoments(Observations(DenseRows(x), y), [np.arange(count)])
    losses = Losses(moments.centred("none", moments))
    columns = np.sort(np.argsort(-np.abs(y @ x))[: min(_FIRST_COLUMNS, count // 4)])
    for _ in range(_MOST_ROUNDS):
        residuals = y - x @ _refitted(x, y, columns)
        if residuals @ residuals <= 1e-20 * (y @ y):
            break
        scores = sums_by_code(x * residuals[:, None], clusters, clusters.max() + 1)
        # A rare dummy that is fitted exactly has no score, yet must not come free.
        variances = np.maximum((scores**2).sum(axis=0), 1e-2 * (residuals @ residuals)) / count
        penalty = Penalty(1.0, inverse_root(variances), np.zeros(0, int))
        earlier = columns
        columns = np.flatnonzero(MaximinSolver(losses, penalty, 1e-6, warm=True).solve(lam).beta)
        if np.array_equal(columns, earlier):
            break
    return columns


def post_lasso(x: Array, values: Array, clusters: Array, new: Array) -> Array:
    """Each column of `values` predicted in the rows `new`, from the controls that any of them selects.

    Each training row has one of the `clusters`, which may be its own.
    """
    means = x.mean(axis=0)
    variances = x.var(axis=0)
    varying = np.flatnonzero(varies(variances, means))
    x, new = ((part[:, varying] - means[varying]) / np.sqrt(variances[varying]) for part in (x, new))
    centred = values - values.mean(axis=0)
    selected = [_selected(x, y, clusters) for y in centred.T if len(varying) and np.ptp(y)]
    columns = np.unique(np.concatenate([np.zeros(0, int), *selected]))
    return values.mean(axis=0) + new @ _refitted(x, centred, columns)
