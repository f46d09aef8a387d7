"""Maximin aggregation: the convex combination of the groups' own fits with the smallest predictions."""

from collections.abc import Sequence

import numpy as np

from .._common import Array
from .._linalg import DENSE_SIDE, pivoted_cholesky, unit_diagonal
from .._moments.base import Quadratics, Sample
from .._regressions.groupwise import GroupError, own_fits
from .._solvers.certificate import Solution
from .._solvers.hull import origin_weights, shortest_mixture
from .._solvers.losses import Losses
from .._solvers.penalty import Penalty
from .._solvers.solver import MaximinSolver, Solver


def whitened(effects: Array, gram: Array) -> Array:
    """Points whose Euclidean inner products are those of the rows of `effects` under `gram`."""
    scaled, scale = unit_diagonal(gram)
    factor, order = pivoted_cholesky(scaled)
    return (effects / np.where(scale > 0, scale, np.inf))[:, order] @ factor


class Magging(Solver):
    """Fits each group alone, and aggregates under the Gram matrix of `target` or the pooled one."""

    def __init__(
        self, sample: Sample, penalty: Penalty, target: Quadratics | None, tol: float, warm: bool
    ) -> None:
        self.sample = sample
        self.penalty = penalty
        self.tol = tol
        self.warm = warm
        self.metric = target or sample.pooled
        groups = range(len(sample.groups.counts))
        self._problems = [MaximinSolver(Losses(sample.group(g)), penalty, tol, warm=True) for g in groups]
        self._last: Sequence[Solution | None] = [None] * len(groups)
        if len(penalty.free) and (short := own_fits(sample, penalty.free)[1] < len(penalty.free)).any():
            raise GroupError(
                "method='magging' fits each group alone, but the rows of {} do not determine every "
                "coefficient (too few rows, or a column or level that does not vary there). Add a penalty, "
                "or use method='exact'.",
                np.flatnonzero(short),
            )

    @property
    def lam_max(self) -> float:
        # One group's zero puts the origin in the hull, unless unpenalised columns remain.
        return (max if len(self.penalty.free) else min)(problem.lam_max for problem in self._problems)

    def _points(self, effects: Array, used: Array) -> Array:
        metric = self.metric
        if len(used) <= DENSE_SIDE:
            return whitened(effects[:, used], metric.gram(metric.share, used))
        origin = metric.share @ metric.cross
        products = effects @ np.array([origin - metric.residual(beta, metric.share) for beta in effects]).T
        return whitened(np.eye(len(effects)), (products + products.T) / 2)

    def _aggregate(self, parts: Sequence[Solution], lam: float, penalised: bool) -> Solution:
        effects = np.array([part.beta for part in parts])
        quadratics = self.sample.quadratics
        used = np.flatnonzero(effects.any(axis=0))
        loss_scale = Losses(quadratics).average_scale
        own_gap = max(part.gap / (part.loss_scale or 1.0) for part in parts) * loss_scale
        spreads = np.sqrt(quadratics.diagonal[used])
        weights = origin_weights(effects[:, used], spreads, 1e-14 * np.sqrt(quadratics.mean_square))
        if weights is not None:
            return Solution(
                np.zeros(effects.shape[1]), weights, own_gap, loss_scale, lam, vanishes=not penalised
            )
        points = self._points(effects, used)
        weights = shortest_mixture(points, warm=self.warm)
        margins = points @ (weights @ points)
        return Solution(
            weights @ effects, weights, max(2 * (weights @ margins - margins.min()), own_gap), loss_scale, lam
        )

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        parts = [problem.solve(lam, last) for problem, last in zip(self._problems, self._last, strict=True)]
        self._last = parts
        return self._aggregate(parts, lam, lam > 0)

    def constrain(self, kappa: float) -> Solution:
        return self._aggregate([problem.constrain(kappa) for problem in self._problems], np.nan, True)
