"""Whether the groups' slopes differ, and whether noise explains how far the fit lies from the pooled one.

The second question takes a wild bootstrap under equal slopes: the pooled fit's residuals get a random sign
in each row, cluster or block, and the estimator is applied again.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array, Stream
from .._compatibility import TESTS, incompatibility
from .._fitting.preparation import PreparedFit
from .._linalg import TINY, one_thread
from .._methods.estimator import Estimator
from .._moments.base import Sample
from .._moments.gram import GramMoments
from .._regressions.groupwise import GroupError
from .._regressions.stacked import times
from .._solvers.batch import LossDraws, solve_all
from .._standard_errors.group_slopes import GroupSlopes
from .equal_slopes import ScoreTest, each_slope
from .findings import LEVEL

#: The largest number of bootstrap refits.
_REFITS = 399
#: The bootstrap stops after this many if none was as extreme as the fit.
_REFITS_WITHOUT_HITS = 200
#: Refits are made in rounds of this many.
_ROUND = 100
#: It also stops once this many were as extreme (Besag and Clifford 1991).
_ENOUGH_HITS = 20


@dataclass(frozen=True)
class SlopeTests:
    """The outcome of the tests. It is NaN throughout if no two groups determine the same slope."""

    pvalue: float
    noise_pvalue: float
    #: With 95% confidence, no group's true predictions differ from the pooled fit's by more than this share.
    spread_bound: float
    #: For each of the `columns`: the test that its slope is equal, and its spread between groups.
    slope_pvalues: Array
    slope_spreads: Array
    #: The columns that have slopes.
    columns: Array
    #: With one slope, `slope_pvalues` repeats `pvalue`. This is then the test of the groups' own slopes.
    single_slope_pvalue: float = np.nan


def _refitted(test: ScoreTest, estimator: Estimator, scores: Array) -> tuple[Array, Array]:
    """The fit and the pooled fit, for each draw of the groups' scores at the pooled slopes."""
    model = test.model
    own, expansion = model.own, model.at_pooled
    grams = expansion.grams
    change = scores / own.weight_sum[:, None]
    cross = grams @ model.pooled + change
    mean_squares = expansion.mean_square + 2 * (change - expansion.gradient) @ model.pooled
    mean_squares = np.maximum(mean_squares, (cross * times(own.inverses, cross)).sum(axis=-1))
    if estimator.is_plain:
        draws = LossDraws.under(estimator.criterion, grams, own.share, cross, mean_squares)
        pooled = model.pooled + scores.sum(axis=1) @ test.pooled_inverse
        return solve_all(draws.without(own.set_aside)).betas, pooled
    estimator = estimator.on_columns(model.columns)
    fits = []
    for draw in zip(cross, mean_squares, strict=True):
        moments = GramMoments.about_zero(own.rows, own.weight_sum, grams, *draw)
        sample = Sample(moments, "none").only(np.flatnonzero(~own.set_aside))
        try:
            fits.append([each.fit(sample, warm=True).beta for each in (estimator, estimator.pooled)])
        except GroupError:  # the method breaks down, as reweighting does where the pooled fit harms a group
            fits.append([0 * model.pooled, model.pooled])
    return np.array(fits)[:, 0], np.array(fits)[:, 1]


def _distances(test: ScoreTest, estimator: Estimator, scores: Array) -> Array:
    """The squared distance of each draw's fit from its pooled fit, relative to that."""
    fits, pooled = _refitted(test, estimator, scores)
    gram = test.information.sum(axis=0)
    apart, size = (((beta @ gram) * beta).sum(axis=1) for beta in (fits - pooled, pooled))
    return np.where(apart > 1e-12 * size, apart / np.maximum(size, TINY), 0.0)


def _noise_pvalue(test: ScoreTest) -> float:
    """The share of draws that lie as far away, counting the observation as one of them."""
    estimator = test.model.prepared.estimator
    if estimator.method == "shrunk":  # the question is whether the exact fit needs correcting
        estimator = replace(estimator, method="exact")
    observed = _distances(test, estimator, test.guarded_scores[None])[0] * (1 - 1e-6)
    hits = np.zeros(0, bool)
    while len(hits) < (_REFITS if hits.any() else _REFITS_WITHOUT_HITS) and hits.sum() < _ENOUGH_HITS:
        generator = np.random.default_rng((test.model.dependence.seed, Stream.BOOTSTRAP, 1 + len(hits)))
        for scores in test.covariance.bootstrap_draws(min(_ROUND, _REFITS - len(hits)), generator):
            hits = np.append(hits, _distances(test, estimator, test.with_floor(scores)) >= observed)
    return float((1 + hits.sum()) / (1 + len(hits)))


def why_untestable(prepared: PreparedFit) -> str | None:
    """Why the groups' slopes cannot be compared, if so."""
    if np.count_nonzero(~prepared.sample.set_aside) < 2:
        return "The groups' slopes cannot be compared: only one group has slopes."
    return incompatibility({TESTS, *prepared.features})


def compare_slopes(test: ScoreTest, slopes: GroupSlopes) -> SlopeTests:
    """Run the tests. `slopes` are the groups' own, under the model's centring."""
    columns = test.model.columns
    if test.model.own.ranks.sum() <= len(columns):
        unknown = np.full(len(columns), np.nan)
        return SlopeTests(np.nan, np.nan, np.nan, unknown, unknown, columns)
    with one_thread:
        slope_pvalues, spreads = each_slope(test.model, slopes)
        single = np.nan
        if len(columns) == 1:  # then the two tests are of one hypothesis
            single = float(slope_pvalues[0])
            slope_pvalues = np.array([test.pvalue if slopes.determined.sum() > 1 else np.nan])
        return SlopeTests(
            test.pvalue,
            _noise_pvalue(test),
            test.spread_bound(LEVEL),
            slope_pvalues,
            spreads,
            columns,
            single,
        )
