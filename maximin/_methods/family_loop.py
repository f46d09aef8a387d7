"""Maximin under a family: one outer loop of Newton steps, each a quadratic problem on weighted moments.

Every group's deviance is replaced by its quadratic model, with the group's intercept and controls
profiled out. Any solver of quadratic losses takes the step, and a line search checks the step on the
true deviances. A step costs one pass over the rows, and the certificate one more.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from .._common import Array
from .._families import Huber
from .._linalg import TINY
from .._moments.family_cells import DAMPING_FALL, LEAST_DAMPING, FamilyCells
from .._moments.gram import GramMoments, GramQuadratics
from .._moments.passes import DualPoint, PassSums, Point, working_pass
from .._solvers.certificate import Solution, dual_point, objective
from .._solvers.losses import Losses, binding
from .._solvers.penalty import Penalty
from .._solvers.solver import AT_LAM_MAX, Solver
from .separation import SeparationCheck, SeparationError

_MOST_STEPS = 100
#: After this many steps a tied fit is checked for separation at each, since its moves would never end.
_LONG_DESCENT = 12
_MOST_CUTS = 30
#: After a certificate fails, steps go on with fresh curvature, until it has failed this often.
_MOST_FAILURES = 8
#: A fit from a cold start ends when the predicted decrease is below this share of the loss.
_AIMED_DECREASE = 1e-12
#: A refit ends when it is below this share of `tol`.
_WARM_SHARE = 0.05
#: With at least this many penalised columns, the early steps are solved inexactly.
_LARGE = 100
#: The tolerance of the first of those steps.
_FIRST_STEP_TOL = 1e-3
#: Armijo's rule: a step must deliver this share of its predicted decrease.
_SUFFICIENT_DECREASE = 0.05
#: The least rounding error that the rule allows for, as a share of the loss.
_ROUNDING = 1e-12
#: The Hessian is reused only if there are at least this many columns,
_KEPT_SIDE = 20
#: the predicted decrease is below this share of the loss,
_KEPT_NEARNESS = 2e-2
#: and it is below this share of the last step's.
_KEPT_CONTRACTION = 0.05


@dataclass(frozen=True)
class _Iterate:
    """A point, the pass that was made there, and the quadratic model of the losses."""

    point: Point
    sums: PassSums
    damping: float
    #: Each true loss, and the model's losses; None if the deviance overflowed.
    values: Array
    model: Losses | None


#: Takes a step on a model, from some coefficients, to a tolerance.
_Proposal: TypeAlias = Callable[[Losses, Array, float], Solution]
#: Sets up a solver for quadratic losses under a penalty, to a tolerance.
#: The flag marks one of many similar problems.
QuadraticSolver: TypeAlias = Callable[[Losses, Penalty, float, bool], Solver]


class FamilyLoop(Solver):
    """Minimises the joined losses `-mix @ V` plus a penalty, where V is the explained deviance.

    `null_losses` are the losses at zero, which give their scale and how the groups are mixed and joined.
    """

    def __init__(
        self,
        cells: FamilyCells,
        null_losses: Losses,
        quadratic_solver: QuadraticSolver,
        penalty: Penalty,
        tol: float,
        warm: bool,
    ) -> None:
        self.cells = cells
        self.null_losses = (
            null_losses
            if null_losses.mix is not None
            else replace(null_losses, mix=np.ones(len(cells.counts)))
        )
        self.quadratic_solver = quadratic_solver
        self.penalty = penalty
        self.tol = tol
        self.warm = warm
        self.plain = cells.centred("group", cells)
        self.null = cells.null
        self._last: _Iterate | None = None
        self._latest_solver: Solver | None = None
        #: How many unbounded columns are known not to separate the data.
        self._finite_columns = 0
        self._is_large = len(penalty.penalised) >= _LARGE

    def _evaluate(self, point: Point, damping: float, kept: PassSums | None = None) -> _Iterate:
        cells = self.cells
        grams = isinstance(self.cells.plain, GramMoments)
        sums = cells.run(partial(working_pass, cells.family, point, damping, grams, kept))
        if not cells.in_memory:
            sums = replace(sums, curvature=None)
        if sums.moments is None:
            return _Iterate(point, sums, damping, np.full(len(self.null_losses.uniform), np.inf), None)
        quadratics = sums.moments.centred("group", sums.moments)
        excess = sums.deviance / cells.weight_sum - self.null.deviance
        weight = sums.moments.weight_sum / cells.weight_sum
        level = excess + weight * quadratics.mean_square - sums.working_squares / cells.weight_sum
        offset = self.null_losses.from_groups(level) if point.beta.any() else 0.0
        model = replace(
            self.null_losses,
            quadratics=quadratics,
            mix=np.asarray(self.null_losses.mix) * weight,
            offset=offset,
        )
        return _Iterate(point, sums, damping, self.null_losses.from_groups(excess), model)

    def _objective(self, iterate: _Iterate, lam: float) -> float:
        return (
            np.inf
            if iterate.model is None
            else self.null_losses.join(iterate.values) + lam * self.penalty.norm(iterate.point.beta)
        )

    def _rounding(self, iterate: _Iterate) -> float:
        """The rounding error of the losses. It grows with the columns' origins."""
        beta, plain = iterate.point.beta, self.cells.plain
        terms = np.abs(iterate.point.own[:, 0])
        if isinstance(plain, GramMoments):
            terms = terms + np.abs(plain.means[:, : len(beta)]) @ np.abs(beta)
        of_predictor = 4 * np.finfo(float).eps * terms
        residual_size = np.sqrt(iterate.sums.squares / self.cells.weight_sum)
        return float(self.null_losses.from_groups(of_predictor * residual_size).max())

    def _line_search(
        self,
        iterate: _Iterate,
        beta: Array,
        lam: float,
        predicted_decrease: float,
        loss_scale: float,
        keep: bool,
    ) -> tuple[_Iterate, bool]:
        """The next iterate, and whether the step was a full one."""
        start = iterate.point
        target = iterate.sums.fitted(beta)
        level = self._objective(iterate, lam) + _ROUNDING * loss_scale + self._rounding(iterate)
        damping = iterate.damping if keep else max(iterate.damping / DAMPING_FALL, LEAST_DAMPING)
        trial = self._evaluate(target, damping, iterate.sums if keep else None)
        size = 1.0
        for _ in range(_MOST_CUTS):
            if self._objective(trial, lam) <= level - _SUFFICIENT_DECREASE * size * predicted_decrease:
                return trial, size == 1
            size /= 3
            trial = self._evaluate(start.towards(target, size), min(iterate.damping / size, 1.0))
        return iterate, False

    def _gap(self, iterate: _Iterate, found: Solution, lam: float) -> float:
        """The duality gap. Any weights give a bound, and tiny ones can spoil it."""
        gap = self._gap_under(found.weights, iterate, found, lam)
        kept = found.weights * binding(found.weights, self.null_losses.mean_square)
        if gap > self.tol * self.null_losses.loss_scale(kept) / 2 and (kept != found.weights).any():
            gap = min(gap, self._gap_under(kept / kept.sum(), iterate, found, lam))
        return gap

    def _gap_under(self, weights: Array, iterate: _Iterate, found: Solution, lam: float) -> float:
        """The objective less the best value of one mixture of the groups, bounded by its dual."""
        assert iterate.model is not None
        cells = self.cells
        mixture = self.null_losses.to_groups(weights)
        beta, share = dual_point(iterate.model, self.penalty, lam, found.beta, weights)
        point = DualPoint(
            cells.family,
            start=iterate.point,
            end=iterate.sums.fitted(beta),
            damping=iterate.damping,
            curvature=iterate.sums.curvature,
            levels=cells.family.link(cells.mean_response),
            used=mixture > 0,
        )
        dual = cells.run(partial(point.values, share))
        if dual.feasible_share < share:
            dual = cells.run(partial(point.values, dual.feasible_share))
        explained = self.null.deviance - dual.values / cells.weight_sum
        bound = -mixture @ explained - self.null_losses.entropy_term(weights)
        return max(self._objective(iterate, lam) - float(bound), 0.0)

    def _descend(
        self, iterate: _Iterate, lam: float, propose: _Proposal, aim: float, certified: bool = True
    ) -> Solution:
        """Newton steps until the predicted decrease is below `aim`, and the certificate holds."""
        earlier = np.inf
        full = True
        gap = 0.0
        failures = 0
        step_tol = max(self.tol, _FIRST_STEP_TOL) if self._is_large else self.tol
        for step in range(_MOST_STEPS):
            assert iterate.model is not None
            found = propose(iterate.model, iterate.point.beta, step_tol)
            beta = iterate.point.beta
            loss_scale = self.null_losses.loss_scale(found.weights)
            predicted_decrease = max(
                self._objective(iterate, lam) - objective(iterate.model, self.penalty, lam, found.beta), 0.0
            )
            # Where groups tie, a step can improve the pooled fit and leave the objective as it is.
            tied = found.ties or found.nearly_tied
            moved = self.plain.share @ self.plain.along(found.beta - beta)[1] if tied else 0.0
            at_rest = predicted_decrease <= aim * loss_scale and moved <= aim * (
                self.plain.share @ self.plain.along(beta)[1]
            )
            if tied and certified and step >= _LONG_DESCENT and len(free := self._unbounded(lam)):
                with self._confirming_separation(free):
                    self._separation(iterate).refuse_flat(free)
            if at_rest and step_tol > self.tol and step < _MOST_STEPS - 1:
                step_tol = self.tol  # the certificate needs a full solve
                continue
            if (at_rest and full) or step == _MOST_STEPS - 1:
                gap = self._gap(iterate, found, lam) if certified else predicted_decrease
                failures += gap > self.tol * loss_scale / 2
                if gap <= self.tol * loss_scale / 2 or failures > _MOST_FAILURES or step == _MOST_STEPS - 1:
                    break
            # If the steps contract as the last one did, the next is below the aim.
            almost_done = earlier < np.inf and predicted_decrease**2 < aim * loss_scale * earlier
            contracting = predicted_decrease < min(_KEPT_NEARNESS * loss_scale, _KEPT_CONTRACTION * earlier)
            grams_are_dear = len(beta) >= _KEPT_SIDE and iterate.sums.curvature is not None
            keep = (almost_done or contracting) and grams_are_dear and full and not failures
            iterate, full = self._line_search(iterate, found.beta, lam, predicted_decrease, loss_scale, keep)
            earlier = predicted_decrease
            step_tol = max(self.tol, min(step_tol, (predicted_decrease / loss_scale) ** 2))
        self._last = iterate
        self.cells.profile(iterate.point.beta, near=iterate.sums.fitted(iterate.point.beta))
        return Solution(
            iterate.point.beta, found.weights, gap, loss_scale, lam, found.ties, nearly_tied=found.nearly_tied
        )

    def _unbounded(self, lam: float) -> Array:
        """The columns whose coefficients could be infinite."""
        if isinstance(self.cells.family, Huber):
            return np.zeros(0, int)
        return self.penalty.free if lam else self.penalty.live

    def _separation(self, iterate: _Iterate) -> SeparationCheck:
        assert iterate.model is not None
        return SeparationCheck(
            self.cells, self.plain, self.null_losses, self.tol, iterate.sums, iterate.model
        )

    @contextmanager
    def _confirming_separation(self, free: Array) -> Iterator[None]:
        """Let a `SeparationError` pass only if the pooled fit of the columns `free` is infinite too.

        Otherwise only the worst groups are separated, and the others keep the optimum finite.
        """
        try:
            yield
        except SeparationError:
            if len(self.null_losses.uniform) == 1:
                raise
            if len(free) > self._finite_columns:
                pooled = Losses.blend(self.null_losses.quadratics, self.plain.share)
                penalty = Penalty.none(len(self.penalty.inverse_scale), free)
                FamilyLoop(self.cells, pooled, self.quadratic_solver, penalty, self.tol, False).solve(0.0)
                self._finite_columns = len(free)

    def _checked_for_separation(self, solution: Solution, free: Array) -> Solution:
        if not len(free):
            return solution
        assert self._last is not None
        if self._last.sums.curvature is not None:  # it may be an earlier step's
            self._last = self._evaluate(self._last.point, LEAST_DAMPING)
        check = self._separation(self._last)
        with self._confirming_separation(free):
            check.refuse_infinite(solution, free)
        if self.warm or len(solution.weights) == 1:
            return solution
        return replace(solution, separating=check.separating_worst_groups(solution, free))

    @cached_property
    def _at_zero(self) -> _Iterate:
        return self._evaluate(self.null.point, 1.0)

    def _solver(self, model: Losses, tol: float) -> Solver:
        solver = self.quadratic_solver(
            model, self.penalty, tol, self.warm or model is not self._at_zero.model
        )
        if self._latest_solver is not None:
            solver.follow(self._latest_solver)
        self._latest_solver = solver
        return solver

    @cached_property
    def _onset(self) -> _Iterate:
        """The fit of the unpenalised columns alone, where the path begins."""
        if not (len(self.penalty.free) and len(self.penalty.penalised)):
            return self._at_zero
        free = Penalty.none(len(self.penalty.inverse_scale), self.penalty.free)
        inner = FamilyLoop(self.cells, self.null_losses, self.quadratic_solver, free, self.tol, self.warm)
        inner.solve(0.0)
        return inner._last or self._at_zero

    @cached_property
    def _first(self) -> Solver:
        """The solver of the quadratic model at the onset, which has the same lam_max."""
        assert self._onset.model is not None
        return self._solver(self._onset.model, self.tol)

    @property
    def local_losses(self) -> Losses:
        """The quadratic model of the losses at the latest solution."""
        model = (self._last or self._onset).model
        assert model is not None
        return model

    @property
    def lam_max(self) -> float:
        return self._first.lam_max

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        lam = lam if len(self.penalty.penalised) else 0.0
        iterate = self._onset
        opening = None
        resumes = start is not None and self._last is not None and self._last.point.beta is start.beta
        if start is not None and self._last is not None and resumes and lam < AT_LAM_MAX * self.lam_max:
            iterate = self._last
            weights = start.weights
        else:
            opening = self._first.solve(lam)
            if not (opening.beta.any() or iterate.point.beta.any()):
                self._last = None
                return replace(opening, loss_scale=self.null_losses.average_scale)
            weights = opening.weights
        aim = _AIMED_DECREASE if start is None else _WARM_SHARE * self.tol
        return self._from(iterate, lam, weights, aim, opening)

    def first_point(self, lam: float) -> tuple[Array, Array]:
        return self._first.first_point(lam)

    def improve(self, lam: float, beta: Array, weights: Array) -> Solution:
        iterate = self._evaluate(self.cells.profile(beta).point, LEAST_DAMPING)
        return self._from(
            iterate, lam, weights, _WARM_SHARE * self.tol if self.warm else _AIMED_DECREASE, None
        )

    def _from(
        self, iterate: _Iterate, lam: float, weights: Array, aim: float, opening: Solution | None
    ) -> Solution:
        """Descend from an iterate. `opening` is the solution of the model at the onset, if it is known."""

        def propose(model: Losses, beta: Array, tol: float) -> Solution:
            nonlocal weights
            if opening is not None and model is self._onset.model:
                return opening
            found = self._solver(model, tol).improve(lam, beta, weights)
            weights = found.weights
            return found

        solution = self._descend(iterate, lam, propose, aim)
        return self._checked_for_separation(solution, self._unbounded(lam))

    def maximal(self, scored_by: Losses | None = None) -> Solution:
        limit = self._first.maximal()
        if not limit.beta.any():
            return limit

        def propose(model: Losses, beta: Array, tol: float) -> Solution:
            linear, quadratic = model.along(limit.beta)
            ones = np.ones(len(linear))
            along = GramQuadratics(
                quadratic[:, None, None], linear[:, None], model.mean_square, ones / len(ones)
            )
            line = replace(model, quadratics=along, mix=None)
            found = self.quadratic_solver(line, Penalty.none(1), self.tol, True).solve(0.0)
            return replace(found, beta=found.beta * limit.beta, ties=0)

        solution = self._descend(self._onset, 0.0, propose, _AIMED_DECREASE, certified=False)
        assert self._last is not None and self._last.model is not None
        linear, quadratic = (solution.weights @ part for part in self._last.model.along(solution.beta))
        if not isinstance(self.cells.family, Huber):
            step = solution.beta * (linear / max(quadratic, TINY) - 1)
            self._separation(self._last).refuse_moving(solution, step)
        return replace(limit, beta=solution.beta, gap=limit.gap + solution.gap / solution.loss_scale)
