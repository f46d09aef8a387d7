"""The soft fit in directions that only groups of tiny weight determine.

Such a direction changes the objective by less than Newton's method can see, or by less than rounding.
But the other groups' losses are constant along it, so the optimum there is the soft fit of the light
groups alone.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common import Array
from .._moments.gram import GramQuadratics
from .certificate import Solution
from .losses import Losses
from .penalty import Penalty
from .ties import tied_directions

#: A group is light if its weight is below this share of the largest.
_LIGHT = 1e-4
#: A smaller weight is set to zero, since rounding in the other groups' moments would outweigh it.
_NO_WEIGHT = 1e-14
#: A group with a smaller share of the pooled variance in the open directions does not depend on them.
_NO_VARIANCE = 1e-11
#: The most entries of the light groups' Gram matrices in those directions.
_MOST_VALUES = 20_000_000


def heavy(weights: Array) -> Array:
    """Which groups of a soft fit are not light."""
    return weights > _LIGHT * weights.max()


def _along(losses: Losses, beta: Array, groups: Array, columns: Array, basis: Array) -> tuple[Array, Array]:
    """Some losses' Gram matrices, and minus half of their gradients at `beta`, in a basis of moves."""
    every = np.arange(len(losses.uniform))
    grams = np.array([basis.T @ losses.gram(1.0 * (every == g), columns) @ basis for g in groups])
    return grams, losses.residuals(beta, columns)[groups] @ basis


def fit_light_groups(
    losses: Losses, penalty: Penalty, solution: Solution, solve: Callable[[Losses], Solution]
) -> Solution:
    """Finish a soft fit in those directions. `solve` minimises some soft losses without a penalty."""
    columns = penalty.free if solution.lam else penalty.live
    scale = solution.loss_scale
    beta, weights = solution.beta, solution.weights.copy()
    settled = heavy(weights)
    while len(columns) and len(light := np.flatnonzero(~settled)):
        basis = tied_directions(losses, settled, columns, scale)
        if not 0 < len(light) * basis.shape[1] ** 2 <= _MOST_VALUES:
            break
        grams, cross = _along(losses, beta, light, columns, basis)
        variances = np.einsum("gii->g", grams)
        varies = variances > _NO_VARIANCE * variances.max()
        settled[light[~varies]] = True
        if not len(light := light[varies]):
            break
        # The smaller problem has moves and losses in units of the whole one's loss.
        ones = np.ones(len(light))
        quadratics = GramQuadratics(grams[varies], cross[varies] / np.sqrt(scale), ones, ones / len(ones))
        values = losses.values(beta)[light] / scale
        found = solve(Losses(quadratics, offset=values - values.max(), zeta=losses.zeta * scale))
        beta = beta.copy()  # the moments remember their products with the last array
        beta[columns] += basis @ found.beta * np.sqrt(scale)
        weights[light] = found.weights * losses.soft_weights(losses.values(beta))[light].sum()
        settled[light[heavy(found.weights)]] = True
    if beta is solution.beta:
        return solution
    weights[weights * np.maximum(losses.mean_square / scale, 1.0) < _NO_WEIGHT] = 0.0
    # No move raised the objective, so the gap still holds.
    return replace(solution, beta=beta, weights=weights / weights.sum(), nearly_tied=True)
