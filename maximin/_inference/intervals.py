"""The draws behind the intervals of the unpenalised exact fit, and of the shrunk one.

Each group's loss is perturbed by Gaussian noise with the sandwich covariance of its level and its
gradient at the estimate, and the maximin problem is solved again. Where the estimator is regular
this gives the usual sandwich variance. With many noisy groups the estimate is far too near zero, so
there are draws too from the posterior of the maximin effect, from which the noise is taken out.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._common import Array, Stream
from .._criteria import CRITERIA
from .._fitting.preparation import PreparedFit
from .._linalg import one_thread
from .._methods.estimator import identified
from .._methods.family_posterior import FamilyPosterior
from .._methods.shrunk import can_shrink, posterior_fits
from .._regressions.stacked import GroupRegressions, times
from .._solvers.batch import LossDraws, solve_all
from .._solvers.certificate import Solution
from .._solvers.losses import binding
from .._standard_errors.extra_noise import extra_noise
from .._standard_errors.influence import Influence
from .._standard_errors.local_model import Expansion, LocalModel
from .._standard_errors.loss_noise import LossNoise, loss_errors
from .._standard_errors.uncertainty import PerturbedFits, as_parameters

_DRAWS = 300
_POSTERIOR_DRAWS = 1000


def refits(
    model: LocalModel, expansion: Expansion, beta: Array, noise: Iterable[LossNoise]
) -> tuple[Array, Array]:
    """How far the slopes and the intercept move when each loss's level and gradient are perturbed."""
    own = model.own
    criterion = model.prepared.estimator.criterion
    cross = expansion.gradient + expansion.grams @ beta
    # The quadratic that has these c and S, plus this level, is the explained variance near beta.
    level = expansion.explained - (expansion.gradient + cross) @ beta

    def solved(change: LossNoise) -> Array:
        null = expansion.mean_square
        mean_squares = null + change.null
        if CRITERIA[criterion].denominator is not None:  # then they must stay positive and finite
            mean_squares = null * np.exp((change.null / np.where(null > 0, null, 1.0)).clip(-20, 20))
        draws = LossDraws.under(criterion, expansion.grams, own.share, cross + change.gradient, mean_squares)
        shift = level + change.gain - 2 * change.gradient @ beta
        draws = replace(draws, offset=draws.offset - draws.scale * shift, mean_square=null)
        return solve_all(draws.without(own.set_aside)).betas

    start = solved(LossNoise.none(*cross.shape))
    slopes = []
    intercepts = []
    for change in noise:
        slopes.append(solved(change) - start)
        intercepts.append(change.intercept - slopes[-1] @ expansion.intercept_slopes)
    return np.concatenate(slopes), np.concatenate(intercepts)


def posterior_effects(model: LocalModel) -> Array:
    """Draws from the posterior of the maximin effect."""
    noise = extra_noise(model)
    assert noise.common is not None
    common = noise.common[np.ix_(model.columns, model.columns)]
    seed = model.dependence.seed
    criterion = model.prepared.estimator.criterion
    if model.sample.family is None:
        groups = model.own.only(model.own.canonical_order)
        return posterior_fits(groups, criterion, noise.factor, common, _POSTERIOR_DRAWS, seed).betas
    pooled = model.widened(model.pooled)
    posterior = FamilyPosterior(model.sample.active, model.columns, pooled, noise.factor, common)
    return posterior.fits(criterion, _POSTERIOR_DRAWS, seed).betas


def perturbed_fits(model: LocalModel, solution: Solution) -> PerturbedFits:
    """The draws behind the exact fit's intervals."""
    prepared = model.prepared
    own = model.own
    columns = model.columns
    seed = model.dependence.seed
    beta = solution.beta[columns]
    generator = np.random.default_rng((seed, Stream.PERTURBATIONS))
    expansion = model.expansion(beta)
    with one_thread:
        errors = loss_errors(model, expansion, beta)
        slopes, intercepts = refits(model, expansion, beta, errors.draws(_DRAWS, generator))
        moved = as_parameters(prepared, columns, slopes, intercepts)
        posterior = None
        if (
            len(own.weight_sum) > 1
            and len(columns)
            and own.mean_square.any()
            and can_shrink(*own.cross.shape)
        ):
            spread = (intercepts + slopes @ expansion.intercept_slopes).std()
            slopes = posterior_effects(model) - beta
            intercepts = spread * generator.standard_normal(len(slopes)) - slopes @ expansion.intercept_slopes
            posterior = as_parameters(prepared, columns, slopes, intercepts)
    # Where the effect vanishes, no one set of groups decides.
    deciding = binding(solution.weights, own.mean_square) if beta.any() else ~own.set_aside
    return PerturbedFits(moved, float(errors.df[deciding].min()), posterior)


def _with_intercept(
    prepared: PreparedFit, columns: Array, slopes: Array, spread: float, means: Array
) -> PerturbedFits:
    """Posterior draws of the slopes' errors, joined by an intercept with this `spread` at fixed slopes."""
    generator = np.random.default_rng((prepared.estimator.seed, Stream.PERTURBATIONS))
    intercepts = spread * generator.standard_normal(len(slopes)) - slopes @ means
    return PerturbedFits(None, np.inf, as_parameters(prepared, columns, slopes, intercepts))


def shrunk_from_rows(model: LocalModel, beta: Array, draws: Array) -> PerturbedFits:
    """The intervals of a shrunk fit `beta`, from draws of the maximin effect and the intercept's sandwich."""
    columns = model.columns
    expansion = model.expansion(beta[columns])
    variance = loss_errors(model, expansion, beta[columns]).covariance.combined(Influence.summed)[-1, -1]
    slopes = (draws - beta)[:, columns]
    return _with_intercept(
        model.prepared, columns, slopes, np.sqrt(max(variance, 0.0)), expansion.intercept_slopes
    )


def shrunk_from_moments(prepared: PreparedFit, beta: Array, draws: Array) -> PerturbedFits:
    """The same, with the intercept's error for independent rows of one variance in each group."""
    sample = prepared.sample
    estimator = prepared.estimator
    columns = identified(estimator.penalty, sample.quadratics)[0].free
    spread, means = np.nan, np.zeros(len(columns))  # under a family, only rows give that error
    if sample.family is None and prepared.constant is not None:
        groups = GroupRegressions.of(sample, columns)
        # The residuals under `beta` also hold each group's departure from it.
        gaps = groups.slopes - beta[columns]
        departures = (gaps * times(groups.grams, gaps)).sum(axis=1) * groups.weight_sum / sample.groups.counts
        variances = estimator.noise.factor * groups.variances + departures
        spread = np.sqrt(variances @ groups.weight_sum) / groups.weight_sum.sum()
        means = np.array([sample.means(1.0 * (np.arange(len(beta)) == j))[1] for j in columns])
    return _with_intercept(prepared, columns, (draws - beta)[:, columns], spread, means)
