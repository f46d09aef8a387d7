"""One set of losses under one penalty, solved at any strength of that penalty."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._common import Array
from .._linalg import MAX_SIDE, TINY
from .._moments.base import RowSpace
from .certificate import SAFETY, Solution, allowing_for_rounding, certify
from .conjugate_gradients import StalledError
from .constrained import within_norm
from .hull import equalised
from .losses import Losses, equalising_factors
from .newton import can_iterate, minimise
from .onset import PathOnset, find_onset
from .penalty import Penalty
from .proportional import ProportionalColumns, find_proportional
from .screening import ScreenedLasso
from .soft_ties import fit_light_groups
from .ties import break_ties

#: A lam within rounding error of lam_max gives the null fit.
AT_LAM_MAX = 1 - 1e-12
#: A first direction whose worst gain is a smaller share of the hull's length has lost digits.
_ACCURATE_GAIN = 1 - 1e-10
#: The fractions of the Newton length that are tried along the path's first direction.
_FIRST_LENGTHS = 0.5 ** np.arange(40)
#: Newton's method copes with a soft maximum from a cold start while zeta times a loss is below this.
_MILD_SHARPNESS = 30
#: A sharper one is reached in stages, each this many times as sharp as the last.
_SHARPENING = 10
#: The majorising ridges of a wide lq fit converge linearly, and slowly as q nears 1.
_MOST_RIDGES = 2000
#: A wide lasso is approached along its path, with this ratio between successive values of lam.
_LONG_STRIDE = 0.7
#: The ratio is this once there are more than `_MANY_COEFFICIENTS` non-zeros.
_SHORT_STRIDE = 0.85
_MANY_COEFFICIENTS = 100
#: Below this share of `lam_max` the non-zeros hardly change any more.
_LEAST_STRIDE_END = 1e-4

TOO_LARGE_FOR_SQUARE = (
    "This fit needs a square matrix with a side of the number of rows or of columns, and both exceed "
    f"{MAX_SIDE:,}. Use penalty='lasso', or lam='max' with any penalty."
)


class Solver(ABC):
    """An estimator on fixed moments, as a function of the penalty's strength."""

    @property
    @abstractmethod
    def lam_max(self) -> float:
        """The smallest lam at which every penalised coefficient is zero."""

    @abstractmethod
    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        """The penalised form, optionally from the solution of a similar problem."""

    def constrain(self, kappa: float) -> Solution:
        """The form with the norm at most `kappa`."""
        raise NotImplementedError

    def follow(self, earlier: "Solver") -> None:  # noqa: B027
        """Take over what still holds from a solver for the same rows and penalty under other row weights."""

    def improve(self, lam: float, beta: Array, weights: Array) -> Solution:
        """Solve from coefficients that are near the answer, and weights on the losses that go with them."""
        return self.solve(lam)

    def first_point(self, lam: float) -> tuple[Array, Array]:
        """Coefficients along the path's first direction that beat the null fit, and the losses' weights."""
        raise NotImplementedError

    def maximal(self, scored_by: Losses | None = None) -> Solution:
        """The path's limit at `lam_max`, at the length that is best for `scored_by` or else for us."""
        raise NotImplementedError


def best_length(linear: Array, quadratic: Array) -> float:
    """The t >= 0 that maximises min(2 * linear * t - quadratic * t**2)."""
    if linear.min() <= 0:
        return 0.0
    peaks = linear / np.maximum(quadratic, TINY)
    held = [int(peaks.argmin())]
    while True:  # the optimum is a peak, or a crossing, of the few parabolas that are held
        a = linear[held]
        b = quadratic[held]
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


class MaximinSolver(Solver):
    """Minimises the joined losses plus a penalty. `warm` marks one of many similar problems."""

    def __init__(self, losses: Losses, penalty: Penalty, tol: float, warm: bool = False) -> None:
        self.losses = losses
        self.penalty = penalty
        self.tol = tol
        self.warm = warm
        self.size = len(penalty.inverse_scale)
        self._last_points: list[Solution] = []
        self._space: tuple[Array, RowSpace | None] | None = None

    @cached_property
    def _proportional(self) -> ProportionalColumns | None:
        return find_proportional(self.losses.quadratics, self.penalty) if self.penalty.sparse else None

    @cached_property
    def _distinct(self) -> Penalty:
        """The lasso's penalty on one column of each proportional set."""
        return (
            self.penalty
            if self._proportional is None
            else self._proportional.on_representatives(self.penalty)
        )

    @cached_property
    def _screened(self) -> ScreenedLasso | None:
        is_worthwhile = ScreenedLasso.is_worthwhile(self.losses, self.penalty)
        return ScreenedLasso(self.losses, self._distinct, self.tol) if is_worthwhile else None

    @cached_property
    def onset(self) -> PathOnset:
        return find_onset(self.losses, self.penalty, self.warm, self._null_fit)

    def follow(self, earlier: Solver) -> None:
        if isinstance(earlier, MaximinSolver):
            self._proportional = earlier._proportional
            self._distinct = earlier._distinct
            if self._screened is not None and earlier._screened is not None:
                self._screened.follow(earlier._screened)

    def _null_fit(self) -> Solution:
        free_only = Penalty.none(self.size, self.penalty.free)
        return MaximinSolver(self.losses, free_only, self.tol, self.warm).solve(0.0)

    @property
    def lam_max(self) -> float:
        return 2 * self.onset.point.length

    def maximal(self, scored_by: Losses | None = None) -> Solution:
        point = self.onset.point
        if not point.length:
            return Solution(point.direction, point.weights, 0.0, 1.0, vanishes=True)
        direction = point.direction
        linear, quadratic = self.losses.along(direction)
        if linear.min() < _ACCURATE_GAIN * point.length:
            direction = equalised(self.losses.cross, self.penalty, point)
            linear, quadratic = self.losses.along(direction)
        gap = max(1 - linear.min() / point.length, 0.0)
        if scored_by is not None:
            linear, quadratic = scored_by.along(direction)
        return Solution(
            self.losses.quadratics.rescaled(direction, best_length(linear, quadratic)),
            point.weights,
            gap,
            1.0,
            self.lam_max,
        )

    def first_point(self, lam: float) -> tuple[Array, Array]:
        losses = self.losses
        beta = self.onset.beta
        direction = self.onset.point.direction
        weights = self.onset.point.weights
        if not direction.any():
            return beta, weights
        values = losses.values(beta)
        cross, quadratic = losses.along(direction)
        if beta.any():
            cross = losses.residuals(beta, np.arange(self.size)) @ direction
        linear = -2 * cross
        lengths = (self.lam_max - lam) / max(2 * weights @ quadratic, TINY) * _FIRST_LENGTHS
        values = values - values.max()
        levels = [losses.join(values + t * linear + t * t * quadratic) + lam * t for t in lengths]
        return beta + lengths[np.argmin(levels)] * direction, weights

    def _warm_start(self, lam: float, start: Solution) -> tuple[Array, Array]:
        """Coefficients and weights to begin with, from the solution of a similar problem."""
        if len(self._last_points) == 2 and start.beta is self._last_points[1].beta and self.penalty.sparse:
            return _extrapolated(self._last_points[0], start, lam)
        balanced = self.losses.balanced
        return start.beta, start.weights if len(start.weights) == len(balanced) else balanced

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        solution = self._with_light_groups(self._solve(lam, start))
        if self.warm:
            return solution
        return allowing_for_rounding(self.losses, solution)

    def _with_light_groups(self, solution: Solution) -> Solution:
        def solve(losses: Losses) -> Solution:
            unpenalised = Penalty.none(losses.cross.shape[1])
            return MaximinSolver(losses, unpenalised, self.tol, warm=True)._solve(0.0, None)

        return fit_light_groups(self.losses, self.penalty, solution, solve) if self.losses.soft else solution

    def _solve(self, lam: float, start: Solution | None) -> Solution:
        losses = self.losses
        penalty = self.penalty
        onset = self.onset
        if onset.vanishes:
            return Solution(onset.beta, onset.point.weights, 0.0, losses.average_scale, lam, vanishes=True)
        lam = lam if len(penalty.penalised) else 0.0
        if lam and lam >= self.lam_max * AT_LAM_MAX:
            return break_ties(losses, penalty, certify(losses, penalty, lam, onset.beta, onset.point.weights))
        if lam and self._screened is not None:
            start = self._approached(lam, start)
        return self._from(lam, start)

    def _lam_of(self, start: Solution) -> float:
        """The least lam at which no column would move further from zero than it is at a start."""
        weights = self._warm_start(0.0, start)[1]
        return 2 * self.penalty.dual_norm(self.losses.residual(start.beta, weights))

    def _approached(self, lam: float, start: Solution | None) -> Solution | None:
        """A start just above `lam`. A wide lasso gets there far sooner along its path than in one leap."""
        above = self.lam_max
        if start is not None and self.penalty.norm(start.beta):
            if self._last_points and start.beta is self._last_points[-1].beta:
                above = start.lam
            elif _SHORT_STRIDE * self._lam_of(start) <= max(lam, start.lam):
                above = min(max(lam, start.lam), above)
            else:  # it solves a problem that is too unlike ours
                start = None
        while True:
            many = start is not None and np.count_nonzero(start.beta) > _MANY_COEFFICIENTS
            above *= _SHORT_STRIDE if many else _LONG_STRIDE
            if above <= lam or above < _LEAST_STRIDE_END * self.lam_max:
                return start
            start = self._from(above, start)

    def _from(self, lam: float, start: Solution | None) -> Solution:
        """Solve from a start if that works, and else from the path's onset."""
        if start is not None and (not lam or self.penalty.norm(start.beta)):
            solution = self._descend(lam, *self._warm_start(lam, start), cold=False)
            if solution.converged(self.tol):
                self._last_points = [*self._last_points[-1:], self._finished(solution)]
                return self._last_points[-1]
        return self._finished(self._solve_cold(lam))

    def improve(self, lam: float, beta: Array, weights: Array) -> Solution:
        """Solve from a start that is near, without finding the path's onset unless that fails."""
        if not lam or self.penalty.norm(beta):
            solution = self._descend(lam, beta, weights, cold=False)
            if solution.converged(self.tol):
                return self._with_light_groups(self._finished(solution))
        return self.solve(lam)

    def _solve_cold(self, lam: float) -> Solution:
        losses = self.losses
        onset = self.onset
        if (
            losses.soft
            and losses.zeta * (losses.mean_square * equalising_factors(losses.mean_square)).max()
            > _MILD_SHARPNESS
        ):
            softer = MaximinSolver(
                replace(losses, zeta=losses.zeta / _SHARPENING), self.penalty, self.tol, self.warm
            )
            start = softer._solve(lam, None)
            if not lam or self.penalty.norm(start.beta):
                solution = self._descend(lam, start.beta, start.weights, cold=False)
                if not lam or solution.converged(self.tol):
                    return solution
        beta = self.first_point(lam)[0] if lam else onset.beta
        return self._descend(lam, beta, onset.point.weights, cold=not self.warm)

    def _descend(self, lam: float, beta: Array, weights: Array, cold: bool) -> Solution:
        losses = self.losses
        penalty = self.penalty
        if lam and penalty.sparse:
            return self._descend_lasso(lam, beta, weights, cold)
        if lam and can_iterate(losses, penalty) and self._space is None:
            with suppress(StalledError):
                solution = minimise(
                    losses, penalty, lam, beta, weights, cold=False, tol=self.tol, iterate=True
                )
                if solution.converged(self.tol):
                    return solution
        if lam and self._row_space(beta) is not None:
            return self._descend_in_row_space(lam, beta, weights)
        if len(penalty.live) > MAX_SIDE:
            raise ValueError(TOO_LARGE_FOR_SQUARE)
        return minimise(losses, penalty, lam, beta, weights, cold=cold, tol=self.tol)

    def _descend_lasso(self, lam: float, beta: Array, weights: Array, cold: bool) -> Solution:
        """The solution with each set of proportional columns on its representative."""
        if self._proportional is not None:
            beta = self._proportional.merge(beta)
        if self._screened is not None:
            return self._screened.descend(lam, beta, weights, cold)
        return minimise(self.losses, self._distinct, lam, beta, weights, cold=cold, tol=self.tol)

    def _finished(self, solution: Solution) -> Solution:
        """Choose among equally good solutions: by the pooled fit, and then by equal shares."""
        if not solution.lam or not self.penalty.sparse or self._proportional is None:
            return break_ties(self.losses, self.penalty, solution)
        solution = break_ties(self.losses, self._distinct, solution)
        return replace(solution, beta=self._proportional.share(solution.beta))

    def _row_space(self, beta: Array) -> RowSpace | None:
        """The row space of the ridge norm that majorises the penalty at `beta`."""
        inverse_scale = self.penalty.majorant(beta)
        if self._space is None or not np.array_equal(self._space[0], inverse_scale):
            self._space = (inverse_scale, self.losses.quadratics.row_space(inverse_scale, self.penalty.free))
        return self._space[1]

    def _descend_in_row_space(self, lam: float, beta: Array, weights: Array) -> Solution:
        """Solve ridge problems with one coordinate a row: one for q = 2, and a series for q < 2."""
        penalty = self.penalty
        free = len(self.penalty.free)
        for _ in range(1 if penalty.q == 2 else _MOST_RIDGES):
            space = self._row_space(beta)
            assert space is not None
            start = space.reduce(beta)
            rank = len(start) - free
            ridge = Penalty(2.0, 1.0 * (np.arange(len(start)) < rank), np.arange(rank, len(start)))
            found = minimise(
                self.losses.on(space.quadratics), ridge, lam, start, weights, cold=False, tol=self.tol
            )
            beta = space.expand(found.beta)
            weights = found.weights
            solution = certify(self.losses, penalty, lam, beta, weights)
            if solution.converged(SAFETY * self.tol):
                break
        return solution

    def constrain(self, kappa: float) -> Solution:
        return within_norm(self.losses, self.penalty, self.solve, self.lam_max, kappa, self.tol)
