"""Population effects, and how many groups the paper's guarantees need."""

import math
from typing import Any

import numpy as np

from . import _common, _linalg
from ._methods.magging import whitened as _whitened
from ._moments.gram import GramQuadratics as _GramQuadratics
from ._solvers import hull as _hull
from ._solvers.losses import Losses as _Losses
from ._solvers.penalty import Penalty as _Penalty
from ._solvers.solver import MaximinSolver as _Problem

__all__ = [
    "groups_for_contamination",
    "groups_for_jumps",
    "maximin_effect",
    "pooled_effect",
    "pred_maximin_effect",
]


def _population(effects: Any, gram: Any) -> tuple[_common.Array, _common.Array]:
    effects = _common.as_array("effects", effects)
    if effects.ndim != 2 or not effects.size or not np.isfinite(effects).all():
        raise ValueError("effects must be a matrix of finite numbers, with a row for each support point.")
    size = effects.shape[1]
    gram = np.eye(size) if gram is None else _common.as_array("gram", gram)
    if gram.shape != (size, size) or not np.isfinite(gram).all():
        raise ValueError(f"gram must be a finite {size} by {size} matrix, to match the columns of effects.")
    scaled = _linalg.unit_diagonal(gram)[0]
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] <= 1e-14:
        raise ValueError("gram must be symmetric and positive definite.")
    return effects, gram


def maximin_effect(effects: Any, gram: Any = None) -> _common.Array:
    """The point of the effects' convex hull that is nearest to zero (the paper's Theorem 1).

    Parameters
    ----------
    effects : array_like
        A row of coefficients for each support point.
    gram : array_like, optional
        The predictors' Gram matrix, which measures distance; by default the identity.

    Returns
    -------
    numpy.ndarray
        The coefficients with the largest worst-case explained variance.

    Examples
    --------
    >>> import maximin as mm
    >>> (mm.theory.maximin_effect([(1, 1), (1, -1)]).round(6) + 0).tolist()
    [1.0, 0.0]
    """
    effects, gram = _population(effects, gram)
    points = _whitened(effects, gram)
    if _hull.origin_weights(points, None, np.zeros(len(points))) is not None:
        return np.zeros(effects.shape[1])
    return _hull.shortest_mixture(points) @ effects


def pooled_effect(effects: Any, weights: Any = None) -> _common.Array:
    """The mean of the effects, which pooled least squares estimates whatever the Gram matrix.

    Parameters
    ----------
    effects : array_like
        A row of coefficients for each support point.
    weights : array_like, optional
        The points' probabilities, up to a factor; by default equal.

    Returns
    -------
    numpy.ndarray
        The coefficients with the largest average explained variance.

    Examples
    --------
    >>> import maximin as mm
    >>> mm.theory.pooled_effect([(1, 1), (3, 0)]).tolist()
    [2.0, 0.5]
    """
    effects, _ = _population(effects, None)
    weights = np.ones(len(effects)) if weights is None else _common.as_array("weights", weights)
    if weights.shape != (len(effects),) or not (weights.min() >= 0 and 0 < weights.sum() < np.inf):
        raise ValueError("weights must have a non-negative number for each row of effects, not all zero.")
    return weights @ effects / weights.sum()


def pred_maximin_effect(effects: Any, gram: Any = None) -> _common.Array:
    """The centre of the smallest ellipsoid, in the Gram matrix's shape, that holds the effects.

    Parameters
    ----------
    effects : array_like
        A row of coefficients for each support point.
    gram : array_like, optional
        The predictors' Gram matrix; by default the identity.

    Returns
    -------
    numpy.ndarray
        The coefficients with the smallest worst-case residual variance, which
        ``criterion="regret"`` estimates.
    """
    effects, gram = _population(effects, gram)
    middle = effects.mean(axis=0)
    (count, size) = effects.shape
    cross = (effects - middle) @ gram
    distances = (cross * (effects - middle)).sum(axis=1)
    quadratics = _GramQuadratics(np.tile(gram, (count, 1, 1)), cross, distances, np.full(count, 1 / count))
    return (
        middle + _Problem(_Losses(quadratics, offset=distances), _Penalty.none(size), 1e-12).solve(0.0).beta
    )


def _round_up(count: float) -> int:
    return max(math.ceil(count * (1 - 1e-12)), 1)


def groups_for_contamination(epsilon: float, size: int, gamma: float) -> int:
    """How many random groups to draw so that one of them is free of outliers.

    Parameters
    ----------
    epsilon : float
        The share of contaminated rows.
    size : int
        The rows in each group.
    gamma : float
        The probability with which every group may be contaminated.

    Returns
    -------
    int
        The least G with ``G >= log(gamma) / log(1 - (1 - epsilon)**size)``, for
        ``RandomGroups(G, size)``.

    Examples
    --------
    >>> import maximin as mm
    >>> mm.theory.groups_for_contamination(epsilon=0.05, size=20, gamma=0.01)
    11
    """
    _common.check_count("size", size)
    _common.check_probability("gamma", gamma)
    if _common.is_number(epsilon) and epsilon == 0:
        return 1
    clean = math.exp(size * math.log1p(-_common.check_probability("epsilon", epsilon)))
    if clean < 1e-300:
        raise ValueError(
            f"A group of size={size:,} is all but never clean at epsilon={epsilon}. Use a smaller size."
        )
    return 1 if clean == 1 else _round_up(math.log(gamma) / math.log1p(-clean))


def groups_for_jumps(n: int, delta: float, n_regimes: int, gamma: float) -> int:
    """How many consecutive blocks to form so that each regime of a jump process fills one.

    Parameters
    ----------
    n : int
        The number of rows.
    delta : float
        The probability, at each row, that the regime is drawn anew.
    n_regimes : int
        The number of regimes, J.
    gamma : float
        The probability with which some regime may fill no block.

    Returns
    -------
    int
        The least G with ``G >= 4 * n * delta * J / gamma``, for ``Blocks(G)``.

    Warns
    -----
    UserWarning
        If the second condition, ``delta * (n - 2 * n / G) / J >= log(2 * J / gamma)``, fails, so
        that a regime may never occur; or if the blocks would have under two rows.
    """
    _common.check_count("n", n)
    _common.check_count("n_regimes", n_regimes)
    count = _round_up(
        4
        * n
        * _common.check_probability("delta", delta)
        * n_regimes
        / _common.check_probability("gamma", gamma)
    )
    visits = delta * (n - 2 * n / count) / n_regimes
    needed = math.log(2 * n_regimes / gamma)
    if visits < needed:
        _common.warn(
            f"The second condition fails: each regime is expected {max(visits, 0):.3g} times, and "
            f"{needed:.3g} are needed, so one may never occur. No number of groups fixes that; only more "
            "rows do."
        )
    if 2 * count > n:
        _common.warn(
            f"{count:,} blocks of {n:,} rows would have under two rows each: the regimes change too fast."
        )
    return count
