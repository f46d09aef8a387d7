"""The local model of a family: the weighted least-squares problem that a deviance is near a point."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._methods.estimator import Estimator
from .._moments.base import Sample
from .._moments.families import Family, Huber, RowLoss
from .._moments.family_cells import FamilyCells, OwnFit
from .._moments.gram import Centring, GramMoments
from .._moments.passes import PassSums, Point, working_pass
from .._regressions.stacked import GroupRegressions
from .._solvers.penalty import Penalty
from .dependence import RowBlock, RowDependence
from .local_model import Expansion, LocalModel, RowTerms, TermsOfRows

#: Inference takes the curvature almost as it is.
_CAUTION = 1e-7
#: For tests, own slopes are found from a point that so many rows' worth of the pooled fit keep finite.
_PRIOR_ROWS = 1.0
#: A slope whose last Newton step moves it by this many of its column's standard deviations is infinite.
_STILL_MOVING = 1e-3


def _linear_predictor(block: RowBlock, x: Array, point: Point) -> Array:
    data = block.data
    controls = [] if data.controls is None else [data.controls.block(block.rows)]
    own = np.hstack([np.ones((len(x), 1)), *controls, x[:, point.columns]])
    eta = x @ point.beta + np.einsum("ij,ij->i", own, point.own[block.group])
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

    def __call__(self, block: RowBlock) -> RowTerms:
        x = block.data.rows.block(block.rows)
        y = block.data.response[block.rows]
        weight = block.weights

        def terms(point: Point) -> RowLoss:
            return self.family.terms(y, _linear_predictor(block, x, point), _CAUTION)

        deviance, residual, curvature = terms(self.point)
        null = terms(self.null).deviance
        intercept = np.zeros(len(y))
        if (overall := self.overall) is not None:
            intercept = (
                terms(overall.point).residual - overall.mean_residuals[block.group]
            ) / overall.curvature
        centred = self.centring.applied(block.data, block.rows, block.group)[:, self.columns]
        return RowTerms(
            centred, *(weight * part for part in (curvature, residual, null - deviance, null, intercept))
        )


class DevianceModel(LocalModel):
    """`LocalModel` for a binomial, Poisson or Huber model.

    If it is `steadied`, the own slopes lie one Newton step from a point that a slight ridge keeps finite.
    """

    def __init__(
        self, prepared: PreparedFit, dependence: RowDependence | None, steadied: bool = True
    ) -> None:
        super().__init__(prepared, dependence)
        assert isinstance(self.sample.groups, FamilyCells)
        self.cells = self.sample.groups
        self._steadied = steadied

    @cached_property
    def as_reported(self) -> "DevianceModel":
        if not self._steadied:
            return self
        exact = DevianceModel(replace(self.prepared, sample=self.sample), self._dependence, steadied=False)
        exact.pooled = self.pooled
        return exact

    @cached_property
    def pooled(self) -> Array:
        estimator = Estimator(Penalty.none(self.size, self.columns)).pooled
        return estimator.fit(self.sample).beta[self.columns]

    def _pass(self, point: Point) -> PassSums:
        return self.cells.run(partial(working_pass, self.cells.family, point, _CAUTION, True, None))

    def _quadratics(self, sums: PassSums) -> GroupRegressions:
        """The groups' least-squares problems at a pass, per row. Their noise is Pearson's estimate."""
        found = GroupRegressions.of(Sample(sums.moments, "group"), self.columns)
        curvature = sums.moments.mass / self.cells.mass
        found = replace(
            found,
            grams=found.grams * curvature[:, None, None],
            cross=found.cross * curvature[:, None],
            mass=self.cells.mass,
            set_aside=self.sample.set_aside,
        )
        explained = (found.slopes * found.cross).sum(axis=1)
        return replace(found, mean_square=sums.squares / sums.moments.mass + explained)

    def _terms(self, point: Point, sums: PassSums, overall: _OverallIntercept | None) -> TermsOfRows:
        centring = sums.moments.centring("group", sums.moments)
        return _DevianceTerms(
            self.cells.family, centring, self.columns, point, self.cells.null.point, overall
        )

    @cached_property
    def _own_fit(self) -> OwnFit:
        at_pooled = self.cells.profile(self.widened(self.pooled)).point
        prior = None
        if self._steadied:
            per_row = self.cells.mass.sum() / self.counts.sum()
            prior = _PRIOR_ROWS * per_row * self._quadratics(self._pass(at_pooled)).pooled_gram
        own = np.hstack([at_pooled.own, np.zeros((len(at_pooled.own), len(self.columns)))])
        return self.cells.fit_each(Point(at_pooled.beta, own, self.columns), prior=prior)

    @cached_property
    def _own_pass(self) -> PassSums:
        return self._pass(self._own_fit.point)

    @cached_property
    def own(self) -> GroupRegressions:
        return self._quadratics(self._own_pass)

    @property
    def own_terms(self) -> TermsOfRows:
        return self._terms(self._own_fit.point, self._own_pass, None)

    @property
    def own_moments(self) -> GramMoments:
        return self._own_pass.moments

    @cached_property
    def _plain(self) -> GroupRegressions:
        return GroupRegressions.of(Sample(self.cells.plain, "group"), self.columns)

    @property
    def determined(self) -> Array:
        return self._plain.determined & ~self.sample.set_aside[:, None]

    @property
    def own_slopes(self) -> Array:
        fit = self._own_fit
        slopes = slice(fit.step.shape[1] - len(self.columns), None)
        moving = (
            np.abs(fit.step[:, slopes]) * np.sqrt(np.einsum("gii->gi", self._plain.grams)) > _STILL_MOVING
        )
        infinite = moving & (not isinstance(self.cells.family, Huber))
        return np.where(self.determined & ~infinite, self.pooled + fit.point.own[:, slopes], np.nan)

    def _overall(self, beta: Array) -> _OverallIntercept:
        whole = self.sample.whole
        assert isinstance(whole, FamilyCells)
        point = Point(beta, np.repeat(whole.intercepts(beta).own, len(self.counts), axis=0))
        moments = self._pass(point).moments
        working = moments.means[:, -1] - moments.means[:, : len(beta)] @ beta - point.own[:, 0]
        curvature = float(moments.mass.sum())
        slopes = moments.mass @ moments.means[:, self.columns] / curvature
        return _OverallIntercept(point, working * moments.mass / self.cells.mass, curvature, slopes)

    def expansion(self, beta: Array) -> Expansion:
        point = self.cells.profile(self.widened(beta)).point
        overall = self._overall(point.beta)
        sums = self._pass(point)
        groups = self._quadratics(sums)
        null = self.cells.null.deviance
        return Expansion(
            grams=groups.grams,
            gradient=groups.cross - groups.grams @ beta,
            explained=(null - sums.deviance / self.cells.mass) * beta.any(),
            mean_square=null,
            terms=self._terms(point, sums, overall),
            intercept_slopes=overall.slopes,
        )
