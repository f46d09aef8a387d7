"""The subproblem of one SQP step on a large sparse design, without any matrix of its columns.

Conjugate gradients move the columns that are free, and keep the binding losses level. Between runs of
them, columns that have crossed zero are held there, and those that pull away from it are released;
the same goes for the losses that bind. The step is inexact, which costs nothing: the descent goes on
until the certificate holds.
"""

import numpy as np

from .._common import Array
from .._linalg import TINY, inverse_root
from .._matrices.sparse_rows import SparseGram
from .subproblem import LocalModel

#: A step leaves this share of the gradient; a run between two changes of the free columns, the second.
_ACCURACY = 3e-3
_RUN_ACCURACY = 0.15
#: A lasso's step goes just to this share of the tolerance, if that leaves at least the second share.
_FINISH = 0.1
_WITHIN_REACH = 3e-5
#: Columns and losses are released in the first rounds only, so that the rounds end.
_RELEASING_ROUNDS = 8
_MOST_ROUNDS = 30
#: Entering columns may depend on the others. A ridge on the step keeps it finite, and falls with the
#: gradient, as in the method of Levenberg and Marquardt.
_DAMPING = 1.5
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 3e-3
#: A dense factor costs about so many iterations, or one for every three columns if that is more.
_MOST_ITERATIONS = 400


class StalledError(Exception):
    """The step would cost more than a dense factor, or lower nothing."""


class IterativeSubproblem:
    """As `Subproblem`. It works in units in which the Hessian has a diagonal of ones."""

    def __init__(
        self, gram: SparseGram, model: LocalModel, gradients: Array, weights: Array, lam: float, tol: float
    ) -> None:
        self.model = model
        self._weights = weights
        self._tol = tol
        diagonal = gram.diagonal
        self._ridge: Array | float = 0.0
        self._low_rank = gram.means
        if model.curvature is not None:
            diagonal = diagonal + lam * model.curvature.diagonal
            self._low_rank = np.vstack([gram.means, np.sqrt(lam) * model.curvature.vector])
        self._scale = inverse_root(diagonal)
        if model.curvature is not None:
            self._ridge = lam * model.curvature.diagonal * self._scale**2
        self._low_rank = self._low_rank * self._scale
        self._rows = gram.scaled_rows(self._scale)
        self._columns = self._rows.T
        self._gradients = gradients * self._scale
        self._to_zero = -model.point * np.sqrt(np.abs(diagonal))
        self._step = np.zeros(len(diagonal))
        self._iterations = 0

    def _times(self, vector: Array) -> Array:
        product = self._columns @ (self._rows @ vector)
        product -= (self._low_rank @ vector) @ self._low_rank
        product += self._ridge * vector
        return product

    def _run(self, gradient: Array, free: Array, normals: Array, aim: float) -> None:
        """Lower the `gradient` until its square is `aim`, along free columns and across the `normals`."""
        residual = -gradient
        direction = residual.copy()
        square = residual @ residual
        while square > aim:
            self._iterations += 1
            product = self._times(direction)
            product *= free
            product -= (normals @ product) @ normals
            bend = direction @ product
            if bend <= 0 or self._iterations > max(_MOST_ITERATIONS, len(free) / 3):
                raise StalledError
            length = square / bend
            self._step += length * direction
            residual -= length * product
            earlier = square
            square = residual @ residual
            direction *= square / earlier
            direction += residual

    def _aim(self, square: float) -> float:
        """The squared gradient to come down to from `square`. It also sets a lasso's damping."""
        if not self.model.guards.any():
            return _ACCURACY**2 * square
        distance = np.sqrt(square / max(self._to_zero @ self._to_zero, TINY))
        self._ridge = float(np.clip(_DAMPING * distance, _LEAST_DAMPING, _MOST_DAMPING))
        finishing = _FINISH * self._tol / max(distance, TINY)
        return (min(finishing, _RUN_ACCURACY) if finishing > _WITHIN_REACH else _ACCURACY) ** 2 * square

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The step and the losses' multipliers, for `values` relative to the current maximum."""
        guards = self.model.guards
        gradients = self._gradients
        free = self._scale > 0
        binds = (self._weights > 0) | (values == values.max())
        aim = None
        changed = True
        for number in range(_MOST_ROUNDS):
            # A mixture's gradient, and each binding loss's departure from it, which the step must level.
            mixture = self._weights * binds if (self._weights * binds).any() else 1.0 * binds
            mixture = mixture / mixture.sum()
            contrasts = np.eye(len(binds))[binds] - mixture
            departures = contrasts @ gradients
            sizes, axes = np.linalg.eigh((departures * free) @ departures.T)
            kept = sizes > 1e-12 * sizes.max()
            whitener = axes[:, kept].T / np.sqrt(sizes[kept, None])
            normals = whitener @ departures * free
            self._step -= whitener @ (contrasts @ values + departures @ self._step) @ normals
            gradient = (mixture @ gradients + self._times(self._step)) * free
            gradient -= (normals @ gradient) @ normals
            square = gradient @ gradient
            if aim is None:
                aim = self._aim(square + self._step @ self._step)
            run_aim = max(aim, _RUN_ACCURACY ** (2 if changed else 4) * square * guards.any())
            self._run(gradient, 1.0 * free, normals, run_aim)

            bent = self._times(self._step)
            multipliers = mixture - (normals @ (mixture @ gradients + bent)) @ whitener @ contrasts
            levels = values + gradients @ self._step
            crossed = free & (guards * (self._step - self._to_zero) < 0)
            released = ~free & (guards * (multipliers @ gradients + bent) * self._scale < 0)
            slack = binds & (multipliers < 0)
            exceeding = ~binds & (levels > levels[binds].max())
            if number >= _RELEASING_ROUNDS:
                released[:] = False
            changed = any(marks.any() for marks in (crossed, released, slack, exceeding))
            if not changed and run_aim == aim:
                if levels.max() > 1e-13 * np.abs(gradients).max() ** 2:
                    break
                step = self._step * self._scale
                return np.where(free, step, -self.model.point * np.abs(guards)), multipliers * binds
            free = (free & ~crossed) | released
            binds = (binds & ~slack) | exceeding
            self._step[crossed] = self._to_zero[crossed]
        raise StalledError
