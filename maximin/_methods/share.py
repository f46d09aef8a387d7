"""The mean explained variance of the worst share of the groups.

That is the worst of all mixtures in which no group has more than its part of the share. The main
solver takes a few such mixtures as its losses, and the worst one is added until none is worse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import Array
from .._solvers.certificate import Solution, objective
from .._solvers.constrained import within_norm
from .._solvers.losses import Losses
from .._solvers.penalty import Penalty
from .._solvers.solver import MaximinSolver, Solver

_MOST_ROUNDS = 2_000
#: A mixture is added while it is worse than the others by this share of the losses' magnitude.
_AIMED_EXCESS = 1e-12
#: Beyond this many mixtures, and twice those in use, the ones that are far from binding are dropped.
_SPARE_MIXTURES = 60


def worst_mixture(losses: Array, share: float) -> Array:
    """Equal weights on the largest `share` of the losses, the last in part."""
    groups = max(share * len(losses), 1.0)
    weights = np.zeros(len(losses))
    weights[np.argsort(-losses, kind="stable")] = np.clip(groups - np.arange(len(losses)), 0, 1) / groups
    return weights


def worst_mean(scores: Array, share: float | None) -> float:
    """The mean of the lowest `share` of some scores, or the lowest one; NaNs are passed over."""
    scores = scores[~np.isnan(scores)]
    if share is None or not len(scores):
        return float(scores.min(initial=np.inf))
    return float(worst_mixture(-scores, share) @ scores)


@dataclass(frozen=True, eq=False)
class ShareLosses(Losses):
    """Losses that are joined by the mean of the worst `share` of them."""

    share: float = 1.0

    def join(self, values: Array) -> float:
        return float(worst_mixture(values, self.share) @ values)


class WorstShare(Solver):
    """Minimises the mean of the worst share of the losses, plus a penalty."""

    def __init__(self, losses: Losses, penalty: Penalty, tol: float, warm: bool) -> None:
        assert isinstance(losses, ShareLosses)
        self.losses = losses
        self.penalty = penalty
        self.tol = tol
        self.warm = warm
        self._mixtures = np.array(
            [losses.uniform, worst_mixture(losses.offset + 0 * losses.uniform, losses.share)]
        )

    def _relaxed(self) -> MaximinSolver:
        losses = self.losses
        mixtures = self._mixtures
        mix = mixtures if losses.mix is None else mixtures * losses.mix
        offset = mixtures @ losses.offset if isinstance(losses.offset, np.ndarray) else 0.0
        return MaximinSolver(
            Losses(losses.quadratics, mix, offset), self.penalty, self.tol, self.warm or len(mixtures) > 2
        )

    def _add_worst(self, values: Array, weights: Array) -> float:
        """Add the worst mixture if it is clearly worse than those held, and return by how much it is."""
        worst = worst_mixture(values, self.losses.share)
        held = self._mixtures @ values
        excess = float(worst @ values - held.max())
        if excess <= _AIMED_EXCESS * (worst @ np.abs(values)):
            return 0.0
        room = _SPARE_MIXTURES + 2 * np.count_nonzero(weights)
        if len(held) > 2 * room:
            self._mixtures = self._mixtures[np.sort(np.lexsort((-held, weights == 0))[:room])]
        self._mixtures = np.vstack([self._mixtures, worst])
        return excess

    def _rounds(self, solve: Callable[[MaximinSolver, Solution | None], Solution]) -> Solution:
        """Solve ever fuller problems. Each one's lower bound holds for the whole problem too."""
        last = None
        for _ in range(_MOST_ROUNDS):
            mixtures = self._mixtures
            found = solve(self._relaxed(), last)
            excess = self._add_worst(self.losses.values(found.beta), found.weights)
            if not excess:
                break
            same = len(self._mixtures) == len(mixtures) + 1
            last = replace(
                found,
                weights=np.append(found.weights, 0.0)
                if same
                else np.full(len(self._mixtures), 1 / len(self._mixtures)),
            )
        return replace(found, weights=found.weights @ mixtures, gap=found.gap + excess)

    @cached_property
    def _lam_max(self) -> float:
        if len(self.penalty.free):
            self.solve(np.finfo(float).max ** 0.5)
        for _ in range(_MOST_ROUNDS):
            solver = self._relaxed()
            onset = solver.onset
            if not onset.point.length:
                break
            # Just off the null fit, groups that tie there are told apart by their slopes.
            slopes = self.losses.residuals(onset.beta, np.arange(solver.size)) @ onset.point.direction
            values = self.losses.values(onset.beta)
            nudge = 1e-5 * np.abs(values).max() / np.abs(slopes).max() if values.any() else 1.0
            if not self._add_worst(values - nudge * slopes, onset.point.weights):
                break
        return solver.lam_max

    @property
    def lam_max(self) -> float:
        return self._lam_max

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        def relaxed(solver: MaximinSolver, last: Solution | None) -> Solution:
            if last is None:
                return solver.solve(lam, start)
            found = solver.improve(lam, last.beta, last.weights) if last.beta.any() else solver.solve(lam)
            # Near zero, only the hull test can tell an effect that vanishes.
            gain = -objective(solver.losses, self.penalty, lam, found.beta)
            return (
                solver.solve(lam)
                if solver.losses.level_at_zero and gain < self.tol * found.loss_scale
                else found
            )

        return self._rounds(relaxed)

    def maximal(self, scored_by: Losses | None = None) -> Solution:
        lam_max = self.lam_max  # which also finds the mixtures that decide the direction
        if scored_by is not None:
            found = self._relaxed().maximal(scored_by)
            return replace(found, weights=found.weights @ self._mixtures)
        return replace(self._rounds(lambda solver, _: solver.maximal()), lam=lam_max)

    def constrain(self, kappa: float) -> Solution:
        return within_norm(self.losses, self.penalty, self.solve, self.lam_max, kappa, self.tol)
