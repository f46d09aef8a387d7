"""Among equally good maximin solutions, the one with the best pooled fit."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._common import Array
from .._linalg import pivoted_cholesky, unit_diagonal
from .._memory import require_memory
from .._moments.gram import GramQuadratics
from .certificate import Solution, certify, objective
from .losses import Losses, equalising_factors
from .newton import minimise
from .penalty import Penalty

_MOST_LASSO_COLUMNS = 500
#: The limits that a move breaks are brought in this many at a time, and later half as many again.
_FIRST_LIMITS = 20
#: An excess below this, in units of the binding loss, is rounding error.
_NO_EXCESS = 1e-11
#: A much larger loss has a larger error, so its limit is aimed below by this share of its own size.
_MARGIN = 1e-12


def _movable(losses: Losses, penalty: Penalty, solution: Solution) -> tuple[Array, Array]:
    """The columns that can move at no cost in penalty, and the sign that each must keep (0: any)."""
    if not solution.lam:
        return penalty.live, np.zeros(len(penalty.live))
    if penalty.sparse:
        negative_gradient = 2 * losses.residual(solution.beta, solution.weights) * penalty.inverse_scale
        # A non-zero's gradient equals lam too, though rounding can hide that in a column of large values.
        level = np.flatnonzero(
            (np.abs(negative_gradient) >= solution.lam * (1 - 1e-9)) | (solution.beta * negative_gradient > 0)
        )
        if len(level) <= _MOST_LASSO_COLUMNS:
            columns = np.union1d(level, penalty.free)
            return columns, np.sign(negative_gradient[columns])
    return penalty.free, np.zeros(len(penalty.free))


def tied_directions(losses: Losses, binding: Array, columns: Array, loss_scale: float) -> Array:
    """A basis of the moves that no binding group notices but another does; pooled Gram matrix I."""
    gram = losses.gram(binding / np.where(binding, losses.mean_square + 1e-12 * loss_scale, 1.0), columns)
    # A column that is constant within a group can leave rounding error in place of zero.
    typical = losses.gram(losses.uniform * equalising_factors(losses.mean_square, loss_scale), columns)
    gram[:, gram.diagonal() * loss_scale < 1e-22 * typical.diagonal()] = 0.0
    scaled, scale = unit_diagonal(gram)
    factor, order = pivoted_cholesky(scaled, 1e-13)
    rank = factor.shape[1]
    if rank == len(columns):
        return np.zeros((rank, 0))
    basis = np.zeros((len(columns), len(columns) - rank))
    basis[order[rank:]] = np.eye(basis.shape[1])
    if rank:
        basis[order[:rank]] = -linalg.solve_triangular(factor[:rank], factor[rank:].T, lower=True, trans="T")
    basis *= np.where(scale > 0, scale, 1.0)[:, None]
    pooled = losses.quadratics.gram(losses.quadratics.share, columns)
    basis /= np.sqrt(pooled.diagonal() @ basis**2).clip(min=1e-150)
    sizes, axes = np.linalg.eigh(basis.T @ pooled @ basis)
    return basis @ (axes[:, sizes > 1e-11] / np.sqrt(sizes[sizes > 1e-11]))


def _limited_move(excess: Array, margins: Array, cross: Array, grams: Array, target: Array) -> Array | None:
    """The d nearest to `target` with no positive excess - 2 cross'd + d' gram d; None if those pin it.

    The largest excess plus a small multiple of the distance is an exact penalty function.
    """
    size = len(target)
    # Zero itself is the first "group".
    excess, margins = np.append(0.0, excess), np.append(0.0, np.clip(-excess, 0.0, margins))
    cross = np.vstack([np.zeros(size), cross])
    grams = np.concatenate([np.zeros((1, size, size)), grams])
    move = np.zeros(size)
    ones = np.ones(len(excess))
    for weight in (1e-2, 1e-4, 1e-6, 1e-8):
        quadratics = GramQuadratics(
            grams + weight * np.eye(size), cross + weight * target, ones, ones / len(ones)
        )
        limited = Losses(quadratics, offset=excess + margins)
        move = minimise(limited, Penalty.none(size), 0.0, move, limited.uniform, cold=False, tol=1e-12).beta
        if (excess - 2 * cross @ move + grams @ move @ move).max() <= _NO_EXCESS:
            return move
    return None


def break_ties(losses: Losses, penalty: Penalty, solution: Solution) -> Solution:
    """Move, where the binding groups are indifferent, to the best pooled fit that stays optimal."""
    binding = solution.weights > 1e-10
    loss_scale = solution.loss_scale
    if losses.soft or binding.all():
        return solution
    columns, signs = _movable(losses, penalty, solution)
    basis = tied_directions(losses, binding, columns, loss_scale) if len(columns) else np.zeros((0, 0))
    size = basis.shape[1]
    beta = solution.beta
    if not size:
        return solution
    basis = basis * np.sqrt(loss_scale)
    pooled = losses.quadratics.share @ losses.quadratics.residuals(beta, np.arange(len(beta)))[:, columns]
    target = pooled @ basis / loss_scale

    # What must stay at or below zero, in units of the loss: each other group's excess over the
    # worst, and each penalised coefficient against its sign.
    values = losses.values(beta)
    others = np.flatnonzero(~binding)
    signed = np.flatnonzero(signs)
    spreads = signs[signed] * np.sqrt(losses.quadratics.diagonal[columns[signed]] / loss_scale)
    excess = np.append((values[others] - values.max()) / loss_scale, -spreads * beta[columns[signed]])
    slopes = losses.residuals(beta, np.arange(len(beta)))[np.ix_(others, columns)] @ basis / loss_scale
    cross = np.vstack([slopes, spreads[:, None] * basis[signed] / 2])
    margins = np.append(_MARGIN * losses.mean_square[others] / loss_scale, 0 * spreads)

    def broken(move: Array) -> Array:
        direction = np.zeros(len(beta))
        direction[columns] = basis @ move
        return (
            excess
            - 2 * cross @ move
            + np.append(losses.along(direction)[1][others] / loss_scale, 0 * spreads)
        )

    def curvature(limit: int) -> Array:
        if limit >= len(others):
            return np.zeros((size, size))
        return (
            basis.T
            @ losses.gram(1.0 * (np.arange(len(values)) == others[limit]), columns)
            @ basis
            / loss_scale
        )

    # Few limits ever bind, so only those that a move breaks get a matrix.
    move = target
    held = np.zeros(0, int)
    grams = list[Array]()
    while len(new := np.setdiff1d(np.flatnonzero((by := broken(move)) > _NO_EXCESS), held)):
        new = new[np.argsort(-by[new])[: _FIRST_LIMITS + len(held) // 2]]
        held = np.append(held, new)
        require_memory(
            4 * len(held) * size**2,
            f"Choosing among the equally good solutions, which differ in {size:,} directions,",
            "Use penalty='ridge', larger groups or fewer columns.",
        )
        grams += map(curvature, new)
        limited = _limited_move(excess[held], margins[held], cross[held], np.array(grams), target)
        if limited is None:  # the other groups pin the solution after all
            return solution
        move = limited
    moved = beta.copy()
    moved[columns] += basis @ move
    moved[columns[signed[spreads * moved[columns[signed]] < 1e-12]]] = 0.0
    result = certify(losses, penalty, solution.lam, moved, solution.weights)
    # The lower bound from before the move still holds, and rounding can leave it the better one.
    rise = objective(losses, penalty, solution.lam, moved) - objective(losses, penalty, solution.lam, beta)
    gap = min(result.gap, solution.gap + abs(rise))
    if gap > solution.gap + 1e-10 * loss_scale:
        return solution
    return replace(result, gap=gap, ties=size)
