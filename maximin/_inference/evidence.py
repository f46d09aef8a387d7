"""What the rows say about each group's own slopes, and how noisy that is.

Tests, intervals and standard errors all start here, so that they follow `cov_type` and the weights alike.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._linalg import DENSE_SIDE, generalised_inverses, symmetric_root, times_by_group
from .._matrices.observations import Observations
from .._methods.estimator import identified, scaled_penalty
from .._methods.shrunk import posterior_fits
from .._moments.gram import GramQuadratics, centring_of
from .._regressions.posterior import ExtraNoise
from .._regressions.stacked import GroupRegressions, times
from .._sources.base import NeedsRows
from .covariance import Influence, RowScores, ScoreCovariance, score_covariance, unit_influence
from .expansion import Expansion, TermsOfRows, squared_error_expansion
from .loss_noise import LossNoise, LossScores, about_estimated_centre, borrowing
from .uncertainty import PooledCovariance, as_parameters
from .units import FEWEST_UNITS, RowDependence, SamplingUnits, independent_units

#: The groups' Gram matrices together may hold this many numbers.
_MOST_VALUES = 5e7
#: For a bootstrap, a group's rows or blocks are merged into at most this many units, and fewer if all
#: groups together would have more than the next. Clusters are merged into at most the last.
_GROUP_UNITS, _ALL_UNITS, _CLUSTER_UNITS = 200, 20_000, 2_000
#: The draws from which `extra_noise` is measured.
_NOISE_DRAWS = 200


def gradient_scores(terms: TermsOfRows, data: Observations, rows: Array, group: Array) -> Array:
    """Each row's part in half its group's gradient."""
    found = terms(data, rows, group)
    return found.x * found.residual[:, None]


def _slope_scores(
    terms: TermsOfRows, inverses: Array, leverage: bool, data: Observations, rows: Array, group: Array
) -> Array:
    """Each row's effect on its group's own slopes; with `leverage`, undoing how a fit hugs its rows (HC2)."""
    found = terms(data, rows, group)
    effects, residual = times_by_group(found.x, inverses, group), found.residual
    if leverage:
        left = 1 - found.curvature * np.einsum("ij,ij->i", effects, found.x)
        residual = residual / np.sqrt(np.maximum(left, 0.05))
    return effects * residual[:, None]


def _pooled_scores(
    expansion: Expansion,
    inverse: Array,
    whole_weight: float | None,
    data: Observations,
    rows: Array,
    group: Array,
) -> Array:
    """Each row's effect on the pooled slopes and, last, on the intercept."""
    terms = expansion.terms(data, rows, group)
    slopes = terms.x @ inverse * terms.residual[:, None]
    intercept = terms.intercept if whole_weight is None else terms.residual / whole_weight
    return np.column_stack([slopes, intercept - slopes @ expansion.intercept_slopes])


@dataclass(frozen=True)
class OwnSlopes:
    """Each group's own slopes on `columns`, NaN where it does not determine one."""

    columns: Array
    values: Array
    #: Their standard errors and each group's degrees of freedom; None where there are no rows.
    errors: Array | None = None
    df: Array | None = None


@dataclass(frozen=True)
class EqualSlopes:
    """The groups under the pooled slopes, with what a wild bootstrap needs to redraw their noise."""

    #: The groups' quadratics at the pooled slopes.
    groups: GroupRegressions
    #: Each group's summed scores there, and the units' parts in them.
    scores: Array
    ways: Sequence[Influence]


class Evidence:
    """The groups' own unpenalised regressions. `dependence` is None where there are no rows."""

    def __init__(self, prepared: PreparedFit, dependence: RowDependence | None) -> None:
        self.prepared, self._dependence = prepared, dependence
        if reason := self.too_large(prepared):
            raise ValueError(f"Each group's own fit is needed for this, and {reason}.")
        self.sample = prepared.sample
        if not isinstance(self.sample.quadratics, GramQuadratics):
            self.sample = prepared.source.gram_sample(prepared.grouping, self.sample.center)
        live = scaled_penalty(self.sample.quadratics, 2.0, np.zeros(self.size), False)
        #: The columns that have slopes.
        self.columns = identified(live, self.sample.quadratics)[0].free

    @staticmethod
    def too_large(prepared: PreparedFit) -> str | None:
        """Why the groups cannot be fitted one by one, if so."""
        size, groups = prepared.source.design.names.count, len(prepared.labels)
        if size > min(DENSE_SIDE, prepared.source.nobs):
            return f"that is limited to {DENSE_SIDE:,} columns and to fewer columns than rows"
        if groups * size**2 > _MOST_VALUES:
            return f"that is limited to {_MOST_VALUES:,.0f} for the groups times the squared columns"
        return None

    @property
    def size(self) -> int:
        """The columns of the design."""
        return self.prepared.source.design.names.count

    @property
    def has_rows(self) -> bool:
        """Whether sampling error can be measured from rows."""
        return self._dependence is not None and self.prepared.source.has_rows

    @property
    def dependence(self) -> RowDependence:
        """How the rows depend on each other. Raises if there are none."""
        if self._dependence is None or not self.has_rows:
            raise NeedsRows("Measuring sampling error")
        return self._dependence

    @cached_property
    def own(self) -> GroupRegressions:
        """The groups' quadratics about their own slopes."""
        return GroupRegressions.of(self.sample, self.columns)

    @cached_property
    def pooled(self) -> Array:
        """The unpenalised pooled slopes."""
        return self.own.pooled

    def expansion(self, betas: Array) -> Expansion:
        """The expansion about one set of slopes, or about one for each group."""
        return squared_error_expansion(
            self.sample, self.own, self.columns, np.broadcast_to(betas, self.own.cross.shape)
        )

    def covariance(self, scores: RowScores) -> ScoreCovariance:
        """The covariance of the groups' sums of some scores, uncorrected."""
        return score_covariance(self.prepared, self.dependence, scores)

    def small_sample(self, rows: Array, df: Array) -> Array:
        """The factor on a sandwich variance that makes up for fitted coefficients, beside m / (m - 1)."""
        return (rows - 1) / np.maximum(df, 1)

    def slope_covariance(self, leverage: bool = False) -> ScoreCovariance:
        """The covariance of the groups' own slopes: HC1 and its like, or with `leverage` HC2."""
        own, counts = self.own, self.sample.groups.counts
        scores = partial(
            _slope_scores, self.expansion(own.slopes).terms, own.inverses / own.mass[:, None, None], leverage
        )
        return self.covariance(scores).corrected(self.small_sample(counts, own.rows if leverage else own.df))

    @cached_property
    def cautious_covariance(self) -> ScoreCovariance:
        """`slope_covariance` with leverage, for claims about small groups."""
        return self.slope_covariance(leverage=True)

    @property
    def df(self) -> Array:
        """The degrees of freedom of each group's own standard errors; 0 if it has none."""
        return np.minimum(self.cautious_covariance.counts - 1, self.own.df)

    def standard_errors(self, covariance: ScoreCovariance) -> Array:
        """Each group's standard errors under a `slope_covariance`; NaN where it does not measure them."""
        variances = np.diagonal(covariance.combined(Influence.blocks), axis1=1, axis2=2)
        measured = (covariance.counts > 1) & (self.own.df > 0)
        return np.sqrt(
            np.where(self.own.determined & measured[:, None] & (variances >= 0), variances, np.nan)
        )

    def reported_slopes(self, errors: bool) -> "OwnSlopes":
        """The groups' own slopes as users get them; with `errors`, their standard errors too."""
        slopes = OwnSlopes(self.columns, np.where(self.own.determined, self.own.slopes, np.nan))
        if not errors:
            return slopes
        covariance = self.slope_covariance()
        return replace(
            slopes,
            errors=self.standard_errors(covariance),
            df=np.minimum(covariance.counts - 1, self.own.df),
        )

    def require_units(self, counts: Array) -> None:
        """Raise unless some group has enough independent units to show its sampling error."""
        if (counts < FEWEST_UNITS).all():
            raise self.dependence.too_few(f"every group has fewer than {FEWEST_UNITS}")

    def bootstrap_units(self) -> list[SamplingUnits]:
        """The units whose signs a wild bootstrap flips."""
        most = int(np.clip(_ALL_UNITS // len(self.own.mass), 20, _GROUP_UNITS))
        return independent_units(
            self.prepared, self.dependence, _CLUSTER_UNITS if self.dependence.clusters else most
        )

    def equal_slopes(self) -> EqualSlopes:
        """The model that a test of equal slopes draws from."""
        own, expansion = self.own, self.expansion(self.pooled)
        groups = replace(
            own,
            mean_square=expansion.mean_square,
            grams=expansion.grams,
            cross=expansion.gradient + expansion.grams @ self.pooled,
        )
        information, counts = expansion.grams * own.mass[:, None, None], self.sample.groups.counts
        leverage = np.einsum(
            "gij,ij->g", information, generalised_inverses(information.sum(axis=0)[None])[0][0]
        )
        scores = partial(gradient_scores, expansion.terms)
        ways = ScoreCovariance(
            [unit_influence(self.prepared.source, units, scores) for units in self.bootstrap_units()]
        )
        # Centring takes one unit's worth of variance from a group of clusters or blocks, but a row's
        # from rows.
        if self.dependence.kind == "robust":
            ways = ways.mapped(lambda way: replace(way, counts=counts))
        ways = ways.corrected((counts - 1) / np.maximum(own.rows - leverage, 1))
        return EqualSlopes(groups, expansion.gradient * own.mass[:, None], ways.ways)

    def extra_noise(self) -> ExtraNoise:
        """How far the slopes' measured errors exceed those of independent rows with one variance."""
        own, covariance = self.own, self.cautious_covariance
        self.require_units(covariance.counts)
        precisions = own.precisions * (self.df > 0)[:, None, None]
        doubt = generalised_inverses(precisions.sum(axis=0)[None])[0][0]
        together, apart = np.zeros(doubt.shape), 0.0
        for errors in covariance.draws(_NOISE_DRAWS, np.random.default_rng((self.dependence.seed, 6))):
            shifts = times(precisions, errors).sum(axis=1) @ doubt
            errors = errors - shifts[:, None]
            together += shifts.T @ shifts / _NOISE_DRAWS
            apart += (errors * times(precisions, errors)).sum() / _NOISE_DRAWS
        expected = own.ranks[self.df > 0].sum() - len(self.columns)
        factor = max(apart / expected, 1.0) if expected > 0 else 1.0
        covered = factor * doubt
        for measured in (together, self.common_noise(doubt)):
            excess = symmetric_root(measured - covered)
            covered = covered + excess.T @ excess
        common = np.zeros((self.size, self.size))
        common[np.ix_(self.columns, self.columns)] = covered - factor * doubt
        return ExtraNoise(factor, common)

    def common_noise(self, doubt: Array) -> Array:
        """The covariance of the groups' precision-weighted mean slopes, from the pooled fit's residuals.

        A small group's own fit passes through its outlying rows, whose errors then show only here.
        """
        own, expansion, counts = self.own, self.expansion(self.pooled), self.sample.groups.counts
        scores = LossScores(expansion, own.mass)
        covariance = self.covariance(scores).corrected(
            (own.mass / own.variances) ** 2 * self.small_sample(counts, own.rows)
        )
        return doubt @ covariance.combined(Influence.summed)[: len(doubt), : len(doubt)] @ doubt

    def posterior_effects(self, count: int, beta: Array) -> Array:
        """Draws from the posterior of the maximin effect whose exact estimate is `beta`."""
        noise, criterion = self.extra_noise(), self.prepared.estimator.criterion
        assert noise.common is not None
        common = noise.common[np.ix_(self.columns, self.columns)]
        return posterior_fits(self.own, criterion, noise.factor, common, count, self.dependence.seed).betas

    def loss_noise(
        self, expansion: Expansion, beta: Array, count: int, generator: np.random.Generator
    ) -> tuple[Iterable[LossNoise], Array]:
        """Chunks of draws of the losses' errors at `beta`, and each group's degrees of freedom for them."""
        own, sample, counts = self.own, self.sample, self.sample.groups.counts
        scores, joint = LossScores(expansion, own.mass), np.append(self.columns, self.size)
        if sample.center == "pooled":
            means = centring_of(replace(sample, center="group")).centres[:, joint]
            scores = replace(scores, means=(joint, means))
        covariance = self.covariance(scores)
        df = own.rows - len(self.columns) - (sample.center == "pooled")
        small = (covariance.counts < FEWEST_UNITS) | (df < 2) | own.set_aside
        self.require_units(covariance.counts)
        if small.all():
            raise ValueError(
                "Every group has too few rows for its coefficients. Use larger groups or fewer columns."
            )
        draws = borrowing(covariance.corrected(self.small_sample(counts, df)), small, counts).draws(
            count, generator
        )
        df = np.minimum(covariance.counts - 1, df)
        df = np.where(small, df[~small].min(), df)
        if scores.means is None:
            return (LossNoise.split(chunk, len(beta)) for chunk in draws), df
        offsets = scores.means[1] - centring_of(sample).centres[:, joint]
        return (about_estimated_centre(chunk, offsets, beta) for chunk in draws), df

    def pooled_covariance(self) -> PooledCovariance:
        """The sandwich covariance of the unpenalised pooled fit, as for a regression with dummies."""
        expansion, counts = self.expansion(self.pooled), self.sample.groups.counts
        information = np.tensordot(self.own.mass, expansion.grams, 1)
        # About one overall mean, the intercept takes each row's whole residual.
        whole_weight = float(self.own.mass.sum()) if self.sample.center == "pooled" else None
        scores = partial(
            _pooled_scores, expansion, generalised_inverses(information[None])[0][0], whole_weight
        )
        fitted = len(self.columns) + self.sample.centred_away.sum() + (self.sample.center == "pooled")
        rows = counts.sum(keepdims=True)
        return self.summed(
            self.covariance(scores), self.small_sample(rows, rows - fitted)[0], int(rows[0] - fitted)
        )

    def summed(self, covariance: ScoreCovariance, factor: float, residual_df: int) -> PooledCovariance:
        """The covariance of scores summed over all groups: the slopes', and last the intercept's."""
        units = min(way.total for way in covariance.ways)
        if units < 2 or residual_df < 1:
            raise self.dependence.too_few("there are none to spare")
        if covariance.uncorrected:
            matrix = covariance.combined(Influence.summed)
        else:
            matrix = covariance.combined(lambda part: part.summed() * factor * part.total / (part.total - 1))
        # The rows of the identity, as parameters, say where each entry belongs.
        places = as_parameters(
            self.prepared, self.columns, np.eye(len(matrix))[:, :-1], np.eye(len(matrix))[:, -1]
        )
        by_row = self.dependence.kind == "robust" or self.dependence.lags is not None
        return PooledCovariance(places.T @ matrix @ places, residual_df if by_row else units - 1)
