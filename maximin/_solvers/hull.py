"""The shortest point in the convex hull of a few points, in the dual of a penalty's norm."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from .._common import Array
from .._linalg import least_distance, nonnegative_fit, pivoted_cholesky, triangle
from .linear_program import least_maximum
from .penalty import Penalty, lq_norm
from .quadratic_programs import simplex_minimum

_OSQP_POINTS = 100  # OSQP's sparse factorisation is slow on larger dense problems


@dataclass(frozen=True)
class HullPoint:
    """The weights of the shortest point, its length, and the unit direction that it supports."""

    weights: Array
    length: float
    direction: Array


def _exact_weights(points: Array) -> Array:
    """Euclidean hull weights by non-negative least squares, exact to rounding."""
    lengths = np.sqrt(np.einsum("ij,ij->i", points, points))
    if not lengths.all():
        return (lengths == 0) / np.count_nonzero(lengths == 0)
    weights = nonnegative_fit(np.vstack([points.T / lengths.min(), np.ones(len(points))]))
    return weights / weights.sum()


def shortest_mixture(points: Array, inverse_scale: Array | None = None, warm: bool = False) -> Array:
    """The weights of the point of least Euclidean length in the hull of the scaled rows.

    OSQP picks the points that matter, unless the call is one of many (`warm`), and an active-set
    solve makes the weights exact.
    """
    count, size = points.shape
    if count == 1:
        return np.ones(1)
    scale = np.ones(size) if inverse_scale is None else inverse_scale
    if 2 * np.count_nonzero(scale) < size and scale.any():  # mostly absorbed dummies
        return shortest_mixture(points[:, scale != 0], scale[scale != 0], warm)
    if count * count * size < 1e6 or size <= count:
        return _short_weights(points * scale, warm)
    # The geometry fits in G dimensions. Inner products find it fastest, but lose half the digits
    # of a point near the origin; then a QR factorisation does it again.
    blocks = [slice(start, start + 2**15) for start in range(0, size, 2**15)]
    gram = np.zeros((count, count))
    for block in blocks:
        part = points[:, block] * scale[block]
        gram += part @ part.T
    factor, order = pivoted_cholesky(gram)
    weights = _short_weights(factor[np.argsort(order)], warm)
    if weights @ gram @ weights > 1e-6 * gram.diagonal().max():
        return weights
    triangles = [triangle((points[:, block] * scale[block]).T) for block in blocks]
    return _exact_weights(triangle(np.vstack(triangles)).T)


def _short_weights(points: Array, warm: bool) -> Array:
    if not warm and len(points) <= _OSQP_POINTS and points.any():
        gram = points @ points.T
        used = np.flatnonzero(simplex_minimum(gram / gram.max()) > 0)
        if len(used):
            weights = np.zeros(len(points))
            weights[used] = _exact_weights(points[used])
            margins = points @ (weights @ points)
            if margins.min() >= (1 - 1e-12) * (weights @ margins):
                return weights
    return _exact_weights(points)


def origin_weights(points: Array, inverse_scale: Array | None, rounding: Array) -> Array | None:
    """Weights that mix the points to zero, or None if the hull misses the origin.

    `rounding` is the size of each scaled point's rounding error.
    """
    weights = shortest_mixture(points, inverse_scale, warm=True)
    used = np.flatnonzero(weights)
    scaled = points[used] * (1.0 if inverse_scale is None else inverse_scale)
    limit = weights[used] @ (1e-12 * np.linalg.norm(scaled, axis=1) + rounding[used])
    return weights if np.linalg.norm(weights[used] @ scaled) <= limit else None


def _power_weights(points: Array, balance: Array, power: float, weights: Array) -> Array:
    """Minimise the `power`-norm of w @ points by Newton steps, each a Euclidean hull problem."""
    longest = np.abs(points).max()
    for step in range(1000):
        mixed = weights @ points
        length = lq_norm(mixed, power)
        if length <= 1e-13 * longest:
            break
        shares = np.abs(mixed) / length
        margins = points @ (np.sign(mixed) * shares ** (power - 1))
        if margins.min() >= (1 - 1e-12) * length:
            break
        curvature = np.sqrt(shares ** (power - 2) + 1e-12)
        model = (points - mixed * (power - 2) / (power - 1)) * curvature
        move = shortest_mixture(np.hstack([model, balance]), warm=True) - weights
        change = move @ points

        def slope(size: float, mixed: Array = mixed, change: Array = change) -> float:
            moved = mixed + size * change
            return float(
                change @ (np.sign(moved) * (np.abs(moved) / (np.abs(moved).max() or 1)) ** (power - 1))
            )

        size = optimize.brentq(slope, 0, 1, xtol=1e-14, disp=False) if slope(0) < 0 < slope(1) else 1.0
        weights = weights + size * move
        if np.abs(change).max() * size <= 1e-15 * length or (step > 5 and slope(0) >= 0):
            break
    return weights


def shortest_point(points: Array, penalty: Penalty, warm: bool = False) -> HullPoint:
    """The hull's shortest point in the dual norm, among those that are zero on the free columns."""
    inverse = penalty.inverse_scale
    balance = points[:, penalty.free]
    if penalty.sparse:
        weights, direction, length = least_maximum(points, inverse, balance)
        return HullPoint(weights, length, direction)
    if balance.size:  # heavy extra coordinates hold the free columns at zero
        heavy = 1e6 * np.abs(points * inverse).max() * balance
        weights = shortest_mixture(np.hstack([points * inverse, heavy]), warm=True)
    else:
        heavy = balance
        weights = shortest_mixture(points, inverse, warm)
    if penalty.q == 2:
        direction = weights @ points
        direction *= inverse
        length = float(np.linalg.norm(direction))
        direction *= inverse
        direction /= length or 1.0
        return HullPoint(weights, length, direction)
    # Raising the power in stages keeps each start within reach of Newton's method.
    stages = int(np.ceil(np.log2(penalty.dual_q)))
    for power in np.geomspace(2, penalty.dual_q, max(stages, 2))[1:]:
        weights = _power_weights(points * inverse, heavy, power, weights)
    mixed = weights @ points * inverse
    length = lq_norm(mixed, penalty.dual_q)
    direction = np.sign(mixed) * (np.abs(mixed) / (length or 1.0)) ** (penalty.dual_q - 1)
    return HullPoint(weights, length, direction * inverse)


def balancing_move(points: Array, penalty: Penalty, point: HullPoint) -> Array:
    """The move of the free columns with which `point.direction` gains for every point."""
    shortfall = (1 - 1e-5) - points @ point.direction / point.length
    move = least_distance(points[:, penalty.free].T, shortfall)[0] * point.length
    return move if np.abs(move).max() < 1e8 * point.length else np.zeros(len(move))


def equalised(points: Array, penalty: Penalty, point: HullPoint) -> Array:
    """`point.direction`, corrected to gain equally at the binding points.

    A hull point near the origin is a difference of long vectors, and its direction loses digits.
    """
    used = np.flatnonzero(point.direction)
    weight = penalty.majorant(point.direction)[used]
    binding = points[np.ix_(point.weights > 1e-12, used)]
    direction = point.direction.copy()
    direction[used] += (
        weight * np.linalg.lstsq(binding * weight, point.length - binding @ direction[used], rcond=None)[0]
    )
    direction /= penalty.norm(direction) or 1.0
    return direction if (points @ direction).min() > (points @ point.direction).min() else point.direction
