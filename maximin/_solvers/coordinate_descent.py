"""Lasso and ridge paths on sparse rows, by the compiled kernel.

The kernel descends on a working set of columns, under a family on a quadratic model of the losses. The
certificate in `sparse_problem` judges each answer on all columns. Whatever fails goes to Newton's method.
"""

import threading
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._common import Array, warn
from .._moments.base import Sample
from .._moments.family_cells import FamilyCells
from .._moments.row_moments import RowQuadratics
from .certificate import SAFETY, Solution
from .losses import Losses
from .penalty import Penalty
from .solver import AT_LAM_MAX, Solver
from .sparse_problem import Point, SparseProblem

kernel: Any = None
with suppress(ImportError):  # the package was installed without a C compiler
    from . import descent_kernel as kernel  # type: ignore[attr-defined, no-redef]

#: With fewer penalised columns, Newton's method is as fast.
FEWEST_COLUMNS = 300
#: The certificate holds the unpenalised columns as a dense matrix, so they must be few.
_MOST_UNPENALISED = 100
#: Without the kernel, a fit with at least so many stored values says that it is slow.
_WORTH_A_WARNING = 10_000
#: A column joins the working set if its gradient reaches this share of its penalty.
_NEARLY_ENTERING = 0.98
#: A distant lam is approached along the path, with this ratio between successive values.
_STRIDE = 0.7
#: The tolerance of those intermediate points.
_STRIDE_TOL = 1e-3
#: Rounding keeps the kernel from a smaller tolerance. Newton's method adds what digits it can.
_LEAST_TOL = 1e-13
#: The calls of the kernel for one lam before Newton's method takes over.
_MOST_CALLS = 40
#: With many non-zeros, Newton's method also takes over after this many stalled calls; with few, after one.
_MOST_STALLS = 6
#: A start on the line through the last two points is taken to have this gap.
_START_GAP = 1e-4
#: An aim within this factor of the final one is replaced by it.
_NEAR = 30
#: The halvings of a family's step that raises the objective.
_MOST_CUTS = 10
#: Up to so many non-zeros Newton's method is quick. It then ends a single lasso, to add digits and break
#: ties.
_FEW_NONZEROS = 500

#: In a worker thread, `stop` is an event that is set when the caller has been interrupted.
cancellation = threading.local()


def has_kernel() -> bool:
    """Whether the package was compiled."""
    return kernel is not None


def _checkpoint() -> None:
    """Let Python handle Ctrl-C; in a worker thread, end if the main one has done so."""
    if getattr(cancellation, "stop", None) is not None and cancellation.stop.is_set():
        raise KeyboardInterrupt


@cache
def warn_of_missing_kernel() -> None:
    """Say once that a fit is slow for want of the kernel."""
    warn(
        "maximin was installed without its compiled kernel, so this sparse fit can take several times as "
        "long. Install a C compiler, and then install maximin again."
    )


def with_kernel(
    newton: Solver, sample: Sample, losses: Losses, penalty: Penalty, tol: float, warm: bool
) -> Solver:
    """Coordinate descent if it suits the problem that `newton` solves, and else that solver."""
    quadratics = sample.quadratics
    family = sample.family
    if not (
        isinstance(quadratics, RowQuadratics)
        and quadratics.is_plain_sparse
        and (family is None or family.name in ("binomial", "poisson"))
        and type(losses) is Losses
        and not losses.soft
        and penalty.q in (1, 2)
        and len(penalty.penalised) >= FEWEST_COLUMNS
        and len(penalty.free) <= _MOST_UNPENALISED
    ):
        return newton
    return CoordinateDescent(newton, sample, losses, penalty, tol, warm)


class CoordinateDescent(Solver):
    """Follows the path from its onset. `newton` finds that onset, and solves whatever the kernel does not."""

    def __init__(
        self, newton: Solver, sample: Sample, losses: Losses, penalty: Penalty, tol: float, warm: bool
    ) -> None:
        self.newton = newton
        self.sample = sample
        self.losses = losses
        self.penalty = penalty
        self.tol = tol
        self.warm = warm
        #: The last two points of the path.
        self._last_points: list[Point] = []
        self._rho = 1.0
        #: The kernel aims at this multiple of the tolerance, which is learnt from the certificates.
        self._aim_factor = 1.0
        #: After a failure, the first stall hands over, until the kernel succeeds again.
        self._has_failed = False

    @property
    def lam_max(self) -> float:
        return self.newton.lam_max

    def constrain(self, kappa: float) -> Solution:
        return self.newton.constrain(kappa)

    def maximal(self, scored_by: Losses | None = None) -> Solution:
        return self.newton.maximal(scored_by)

    @cached_property
    def _problem(self) -> SparseProblem:
        sample = self.sample
        assert isinstance(sample.quadratics, RowQuadratics)
        return SparseProblem(sample.quadratics, self.losses, sample.mean_square, self.penalty, sample.family)

    @cached_property
    def _matrix(self) -> tuple[Array, Array, Array]:
        matrix = self._problem.matrix
        return matrix.indptr.astype(np.intp), matrix.indices.astype(np.intc), matrix.data

    def _loss_weights(self, point: Point) -> Array:
        return point.weights if self._problem.mixture is None else np.ones(1)

    def _scale(self, point: Point) -> float:
        """The size of the losses that bind, in the problem's units."""
        return self.losses.loss_scale(self._loss_weights(point)) / self._problem.loss_unit

    def _start(self, lam: float) -> Point:
        """Where the line through the last two points leads; or else a point on the path's first direction."""
        problem = self._problem
        if not self._last_points:
            beta, weights = self.newton.first_point(lam * problem.lam_unit)
            coefficients = problem.reduced(beta)
            cells = self.sample.groups
            intercepts = cells.null.point.own[:, 0] if isinstance(cells, FamilyCells) else np.zeros(0)
            weights = weights if problem.mixture is None else problem.mixture
            return problem.certified(
                problem.point(lam, coefficients, intercepts, weights, problem.fitted(coefficients))
            )
        earlier, last = self._last_points[0], self._last_points[-1]
        ahead = min((lam - last.lam) / (last.lam - earlier.lam), 1.0) if lam < last.lam < earlier.lam else 0.0
        coefficients, intercepts, weights, negative_gradient = (
            (1 + ahead) * getattr(last, name) - ahead * getattr(earlier, name)
            for name in ("coefficients", "intercepts", "weights", "negative_gradient")
        )
        if self.penalty.sparse:
            coefficients[(coefficients * last.coefficients <= 0) & (problem.costs > 0)] = 0.0
        point = problem.point(
            lam, coefficients, intercepts, weights.clip(min=0.0), problem.fitted(coefficients)
        )
        return replace(point, negative_gradient=negative_gradient)

    def _descended(self, point: Point, working: Array, aim: float, patient: bool) -> tuple[Point, bool]:
        """The point after one call of the kernel, and whether that has reached its `aim`."""
        problem = self._problem
        columns = np.flatnonzero(working)
        model = kernel.Problem(
            self._matrix,
            columns,
            problem.bounds,
            *problem.least_squares(point),
            problem.centres,
            problem.costs,
            not self.penalty.sparse,
        )
        rho = self._rho if problem.mixture is None else 0.0
        descent = kernel.Descent(model, point.coefficients[columns], point.weights, point.lam, rho, patient)
        reached = descent.run(aim, _checkpoint)
        self._rho = descent.rho
        coefficients = np.zeros(len(working))
        coefficients[columns] = descent.coefficients
        weights = descent.multipliers
        fitted = problem.fitted(coefficients)
        intercepts = problem.intercepts_after(point, fitted)
        for _ in range(_MOST_CUTS):
            found = problem.point(point.lam, coefficients, intercepts, weights, fitted)
            if problem.family is None or found.objective <= point.objective + 10 * aim:
                break
            coefficients, fitted, intercepts = (
                (new + old) / 2
                for new, old in (
                    (coefficients, point.coefficients),
                    (fitted, point.fitted),
                    (intercepts, point.intercepts),
                )
            )
        return problem.certified(found), reached

    def _solved(self, lam: float, tol: float) -> tuple[Point, bool]:
        """The best point at a lam near the last, and whether it is certified."""
        costs = self._problem.costs
        best = point = self._start(lam)
        working = (point.coefficients != 0) | (not self.penalty.sparse)
        stalls = 0
        for call in range(_MOST_CALLS):
            _checkpoint()
            scale = self._scale(point)
            if point.gap <= tol * scale:
                self._aim_factor = min(1.15 * self._aim_factor, 4.0)
                self._last_points = [*self._last_points[-1:], point]
                self._has_failed = False
                return point, True
            working |= np.abs(point.negative_gradient) >= _NEARLY_ENTERING * lam * costs
            aim = final = self._aim_factor * tol * scale
            if self._problem.family is not None:  # its model is good only to about this
                gap = _START_GAP if np.isinf(point.gap) and not call else min(point.gap / scale, 1e-2)
                aim = scale * min(gap / 10, gap**1.5)
                aim = final if aim < _NEAR * final else aim  # a further call would cost more
            point, reached = self._descended(point, working, aim, patient=stalls > 0)
            stalls += not reached
            best = point if point.objective <= best.objective else best
            most_stalls = _MOST_STALLS if np.count_nonzero(point.coefficients) > _FEW_NONZEROS else 1
            gives_up = stalls > (0 if self._has_failed else most_stalls) and point.gap > tol * scale
            if gives_up or not np.isfinite(point.objective):
                break
            missed = (~working & (np.abs(point.negative_gradient) > lam * costs)).any()
            if point.gap > tol * scale and reached and aim == final and not missed:
                self._aim_factor = max(0.6 * self._aim_factor, 0.01)
        self._has_failed = True
        return best, False

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        if not 0 < lam < AT_LAM_MAX * self.lam_max:
            return self.newton.solve(lam)
        if not has_kernel():
            assert isinstance(self.sample.quadratics, RowQuadratics)
            if self.sample.quadratics.rows.stored >= _WORTH_A_WARNING:
                warn_of_missing_kernel()
            return self.newton.solve(lam, start)
        problem = self._problem
        target = lam / problem.lam_unit
        single = start is None and not self.warm
        with np.errstate(all="ignore"):
            above = self._last_points[-1].lam if self._last_points else self.lam_max / problem.lam_unit
            while (above := above * _STRIDE) > target and self._solved(above, max(self.tol, _STRIDE_TOL))[1]:
                pass
            point, certified = self._solved(
                target, max(SAFETY * self.tol if single else self.tol, _LEAST_TOL)
            )
        beta = problem.expanded(point.coefficients)
        weights = self._loss_weights(point)
        solution = Solution(
            beta,
            weights,
            point.gap * problem.loss_unit,
            self.losses.loss_scale(weights),
            lam,
        )
        if self.losses.offset_error is not None:
            solution = replace(solution, gap=solution.gap + 2 * float(weights @ self.losses.offset_error))
        polished = single and self.penalty.sparse and np.count_nonzero(point.coefficients) <= _FEW_NONZEROS
        if solution.converged(self.tol) and not polished:
            return replace(solution, explained=problem.explained(point))
        solution = self.newton.improve(lam, beta, weights)
        if not certified:
            coefficients = problem.reduced(solution.beta)
            weights = solution.weights if problem.mixture is None else problem.mixture
            self._last_points = [replace(point, coefficients=coefficients, weights=weights)]
            self._rho = self._aim_factor = 1.0
        return solution
