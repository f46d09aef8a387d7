"""The quadratic programs that OSQP solves. Its answers are starting points, never certificates."""

import threading

import numpy as np
import osqp
from scipy import sparse

from .._common import Array

#: OSQP swaps the process's handler of Ctrl-C in and out. Two solves at once would leave its own in place.
_ONE_AT_A_TIME = threading.Lock()


def _solve(hessian: Array, linear: Array, rows: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Primal and dual values, or zeros if OSQP found none."""
    solver = osqp.OSQP(algebra="builtin")
    triangle = sparse.csc_matrix(np.triu(hessian))
    triangle.resize(len(linear), len(linear))
    # Polishing can print, and the callers finish exactly. A fixed interval for rho, in place of
    # one from the clock, makes runs repeat.
    solver.setup(
        triangle,
        linear,
        sparse.csc_matrix(rows),
        lower,
        upper,
        verbose=False,
        polishing=False,
        eps_abs=1e-5,
        eps_rel=1e-5,
        max_iter=100,
        adaptive_rho_interval=50,
    )
    with _ONE_AT_A_TIME:
        result = solver.solve(raise_error=False)
    if result.info.status == "interrupted":  # OSQP catches Ctrl-C itself
        raise KeyboardInterrupt
    if not np.abs(np.append(result.x, result.y)).max() < 1e8:
        return np.zeros(len(linear)), np.zeros(len(lower))
    return result.x, result.y


def simplex_minimum(gram: Array) -> Array:
    """Roughly the weights on the simplex that minimise w' gram w, for entries of size 1 or less."""
    size = len(gram)
    rows = np.vstack([np.ones(size), np.eye(size)])
    weights, duals = _solve(gram, np.zeros(size), rows, np.append(1.0, np.zeros(size)), np.ones(size + 1))
    return np.where(weights > -duals[1:], weights, 0.0)


def epigraph_step(
    hessian: Array, gradients: Array, values: Array, point: Array, costs: Array
) -> tuple[Array, Array]:
    """Roughly minimise max(values + gradients d) + d' hessian d / 2 + costs'|point + d|.

    Returns `point + d`, with exact zeros, and the multipliers of the losses.
    """
    count, size = gradients.shape
    costly = np.flatnonzero(costs)
    rows = np.zeros((count + 2 * len(costly), size + 1 + len(costly)))
    limits = np.arange(len(costly))
    rows[:count, :size] = gradients
    rows[:count, size] = -1.0
    for sign, places in ((1.0, count + limits), (-1.0, count + len(costly) + limits)):
        rows[places, costly] = sign
        rows[places, size + 1 + limits] = -1.0
    upper = np.concatenate([-values, -point[costly], point[costly]])
    linear = np.concatenate([np.zeros(size), [1.0], costs[costly]])
    primal, duals = _solve(hessian, linear, rows, np.full(len(upper), -np.inf), upper)
    moved = point + primal[:size]
    above, below = duals[count:].reshape(2, len(costly))
    moved[costly[np.minimum(above, below) > np.abs(moved[costly])]] = 0.0
    return moved, duals[:count].clip(min=0.0)
