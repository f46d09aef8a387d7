"""Detects binomial and Poisson fits whose best coefficients are infinite."""

from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from .._common import Array, NotAvailable
from .._linalg import inverse_roots, solve_gram, whitening
from .._moments.base import Quadratics
from .._moments.family_cells import FamilyCells
from .._moments.passes import PassSums, largest_move
from .._solvers.certificate import Solution
from .._solvers.losses import Losses, binding
from .._solvers.soft_ties import heavy

#: At an optimum a Newton step moves no row. Under separation it keeps moving some by about 1.
_STILL_MOVING = 0.3
#: A direction whose curvature is below this, per unit of variance, has only rows that are fitted exactly.
_NO_CURVATURE = 1e-8
#: Below this, they are fitted almost exactly.
_LITTLE_CURVATURE = 1e-4


class SeparationError(NotAvailable):
    """The best coefficients are infinite."""


@dataclass(frozen=True)
class SeparationCheck:
    """Checks at one point of a descent, from the pass that was made there and its quadratic `model`."""

    cells: FamilyCells
    #: The predictors' moments without the family's weights.
    plain: Quadratics
    null_losses: Losses
    tol: float
    sums: PassSums
    model: Losses

    def refuse_infinite(self, solution: Solution, free: Array) -> None:
        """Raise if some coefficients of the columns `free` are on their way to infinity."""
        model, beta, weights = self.model, solution.beta, solution.weights
        step = np.zeros(len(beta))
        step[free] = solve_gram(model.gram(weights, free), model.residual(beta, weights)[free])[0]
        self.refuse_moving(solution, step)
        flattest, curvature = self.refuse_flat(free)
        # Groups of little or no weight may still be separated.
        if curvature < _LITTLE_CURVATURE * self._unit:
            joint_step = flattest * (model.residual(beta, model.uniform) @ flattest) / curvature
            tied = solution.ties or solution.nearly_tied
            if self._moves(step, weights > 0) or (tied and self._moves(joint_step, model.uniform > 0)):
                self._refuse(flattest)

    def refuse_moving(self, solution: Solution, step: Array) -> None:
        """Raise if Newton's next `step` still moves some rows, though it gains nothing.

        At an optimum, the step is noise in a direction that only groups of tiny weight see.
        """
        if self._moves(step, self._deciding(solution)):
            self._refuse(step)

    def refuse_flat(self, free: Array) -> tuple[Array, float]:
        """Raise if some direction has no curvature. Otherwise give the flattest, and its curvature."""
        whitener = whitening(self.plain.gram(self.plain.share, free))
        curvatures, axes = np.linalg.eigh(whitener.T @ self.model.gram(self.model.uniform, free) @ whitener)
        flattest = np.zeros(self.cells.names.count)
        flattest[free] = whitener @ axes[:, 0]
        if curvatures[0] < _NO_CURVATURE * self._unit:
            self._refuse(flattest)
        return flattest, curvatures[0]

    def separating_worst_groups(self, solution: Solution, free: Array) -> Array:
        """The columns that vary in the worst groups only among rows that are predicted almost perfectly."""
        weights = solution.weights
        mixture = self.null_losses.to_groups(weights)
        roots = inverse_roots(self.plain.gram(mixture, free)[None]).matrices[0]
        whitener = roots[:, roots.any(axis=0)]
        curvatures, axes = np.linalg.eigh(whitener.T @ self.model.gram(weights, free) @ whitener)
        unit = min(np.average(self.cells.null.deviance, weights=mixture), 1.0)
        flat = axes[:, curvatures < _LITTLE_CURVATURE * unit]
        direction = np.zeros(self.cells.names.count)
        direction[free] = np.linalg.norm(whitener @ flat, axis=1)
        return self._involved(direction)

    def _deciding(self, solution: Solution) -> Array:
        """The losses whose weight is more than noise."""
        if not solution.converged(self.tol):
            return solution.weights > 0
        if self.null_losses.soft:
            return heavy(solution.weights)
        return binding(solution.weights, self.null_losses.mean_square)

    @property
    def _unit(self) -> float:
        """The size of an ordinary curvature, which is small for a rare response."""
        return min(self.null_losses.average_scale, 1.0)

    def _moves(self, step: Array, marked: Array) -> bool:
        """Whether a step moves some row of the marked losses as it does under separation."""
        start, end = map(self.sums.fitted, (0 * step, step))
        used = self.null_losses.to_groups(1.0 * marked) > 0
        return bool(self.cells.run(partial(largest_move, start, end, used), max) > _STILL_MOVING)

    def _involved(self, direction: Array) -> Array:
        """The columns with a real part in a direction, the largest first."""
        sizes = np.abs(direction) * np.sqrt(self.plain.diagonal)
        return np.argsort(-sizes)[: np.count_nonzero(sizes > 0.05 * sizes.max())]

    def _refuse(self, direction: Array) -> NoReturn:
        columns = self._involved(direction)
        raise SeparationError(
            f"The data are separated: {self.cells.names.listing(columns)} can predict some rows perfectly, "
            "so the best coefficients are infinite. Drop such a column or merge rare levels, or use "
            "penalty='ridge' with a positive lam."
        )
