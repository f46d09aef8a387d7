"""The paper's iteration: weighted pooled fits, with group weights in proportion to n V^(zeta - 1).

It maximises a power mean of the explained variances, not their minimum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common import Array
from .._moments.base import Quadratics
from .._regressions.groupwise import GroupError
from .._solvers.certificate import Solution, objective
from .._solvers.losses import Losses
from .._solvers.penalty import Penalty
from .._solvers.solver import MaximinSolver, Solver

_Step = Callable[[MaximinSolver, Solution | None], Solution]


class Reweighted(Solver):
    """The fixed point of the iteration. Unless `warm`, its gap is the distance to the exact optimum."""

    def __init__(self, quadratics: Quadratics, penalty: Penalty, zeta: float, tol: float, warm: bool) -> None:
        self.losses = Losses(quadratics)
        self.penalty = penalty
        self.zeta = zeta
        self.tol = tol
        self.warm = warm

    def _weighted(self, weights: Array) -> MaximinSolver:
        return MaximinSolver(Losses.blend(self.losses.quadratics, weights), self.penalty, self.tol, warm=True)

    @property
    def lam_max(self) -> float:
        return self._weighted(self.losses.quadratics.share).lam_max

    def _iterate(self, step: _Step, may_be_zero: bool) -> Solution:
        weights = share = self.losses.quadratics.share
        solution = step(self._weighted(weights), None)
        explained = -self.losses.values(solution.beta)
        if may_be_zero and not solution.beta.any():
            return replace(solution, weights=weights, settled=True)
        if explained.min() <= 0:
            raise GroupError(
                "method='reweighted' needs a positive explained variance in every group, but the pooled fit "
                "that it starts from has none in {}. Use the default, method='exact'.",
                np.argsort(explained)[: np.count_nonzero(explained <= 0)],
            )
        pace = 1.0
        last = np.inf
        for _ in range(2000):
            wanted = share * (explained / explained.min()) ** (self.zeta - 1)
            wanted /= wanted.sum()
            distance = np.abs(wanted / weights - 1).max()
            if distance <= min(self.tol, 1e-10) or pace < 1e-6:
                break
            pace = pace / 2 if distance > 0.9 * last and distance > (1 - pace / 4) * last else pace
            last = distance
            trial_weights = weights + pace * (wanted - weights)
            trial = step(self._weighted(trial_weights), solution)
            if (trial_explained := -self.losses.values(trial.beta)).min() > 0:
                weights = trial_weights
                solution = trial
                explained = trial_explained
        return replace(solution, weights=weights, settled=bool(distance <= self.tol))

    def _with_gap(self, solution: Solution, step: _Step, lam: float) -> Solution:
        if self.warm:
            return solution
        exact = step(MaximinSolver(self.losses, self.penalty, self.tol), None)
        levels = [objective(self.losses, self.penalty, lam, found.beta) for found in (solution, exact)]
        return replace(solution, gap=max(levels[0] - levels[1] + exact.gap, 0.0), vanishes=exact.vanishes)

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        def step(problem: MaximinSolver, last: Solution | None) -> Solution:
            return problem.solve(lam, last)

        return self._with_gap(self._iterate(step, lam > 0), step, lam)

    def constrain(self, kappa: float) -> Solution:
        def step(problem: MaximinSolver, last: Solution | None) -> Solution:
            return problem.constrain(kappa)

        return self._with_gap(self._iterate(step, kappa == 0), step, 0.0)
