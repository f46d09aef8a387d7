"""Many unpenalised maximin problems that share their Gram matrices, solved side by side.

Use it for draws from a bootstrap or a posterior. A primal-dual interior-point method takes the same
steps for every draw, so NumPy does the looping. Each answer is checked by its duality gap, and those
that fail go to the main solver, as do problems with many columns.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .._criteria import CRITERIA
from .._linalg import generalised_inverses, one_thread, whitening
from .._moments.gram import GramQuadratics
from .losses import Losses, equalising_factors
from .penalty import Penalty
from .solver import MaximinSolver

#: Above this many columns the main solver, which starts near the answer, is the faster one.
_MOST_COLUMNS = 90
#: Draws are taken in chunks of about this many gradients' entries, which stay in the cache.
_CHUNK_VALUES = 100_000
_MOST_STEPS = 50
#: The iteration aims for this duality gap, in units of the smallest losses.
_AIMED_GAP = 1e-10
#: A draw with a larger gap is solved again by the main solver.
ACCEPTED_GAP = 1e-6
#: This multiple of the pooled loss is added, to choose among ties as the main solver does.
_TIE_BREAK = 1e-5
#: A step stops this far along the way to a boundary.
_TO_BOUNDARY = 0.99


@dataclass(frozen=True)
class LossDraws:
    """For each draw and group, the loss `offset + scale * (b'S b - 2 cross'b)`."""

    grams: Array
    share: Array
    mean_square: Array
    cross: Array
    scale: Array
    offset: Array

    @classmethod
    def under(cls, name: str, grams: Array, share: Array, cross: Array, mean_squares: Array) -> "LossDraws":
        """A criterion's losses, from draws of each group's c and of its response's mean square."""
        criterion = CRITERIA[name]
        scale, offset = np.ones(mean_squares.shape), np.zeros(mean_squares.shape)
        if criterion.denominator is not None:
            scale = 1 / criterion.denominator(np.where(mean_squares > 0, mean_squares, 1.0))
        if criterion.offset is not None:
            given = mean_squares
            if criterion.from_best_fit:
                inverses = generalised_inverses(grams).matrices
                given = np.einsum("bgi,gij,bgj->bg", cross, inverses, cross, optimize=True)
            offset = criterion.offset(given)
        return cls(grams, share, mean_squares.mean(axis=0), cross, scale, offset)

    def without(self, groups: Array) -> "LossDraws":
        """The same without the groups that a mask marks."""
        if not groups.any():
            return self
        kept = ~groups
        share = self.share[~groups]
        by_draw = (values[:, kept] for values in (self.cross, self.scale, self.offset))
        return LossDraws(self.grams[kept], share / share.sum(), self.mean_square[kept], *by_draw)

    def losses(self, draw: int) -> Losses:
        """One draw, for the main solver."""
        quadratics = GramQuadratics(self.grams, self.cross[draw], self.mean_square, self.share)
        return Losses(quadratics, mix=self.scale[draw], offset=self.offset[draw])


@dataclass(frozen=True)
class BatchSolution:
    """A row of coefficients and of group weights for each draw, and each draw's relative gap."""

    betas: Array
    weights: Array
    gaps: Array

    @classmethod
    def joined(cls, parts: Sequence["BatchSolution"]) -> "BatchSolution":
        """Several chunks of draws as one."""
        return cls(
            *(
                np.concatenate([getattr(part, name) for part in parts])
                for name in ("betas", "weights", "gaps")
            )
        )


class _InteriorPoint:
    """Minimises t + pooled loss * `tie_break`, with loss - t + slack = 0 in every group.

    The losses are of size 1, and their pooled Gram matrix is the identity.
    """

    def __init__(
        self, grams: Array, cross: Array, scale: Array, offset: Array, pooled: Array, tie_break: float
    ) -> None:
        self.grams = grams
        self.cross = cross
        self.scale = scale
        self.offset = offset
        self.pooled = pooled
        self.tie_break = tie_break
        draws, groups, size = cross.shape
        self._stacked = grams.reshape(groups * size, size).T
        self.beta = np.zeros((draws, size))
        self.level = offset.max(axis=1) + 1
        self.slack = self.level[:, None] - offset
        sizes = 1 + scale * np.trace(grams, axis1=1, axis2=2) / size
        self.weights = 1 / sizes / (1 / sizes).sum(axis=1, keepdims=True)

    def _times(self, beta: Array) -> Array:
        return (beta @ self._stacked).reshape(self.cross.shape)

    def values(self) -> Array:
        """Each loss."""
        return self.offset + self.scale * _dot(self._times(self.beta) - 2 * self.cross, self.beta)

    def _mixed_gram(self, weights: Array) -> Array:
        """The Gram matrix of a mixture of the losses, with the pooled one's part."""
        size = self.beta.shape[1]
        gram = ((weights * self.scale) @ self.grams.reshape(len(self.grams), -1)).reshape(-1, size, size)
        np.einsum("bii->bi", gram)[...] += self.tie_break
        return gram

    def gaps(self) -> Array:
        """The objective less the best value of the current mixture."""
        weights = self.weights / self.weights.sum(axis=1, keepdims=True)
        gram = self._mixed_gram(weights)
        cross = _mix(weights * self.scale, self.cross) + self.tie_break * self.pooled
        bound = (weights * self.offset).sum(axis=1) - (cross * _solve(gram, cross)).sum(axis=1)
        pooled = (self.beta * (self.beta - 2 * self.pooled)).sum(axis=1)
        return self.values().max(axis=1) + self.tie_break * pooled - bound

    def step(self) -> None:
        """One predictor-corrector step."""
        weights = self.weights
        slack = self.slack
        products = self._times(self.beta)
        products -= self.cross
        values = self.offset + self.scale * _dot(products - self.cross, self.beta)
        # The constraints' gradients in (beta, t), without their factors of twice the scale.
        factors = 2 * self.scale
        normals = np.concatenate([products, -1 / factors[..., None]], axis=2)
        stiffness = weights / slack
        system = (normals * (stiffness * factors**2)[..., None]).swapaxes(1, 2) @ normals
        system[:, :-1, :-1] += 2 * self._mixed_gram(weights)
        np.einsum("bii->bi", system)[...] *= 1 + 1e-15  # never singular to rounding
        costs = np.column_stack([2 * self.tie_break * (self.beta - self.pooled), np.ones(len(values))])

        def direction(target: Array | float, excess: Array) -> tuple[Array, Array, Array]:
            """Newton's step towards weights * slack = target, where the constraints are off by `excess`."""
            multipliers = (target + weights * excess) / slack
            move = -_solve(system, costs + _mix(multipliers * factors, normals))
            change = factors * _dot(normals, move)
            return move, -excess - change, multipliers + stiffness * change - weights

        def longest(slack_move: Array, weight_move: Array) -> Array:
            shrinking = -np.minimum(slack_move / slack, weight_move / weights).min(axis=1, keepdims=True)
            return _TO_BOUNDARY / np.maximum(shrinking, _TO_BOUNDARY)

        excess = values - self.level[:, None] + slack
        move, slack_move, weight_move = direction(0.0, excess)
        size = longest(slack_move, weight_move)
        now = np.einsum("bg,bg->b", weights, slack)[:, None]
        reached = np.einsum("bg,bg->b", weights + size * weight_move, slack + size * slack_move)[:, None]
        curvature = self.scale * _dot(self._times(move[:, :-1]), move[:, :-1])
        target = reached**2 / (now * weights.shape[1]) - size * slack_move * weight_move
        move, slack_move, weight_move = direction(target, excess + size * curvature)
        size = longest(slack_move, weight_move)
        self.beta = self.beta + size * move[:, :-1]
        self.level = self.level + (size * move)[:, -1]
        self.slack = slack + size * slack_move
        self.weights = weights + size * weight_move

    def run(self) -> Array:
        """Step each draw until its gap is small, and return the gaps."""
        going = copy.copy(self)
        draws = np.arange(len(self.beta))
        for step in range(_MOST_STEPS + 1):
            moving = (np.einsum("bg,bg->b", going.weights, going.slack) > _AIMED_GAP) & (step < _MOST_STEPS)
            if not moving.all():
                for name in ("beta", "level", "slack", "weights"):
                    getattr(self, name)[draws] = getattr(going, name)
                for name in ("beta", "level", "slack", "weights", "cross", "scale", "offset", "pooled"):
                    setattr(going, name, getattr(going, name)[moving])
                draws = draws[moving]
            if not len(draws):
                break
            going.step()
        return self.gaps()


def _dot(vectors: Array, other: Array) -> Array:
    return (vectors @ other[..., None])[..., 0]


def _mix(weights: Array, vectors: Array) -> Array:
    return (weights[:, None, :] @ vectors)[:, 0]


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def _side_by_side(draws: LossDraws, found: BatchSolution) -> None:
    """Fill `found` by the interior-point method."""
    count, groups, size = draws.cross.shape
    sizes = draws.scale.mean(axis=0) * draws.mean_square
    loss_scale = float(np.average(sizes, weights=equalising_factors(sizes)))
    weight = draws.scale.mean() / loss_scale
    whitener = whitening(np.tensordot(draws.share * weight, draws.grams, 1))
    grams = weight * whitener.T @ draws.grams @ whitener
    scale = draws.scale / draws.scale.mean()
    tie_break = _TIE_BREAK * min(1 / (weight * draws.share @ draws.mean_square), 1.0)
    for part in np.array_split(np.arange(count), min(1 + count * groups * size // _CHUNK_VALUES, count)):
        cross = weight * draws.cross[part] @ whitener
        offset = draws.offset[part] / loss_scale
        offset = offset - offset.max(axis=1, keepdims=True)
        method = _InteriorPoint(grams, cross, scale[part], offset, draws.share @ cross, tie_break)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            found.gaps[part] = method.run()
            # Where no group gains, the effect vanishes: what is left of it is the tie-break's.
            gain = -method.values().max(axis=1)
            method.beta[(gain <= _AIMED_GAP) & ~offset.any(axis=1)] = 0.0
            found.betas[part] = method.beta @ whitener.T
            found.weights[part] = method.weights / method.weights.sum(axis=1, keepdims=True)


def solve_all(draws: LossDraws) -> BatchSolution:
    """The maximin fit of every draw. The pooled Gram matrix must have full rank."""
    count, groups, size = draws.cross.shape
    found = BatchSolution(np.zeros((count, size)), np.zeros((count, groups)), np.full(count, np.inf))
    with one_thread:
        if 0 < size <= _MOST_COLUMNS and draws.mean_square.any():
            _side_by_side(draws, found)
        last = None
        for draw in np.flatnonzero(~(found.gaps <= ACCEPTED_GAP)):
            solver = MaximinSolver(draws.losses(int(draw)), Penalty.none(size), ACCEPTED_GAP, warm=True)
            last = solver.solve(0.0, last)
            found.betas[draw] = last.beta
            found.weights[draw] = last.weights
            found.gaps[draw] = last.gap / (last.loss_scale or 1.0)
    return found
