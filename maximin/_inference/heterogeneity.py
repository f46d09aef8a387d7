"""Whether the groups' slopes differ, and whether noise explains how far the fit lies from the pooled one.

Both come from one wild bootstrap under equal slopes: the pooled fit's residuals get a random sign in
each row, cluster or block.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import stats

from .._common import Array, NotAvailable
from .._compatibility import TESTS, objection
from .._fitting.preparation import PreparedFit
from .._linalg import TINY, generalised_inverse, inverse_root, one_thread
from .._methods.estimator import Estimator
from .._moments.base import Sample
from .._moments.gram import GramMoments
from .._regressions.groupwise import GroupError
from .._regressions.stacked import PRIOR_DF, GroupRegressions, times
from .._solvers.batch import LossDraws, solve_all
from . import corrections
from .dependence import RowBlock
from .errors import cautious_errors
from .findings import LEVEL
from .influence import Influence, ScoreCovariance
from .local_model import LocalModel, TermsOfRows
from .sandwich import Scores
from .small_groups import GroupSlopes

_DRAWS = 1999
_SLOPE_DRAWS = 999
#: Refits are made in rounds. They stop early once this many have lain as far away as the fit does.
_REFITS = 399
_ROUND = 50
_ENOUGH_HITS = 40


@dataclass(frozen=True)
class SlopeTests:
    """The outcome of the tests."""

    pvalue: float
    noise_pvalue: float
    #: With 95% confidence, no group's true predictions differ from the pooled fit's by more than this share.
    spread_bound: float
    #: For each of the `columns`: the test that its slope is equal, and its spread between groups.
    slope_pvalues: Array
    slope_spreads: Array
    #: The columns that have slopes.
    columns: Array


def _pvalue(observed: Array | float, draws: Array) -> Array:
    """The share of draws that are as large, counting the observation as one of them."""
    return (1 + (draws >= observed * (1 - 1e-6)).sum(axis=0)) / (1 + len(draws))


def _lengths(scores: Array, inverses: Array) -> Array:
    return np.maximum((scores * times(inverses, scores)).sum(axis=-1), 0.0)


def _gradient_scores(terms: TermsOfRows, residuals: Array | None, block: RowBlock) -> Array:
    """Each row's part in half its group's gradient; under other `residuals`, if there are any."""
    found = terms(block)
    return found.x * (found.residual if residuals is None else residuals[block.rows])[:, None]


def _null_covariance(model: LocalModel, information: Array, pooled_inverse: Array) -> ScoreCovariance:
    """What each unit adds to the groups' scores under equal slopes."""
    shared = model.shared
    residuals = None if shared is None else shared.pooled_residuals
    scores = Scores.within(
        partial(_gradient_scores, model.at_pooled.terms, residuals), *information.shape[:2]
    )
    covariance = model.covariance(model.with_spillover(scores, information, residuals), flipping=True)
    leverage = np.einsum("gij,ij->g", information, pooled_inverse)
    return corrections.by_group(covariance, corrections.row_factors(model, leverage))


class _Bootstrap:
    """Draws of the groups' summed scores under equal slopes."""

    def __init__(self, model: LocalModel) -> None:
        self.model = model
        self.pooled = model.pooled
        expansion = model.at_pooled
        #: The groups' quadratics at the pooled slopes, and their summed scores there.
        self.groups: GroupRegressions = replace(
            model.own,
            mean_square=expansion.mean_square,
            grams=expansion.grams,
            cross=expansion.gradient + expansion.grams @ self.pooled,
        )
        mass = self.groups.mass
        self.observed = expansion.gradient * mass[:, None]
        self._information = expansion.grams * mass[:, None, None]
        self._pooled_inverse = generalised_inverse(self._information.sum(axis=0))
        self._inverses = self.groups.inverses / mass[:, None, None]
        self._covariance = _null_covariance(model, self._information, self._pooled_inverse)
        if (self._covariance.counts < 2).all():
            raise model.dependence.too_few("every group has only one")
        # Each group's statistic is divided by its noise level, which the signs do not change.
        noise = np.einsum("gij,gij->g", self._covariance.combined(Influence.blocks), self._inverses)
        self._precision = self.groups.ranks * inverse_root(noise) ** 2

    def draws(self, count: int, stream: int) -> Iterator[Array]:
        """Chunks of draws."""
        return self._covariance.flips(count, np.random.default_rng((self.model.dependence.seed, 7, stream)))

    def shift(self, scores: Array) -> Array:
        """How far the pooled slopes move in each draw."""
        return scores.sum(axis=1) @ self._pooled_inverse

    def statistics(self, scores: Array) -> Array:
        """How hard the groups pull away from the pooled slopes: all together, and the hardest one."""
        shift = np.broadcast_to(self.shift(scores)[:, None], scores.shape)
        pulls = _lengths(scores - times(self._information, shift), self._inverses) * self._precision
        # The root of a chi-square, less that of its degrees of freedom, is alike for all of those.
        return np.column_stack([pulls.sum(axis=1), (np.sqrt(pulls) - np.sqrt(self.groups.ranks)).max(axis=1)])

    def departures(self, scores: Array) -> Array:
        """How far each group's own predictions lie from the pooled ones, in root mean square."""
        return np.sqrt(_lengths(scores, self.groups.inverses)) / self.groups.mass

    def moments(self, scores: Array) -> tuple[Array, Array]:
        """Each draw's c and mean squares."""
        groups = self.groups
        change = scores / self.groups.mass[:, None]
        cross = groups.grams @ self.pooled + change
        mean_squares = groups.mean_square + 2 * (cross - groups.cross) @ self.pooled
        return cross, np.maximum(mean_squares, _lengths(cross, groups.inverses))


def _refitted(bootstrap: _Bootstrap, estimator: Estimator, scores: Array) -> tuple[Array, Array]:
    """The fit and the pooled fit of each draw."""
    groups = bootstrap.groups
    columns = bootstrap.model.columns
    cross, mean_squares = bootstrap.moments(scores)
    if estimator.is_plain:
        draws = LossDraws.under(estimator.criterion, groups.grams, groups.share, cross, mean_squares)
        return solve_all(draws.without(groups.set_aside)).betas, bootstrap.pooled + bootstrap.shift(scores)
    estimator = estimator.on_columns(columns)
    fits = []
    for draw in zip(cross, mean_squares, strict=True):
        moments = GramMoments.about_zero(groups.rows, groups.mass, groups.grams, *draw)
        sample = Sample(moments, "none").only(np.flatnonzero(~groups.set_aside))
        try:
            fits.append([each.fit(sample, warm=True).beta for each in (estimator, estimator.pooled)])
        except GroupError:  # the method breaks down, as reweighting does where the pooled fit harms a group
            fits.append([0 * bootstrap.pooled, bootstrap.pooled])
    return np.array(fits)[:, 0], np.array(fits)[:, 1]


def _distances(bootstrap: _Bootstrap, estimator: Estimator, scores: Array) -> Array:
    """The squared distance of each draw's fit from its pooled fit, relative to that."""
    fits, pooled = _refitted(bootstrap, estimator, scores)
    apart, size = (
        ((beta @ bootstrap.groups.pooled_gram) * beta).sum(axis=1) for beta in (fits - pooled, pooled)
    )
    return np.where(apart > 1e-12 * size, apart / np.maximum(size, TINY), 0.0)


def _noise_pvalue(bootstrap: _Bootstrap) -> float:
    estimator = bootstrap.model.prepared.estimator
    if estimator.method == "shrunk":  # the question is whether the exact fit needs correcting
        estimator = replace(estimator, method="exact")
    observed = _distances(bootstrap, estimator, bootstrap.observed[None])[0]
    found = np.zeros(0)
    step = _REFITS if estimator.is_plain and bootstrap.observed.size < 1000 else _ROUND
    while len(found) < _REFITS and (found >= observed).sum() < _ENOUGH_HITS:
        for scores in bootstrap.draws(min(step, _REFITS - len(found)), 1 + len(found)):
            found = np.append(found, _distances(bootstrap, estimator, scores))
    return float(_pvalue(observed, found))


def _overall(bootstrap: _Bootstrap, count: int = _DRAWS) -> tuple[float, float]:
    """The p-value of equal slopes, and the bound on any group's departure."""
    groups = bootstrap.groups
    observed = bootstrap.observed[None]
    sizes = np.sqrt(np.maximum(groups.grams @ bootstrap.pooled @ bootstrap.pooled, TINY))
    statistics = [bootstrap.statistics(observed)]
    noise = []
    for scores in bootstrap.draws(count, 0):
        statistics.append(bootstrap.statistics(scores))
        noise.append((bootstrap.departures(scores) / sizes).max(axis=1))
    bound = (bootstrap.departures(observed) / sizes).max() + np.quantile(np.concatenate(noise), 1 - LEVEL)
    if statistics[0][0, 0] < 1e-12:  # the groups fit exactly
        return 1.0, float(bound)
    # The sum finds many small differences and the maximum one odd group. Each draw is judged by its
    # better rank of the two, and then by its sum.
    ranks = stats.rankdata(np.concatenate(statistics), "min", axis=0)
    merit = ranks.max(axis=1) * len(ranks) + ranks[:, 0]
    return float((merit >= merit[0]).mean()), float(bound)


def _dispersion(slopes: Array, weights: Array) -> Array:
    """For each column, the weighted sum of squares of the groups' slopes about their mean."""
    mean = (weights * slopes).sum(axis=-2, keepdims=True) / np.maximum(weights.sum(axis=0), TINY)
    return (weights * (slopes - mean) ** 2).sum(axis=-2)


def _each_slope(model: LocalModel, slopes: GroupSlopes) -> tuple[Array, Array]:
    """For each slope, the test that it is equal whatever the others do, and its spread net of noise."""
    own = model.own
    errors = cautious_errors(model)
    df = errors.df
    usable = own.determined & (df > 0)[:, None]
    variances = np.diagonal(own.inverses, axis1=1, axis2=2) * (own.variances / own.mass)[:, None]
    sharp = usable * inverse_root(variances) ** 2

    def spread_squared(weights: Array, noise: Array | float) -> Array:
        total = np.maximum(weights.sum(axis=0), TINY)
        room = np.maximum(total - (weights**2).sum(axis=0) / total, TINY)
        return np.maximum(_dispersion(own.slopes, weights) - noise, 0.0) / room

    # The spread is measured best with weights that allow for it, so a first guess sets them.
    even = usable * inverse_root(variances + spread_squared(sharp, usable.sum(axis=0) - 1)) ** 2
    generator = np.random.default_rng((model.dependence.seed, 8))
    statistics = []
    noise = 0.0
    # A slope that rests on a few rows has an error that they hardly show. It borrows the model's.
    measured = errors.covariance.variances()
    slope_df = np.nan_to_num(slopes.df * slopes.measured)
    unseen = np.maximum(variances - measured, 0.0) * PRIOR_DF / (slope_df + PRIOR_DF)
    # The errors' own sizes are estimates, as in a t statistic.
    moderated = (np.maximum(slope_df, 1) + PRIOR_DF)[own.canonical_order]
    back = np.argsort(own.canonical_order)
    for draws in errors.covariance.draws(_SLOPE_DRAWS, generator):
        draws = draws + np.sqrt(unseen) * generator.standard_normal(draws.shape)[:, back]
        noise += _dispersion(draws, even).sum(axis=0) / _SLOPE_DRAWS
        shares = np.maximum(
            1 - 2 / (9 * moderated) + np.sqrt(2 / (9 * moderated)) * generator.standard_normal(draws.shape),
            0.05,
        )
        # The cube of this is a chi-square over its degrees of freedom (Wilson and Hilferty).
        statistics.append(_dispersion(draws / shares[:, back] ** 1.5, sharp))
    comparable = np.where(usable.sum(axis=0) > 1, 1.0, np.nan)
    pvalues = _pvalue(_dispersion(own.slopes, sharp), np.concatenate(statistics))
    return pvalues * comparable, np.sqrt(spread_squared(even, noise)) * comparable


def objection_to_tests(prepared: PreparedFit) -> str | None:
    """Why the groups' slopes cannot be compared, if so."""
    if np.count_nonzero(~prepared.sample.set_aside) < 2:
        return "The groups' slopes cannot be compared: only one group has slopes."
    return objection({TESTS, *prepared.features})


def compare_slopes(model: LocalModel, slopes: GroupSlopes) -> SlopeTests:
    """Run the tests. `slopes` are the groups' own, under the model's centring."""
    if not len(model.columns):
        raise NotAvailable("The groups' slopes cannot be compared: no column varies.")
    with one_thread:
        bootstrap = _Bootstrap(model)
        pvalue, bound = _overall(bootstrap)
        slope_pvalues, spreads = _each_slope(model, slopes)
        if len(model.columns) == 1:  # then the two tests are of one hypothesis
            slope_pvalues = np.where(np.isnan(slope_pvalues), np.nan, pvalue)
        return SlopeTests(pvalue, _noise_pvalue(bootstrap), bound, slope_pvalues, spreads, model.columns)


def may_be_equal(model: LocalModel) -> bool:
    """Whether the groups' slopes can be compared, and are not shown to differ."""
    if objection_to_tests(model.prepared) or not len(model.columns):
        return False
    with one_thread:
        return _overall(_Bootstrap(model), _SLOPE_DRAWS // 2)[0] >= LEVEL
