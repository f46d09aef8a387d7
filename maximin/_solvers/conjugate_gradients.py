"""The subproblem of one SQP step for a ridge on a large sparse design, without any matrix of its columns.

Conjugate gradients move the coefficients, and keep the binding losses level. Between runs of them, losses
start or cease to bind. The step is inexact, and the descent goes on until the certificate holds. This serves
what coordinate descent does not, where both the rows and the columns may be too many for a square matrix.
"""

import numpy as np

from .._common import Array
from .._linalg import inverse_root
from .._matrices.sparse_rows import SparseGram
from .subproblem import StepModel

#: A step leaves this share of the gradient.
_ACCURACY = 3e-3
#: The most changes of the binding losses in one step.
_MOST_ROUNDS = 30
#: A dense factor costs about so many iterations, or one for every three columns if that is more.
_MOST_ITERATIONS = 400


class StalledError(Exception):
    """The step would cost more than a dense factor, or lower nothing."""


class IterativeSubproblem:
    """As `Subproblem`. It works in units in which the Hessian has a diagonal of ones."""

    def __init__(
        self, gram: SparseGram, model: StepModel, gradients: Array, weights: Array, lam: float
    ) -> None:
        assert model.curvature is not None
        self.model = model
        self._weights = weights
        self._scale = inverse_root(gram.diagonal + lam * model.curvature.diagonal)
        self._ridge = lam * model.curvature.diagonal * self._scale**2
        self._low_rank = np.vstack([gram.means, np.sqrt(lam) * model.curvature.vector]) * self._scale
        self._rows = gram.scaled_rows(self._scale)
        self._columns = self._rows.T
        self._gradients = gradients * self._scale
        self._step = np.zeros(len(self._scale))
        self._iterations = 0

    def _times(self, vector: Array) -> Array:
        product = self._columns @ (self._rows @ vector)
        product -= (self._low_rank @ vector) @ self._low_rank
        product += self._ridge * vector
        return product

    def _run(self, gradient: Array, normals: Array, aim: float) -> None:
        """Lower the `gradient` until its square is `aim`, at right angles to the `normals`."""
        residual = -gradient
        direction = residual.copy()
        square = residual @ residual
        while square > aim:
            self._iterations += 1
            product = self._times(direction)
            product -= (normals @ product) @ normals
            curvature = direction @ product
            if curvature <= 0 or self._iterations > max(_MOST_ITERATIONS, len(gradient) / 3):
                raise StalledError
            length = square / curvature
            self._step += length * direction
            residual -= length * product
            earlier = square
            square = residual @ residual
            direction *= square / earlier
            direction += residual

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The step and the losses' multipliers, for `values` relative to the current maximum."""
        gradients = self._gradients
        binds = (self._weights > 0) | (values == values.max())
        aim = None
        for _ in range(_MOST_ROUNDS):
            # A mixture's gradient, and each binding loss's departure from it, which the step must level.
            mixture = self._weights * binds if (self._weights * binds).any() else 1.0 * binds
            mixture = mixture / mixture.sum()
            contrasts = np.eye(len(binds))[binds] - mixture
            departures = contrasts @ gradients
            sizes, axes = np.linalg.eigh(departures @ departures.T)
            kept = sizes > 1e-12 * sizes.max()
            whitener = axes[:, kept].T / np.sqrt(sizes[kept, None])
            normals = whitener @ departures
            self._step -= whitener @ (contrasts @ values + departures @ self._step) @ normals
            gradient = mixture @ gradients + self._times(self._step)
            gradient -= (normals @ gradient) @ normals
            aim = aim or _ACCURACY**2 * (gradient @ gradient + self._step @ self._step)
            self._run(gradient, normals, aim)

            gradient = mixture @ gradients + self._times(self._step)
            multipliers = mixture - (normals @ gradient) @ whitener @ contrasts
            levels = values + gradients @ self._step
            slack = binds & (multipliers < 0)
            exceeding = ~binds & (levels > levels[binds].max())
            if not (slack.any() or exceeding.any()):
                if levels.max() > 1e-13 * np.abs(gradients).max() ** 2:
                    break
                return self._step * self._scale, multipliers * binds
            binds = (binds & ~slack) | exceeding
        raise StalledError
