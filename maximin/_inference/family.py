"""Sampling error under a family, from the least-squares problem that a deviance is near a point."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._common import Array
from .._matrices.observations import Observations
from .._methods.estimator import Estimator
from .._moments.base import Sample
from .._moments.families import Family, Huber
from .._moments.family_cells import FamilyCells, OwnFit
from .._moments.gram import Centring
from .._moments.passes import PassSums, Point, working_pass
from .._regressions.posterior import posterior_slopes
from .._regressions.stacked import GroupRegressions, times
from .._solvers.penalty import Penalty
from .covariance import RowScores, ScoreCovariance
from .evidence import Evidence, OwnSlopes
from .expansion import Expansion, RowTerms
from .intervals import refits
from .loss_noise import LossNoise
from .uncertainty import PooledCovariance

#: Inference takes the curvature almost as it is.
_CAUTION = 1e-7
#: For tests, own slopes are found from a point that so many rows' worth of the pooled fit keep finite.
_PRIOR_ROWS = 1.0
#: A slope whose last Newton step moves it by this many of its column's standard deviations is infinite.
_STILL_MOVING = 1e-3


def _eta(data: Observations, rows: Array, group: Array, x: Array, point: Point) -> Array:
    own = [
        np.ones((len(rows), 1)),
        *([] if data.controls is None else [data.controls.block(rows)]),
        x[:, point.columns],
    ]
    return (
        x @ point.beta
        + np.einsum("ij,ij->i", np.hstack(own), point.own[group])
        + (0.0 if data.offset is None else data.offset[rows])
    )


@dataclass(frozen=True)
class _DevianceTerms:
    family: Family
    centring: Centring
    columns: Array
    point: Point
    null: Point
    #: For the overall intercept: its point, each group's mean residual there, and the summed curvature.
    overall: tuple[Point, Array, float] | None

    def __call__(self, data: Observations, rows: Array, group: Array) -> RowTerms:
        x, y, weight = data.rows.block(rows), data.response[rows], data.weights_at(rows)

        def terms(point: Point) -> tuple[Array, Array, Array]:
            return self.family.terms(y, _eta(data, rows, group, x, point), _CAUTION)

        (deviance, residual, curvature), null, intercept = terms(self.point), terms(self.null)[0], 0 * y
        if self.overall is not None:
            point, means, total = self.overall
            intercept = weight * (terms(point)[1] - means[group]) / total
        centred = self.centring.applied(data, rows, group)[:, self.columns]
        return RowTerms(
            centred,
            weight * curvature,
            weight * residual,
            weight * (null - deviance),
            weight * null,
            intercept,
        )


class FamilyEvidence(Evidence):
    """`Evidence` for a binomial, Poisson or Huber model."""

    #: The ridge towards the pooled slopes that `own` starts from, in rows.
    prior_rows = _PRIOR_ROWS

    @property
    def cells(self) -> FamilyCells:
        """The groups."""
        assert isinstance(self.sample.groups, FamilyCells)
        return self.sample.groups

    def _full(self, slopes: Array) -> Array:
        beta = np.zeros(self.size)
        beta[self.columns] = slopes
        return beta

    @cached_property
    def pooled(self) -> Array:
        estimator = Estimator(Penalty.none(self.size, self.columns)).pooled
        return estimator.fit(self.sample).beta[self.columns]

    def _pass(self, point: Point) -> PassSums:
        return self.cells.run(partial(working_pass, self.cells.family, point, _CAUTION, True, None))

    def _quadratics(self, sums: PassSums) -> GroupRegressions:
        """The groups' least-squares problems at a pass, per row. Their noise is Pearson's estimate."""
        found, mass = GroupRegressions.of(Sample(sums.moments, "group"), self.columns), self.cells.mass
        weight = sums.moments.mass / mass
        found = replace(
            found,
            grams=found.grams * weight[:, None, None],
            cross=found.cross * weight[:, None],
            mass=mass,
            set_aside=self.sample.set_aside,
        )
        return replace(
            found, mean_square=sums.squares / sums.moments.mass + (found.slopes * found.cross).sum(axis=1)
        )

    @cached_property
    def _own_fit(self) -> OwnFit:
        at_pooled, prior = self.cells.profile(self._full(self.pooled)).point, None
        if self.prior_rows:
            per_row = self.cells.mass.sum() / self.cells.counts.sum()
            prior = self.prior_rows * per_row * self._quadratics(self._pass(at_pooled)).pooled_gram
        own = np.hstack([at_pooled.own, np.zeros((len(at_pooled.own), len(self.columns)))])
        return self.cells.fit_each(Point(at_pooled.beta, own, self.columns), prior=prior)

    @cached_property
    def own(self) -> GroupRegressions:
        return self._quadratics(self._pass(self._own_fit.point))

    def _overall(self, beta: Array) -> tuple[tuple[Point, Array, float], Array]:
        """What the overall intercept's scores need, and by how much it falls as each slope rises."""
        whole = self.sample.whole
        assert isinstance(whole, FamilyCells)
        point = Point(beta, np.repeat(whole.profile(beta).point.own, len(self.cells.mass), axis=0))
        moments = self._pass(point).moments
        residuals = (
            moments.project(beta).scores("group", (0.0, 0.0)).intercepts - point.own[:, 0]
        ) * moments.mass
        total = float(moments.mass.sum())
        return (point, residuals / self.cells.mass, total), moments.mass @ moments.means[
            :, self.columns
        ] / total

    def expansion(self, betas: Array) -> Expansion:
        cells, overall, falls = self.cells, None, np.zeros(len(self.columns))
        if betas.ndim == 1:
            point = cells.profile(self._full(betas)).point
            if self.prepared.constant is not None:
                overall, falls = self._overall(point.beta)
        else:  # the groups' own slopes, which lie one short step from this point
            point = self._own_fit.point
            betas = self.pooled + point.own[:, -len(self.columns) :]
        sums = self._pass(point)
        groups, null = self._quadratics(sums), cells.null
        terms = _DevianceTerms(
            cells.family,
            sums.moments.centring("group", sums.moments),
            self.columns,
            point,
            null.point,
            overall,
        )
        gradient = groups.cross - times(groups.grams, np.broadcast_to(betas, groups.cross.shape))
        return Expansion(
            groups.grams, gradient, null.deviance - sums.deviance / cells.mass, null.deviance, terms, falls
        )

    def covariance(self, scores: RowScores) -> ScoreCovariance:
        covariance = super().covariance(scores)
        # As in statsmodels' GLM, robust errors have no small-sample correction.
        return replace(covariance, uncorrected=True) if self.dependence.kind == "robust" else covariance

    def pooled_covariance(self) -> PooledCovariance:
        found = super().pooled_covariance()
        return replace(found, df=np.inf) if self.dependence.kind == "robust" else found

    def reported_slopes(self, errors: bool) -> OwnSlopes:
        if self.prior_rows:
            exact = FamilyEvidence(replace(self.prepared, sample=self.sample), self._dependence)
            exact.prior_rows, exact.pooled = 0.0, self.pooled
            return exact.reported_slopes(errors)
        found, fit, size = super().reported_slopes(errors), self._own_fit, len(self.columns)
        plain = GroupRegressions.of(Sample(self.cells.plain, "group"), self.columns)
        moving = np.abs(fit.step[:, -size:]) * np.sqrt(np.einsum("gii->gi", plain.grams)) > _STILL_MOVING
        infinite = moving & (not isinstance(self.cells.family, Huber))
        known = np.where(plain.determined & ~infinite, 1.0, np.nan)
        values = (self.pooled + fit.point.own[:, -size:]) * known
        return replace(found, values=values, errors=None if found.errors is None else found.errors * known)

    def posterior_effects(self, count: int, beta: Array) -> Array:
        noise, own, expansion = self.extra_noise(), self.own, self.expansion(beta)
        assert noise.common is not None
        common, generator = (
            noise.common[np.ix_(self.columns, self.columns)],
            np.random.default_rng((self.dependence.seed, 5)),
        )
        changes = []
        for slopes in posterior_slopes(own, noise.factor, common, count, generator):
            # Other true slopes would move each group's gradient, and its gain with that.
            gradient = times(own.grams, slopes - own.slopes)
            changes.append(
                LossNoise(gradient, 2 * gradient @ beta, np.zeros(slopes.shape[:2]), np.zeros(len(slopes)))
            )
        return beta + refits(self, expansion, beta, changes)[0]
