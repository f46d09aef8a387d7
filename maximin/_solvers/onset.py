"""Where a penalised path begins: the fit with no penalised coefficient, and the way off it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._linalg import inverse_root
from .certificate import Solution
from .hull import HullPoint, balancing_move, origin_weights, shortest_point
from .losses import Losses
from .penalty import Penalty

#: A direction with this correlation with y in every group proves that the effect does not vanish.
_CLEAR_CORRELATION = 1e-7
#: Losses within this share of their scale of the worst one count as equal to it.
_EQUAL_LOSS = 1e-12
#: In standard units, a smaller gradient of a free column is rounding error.
_ZERO_GRADIENT = 1e-9


@dataclass(frozen=True)
class PathOnset:
    """The fit with no penalised coefficient, and how the path leaves it at `2 * point.length`."""

    beta: Array
    point: HullPoint
    vanishes: bool = False


def _zero_mixture(losses: Losses, penalty: Penalty) -> Array | None:
    """Weights under which nothing can be explained, if there are any."""
    live = penalty.live
    if not losses.average_scale or not len(live):
        return losses.uniform
    if not losses.level_at_zero:
        return None
    inverse = np.zeros(len(penalty.inverse_scale))
    inverse[live] = inverse_root(losses.quadratics.diagonal[live])
    return origin_weights(losses.cross, inverse, losses.rounding)


def _gains_everywhere(losses: Losses, direction: Array) -> bool:
    linear, quadratic = losses.along(direction)
    return bool((linear > _CLEAR_CORRELATION * np.sqrt(quadratic * losses.mean_square)).all())


def _worst_gradients(losses: Losses, beta: Array, weights: Array) -> tuple[Array, Array]:
    """The mixtures of the losses that are worst at `beta`, and minus half the gradient of each."""
    values = losses.values(beta)
    if losses.soft:
        mixture = losses.soft_weights(values)
        return mixture[None, :], np.array([losses.residual(beta, mixture)])
    worst = np.flatnonzero(
        (weights > 0) | (values >= values.max() - _EQUAL_LOSS * losses.loss_scale(weights))
    )
    mixtures = 1.0 * (worst[:, None] == np.arange(len(values)))
    return mixtures, losses.residuals(beta, np.arange(len(beta)))[worst]


def _leaving(losses: Losses, penalty: Penalty, beta: Array, weights: Array, warm: bool) -> HullPoint:
    """The steepest way off the null fit `beta`, whose least favourable mixture is `weights`."""
    mixtures, points = _worst_gradients(losses, beta, weights)
    free = penalty.free
    spreads = np.ones(len(penalty.free))
    if len(free):
        # The free columns are put in units where rounding in their gradient can be told from zero.
        spreads = np.sqrt(losses.gram(losses.balanced, free).diagonal() * losses.loss_scale(losses.balanced))
        spreads[~(spreads > 0)] = 1.0
        balance = points[:, free] / spreads
        if weights.any() and not losses.soft:
            balance -= (mixtures @ weights) @ balance
        points[:, free] = np.where(np.abs(balance) > _ZERO_GRADIENT, balance, 0.0) if len(points) > 1 else 0.0
    point = shortest_point(points, penalty, warm)
    direction = point.direction.copy()
    if len(free) and point.length:
        direction[free] = balancing_move(points, penalty, point) / spreads
    return HullPoint(point.weights @ mixtures, point.length, direction)


def find_onset(losses: Losses, penalty: Penalty, warm: bool, null_fit: Callable[[], Solution]) -> PathOnset:
    """The onset. `null_fit` solves for the unpenalised columns alone."""
    zero = np.zeros(len(penalty.inverse_scale))
    point = None
    if losses.level_at_zero and not len(penalty.free):
        point = shortest_point(losses.cross, penalty, warm)
        if _gains_everywhere(losses, point.direction):
            return PathOnset(zero, point)
    if (weights := _zero_mixture(losses, penalty)) is not None:
        return PathOnset(zero, HullPoint(weights, 0.0, zero), vanishes=True)
    if point is not None:
        return PathOnset(zero, point)
    if not len(penalty.penalised):
        return PathOnset(zero, HullPoint(losses.balanced, 0.0, zero))
    beta = zero
    weights = np.zeros(len(losses.uniform))
    if len(penalty.free):
        null = null_fit()
        beta = null.beta
        weights = null.weights
    return PathOnset(beta, _leaving(losses, penalty, beta, weights, warm))
