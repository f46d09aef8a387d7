"""The quadratic subproblem of one SQP step, solved exactly."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._common import Array
from .._linalg import least_distance

#: The first ridge that is tried on the Hessian's diagonal, as a share of the damping.
_RIDGE_PER_DAMPING = 1e-4
#: The ridge is never below rounding error, and grows a hundredfold until the factor exists.
_LEAST_RIDGE = 1e-15
_RIDGE_GROWTH = 100.0 ** np.arange(12)
#: Up to this many sign constraints cost less to form at once than to discover by solving again.
_FEW_CONSTRAINTS = 40
#: When some sign is violated, coefficients that lose all but this share will probably be next.
_NEARLY_CROSSING = 0.3


@dataclass(frozen=True)
class LocalModel:
    """The problem near `point`, on the working set `columns`."""

    columns: Array
    point: Array
    #: The sign that each coefficient must keep, or 0 if it may cross zero.
    guards: Array
    #: The gradient of each loss; `slope` and `curvature` are the penalty's gradient and Hessian.
    gradients: Array
    slope: Array
    curvature: Array | None


def _cholesky(hessian: Array, damping: float) -> Array:
    """The lower factor of the Hessian plus the least ridge that makes it definite. Overwrites it."""
    diagonal = np.where(hessian.diagonal() > 0, hessian.diagonal(), 1.0)
    for ridge in max(_RIDGE_PER_DAMPING * damping, _LEAST_RIDGE) * _RIDGE_GROWTH:
        hessian.flat[:: len(hessian) + 1] = diagonal * (1 + ridge)
        factor, failed = lapack.dpotrf(hessian.T, lower=1, clean=0, overwrite_a=1)
        if not failed:
            break
        hessian = np.tril(hessian) + np.tril(hessian, -1).T  # that triangle is untouched
    return factor


class Subproblem:
    """Minimises max(values + gradients d) + d' H d / 2 over steps d that keep the guarded signs.

    A slight curvature 1 / `reach` on the maximum, which vanishes at the optimum, makes this a
    least-distance problem in the coordinates that whiten H. One factor of H can serve several steps.
    """

    def __init__(self, hessian: Array, damping: float) -> None:
        self.factor = _cholesky(hessian, damping)
        #: The coefficients whose sign constraints are formed, and their unit vectors, whitened.
        self.watched, self.units = np.zeros(0, int), np.zeros((len(hessian), 0))

    def aim(self, model: LocalModel, gradients: Array, reach: float) -> None:
        """Take the point and the gradients of a model on the factor's columns."""
        self.model, self.reach, self.whitened = model, reach, self._whiten(gradients.T)
        likely = model.guards != 0
        if len(likely) > _FEW_CONSTRAINTS:
            likely &= model.point == 0
        likely[self.watched] = False
        self._watch(np.flatnonzero(likely))

    def _whiten(self, columns: Array) -> Array:
        return lapack.dtrtrs(self.factor, columns, lower=1)[0]

    def _watch(self, positions: Array) -> None:
        """Add sign constraints. Only those that may bind are ever formed."""
        if len(positions):
            units = np.zeros((len(self.factor), len(positions)), order="F")
            units[positions, np.arange(len(positions))] = 1.0
            self.units = np.hstack([self.units, self._whiten(units)])
            self.watched = np.append(self.watched, positions)

    def _solve_watched(self, values: Array) -> tuple[Array, Array]:
        """The step under the watched signs, and the multipliers of the losses and then of those signs."""
        point, guards, root = self.model.point, self.model.guards, np.sqrt(self.reach)
        limits = np.append(1 + values / self.reach, -np.abs(point[self.watched]))
        normals = np.zeros((len(point) + 1, len(limits)))
        normals[:-1, : len(values)] = self.whitened / -root
        normals[-1, : len(values)] = 1.0
        normals[:-1, len(values) :] = self.units * (guards[self.watched] * root)
        whitened, multipliers = least_distance(normals, limits)
        return lapack.dtrtrs(self.factor, whitened[:-1], lower=1, trans=1)[0] * root, multipliers

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The step and the losses' multipliers, for `values` relative to the current maximum."""
        point, guards = self.model.point, self.model.guards
        while True:
            step, multipliers = self._solve_watched(values)
            room = guards * (point + step)
            crossing = room < 0
            room[self.watched] = np.inf
            if not (room < 0).any():
                break
            self._watch(np.flatnonzero(room < _NEARLY_CROSSING * guards * point))
        crossing[self.watched[multipliers[len(values) :] > 0]] = True
        step[crossing] = -point[crossing]
        return step, multipliers[: len(values)]
