"""Confidence intervals for the unpenalised exact fit, and for the shrunk one.

Each group's loss is perturbed by Gaussian noise with the sandwich covariance of its level and its
gradient at the estimate, and the maximin problem is solved again. Where the estimator is regular
this gives the usual sandwich variance. Where groups nearly tie it also shows some of the bias, by
which the interval is widened. With many noisy groups the bias outruns that, so the interval also
reaches over the posterior of the maximin effect, from which the noise is taken out.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._linalg import one_thread
from .._methods.estimator import identified
from .._methods.shrunk import can_shrink
from .._regressions.stacked import GroupRegressions
from .._solvers.batch import LossDraws, solve_all
from .._solvers.certificate import Solution
from .evidence import Evidence
from .expansion import Expansion
from .loss_noise import LossNoise
from .uncertainty import PerturbedFits, as_parameters

_DRAWS, _POSTERIOR_DRAWS = 300, 1000


def objection(prepared: PreparedFit) -> str | None:
    """Why this kind of fit has no valid intervals, if it has none."""
    estimator = prepared.estimator
    if len(estimator.penalty.penalised):
        return "a penalty biases the coefficients. Refit without one"
    if estimator.method != "exact":
        return f"they are derived for method='exact' and 'shrunk', not method={estimator.method!r}"
    if estimator.worst_share is not None:
        return "they are not derived for worst_share"
    if estimator.criterion == "regret":
        return "they are not derived for criterion='regret'"
    if prepared.grouping.overlaps:
        return "the groups overlap. Use known groups, Blocks, or RandomGroups without size"
    if reason := Evidence.too_large(prepared):
        return f"they need each group's own fit, and {reason}"
    return None


def refits(
    evidence: Evidence, expansion: Expansion, beta: Array, noise: Iterable[LossNoise]
) -> tuple[Array, Array]:
    """How far the slopes and the intercept move when each loss's level and gradient are perturbed."""
    own, criterion = evidence.own, evidence.prepared.estimator.criterion
    cross = expansion.gradient + expansion.grams @ beta
    # The quadratic that has these c and S, plus this level, is the explained variance near beta.
    level = expansion.explained - (expansion.gradient + cross) @ beta

    def solved(change: LossNoise) -> Array:
        null = expansion.mean_square
        mean_squares = (
            null * np.exp(change.null / np.where(null > 0, null, 1.0))
            if criterion == "r2"
            else null + change.null
        )
        draws = LossDraws.under(criterion, expansion.grams, own.share, cross + change.gradient, mean_squares)
        shift = level + change.gain - 2 * change.gradient @ beta
        draws = replace(draws, offset=draws.offset - draws.scale * shift, mean_square=null)
        return solve_all(draws.without(own.set_aside)).betas

    start, slopes, intercepts = solved(LossNoise.none(*cross.shape)), [], []
    for change in noise:
        slopes.append(solved(change) - start)
        intercepts.append(change.intercept - slopes[-1] @ expansion.intercept_slopes)
    return np.concatenate(slopes), np.concatenate(intercepts)


def perturbed_fits(evidence: Evidence, solution: Solution) -> PerturbedFits:
    """The draws behind the exact fit's intervals."""
    prepared, own, columns, seed = evidence.prepared, evidence.own, evidence.columns, evidence.dependence.seed
    beta, generator = solution.beta[columns], np.random.default_rng((seed, 4))
    expansion = evidence.expansion(beta)
    with one_thread:
        noise, df = evidence.loss_noise(expansion, beta, _DRAWS, generator)
        slopes, intercepts = refits(evidence, expansion, beta, noise)
        moved, posterior = as_parameters(prepared, columns, slopes, intercepts), None
        if len(own.mass) > 1 and len(columns) and own.mean_square.any() and can_shrink(*own.cross.shape):
            spread = (intercepts + slopes @ expansion.intercept_slopes).std()
            slopes = evidence.posterior_effects(_POSTERIOR_DRAWS, beta) - beta
            intercepts = spread * generator.standard_normal(len(slopes)) - slopes @ expansion.intercept_slopes
            posterior = as_parameters(prepared, columns, slopes, intercepts)
    return PerturbedFits(moved, float(df[solution.weights > 0].min()), posterior)


def posterior_from_rows(evidence: Evidence, beta: Array) -> PerturbedFits:
    """The draws behind a shrunk fit's intervals, with the noise that rows show beyond their moments."""
    draws = np.zeros((_POSTERIOR_DRAWS, len(beta)))
    with one_thread:
        draws[:, evidence.columns] = evidence.posterior_effects(len(draws), beta[evidence.columns])
    return posterior_draws(evidence.prepared, beta, draws)


def posterior_draws(prepared: PreparedFit, beta: Array, draws: Array) -> PerturbedFits:
    """The intervals of a shrunk fit `beta`, from draws of the maximin effect."""
    sample, estimator = prepared.sample, prepared.estimator
    columns = identified(estimator.penalty, sample.quadratics)[0].free
    slopes, intercepts = (draws - beta)[:, columns], np.zeros(len(draws))
    if prepared.constant is not None:
        groups = GroupRegressions.of(sample, columns)
        spread = np.sqrt(estimator.noise.factor * groups.variances @ groups.mass) / groups.mass.sum()
        means = np.array([sample.means(1.0 * (np.arange(len(beta)) == j))[1] for j in columns])
        intercepts = (
            spread * np.random.default_rng((estimator.seed, 4)).standard_normal(len(slopes)) - slopes @ means
        )
    return PerturbedFits(None, np.inf, as_parameters(prepared, columns, slopes, intercepts))
