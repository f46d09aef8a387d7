"""One pass over some sets of rows under a family: their deviance, and their weighted moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array
from .._linalg import TINY
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows, Rows, WeightedRows
from .accumulation import accumulate
from .base import Moments
from .controlled_rows import row_moments
from .families import Family, RowLoss
from .gram import GramMoments


class SetRows:
    """The rows of some sets that one partition holds, set after set. A row may be in several."""

    def __init__(self, data: Observations, cells: Sequence[Array]) -> None:
        self._data = data
        self._index = np.concatenate(cells)
        counts = [len(cell) for cell in cells]
        self.sets = np.repeat(np.arange(len(cells)), counts)
        self.count = len(cells)
        self.cells = np.split(np.arange(len(self._index)), np.cumsum(counts)[:-1])
        self.y = data.response[self._index]
        self.weights = data.weights_at(self._index)
        self._weighted = WeightedRows(self._index, np.append(0, np.cumsum(counts)), self.weights)
        self.offset = 0.0 if data.offset is None else data.offset[self._index]
        self.controls = None if data.controls is None else DenseRows(data.controls.block(self._index))
        self.products: Callable[[Array], Array] = data.rows.times
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def rows(self) -> Rows:
        """Their predictors."""
        return self._data.rows.subset(self._index)

    def sums(self, values: Array) -> Array:
        """Each set's weighted sum."""
        return self._weighted.sums(values)

    def eta(self, point: "Point") -> Array:
        """The linear predictor."""
        if self._last is None or self._last[0] is not point.beta:
            product = self.products(point.beta)[self._index] if point.beta.any() else np.zeros(len(self.y))
            self._last = (point.beta, product)
        eta = self._last[1] + self.offset + point.own[self.sets, 0]
        if point.own.shape[1] > 1:
            eta += np.einsum("ij,ij->i", self.own_columns(point.columns), point.own[self.sets, 1:])
        return eta

    def own_columns(self, columns: Array) -> Array:
        """The controls and then some predictors."""
        parts = [np.zeros((len(self.y), 0)) if self.controls is None else self.controls.values]
        if len(columns):
            parts.append(self.rows.take(columns).block(np.arange(len(self.y))))
        return np.hstack(parts) if len(parts) > 1 else parts[0]


@dataclass(frozen=True)
class Point:
    """Common slopes; and for each set its intercept, its controls' coefficients and slopes on `columns`."""

    beta: Array
    own: Array
    columns: Array = field(default_factory=lambda: np.zeros(0, int))


@dataclass(frozen=True)
class PassSums:
    """What a pass adds up in each set. The working residual is the residual over the curvature."""

    deviance: Array
    squares: Array
    working_squares: Array
    #: Weighted by the curvature. None where the deviance is not finite.
    moments: Any
    #: Each row's curvature, where the rows stay in memory.
    curvature: Array | None = None

    def __add__(self, other: "PassSums") -> "PassSums":
        moments = None if self.moments is None or other.moments is None else self.moments + other.moments
        return PassSums(
            self.deviance + other.deviance,
            self.squares + other.squares,
            self.working_squares + other.working_squares,
            moments,
        )


def fitted_point(moments: Moments, beta: Array) -> Point:
    """Some slopes, with the intercepts and controls that least squares on these moments fits to them."""
    scores = moments.scores(beta, "group", (0.0, 0.0))
    controls = [] if scores.control_slopes is None else [scores.control_slopes]
    return Point(beta, np.column_stack([scores.intercepts, *controls]))


def _terms(family: Family, eta: Array, caution: Array | float, rows: SetRows) -> RowLoss:
    with np.errstate(over="ignore", invalid="ignore"):
        loss = family.terms(rows.y, eta, caution[rows.sets] if isinstance(caution, np.ndarray) else caution)
    return loss._replace(curvature=np.maximum(loss.curvature, 1e-100))


def own_pass(family: Family, point: Point, caution: Array, rows: SetRows) -> PassSums:
    """For a step in each set's own coefficients: the moments of their columns and the working residual."""
    deviance, residual, curvature = _terms(family, rows.eta(point), caution, rows)
    if (overflows := ~(deviance < 1e150)).any():  # such a set's step is refused whatever its moments
        deviance = np.where(overflows, np.inf, deviance)
        residual = np.where(overflows, 0, residual)
        curvature = np.where(overflows, 1, curvature)
    if point.own.shape[1] > 1:
        data = Observations(
            DenseRows(rows.own_columns(point.columns)), residual / curvature, rows.weights * curvature
        )
        moments = accumulate(data, rows.cells)
    else:
        mass = rows.sums(curvature)
        moments = GramMoments(
            np.bincount(rows.sets, minlength=rows.count),
            mass,
            (rows.sums(residual) / np.maximum(mass, TINY))[:, None],
            np.zeros((rows.count, 1, 1)),
        )
    return PassSums(rows.sums(deviance), rows.sums(residual**2), np.zeros(rows.count), moments)


def _with_response(moments: GramMoments, data: Observations, rows: SetRows) -> GramMoments:
    """Moments with the same weights and predictors, for another response."""
    assert data.weights is not None
    means = moments.means.copy()
    scatter = moments.scatter.copy()
    means[:, -1] = np.bincount(rows.sets, data.weights * data.response, rows.count) / moments.mass
    centred = data.response - means[rows.sets, -1]
    by_set = sparse.csr_array(
        (data.weights * centred, np.arange(len(centred)), np.append(0, np.cumsum(moments.counts)))
    )
    parts = [part.combine(by_set) for part in (data.rows, data.controls) if part is not None]
    scatter[:, -1] = scatter[:, :, -1] = np.column_stack([*parts, by_set @ centred])
    return replace(moments, means=means, scatter=scatter)


def working_pass(
    family: Family, point: Point, caution: float, grams: bool, kept: PassSums | None, rows: SetRows
) -> PassSums:
    """For a step in the common slopes: the moments of a weighted least-squares problem.

    With `kept`, an earlier pass's curvature and Gram matrices serve again, which costs far less.
    """
    eta = rows.eta(point)
    deviance, residual, curvature = _terms(family, eta, caution, rows)
    if not (deviance < 1e150).all():
        return PassSums(np.full(rows.count, np.inf), np.zeros(rows.count), np.zeros(rows.count), None)
    if kept is not None and kept.curvature is not None:
        curvature = kept.curvature
    data = Observations(
        rows.rows, eta - rows.offset + residual / curvature, rows.weights * curvature, rows.controls
    )
    if kept is not None and kept.curvature is not None:
        moments: Any = _with_response(kept.moments, data, rows)
    else:
        moments = accumulate(data, rows.cells) if grams else row_moments(data, rows.cells)
    return PassSums(
        rows.sums(deviance),
        rows.sums(residual**2),
        rows.sums(residual**2 / curvature),
        moments,
        curvature if grams else None,
    )


def dual_pass(
    family: Family,
    at: Point,
    caution: float,
    curvature: Array | None,
    to: Point,
    levels: Array,
    share: float,
    used: Array,
    rows: SetRows,
) -> Array:
    """Each set's dual value for a share of the residuals that the step from `at` to `to` would leave.

    After those comes, negated, the largest share that is feasible in the sets that are `used`. A set's
    residuals sum to zero but for rounding, which does no harm once its `levels` are taken off.
    """
    eta = rows.eta(at)
    _, residual, fresh = _terms(family, eta, caution, rows)
    residual = (residual - (fresh if curvature is None else curvature) * (rows.eta(to) - eta)) * used[
        rows.sets
    ]
    known = rows.offset + levels[rows.sets]
    values = rows.sums(family.conjugate(rows.y, share * residual) - 2 * share * residual * known)
    return np.append(values, -family.largest_share(residual))


def join_duals(first: Array, second: Array) -> Array:
    """Join two partitions' `dual_pass`."""
    return np.append(first[:-1] + second[:-1], max(first[-1], second[-1]))


def largest_move(step: Array, centres: Array, used: Array, rows: SetRows) -> float:
    """The most by which a step in the slopes moves a row of the sets `used`, about each set's `centres`."""
    return float(np.abs((rows.eta(Point(step, -centres)) - rows.offset) * used[rows.sets]).max(initial=0.0))
