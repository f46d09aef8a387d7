"""Whether the groups' slopes differ, and whether noise explains how far the fit lies from the pooled one.

Both come from one wild bootstrap under equal slopes: the pooled fit's residuals get a random sign in
each row, cluster or block.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._linalg import TINY, generalised_inverses, inverse_root, one_thread
from .._methods.estimator import Estimator
from .._moments.base import Sample
from .._moments.gram import GramMoments
from .._regressions.groupwise import GroupError
from .._regressions.stacked import PRIOR_DF, times
from .._solvers.batch import LossDraws, solve_all
from .._sources.base import MemorySource
from .covariance import chunk_sizes
from .evidence import Evidence

_DRAWS, _SLOPE_DRAWS = 1999, 999
#: Refits are made in rounds. They stop early once this many have lain as far away as the fit does.
_REFITS, _ROUND, _ENOUGH_HITS = 399, 50, 40
#: The level of every claim.
LEVEL = 0.05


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


class _Bootstrap:
    """Draws of the groups' summed scores under equal slopes."""

    def __init__(self, evidence: Evidence) -> None:
        self.evidence, self.null = evidence, evidence.equal_slopes()
        self.groups, self.pooled = self.null.groups, evidence.pooled
        if (np.min([way.counts for way in self.null.ways], axis=0) < 2).all():
            raise evidence.dependence.too_few("every group has only one")
        self._information = self.groups.grams * self.groups.mass[:, None, None]
        self._doubt = generalised_inverses(self._information.sum(axis=0)[None])[0][0]
        self._inverses = self.groups.inverses / self.groups.mass[:, None, None]
        # Each group's statistic is divided by its noise level, which the signs do not change.
        noise = sum(np.einsum("gij,gij->g", way.blocks(), self._inverses) for way in self.null.ways)
        self._precision = self.groups.ranks * inverse_root(np.asarray(noise)) ** 2

    def draws(self, count: int, stream: int) -> Iterator[Array]:
        """Chunks of draws."""
        generator, ways = np.random.default_rng((self.evidence.dependence.seed, 7, stream)), self.null.ways
        for chunk in chunk_sizes(count, max(self.null.scores.size, *(way.units for way in ways))):
            signs = (2.0 * generator.integers(2, size=(way.units, chunk), dtype=np.int8) - 1 for way in ways)
            yield np.sum([way.multiplied(flips) for way, flips in zip(ways, signs, strict=True)], axis=0)

    def shift(self, scores: Array) -> Array:
        """How far the pooled slopes move in each draw."""
        return scores.sum(axis=1) @ self._doubt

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
        groups, change = self.groups, scores / self.groups.mass[:, None]
        cross = groups.grams @ self.pooled + change
        mean_squares = groups.mean_square + 2 * (cross - groups.cross) @ self.pooled
        return cross, np.maximum(mean_squares, _lengths(cross, groups.inverses))


def _refitted(bootstrap: _Bootstrap, estimator: Estimator, scores: Array) -> tuple[Array, Array]:
    """The fit and the pooled fit of each draw."""
    groups, columns = bootstrap.groups, bootstrap.evidence.columns
    cross, mean_squares = bootstrap.moments(scores)
    if estimator.is_plain:
        draws = LossDraws.under(estimator.criterion, groups.grams, groups.share, cross, mean_squares)
        return solve_all(draws.without(groups.set_aside)).betas, bootstrap.pooled + bootstrap.shift(scores)
    estimator, fits = estimator.on_columns(columns), []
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
    estimator = bootstrap.evidence.prepared.estimator
    if estimator.method == "shrunk":  # the question is whether the exact fit needs correcting
        estimator = replace(estimator, method="exact")
    observed, found = _distances(bootstrap, estimator, bootstrap.null.scores[None])[0], np.zeros(0)
    step = _REFITS if estimator.is_plain and bootstrap.null.scores.size < 1000 else _ROUND
    while len(found) < _REFITS and (found >= observed).sum() < _ENOUGH_HITS:
        for scores in bootstrap.draws(min(step, _REFITS - len(found)), 1 + len(found)):
            found = np.append(found, _distances(bootstrap, estimator, scores))
    return float(_pvalue(observed, found))


def _overall(bootstrap: _Bootstrap, count: int = _DRAWS) -> tuple[float, float]:
    """The p-value of equal slopes, and the bound on any group's departure."""
    groups, observed = bootstrap.groups, bootstrap.null.scores[None]
    sizes = np.sqrt(np.maximum(groups.grams @ bootstrap.pooled @ bootstrap.pooled, TINY))
    statistics, noise = [bootstrap.statistics(observed)], []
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


def _each_slope(evidence: Evidence) -> tuple[Array, Array]:
    """For each slope, the test that it is equal whatever the others do, and its spread net of noise."""
    own, df = evidence.own, evidence.df
    usable = own.determined & (df > 0)[:, None]
    variances = np.diagonal(own.inverses, axis1=1, axis2=2) * (own.variances / own.mass)[:, None]
    sharp = usable * inverse_root(variances) ** 2

    def spread_squared(weights: Array, noise: Array | float) -> Array:
        total = np.maximum(weights.sum(axis=0), TINY)
        room = np.maximum(total - (weights**2).sum(axis=0) / total, TINY)
        return np.maximum(_dispersion(own.slopes, weights) - noise, 0.0) / room

    # The spread is measured best with weights that allow for it, so a first guess sets them.
    even = usable * inverse_root(variances + spread_squared(sharp, usable.sum(axis=0) - 1)) ** 2
    generator, statistics, noise = np.random.default_rng((evidence.dependence.seed, 8)), [], 0.0
    for errors in evidence.cautious_covariance.draws(_SLOPE_DRAWS, generator):
        noise += _dispersion(errors, even).sum(axis=0) / _SLOPE_DRAWS
        # The errors' own sizes are estimates, as in a t statistic.
        doubt = np.maximum(df, 1) + PRIOR_DF
        errors = errors * np.sqrt(doubt / generator.chisquare(doubt, errors.shape[:2]))[..., None]
        statistics.append(_dispersion(errors, sharp))
    comparable = np.where(usable.sum(axis=0) > 1, 1.0, np.nan)
    pvalues = _pvalue(_dispersion(own.slopes, sharp), np.concatenate(statistics))
    return pvalues * comparable, np.sqrt(spread_squared(even, noise)) * comparable


def objection_to_tests(prepared: PreparedFit) -> str | None:
    """Why the groups' slopes cannot be compared, if so."""
    if np.count_nonzero(~prepared.sample.set_aside) < 2:
        return "only one group has slopes"
    if prepared.grouping.overlaps:
        return "the groups overlap. Use known groups, Blocks, or RandomGroups without size"
    return None


def compare_slopes(evidence: Evidence) -> SlopeTests:
    """Run the tests."""
    if reason := objection_to_tests(evidence.prepared) if len(evidence.columns) else "no column varies":
        raise ValueError(f"The groups' slopes cannot be compared: {reason}.")
    with one_thread:
        bootstrap = _Bootstrap(evidence)
        pvalue, bound = _overall(bootstrap)
        return SlopeTests(pvalue, _noise_pvalue(bootstrap), bound, *_each_slope(evidence), evidence.columns)


def may_be_equal(evidence: Evidence) -> bool:
    """Whether the groups' slopes can be compared, and are not shown to differ."""
    if objection_to_tests(evidence.prepared) or not len(evidence.columns):
        return False
    with one_thread:
        return _overall(_Bootstrap(evidence), _SLOPE_DRAWS // 2)[0] >= LEVEL


def is_quick(prepared: PreparedFit) -> bool:
    """Whether the tests take about a second at most. It goes by size, so that a summary is reproducible."""
    source, estimator = prepared.source, prepared.estimator
    if not isinstance(source, MemorySource) or objection_to_tests(prepared) or Evidence.too_large(prepared):
        return False
    size, groups = source.design.names.count, len(prepared.labels)
    # Seconds, as measured on one core.
    passes = 4e-8 * source.nobs * (size + 5) * (1 + size / 150)
    draws = 2e-6 * (size + 3) * min(source.nobs, max(20 * groups, min(200 * groups, 20_000)))
    refits = 4e-6 * groups * size * (size + 40)
    if not estimator.is_plain or size > 40:
        refits += (
            1.0
            + 4e-4 * size**2
            + 5.0 * (estimator.method in ("magging", "reweighted") or estimator.kappa is not None)
        )
    if prepared.sample.family is not None:  # each Newton step is a pass
        passes *= 4
    if estimator.worst_share is not None:
        refits += 5.0
    if source.absorbed_levels:  # every row then has a part in every group's slopes
        passes += 1e-7 * groups * size * (source.nobs + 100 * min(source.nobs, 1000))
    return passes + draws + refits <= 1.5
