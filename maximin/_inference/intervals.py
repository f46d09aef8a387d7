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
from .._regressions.stacked import GroupRegressions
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


def posterior_from_rows(model: LocalModel, beta: Array) -> PerturbedFits:
    """The draws behind a shrunk fit's intervals, with the noise that rows show beyond their moments."""
    with one_thread:
        draws = model.widened(posterior_effects(model))
    if model.sample.family is None or model.prepared.constant is None:
        return posterior_draws(model.prepared, beta, draws)
    slopes = (draws - beta)[:, model.columns]
    expansion = model.expansion(beta[model.columns])
    errors = loss_errors(model, expansion, beta[model.columns])
    spread = np.sqrt(max(errors.covariance.combined(Influence.summed)[-1, -1], 0.0))
    noise = np.random.default_rng((model.dependence.seed, Stream.PERTURBATIONS)).standard_normal(len(slopes))
    intercepts = spread * noise - slopes @ expansion.intercept_slopes
    return PerturbedFits(None, np.inf, as_parameters(model.prepared, model.columns, slopes, intercepts))


def posterior_draws(prepared: PreparedFit, beta: Array, draws: Array) -> PerturbedFits:
    """The intervals of a shrunk fit `beta`, from draws of the maximin effect."""
    sample = prepared.sample
    estimator = prepared.estimator
    columns = identified(estimator.penalty, sample.quadratics)[0].free
    slopes = (draws - beta)[:, columns]
    intercepts = np.zeros(len(draws))
    if sample.family is not None:  # its intercept's error is known only from rows
        intercepts += np.nan
    elif prepared.constant is not None:
        groups = GroupRegressions.of(sample, columns)
        spread = (
            np.sqrt(estimator.noise.factor * groups.variances @ groups.weight_sum) / groups.weight_sum.sum()
        )
        means = np.array([sample.means(1.0 * (np.arange(len(beta)) == j))[1] for j in columns])
        intercepts = (
            spread
            * np.random.default_rng((estimator.seed, Stream.PERTURBATIONS)).standard_normal(len(slopes))
            - slopes @ means
        )
    return PerturbedFits(None, np.inf, as_parameters(prepared, columns, slopes, intercepts))
