"""A lasso or ridge on sparse rows, in the units that coordinate descent needs; and its certificate.

The rows are sorted by group, the columns have unit variance, and the average loss at zero is 1. Of each set
of proportional columns, one is kept.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._common import Array
from .._families import Family, RowLoss
from .._linalg import solve_gram
from .._moments.row_moments import RowQuadratics
from .losses import Losses
from .penalty import Penalty, lq_norm
from .proportional import find_proportional

#: A row's curvature is at least this share of its residual, which bounds a Newton step.
_DAMPING = 1e-3
_LEAST_CURVATURE = 1e-12
#: A column whose mean square is so many times its variance is centred in memory, or its digits would cancel.
_FAR_FROM_ZERO = 1e4


@dataclass(frozen=True)
class Point:
    """Coefficients and group weights at one lam, with their losses and what the certificate has found."""

    lam: float
    coefficients: Array
    #: Under a family, each group's mean linear predictor, without the offset.
    intercepts: Array
    weights: Array
    #: The centred product of the matrix with the coefficients, and each row's loss there.
    fitted: Array
    rows: RowLoss
    #: Each group's loss.
    losses: Array
    objective: float
    #: Once it is certified: minus the gradient of the mixture of the losses, and the duality gap.
    negative_gradient: Array | float = 0.0
    gap: float = np.inf


class SparseProblem:
    """Group g has the loss `levels[g]` plus the sum of its rows' deviances times `row_weights`.

    `quadratics` hold the rows. `losses` say how to scale, offset and mix the groups, whose losses without
    coefficients are `null`.
    """

    def __init__(
        self, quadratics: RowQuadratics, losses: Losses, null: Array, penalty: Penalty, family: Family | None
    ) -> None:
        self.family = family
        self.q = penalty.q
        self.loss_unit = losses.average_scale
        by_group = quadratics.weighted_rows
        self.bounds = by_group.bounds.astype(np.intp)
        self._sizes = np.diff(self.bounds)
        data = quadratics.groups.data
        unit = 1.0 if family else float(np.sqrt(quadratics.share @ null))
        self.y = data.response[by_group.index] if family else quadratics.response / unit
        self.offset = data.offset[by_group.index] if family and data.offset is not None else 0.0

        #: The groups' weights, if the losses are one fixed mixture of them.
        self.mixture = losses.mix[0] if losses.mix is not None and losses.mix.ndim == 2 else None
        scales = np.ones(len(null)) if self.mixture is not None else losses.from_groups(np.ones(len(null)))
        self._null, self._scales = null, scales
        self.levels = (losses.offset - scales * null) / self.loss_unit
        self.row_weights = by_group.weight * self._per_row(scales) * unit**2 / self.loss_unit
        self._weight_sums = self._sums(self.row_weights)
        self._choose_columns(quadratics, penalty, unit)

    def _choose_columns(self, quadratics: RowQuadratics, penalty: Penalty, unit: float) -> None:
        self._proportional = find_proportional(quadratics, penalty)
        distinct = penalty if self._proportional is None else self._proportional.on_representatives(penalty)
        # A column can be constant in these rows, as in one fold of the data.
        varies = quadratics.diagonal > 0
        varies[quadratics.flat_columns] = False
        live = distinct.live[varies[distinct.live]]
        matrix = quadratics.sparse_rows(live)
        row_shares = quadratics.weighted_rows.weight * self._per_row(quadratics.share)
        far = matrix.power(2).T @ row_shares > _FAR_FROM_ZERO * quadratics.diagonal[live]
        if far.any():
            subtracted = sparse.csr_array(quadratics.centres[:, live] * far)
            matrix = (matrix - subtracted[quadratics.weighted_rows.label]).tocsc()
        # Short columns first: the descent then needs fewer sweeps.
        order = np.argsort(np.diff(matrix.indptr), kind="stable")
        self._columns = live[order]
        inverse_spreads = 1 / np.sqrt(quadratics.diagonal[self._columns])
        matrix = matrix[:, order]
        values = matrix.data * inverse_spreads.repeat(np.diff(matrix.indptr))
        self.matrix = sparse.csc_array((values, matrix.indices, matrix.indptr), matrix.shape)
        self._transposed = self.matrix.T
        self._units = unit * inverse_spreads
        self._size = len(penalty.inverse_scale)
        costs = self._units * distinct.scale[self._columns]
        self.costs = costs / np.median(costs[costs > 0])
        self.lam_unit = self.loss_unit / np.median(costs[costs > 0])
        self._inverse_costs = np.divide(1, self.costs, out=np.zeros(len(costs)), where=costs > 0)
        #: What is subtracted from each column; None for each group's own means.
        self.centres = None
        if quadratics.center != "group":
            self.centres = quadratics.centres[0, self._columns] * inverse_spreads * ~far[order]
        self._free = self.matrix[:, costs == 0].toarray() - (
            0.0 if self.centres is None else self.centres[costs == 0]
        )

    def reduced(self, beta: Array) -> Array:
        """Coefficients of the data's columns, as ours."""
        merged = beta if self._proportional is None else self._proportional.merge(beta)
        return merged[self._columns] / self._units

    def expanded(self, coefficients: Array) -> Array:
        """The reverse."""
        beta = np.zeros(self._size)
        beta[self._columns] = coefficients * self._units + 0.0
        return beta if self._proportional is None else self._proportional.share(beta)

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self.bounds[:-1])

    def _per_row(self, values: Array) -> Array:
        return values.repeat(self._sizes, axis=0)

    def fitted(self, coefficients: Array) -> Array:
        """The centred product of the matrix with some coefficients."""
        product = self.matrix @ coefficients
        if self.centres is not None:
            return product - self.centres @ coefficients
        return product - self._per_row(self._sums(self.row_weights * product) / self._weight_sums)

    def _row_losses(self, fitted: Array, intercepts: Array) -> RowLoss:
        if self.family is None:
            residual = self.y - fitted
            return RowLoss(residual**2, residual, np.ones(len(residual)))
        rows = self.family.terms(self.y, fitted + self._per_row(intercepts) + self.offset, _DAMPING)
        return rows._replace(curvature=np.maximum(rows.curvature, _LEAST_CURVATURE))

    def least_squares(self, point: Point) -> tuple[Array, Array, Array]:
        """The row weights, response and levels of the losses' quadratic model at a point."""
        if self.family is None:
            return self.row_weights, self.y, self.levels
        _, residual, curvature = point.rows
        working = residual / curvature
        levels = point.losses - self._sums(self.row_weights * residual * working)
        return self.row_weights * curvature, point.fitted + working, levels

    def intercepts_after(self, point: Point, fitted: Array) -> Array:
        """Those that the quadratic model at a point gives with other fitted values."""
        if self.family is None:
            return point.intercepts
        _, residual, curvature = point.rows
        left = self._sums(self.row_weights * (residual - curvature * (fitted - point.fitted)))
        return point.intercepts + left / self._sums(self.row_weights * curvature)

    def _orthogonal(self, rows: RowLoss, mixed: Array) -> Array:
        """The residuals after a Newton step in the intercepts and the unpenalised columns."""
        _, residual, curvature = rows
        free = self._free
        if self.centres is None and (self.family is not None or free.shape[1]):
            weights = self.row_weights * curvature
            weight_sums = self._sums(weights)
            residual = residual - curvature * self._per_row(
                self._sums(self.row_weights * residual) / weight_sums
            )
            free = free - self._per_row(self._sums(weights[:, None] * free) / weight_sums[:, None])
        if free.shape[1]:
            step = solve_gram((free.T * (mixed * curvature)) @ free, (mixed * residual) @ free)[0]
            residual = residual - curvature * (free @ step)
        return residual

    def point(
        self, lam: float, coefficients: Array, intercepts: Array, weights: Array, fitted: Array
    ) -> Point:
        """A point that is not yet certified. `fitted` goes with its coefficients."""
        rows = self._row_losses(fitted, intercepts)
        losses = self.levels + self._sums(self.row_weights * rows.deviance)
        joined = losses.max() if self.mixture is None else self.mixture @ losses
        objective = float(joined + lam * lq_norm(self.costs * coefficients, self.q))
        return Point(lam, coefficients, intercepts, weights / weights.sum(), fitted, rows, losses, objective)

    def certified(self, point: Point) -> Point:
        """The point with its gradient, and its objective's distance from a lower bound.

        In each row, deviance(eta) >= conjugate(r) - 2 r eta for any r. So residuals r bound any mixture of
        the losses, if they are orthogonal to all that is unpenalised and lie in the penalty's dual ball.
        """
        mixed = self._per_row(point.weights) * self.row_weights
        residual = self._orthogonal(point.rows, mixed)
        negative_gradient = self._transposed @ (2 * mixed * residual)
        if self.centres is not None:
            negative_gradient -= 2 * (mixed @ residual) * self.centres
        steepest = lq_norm(negative_gradient * self._inverse_costs, np.inf if self.q == 1 else 2.0)
        residual = residual * (point.lam / max(steepest, point.lam))
        if self.family is None:
            conjugates = residual * (2 * self.y - residual)
        else:
            residual *= mixed > 0
            conjugates = self.family.conjugate(self.y, residual) - 2 * residual * self.offset
        bound = float(point.weights @ self.levels + mixed @ conjugates)
        # A bound above the objective shows rounding error of that size.
        return replace(point, negative_gradient=negative_gradient, gap=abs(point.objective - bound))

    def explained(self, point: Point) -> Array:
        """Each group's explained variance or deviance, in the data's units."""
        unexplained = point.losses - self.levels
        if self.family is not None:  # a Newton step in the intercept takes off this much more
            _, residual, curvature = point.rows
            unexplained -= self._sums(self.row_weights * residual) ** 2 / self._sums(
                self.row_weights * curvature
            )
        return self._null - unexplained * self.loss_unit / self._scales
