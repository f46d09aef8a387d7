"""One set of losses under one penalty, solved at any strength of that penalty."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize

from .._common import Array
from .._linalg import DENSE_SIDE, MAX_SIDE
from .._moments.base import RowSpace
from .certificate import Solution, certify
from .hull import HullPoint, balancing_move, levelled, origin_weights, shortest_point
from .losses import Losses
from .newton import minimise
from .penalty import Penalty
from .ties import break_ties


class Solver(ABC):
    """An estimator on fixed moments, as a function of the penalty's strength."""

    @property
    @abstractmethod
    def lam_max(self) -> float:
        """The smallest lam at which every penalised coefficient is zero."""

    @abstractmethod
    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        """The penalised form, optionally from the solution of a similar problem."""

    @abstractmethod
    def constrain(self, kappa: float) -> Solution:
        """The form with the norm at most `kappa`."""


def best_length(linear: Array, quadratic: Array) -> float:
    """The t >= 0 that maximises min(2 * linear * t - quadratic * t**2)."""
    if linear.min() <= 0:
        return 0.0
    peaks = linear / np.maximum(quadratic, 1e-300)
    held = [int(peaks.argmin())]
    while True:  # the optimum is a peak, or a crossing, of the few parabolas that are held
        a, b = linear[held], quadratic[held]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            lengths = np.append(peaks[held], 2 * np.subtract.outer(a, a) / np.subtract.outer(b, b))
            lengths = lengths[(lengths > 0) & (lengths <= 2 * peaks.min())][:, None]
        best = float(lengths[(lengths * (2 * a - b * lengths)).min(axis=1).argmax(), 0])
        worst = int((2 * linear - quadratic * best).argmin())
        if worst in held:
            return best
        held.append(worst)


def _extrapolated(earlier: Solution, last: Solution, lam: float) -> tuple[Array, Array]:
    """A start for the next point of a lasso path, which is nearly linear between its kinks."""
    ahead = (lam - last.lam) / (last.lam - earlier.lam) if lam < last.lam < earlier.lam else 0.0
    ahead = min(ahead, 1.0)
    beta = last.beta + ahead * (last.beta - earlier.beta)
    beta[beta * last.beta <= 0] = 0.0
    weights = (last.weights + ahead * (last.weights - earlier.weights)).clip(min=0.0)
    return beta, weights / weights.sum()


@dataclass(frozen=True)
class _PathOnset:
    """The fit with no penalised coefficient, and how the path leaves it at `2 * point.length`."""

    beta: Array
    point: HullPoint
    vanishes: bool = False


class MaximinSolver(Solver):
    """Minimises the joined losses plus a penalty. `warm` marks one of many similar problems."""

    def __init__(self, losses: Losses, penalty: Penalty, tol: float, warm: bool = False) -> None:
        self.losses, self.penalty, self.tol, self.warm = losses, penalty, tol, warm
        self.size = len(penalty.inverse_scale)
        self._trail: list[Solution] = []
        self._space: tuple[Array, RowSpace | None] | None = None

    def _zero_mixture(self) -> Array | None:
        """Weights under which nothing can be explained, if there are any."""
        losses, live = self.losses, self.penalty.live
        if not losses.unit or not len(live):
            return losses.uniform
        if not losses.level_at_zero:
            return None
        inverse, diagonal = np.zeros(self.size), losses.quadratics.diagonal[live]
        inverse[live] = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        return origin_weights(losses.cross, inverse, losses.rounding)

    @cached_property
    def _onset(self) -> _PathOnset:
        losses, penalty, zero = self.losses, self.penalty, np.zeros(self.size)
        if losses.level_at_zero and not len(penalty.free):
            point = shortest_point(losses.cross, penalty, self.warm)
            margins = losses.along(point.direction)
            # A direction that clearly correlates with y in every group settles the hull test.
            if (margins[0] > 1e-7 * np.sqrt(margins[1] * losses.mean_square)).all():
                return _PathOnset(zero, point)
        weights = self._zero_mixture()
        if weights is not None:
            return _PathOnset(zero, HullPoint(weights, 0.0, zero), vanishes=True)
        if losses.level_at_zero and not len(penalty.free):
            return _PathOnset(zero, point)
        if not len(penalty.penalised):
            return _PathOnset(zero, HullPoint(losses.uniform, 0.0, zero))
        return self._onset_from_null_fit()

    def _onset_from_null_fit(self) -> _PathOnset:
        losses, penalty = self.losses, self.penalty
        beta, weights = np.zeros(self.size), np.zeros(len(losses.uniform))
        if len(penalty.free):
            null = MaximinSolver(losses, Penalty.none(self.size, penalty.free), self.tol, self.warm).solve(
                0.0
            )
            beta, weights = null.beta, null.weights
        values = losses.values(beta)
        if losses.soft:
            mixtures = losses.soft_weights(values)[None, :]
            points = np.array([losses.residual(beta, mixtures[0])])
        else:
            worst = np.flatnonzero((weights > 0) | (values >= values.max() - 1e-12 * losses.unit))
            mixtures = 1.0 * (worst[:, None] == np.arange(len(values)))
            points = losses.residuals(beta, np.arange(self.size))[worst]
        # The free columns are put in units where rounding in their gradient can be told from zero.
        spreads = (
            np.sqrt(losses.gram(losses.uniform, penalty.free).diagonal() * losses.unit)
            if len(penalty.free)
            else np.ones(0)
        )
        balance = points[:, penalty.free] / np.where(spreads > 0, spreads, 1.0)
        if weights.any() and not losses.soft:
            balance -= (mixtures @ weights) @ balance
        points[:, penalty.free] = np.where(np.abs(balance) > 1e-9, balance, 0.0) * (len(points) > 1)
        point = shortest_point(points, penalty, self.warm)
        direction = point.direction.copy()
        if len(penalty.free) and point.length:
            direction[penalty.free] = balancing_move(points, penalty, point) / np.where(
                spreads > 0, spreads, 1.0
            )
        return _PathOnset(beta, HullPoint(point.weights @ mixtures, point.length, direction))

    @property
    def lam_max(self) -> float:
        return 2 * self._onset.point.length

    def maximal(self, judge: Losses | None = None) -> Solution:
        """The path's limit at `lam_max`, at the length that is best for `judge` or else for us."""
        point = self._onset.point
        if not point.length:
            return Solution(point.direction, point.weights, 0.0, 1.0, vanishes=True)
        direction = point.direction
        linear, quadratic = self.losses.along(direction)
        if linear.min() < (1 - 1e-10) * point.length:
            direction = levelled(self.losses.cross, self.penalty, point)
            linear, quadratic = self.losses.along(direction)
        gap = max(1 - linear.min() / point.length, 0.0)
        if judge is not None:
            linear, quadratic = judge.along(direction)
        return Solution(
            self.losses.quadratics.stretch(direction, best_length(linear, quadratic)),
            point.weights,
            gap,
            1.0,
            self.lam_max,
        )

    def _first_point(self, lam: float) -> Array:
        """A point along the path's first direction that beats the null fit."""
        losses, beta, direction = self.losses, self._onset.beta, self._onset.point.direction
        if not direction.any():
            return beta
        values = losses.values(beta)
        cross, quadratic = losses.along(direction)
        if beta.any():
            cross = losses.residuals(beta, np.arange(self.size)) @ direction
        linear = -2 * cross
        weights = self._onset.point.weights
        lengths = (self.lam_max - lam) / max(2 * weights @ quadratic, 1e-300) * 0.5 ** np.arange(40)
        values = values - values.max()
        levels = [losses.join(values + t * linear + t * t * quadratic) + lam * t for t in lengths]
        return beta + lengths[np.argmin(levels)] * direction

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        losses, penalty, onset = self.losses, self.penalty, self._onset
        if onset.vanishes:
            return Solution(onset.beta, onset.point.weights, 0.0, losses.unit, lam, vanishes=True)
        lam = lam if len(penalty.penalised) else 0.0
        if lam and lam >= self.lam_max * (1 - 1e-12):
            return break_ties(losses, penalty, certify(losses, penalty, lam, onset.beta, onset.point.weights))
        if start is not None and (not lam or penalty.norm(start.beta)):
            beta = start.beta
            if np.count_nonzero(beta[penalty.live]) < np.count_nonzero(beta):  # a column has dropped out
                beta = np.zeros(self.size)
                beta[penalty.live] = start.beta[penalty.live]
            weights = start.weights if len(start.weights) == len(losses.uniform) else losses.uniform
            if len(self._trail) == 2 and start is self._trail[1] and penalty.sparse:
                beta, weights = _extrapolated(self._trail[0], start, lam)
            solution = self._descend(lam, beta, weights, cold=False)
            if solution.gap <= self.tol * losses.unit:
                self._trail = [*self._trail[-1:], break_ties(losses, penalty, solution)]
                return self._trail[-1]
        return break_ties(losses, penalty, self._solve_cold(lam))

    def _solve_cold(self, lam: float) -> Solution:
        losses, onset = self.losses, self._onset
        if losses.soft and losses.zeta * losses.mean_square.max() > 30:
            # Newton's method needs a close start on a nearly sharp maximum: sharpen it by stages.
            softer = MaximinSolver(replace(losses, zeta=losses.zeta / 10), self.penalty, self.tol, self.warm)
            start = softer.solve(lam)
            if not lam or self.penalty.norm(start.beta):
                solution = self._descend(lam, start.beta, start.weights, cold=False)
                if not lam or solution.gap <= self.tol * losses.unit:
                    return solution
        beta = self._first_point(lam) if lam else onset.beta
        return self._descend(lam, beta, onset.point.weights, cold=not self.warm)

    def _descend(self, lam: float, beta: Array, weights: Array, cold: bool) -> Solution:
        losses, penalty = self.losses, self.penalty
        if lam and not penalty.sparse and self._row_space(beta) is not None:
            return self._descend_in_row_space(lam, beta, weights)
        if len(penalty.live) > MAX_SIDE and not (lam and penalty.sparse):
            raise ValueError(
                f"This fit needs a square matrix with a side of the number of rows or of columns, and both "
                f"exceed {MAX_SIDE:,}. Use penalty='lasso', or lam='max' with any penalty."
            )
        return minimise(losses, penalty, lam, beta, weights, cold=cold, tol=self.tol)

    def _row_space(self, beta: Array) -> RowSpace | None:
        """The row space of the ridge norm that majorises the penalty at `beta`."""
        inverse_scale = self.penalty.majorant(beta)
        if self._space is None or not np.array_equal(self._space[0], inverse_scale):
            self._space = (inverse_scale, self.losses.quadratics.row_space(inverse_scale, self.penalty.free))
        return self._space[1]

    def _descend_in_row_space(self, lam: float, beta: Array, weights: Array) -> Solution:
        """Solve ridge problems with one coordinate a row: one for q = 2, and a series for q < 2."""
        penalty, free = self.penalty, len(self.penalty.free)
        for _ in range(1 if penalty.q == 2 else 2000):
            space = self._row_space(beta)
            assert space is not None
            start = space.reduce(beta)
            rank = len(start) - free
            ridge = Penalty(2.0, 1.0 * (np.arange(len(start)) < rank), np.arange(rank, len(start)))
            found = minimise(
                self.losses.on(space.quadratics), ridge, lam, start, weights, cold=False, tol=self.tol
            )
            beta, weights = space.expand(found.beta), found.weights
            solution = certify(self.losses, penalty, lam, beta, weights)
            if solution.gap <= 0.1 * self.tol * solution.unit:
                break
        return solution

    def constrain(self, kappa: float) -> Solution:
        """Find the lam whose solution has norm `kappa`; the norm falls continuously as lam grows."""
        losses, penalty = self.losses, self.penalty
        found = {self.lam_max: self.solve(self.lam_max)}

        def excess(lam: float) -> float:
            if lam not in found:
                found[lam] = self.solve(lam, found[min(found, key=lambda known: abs(known - lam))])
            return penalty.norm(found[lam].beta) - kappa

        def feasible(solution: Solution) -> Solution:
            norm = penalty.norm(solution.beta)
            shrink = kappa / norm if norm > kappa else 1.0
            beta = solution.beta * np.where(penalty.inverse_scale > 0, shrink, 1.0)
            lost = losses.join(losses.values(beta)) - losses.join(losses.values(solution.beta))
            gap = solution.gap + lost + solution.lam * (kappa - norm)
            return replace(solution, beta=beta, gap=max(gap, 0.0))

        high = low = self.lam_max
        while excess(low) < 0 and low * kappa > 0.1 * self.tol * losses.unit:
            high, low = low, low / 4
            if len(penalty.live) <= DENSE_SIDE and low < 1e-2 * self.lam_max and excess(0.0) <= 0:
                return found[0.0]
        if excess(low) > 0:
            optimize.brentq(excess, low, high, xtol=1e-300, rtol=1e-13, maxiter=40, disp=False)
        candidates = [feasible(solution) for solution in found.values()]
        certified = [c for c in candidates if c.gap <= 0.5 * self.tol * losses.unit]
        if certified:
            return min(certified, key=lambda c: abs(excess(c.lam)))
        return min(candidates, key=lambda c: c.gap)
