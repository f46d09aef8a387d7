"""The quadratic subproblem of one SQP step, solved exactly."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._common import Array
from .._linalg import least_distance, solve_gram, triangle
from .penalty import Curvature

#: The first ridge that is tried on the Hessian's diagonal, as a share of the damping.
_RIDGE_PER_DAMPING = 1e-4
#: The ridge is never below rounding error, and grows a hundredfold until the factor exists.
_LEAST_RIDGE = 1e-15
_RIDGE_GROWTH = 100.0 ** np.arange(12)
#: With more columns than this, a solution gets one step of iterative refinement.
_REFINED_COLUMNS = 300
#: Up to this many sign constraints cost less to form at once than to discover by solving again.
_FEW_CONSTRAINTS = 40
#: When some sign is violated, coefficients that lose all but this share will probably be next.
_NEARLY_CROSSING = 0.3


@dataclass(frozen=True)
class StepModel:
    """The problem near `point`, on the working set `columns`."""

    columns: Array
    point: Array
    #: The sign that each coefficient must keep, or 0 if it may cross zero.
    kept_signs: Array
    #: The gradient of each loss; `slope` and `curvature` are the penalty's gradient and Hessian.
    gradients: Array
    slope: Array
    curvature: Curvature | None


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
    """Minimises max(values + gradients d) + d' H d / 2 over steps d that keep the model's `kept_signs`.

    A slight curvature 1 / `inverse_curvature` on the maximum, which vanishes at the optimum, makes this a
    least-distance problem in the coordinates that whiten H.
    """

    def __init__(
        self, hessian: Array, damping: float, model: StepModel, gradients: Array, inverse_curvature: float
    ) -> None:
        self.factor = _cholesky(hessian, damping)
        self.model = model
        self.inverse_curvature = inverse_curvature
        self.whitened = self._whiten(gradients.T)
        #: The coefficients whose sign constraints are formed, and their unit vectors, whitened.
        #: Those are zero above the first such position, and only the rows from there on are held.
        self.constrained = np.zeros(0, int)
        self.axes = np.zeros((0, 0))
        likely = model.kept_signs != 0
        if len(likely) > _FEW_CONSTRAINTS:
            likely &= model.point == 0
        self._constrain(np.flatnonzero(likely))

    def _whiten(self, columns: Array) -> Array:
        return lapack.dtrtrs(self.factor, columns, lower=1)[0]

    def _constrain(self, positions: Array) -> None:
        """Add sign constraints. Only those that may bind are ever formed."""
        if not len(positions):
            return
        first = positions.min()
        count = len(self.constrained)
        added = np.zeros((len(self.factor) - first, len(positions)), order="F")
        added[positions - first, np.arange(len(positions))] = 1.0
        axes = np.zeros((max(len(added), len(self.axes)), count + len(positions)))
        axes[len(axes) - len(self.axes) :, :count] = self.axes
        axes[len(axes) - len(added) :, count:] = lapack.dtrtrs(self.factor[first:, first:], added, lower=1)[0]
        self.axes = axes
        self.constrained = np.append(self.constrained, positions)

    def _solve_constrained(self, values: Array) -> tuple[Array, Array]:
        """The step under the sign constraints so far, and the multipliers of the losses and of those."""
        point = self.model.point
        kept_signs = self.model.kept_signs
        root = np.sqrt(self.inverse_curvature)
        limits = np.append(1 + values / self.inverse_curvature, -np.abs(point[self.constrained]))
        count = len(values)
        first = len(point) - len(self.axes)
        losses = self.whitened / -root
        signs = self.axes * (kept_signs[self.constrained] * root)
        # Above the signs' rows only the losses have entries, and a triangle has the same inner products.
        head = triangle(losses[:first]) if first > max(2 * count, _FEW_CONSTRAINTS) else losses[:first]
        normals = np.zeros((len(head) + len(signs) + 1, len(limits)))
        normals[: len(head), :count] = head
        normals[len(head) : -1, :count] = losses[first:]
        normals[len(head) : -1, count:] = signs
        normals[-1, :count] = 1.0
        multipliers = least_distance(normals, limits)[1]

        def combined(loads: Array) -> Array:
            total = losses @ loads[:count]
            total[first:] += signs @ loads[count:]
            return total

        whitened = combined(multipliers)
        active = np.flatnonzero(multipliers)
        if len(point) > _REFINED_COLUMNS:
            # Many signs that hold cancel most of the gradient. One refinement restores the lost digits.
            reached = np.append(whitened @ losses + multipliers[:count].sum(), whitened[first:] @ signs)
            change = np.zeros(len(limits))
            change[active] = solve_gram(
                normals[:, active].T @ normals[:, active], (limits - reached)[active], 1e-10
            )[0]
            whitened += combined(change)
        return lapack.dtrtrs(self.factor, whitened, lower=1, trans=1)[0] * root, multipliers

    def solve(self, values: Array) -> tuple[Array, Array]:
        """The step and the losses' multipliers, for `values` relative to the current maximum."""
        point = self.model.point
        kept_signs = self.model.kept_signs
        while True:
            step, multipliers = self._solve_constrained(values)
            to_zero = kept_signs * (point + step)
            crossing = to_zero < 0
            to_zero[self.constrained] = np.inf
            if not (to_zero < 0).any():
                break
            self._constrain(np.flatnonzero(to_zero < _NEARLY_CROSSING * kept_signs * point))
        crossing[self.constrained[multipliers[len(values) :] > 0]] = True
        step[crossing] = -point[crossing]
        return step, multipliers[: len(values)]
