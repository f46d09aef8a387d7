"""The exact maximin fit with coefficients of at least zero, by Lawson and Hanson's active set."""

import numpy as np

from .._linalg import inverse_root
from .._methods.estimator import Estimator, criterion_losses
from .._moments.base import Sample
from .._solvers.certificate import Solution
from .._solvers.penalty import Penalty

#: A column enters if its correlation with the mixed residuals exceeds this.
_ENTERING = 1e-6


def nonnegative_fit(sample: Sample, criterion: str) -> Solution:
    """The solution, which is also the unconstrained one on the columns where it is positive."""
    size = sample.quadratics.cross.shape[1]
    losses = criterion_losses(criterion, sample, sample.quadratics, np.arange(size))
    scale = inverse_root(losses.gram(losses.balanced, np.arange(size)).diagonal() * losses.average_scale)
    scale[sample.quadratics.flat_columns] = 0.0
    best = Solution(np.zeros(size), losses.balanced, 0.0, 1.0)
    active = np.zeros(size, bool)
    for _ in range(10 * size):
        negative_gradient = losses.residual(best.beta, best.weights) * scale * ~active
        if negative_gradient.max() <= _ENTERING:
            break
        active[negative_gradient.argmax()] = True
        beta = best.beta
        while active.any():
            found = Estimator(Penalty.none(size, np.flatnonzero(active)), criterion=criterion).fit(sample)
            if not len(negative := np.flatnonzero(found.beta < 0)):
                best = found
                break
            # Go towards it until a coefficient reaches zero, and drop that column.
            shares = beta[negative] / (beta - found.beta)[negative]
            beta = np.maximum(beta + shares.min() * (found.beta - beta), 0.0)
            active[negative[shares.argmin()]] = False
    return best
