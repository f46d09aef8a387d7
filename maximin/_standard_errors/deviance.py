"""The local model of a family: the weighted least-squares problem that a deviance is near a point."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._common import Array
from .._families import Family, Huber, RowLoss
from .._fitting.preparation import PreparedFit
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows
from .._methods.estimator import Estimator
from .._methods.separation import SeparationError
from .._moments.base import Sample
from .._moments.family_cells import FamilyCells, OwnFit
from .._moments.gram import Centring, GramMoments
from .._moments.passes import Point
from .._regressions.stacked import GroupRegressions
from .._regressions.working import SLIGHT_DAMPING, WorkingRegressions
from .._solvers.penalty import Penalty
from .dependence import RowBlock, RowDependence
from .local_model import Expansion, LocalModel, RowTerms, TermsOfRows

#: For tests, own slopes are found from a point that so many rows' worth of the pooled fit keep finite.
_PRIOR_ROWS = 1.0
#: A slope whose last Newton step moves it by this many of its column's standard deviations is infinite.
_STILL_MOVING = 1e-3
#: So is one whose variance from one row, in standard units, exceeds this.
_NO_INFORMATION = 1e6
#: The curvature that Huber's outliers keep in the reported errors. It leaves a leverage of 1 as it is.
_NO_DAMPING = 1e-14
#: How near the last Newton step brings a linear predictor to its limit.
_NEWTON_ACCURACY = 1e-9


def _linear_predictor(block: RowBlock, x: Array, point: Point) -> Array:
    data = block.data
    controls = [] if data.controls is None else [data.controls.block(block.rows)]
    own = np.hstack([np.ones((len(x), 1)), *controls, x[:, point.columns]])
    eta = x @ point.beta + np.einsum("ij,ij->i", own, point.own[block.group])
    if isinstance(point.effects, np.ndarray):
        eta += point.effects[block.rows]
    return eta if data.offset is None else eta + data.offset[block.rows]


@dataclass(frozen=True)
class _OverallIntercept:
    """The fit of one intercept to all rows, at fixed slopes."""

    point: Point
    #: Each group's mean residual there, and the summed curvature.
    mean_residuals: Array
    curvature: float
    #: By how much it falls as each slope rises.
    slopes: Array


@dataclass(frozen=True)
class _DevianceTerms:
    family: Family
    centring: Centring
    columns: Array
    point: Point
    null: Point
    overall: _OverallIntercept | None
    #: The predictors and controls less the free effects' part, if there are such effects.
    demeaned: Observations | None
    damping: float

    def __call__(self, block: RowBlock) -> RowTerms:
        x = block.data.rows.block(block.rows)
        y = block.data.response[block.rows]
        weight = block.weights

        def terms(point: Point) -> RowLoss:
            return self.family.terms(y, _linear_predictor(block, x, point), self.damping)

        deviance, residual, curvature = terms(self.point)
        null = terms(self.null).deviance
        intercept = np.zeros(len(y))
        if (overall := self.overall) is not None:
            intercept = (
                terms(overall.point).residual - overall.mean_residuals[block.group]
            ) / overall.curvature
        data = self.demeaned or block.data
        centred = self.centring.applied(data, block.rows, block.group)[:, self.columns]
        parts = (weight * part for part in (curvature, residual, null - deviance, null, intercept))
        found = RowTerms(centred, *parts)
        if self.demeaned is None or data.controls is None:
            return found
        return replace(found, controls=data.controls.block(block.rows))


class DevianceModel(LocalModel):
    """`LocalModel` for a binomial, Poisson or Huber model.

    If it is `ridge_stabilised`, the own slopes lie one Newton step from a point that a slight ridge keeps
    finite.
    """

    def __init__(
        self, prepared: PreparedFit, dependence: RowDependence | None, ridge_stabilised: bool = True
    ) -> None:
        super().__init__(prepared, dependence)
        assert isinstance(self.sample.groups, FamilyCells)
        self.cells = self.sample.groups
        self._ridge_stabilised = ridge_stabilised

    @cached_property
    def as_reported(self) -> "DevianceModel":
        if not self._ridge_stabilised:
            return self
        exact = DevianceModel(
            replace(self.prepared, sample=self.sample), self._dependence, ridge_stabilised=False
        )
        try:
            exact.pooled = self.pooled
        except SeparationError:  # the pooled slopes are only where the groups' own fits start
            exact.pooled = np.zeros(len(self.columns))
        return exact

    @cached_property
    def pooled(self) -> Array:
        estimator = Estimator(Penalty.none(self.size, self.columns)).pooled
        return estimator.fit(self.sample).beta[self.columns]

    def _at(self, point: Point) -> WorkingRegressions:
        exact_huber = isinstance(self.cells.family, Huber) and not self._ridge_stabilised
        return WorkingRegressions(
            self.sample, point, self.columns, _NO_DAMPING if exact_huber else SLIGHT_DAMPING
        )

    def _in_data_order(self, values: Array) -> Array:
        return self.cells.run(lambda rows: rows.in_data_order(values))

    def _terms(self, at: WorkingRegressions, overall: _OverallIntercept | None) -> TermsOfRows:
        points = [at.point, self.cells.null.point]
        demeaned = None
        if at.sums.absorbed is not None:
            assert self.absorbed is not None
            data = self.absorbed.data
            points = [
                replace(point, effects=self._in_data_order(np.asarray(point.effects))) for point in points
            ]
            columns = data.rows.joined(data.controls).block(np.arange(len(data.response)))  # type: ignore[arg-type]
            columns = columns - self._in_data_order(at.sums.absorbed.values[:, :-1])
            demeaned = replace(
                data, rows=DenseRows(columns[:, : self.size]), controls=DenseRows(columns[:, self.size :])
            )
        centring = at.sums.moments.centring("group", at.sums.moments)
        return _DevianceTerms(
            self.cells.family, centring, self.columns, points[0], points[1], overall, demeaned, at.damping
        )

    @cached_property
    def _own_fit(self) -> OwnFit:
        pooled = self.widened(self.pooled)
        prior = None
        if self._ridge_stabilised and len(self.columns):
            per_row = self.cells.weight_sum.sum() / self.counts.sum()
            prior = _PRIOR_ROWS * per_row * self._at(self.cells.profile(pooled).point).groups.pooled_gram
        return self.cells.with_own_slopes(pooled, self.columns, prior)

    @cached_property
    def _at_own(self) -> WorkingRegressions:
        return self._at(self._own_fit.point)

    @property
    def own(self) -> GroupRegressions:
        return self._at_own.groups

    @cached_property
    def own_terms(self) -> TermsOfRows:
        return self._terms(self._at_own, None)

    @property
    def own_moments(self) -> GramMoments:
        return self._at_own.sums.moments

    @cached_property
    def _plain(self) -> GroupRegressions:
        return GroupRegressions.of(Sample(self.cells.plain, "group"), self.columns)

    @property
    def _determined(self) -> Array:
        return self._plain.determined

    @property
    def _without_inliers(self) -> Array:
        inflation = np.einsum("gii->gi", self.own.inverses)
        flat = ~self.own.determined | (
            inflation > _NO_INFORMATION * np.einsum("gii->gi", self._plain.inverses)
        )
        return flat & isinstance(self.cells.family, Huber)

    @property
    def _accuracy(self) -> float:
        return 0.0 if isinstance(self.cells.family, Huber) else _NEWTON_ACCURACY

    @cached_property
    def _estimates(self) -> Array:
        fit = self._own_fit
        slopes = slice(fit.step.shape[1] - len(self.columns), None)
        moving = (
            np.abs(fit.step[:, slopes]) * np.sqrt(np.einsum("gii->gi", self._plain.grams)) > _STILL_MOVING
        )
        # Far along the way to infinity the steps lose their digits, but the rows' information has gone.
        variances = np.einsum("gii,gii->gi", self.own.inverses, self._plain.grams)
        uninformed = ~self.own.determined | (
            variances * self.sample.mean_square.clip(max=1)[:, None] > _NO_INFORMATION
        )
        infinite = (moving | uninformed | ~fit.converged[:, None]) & (
            not isinstance(self.cells.family, Huber)
        )
        return np.where(infinite, np.nan, self.pooled + fit.point.own[:, slopes])

    def _overall(self, beta: Array) -> _OverallIntercept:
        whole = self.sample.whole
        assert isinstance(whole, FamilyCells)
        point = Point(beta, np.repeat(whole.intercepts(beta).own, len(self.counts), axis=0))
        moments = self._at(point).sums.moments
        working = moments.means[:, -1] - moments.means[:, : len(beta)] @ beta - point.own[:, 0]
        curvature = float(moments.weight_sum.sum())
        slopes = moments.weight_sum @ moments.means[:, self.columns] / curvature
        return _OverallIntercept(
            point, working * moments.weight_sum / self.cells.weight_sum, curvature, slopes
        )

    def expansion(self, beta: Array) -> Expansion:
        at = self._at(self.cells.profile(self.widened(beta)).point)
        # Beside free effects there is no overall intercept.
        overall = self._overall(at.point.beta) if at.sums.absorbed is None else None
        return Expansion(
            grams=at.groups.grams,
            gradient=at.groups.cross - at.groups.grams @ beta,
            explained=at.explained,
            mean_square=self.sample.mean_square,
            terms=self._terms(at, overall),
            intercept_slopes=0 * beta if overall is None else overall.slopes,
        )
