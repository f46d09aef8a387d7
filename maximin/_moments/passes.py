"""One pass over some sets of rows under a family: their deviance, and their weighted moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._common import Array
from .._families import Family, RowLoss
from .._linalg import TINY
from .._matrices.effects import EffectsRegression
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows, Rows, WeightedRows
from .accumulation import accumulate
from .base import Moments
from .controlled_rows import row_moments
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
        self.effects = None if data.effects is None else data.effects.on(self._index)
        self._last: tuple[Array, Array] | None = None

    @cached_property
    def rows(self) -> Rows:
        """Their predictors."""
        return self._data.rows.subset(self._index)

    def sums(self, values: Array) -> Array:
        """Each set's weighted sum."""
        return self._weighted.sums(values)

    def observations(self) -> Array:
        """How many observations each set has."""
        frequency = None if self._data.frequency is None else self._data.frequency[self._index]
        return np.bincount(self.sets, frequency, self.count).astype(int)

    def in_data_order(self, values: Array) -> Array:
        """Values for these rows, in the rows' places among all of the data's; zero in any other."""
        placed = np.zeros((len(self._data.response), *values.shape[1:]))
        placed[self._index] = values
        return placed

    def absorbed(self, columns: Array, curvature: Array) -> "AbsorbedParts":
        """What the effects explain of some columns beyond each set's mean, under these weights."""
        assert self.effects is not None
        weights = self.weights * curvature
        means = EffectsRegression([self.sets], weights).fit(columns)
        left = self.effects.regression(weights).fit(means.residuals).residuals
        return AbsorbedParts(means.residuals - left, self.sets)

    def _times(self, beta: Array) -> Array:
        if beta.ndim == 2:
            return np.einsum("ij,ij->i", self.rows.block(np.arange(len(self.y))), beta[self.sets])
        return self.products(beta)[self._index] if beta.any() else np.zeros(len(self.y))

    def eta(self, point: "Point") -> Array:
        """The linear predictor."""
        if self._last is None or self._last[0] is not point.beta:
            self._last = (point.beta, self._times(point.beta))
        eta = self._last[1] + self.offset + point.own[self.sets, 0] + point.effects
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
    """Slopes; and for each set its intercept, its controls' coefficients and further slopes on `columns`."""

    #: Common to all sets, or a row for each.
    beta: Array
    own: Array
    columns: Array = field(default_factory=lambda: np.zeros(0, int))
    #: Each row's sum of free effects.
    effects: Array | float = 0.0

    def towards(self, other: "Point", size: float) -> "Point":
        """The point at a share of the way to another."""
        return Point(
            self.beta + size * (other.beta - self.beta),
            self.own + size * (other.own - self.own),
            self.columns,
            self.effects + size * (other.effects - self.effects),
        )


@dataclass(frozen=True)
class AbsorbedParts:
    """The free effects' part in some columns and, last, in a working response."""

    values: Array
    sets: Array

    def effects(self, slopes: Array) -> Array:
        """Each row's sum of the effects that go with each set's slopes on those columns."""
        return self.values[:, -1] - np.einsum("ij,ij->i", self.values[:, :-1], slopes[self.sets])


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
    #: With free effects, what the moments lack; and in `own_pass` the deviance that this part removes.
    absorbed: AbsorbedParts | None = None
    absorbed_gain: Array | float = 0.0

    def fitted(self, beta: Array) -> Point:
        """Some slopes, with all else that the quadratic model of a `working_pass` fits to them."""
        point = fitted_point(self.moments, beta)
        if self.absorbed is None:
            return point
        slopes = np.hstack([np.tile(beta, (len(point.own), 1)), point.own[:, 1:]])
        return replace(point, effects=self.absorbed.effects(slopes))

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


def _terms(family: Family, eta: Array, damping: Array | float, rows: SetRows) -> RowLoss:
    with np.errstate(over="ignore", invalid="ignore"):
        loss = family.terms(rows.y, eta, damping[rows.sets] if isinstance(damping, np.ndarray) else damping)
    return loss._replace(curvature=np.maximum(loss.curvature, 1e-100))


def own_pass(family: Family, point: Point, damping: Array, rows: SetRows) -> PassSums:
    """For a step in each set's own coefficients: the moments of their columns and the working residual."""
    deviance, residual, curvature = _terms(family, rows.eta(point), damping, rows)
    if (overflows := ~(deviance < 1e150)).any():  # such a set's step is refused whatever its moments
        deviance = np.where(overflows, np.inf, deviance)
        residual = np.where(overflows, 0, residual)
        curvature = np.where(overflows, 1, curvature)
    absorbed = None
    gain: Array | float = 0.0
    if point.own.shape[1] > 1:
        columns = np.column_stack([rows.own_columns(point.columns), residual / curvature])
    elif rows.effects is not None:
        columns = (residual / curvature)[:, None]
    if rows.effects is not None:
        absorbed = rows.absorbed(columns, curvature)
        columns -= absorbed.values
        gain = rows.sums(curvature * absorbed.values[:, -1] ** 2)
    if point.own.shape[1] > 1:
        data = Observations(DenseRows(columns[:, :-1]), columns[:, -1], rows.weights * curvature)
        moments = accumulate(data, rows.cells)
    else:
        weight_sum = rows.sums(curvature)
        moments = GramMoments(
            np.bincount(rows.sets, minlength=rows.count),
            weight_sum,
            (rows.sums(residual) / np.maximum(weight_sum, TINY))[:, None],
            np.zeros((rows.count, 1, 1)),
        )
    return PassSums(
        rows.sums(deviance), rows.sums(residual**2), np.zeros(rows.count), moments, None, absorbed, gain
    )


def first_effects(family: Family, point: Point, means: Array, rows: SetRows) -> Array:
    """Free effects to start from: those that best give each row a mean halfway to its set's."""
    eta = family.link((rows.y + means[rows.sets]) / 2)
    curvature = _terms(family, eta, 0.0, rows).curvature
    return rows.absorbed((eta - rows.eta(point))[:, None], curvature).values[:, 0]


def _without_effects(
    data: Observations, curvature: Array, rows: SetRows
) -> tuple[Observations, AbsorbedParts]:
    """A weighted least-squares problem from which the free effects are taken out."""
    size = data.rows.shape[1]
    parts = [data.rows.block(np.arange(len(rows.y))), rows.own_columns(np.zeros(0, int)), data.response]
    columns = np.column_stack(parts)
    absorbed = rows.absorbed(columns, curvature)
    columns -= absorbed.values
    controls = None if data.controls is None else DenseRows(columns[:, size:-1])
    return Observations(DenseRows(columns[:, :size]), columns[:, -1], data.weights, controls), absorbed


def _with_response(moments: GramMoments, data: Observations, rows: SetRows) -> GramMoments:
    """Moments with the same weights and predictors, for another response."""
    assert data.weights is not None
    means = moments.means.copy()
    scatter = moments.scatter.copy()
    means[:, -1] = np.bincount(rows.sets, data.weights * data.response, rows.count) / moments.weight_sum
    centred = data.response - means[rows.sets, -1]
    by_set = sparse.csr_array(
        (data.weights * centred, np.arange(len(centred)), np.append(0, np.cumsum(moments.counts)))
    )
    parts = [part.combine(by_set) for part in (data.rows, data.controls) if part is not None]
    scatter[:, -1] = scatter[:, :, -1] = np.column_stack([*parts, by_set @ centred])
    return replace(moments, means=means, scatter=scatter)


def working_pass(
    family: Family, point: Point, damping: float, grams: bool, kept: PassSums | None, rows: SetRows
) -> PassSums:
    """For a step in the common slopes: the moments of a weighted least-squares problem.

    With `kept`, an earlier pass's curvature and Gram matrices serve again, which costs far less.
    """
    eta = rows.eta(point)
    deviance, residual, curvature = _terms(family, eta, damping, rows)
    if not (deviance < 1e150).all():
        return PassSums(np.full(rows.count, np.inf), np.zeros(rows.count), np.zeros(rows.count), None)
    if kept is not None and kept.curvature is not None:
        curvature = kept.curvature
    data = Observations(
        rows.rows, eta - rows.offset + residual / curvature, rows.weights * curvature, rows.controls
    )
    absorbed = None
    if rows.effects is not None:
        data, absorbed = _without_effects(data, curvature, rows)
    if kept is not None and kept.curvature is not None:
        moments: Any = _with_response(kept.moments, data, rows)
    else:
        moments = accumulate(data, rows.cells) if grams else row_moments(data, rows.cells)
    return PassSums(
        rows.sums(deviance),
        rows.sums(residual**2),
        rows.sums(residual**2 / curvature),
        moments,
        curvature if grams and absorbed is None else None,
        absorbed,
    )


@dataclass(frozen=True)
class DualValues:
    """Each set's dual value, and the largest share of the residuals at which it is finite in all."""

    values: Array
    feasible_share: float

    def __add__(self, other: "DualValues") -> "DualValues":
        return DualValues(self.values + other.values, min(self.feasible_share, other.feasible_share))


@dataclass(frozen=True)
class DualPoint:
    """The residuals that a Newton step from `start` to `end` would leave, as a point of the dual problem."""

    family: Family
    start: Point
    end: Point
    damping: float
    #: Each row's curvature, if the step has reused an earlier one.
    curvature: Array | None
    #: Each set's typical linear predictor. Subtracting it keeps rounding in the residuals' sum from
    #: mattering.
    levels: Array
    #: Which sets have weight in the bound.
    used: Array

    def values(self, share: float, rows: SetRows) -> DualValues:
        """The dual values at a share of those residuals."""
        eta = rows.eta(self.start)
        _, residual, fresh = _terms(self.family, eta, self.damping, rows)
        curvature = fresh if self.curvature is None else self.curvature
        residual = (residual - curvature * (rows.eta(self.end) - eta)) * self.used[rows.sets]
        known = rows.offset + self.levels[rows.sets]
        values = rows.sums(self.family.conjugate(rows.y, share * residual) - 2 * share * residual * known)
        return DualValues(values, self.family.largest_share(residual))


def largest_move(start: Point, end: Point, used: Array, rows: SetRows) -> float:
    """The most by which the linear predictor differs between two points, in a row of the sets `used`."""
    return float(np.abs((rows.eta(end) - rows.eta(start)) * used[rows.sets]).max(initial=0.0))
