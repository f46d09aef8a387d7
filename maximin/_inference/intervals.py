"""The draws behind the intervals of the unpenalised exact fit, and of the shrunk one.

Each group's loss is perturbed by Gaussian noise with the sandwich covariance of its level and its
gradient at the estimate, and the maximin problem is solved again. Where the estimator is regular
this gives the usual sandwich variance. With many noisy groups the estimate is far too near zero, so
there are draws too from the posterior of the maximin effect, from which the noise is taken out.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._linalg import one_thread
from .._methods.estimator import identified
from .._methods.shrunk import can_shrink, posterior_fits
from .._regressions.posterior import posterior_slopes
from .._regressions.stacked import GroupRegressions, times
from .._solvers.batch import LossDraws, solve_all
from .._solvers.certificate import Solution
from .._solvers.losses import binding
from .extra_noise import extra_noise
from .local_model import Expansion, LocalModel
from .loss_noise import LossNoise, loss_errors
from .uncertainty import PerturbedFits, as_parameters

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
        mean_squares = (
            null * np.exp(change.null / np.where(null > 0, null, 1.0))
            if criterion == "r2"
            else null + change.null
        )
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


def posterior_effects(model: LocalModel, beta: Array) -> Array:
    """Draws from the posterior of the maximin effect whose exact estimate is `beta`."""
    noise = extra_noise(model)
    assert noise.common is not None
    common = noise.common[np.ix_(model.columns, model.columns)]
    seed = model.dependence.seed
    order = model.own.canonical_order
    groups = model.own.only(order)
    if model.sample.family is None:
        criterion = model.prepared.estimator.criterion
        return posterior_fits(groups, criterion, noise.factor, common, _POSTERIOR_DRAWS, seed).betas
    changes = []
    generator = np.random.default_rng((seed, 5))
    for slopes in posterior_slopes(groups, noise.factor, common, _POSTERIOR_DRAWS, generator):
        # Other true slopes would move each group's gradient, and its gain with that.
        gradient = times(groups.grams, slopes - groups.slopes)[:, np.argsort(order)]
        unchanged = np.zeros(slopes.shape[:2])
        changes.append(LossNoise(gradient, 2 * gradient @ beta, unchanged, unchanged[:, 0]))
    return beta + refits(model, model.expansion(beta), beta, changes)[0]


def perturbed_fits(model: LocalModel, solution: Solution) -> PerturbedFits:
    """The draws behind the exact fit's intervals."""
    prepared = model.prepared
    own = model.own
    columns = model.columns
    seed = model.dependence.seed
    beta = solution.beta[columns]
    generator = np.random.default_rng((seed, 4))
    expansion = model.expansion(beta)
    with one_thread:
        errors = loss_errors(model, expansion, beta)
        slopes, intercepts = refits(model, expansion, beta, errors.draws(_DRAWS, generator))
        moved = as_parameters(prepared, columns, slopes, intercepts)
        posterior = None
        if len(own.mass) > 1 and len(columns) and own.mean_square.any() and can_shrink(*own.cross.shape):
            spread = (intercepts + slopes @ expansion.intercept_slopes).std()
            slopes = posterior_effects(model, beta) - beta
            intercepts = spread * generator.standard_normal(len(slopes)) - slopes @ expansion.intercept_slopes
            posterior = as_parameters(prepared, columns, slopes, intercepts)
    # Where the effect vanishes, no one set of groups decides.
    deciding = binding(solution.weights, own.mean_square) if beta.any() else ~own.set_aside
    return PerturbedFits(moved, float(errors.df[deciding].min()), posterior)


def posterior_from_rows(model: LocalModel, beta: Array) -> PerturbedFits:
    """The draws behind a shrunk fit's intervals, with the noise that rows show beyond their moments."""
    with one_thread:
        draws = model.widened(posterior_effects(model, beta[model.columns]))
    return posterior_draws(model.prepared, beta, draws)


def posterior_draws(prepared: PreparedFit, beta: Array, draws: Array) -> PerturbedFits:
    """The intervals of a shrunk fit `beta`, from draws of the maximin effect."""
    sample = prepared.sample
    estimator = prepared.estimator
    columns = identified(estimator.penalty, sample.quadratics)[0].free
    slopes = (draws - beta)[:, columns]
    intercepts = np.zeros(len(draws))
    if prepared.constant is not None:
        groups = GroupRegressions.of(sample, columns)
        spread = np.sqrt(estimator.noise.factor * groups.variances @ groups.mass) / groups.mass.sum()
        means = np.array([sample.means(1.0 * (np.arange(len(beta)) == j))[1] for j in columns])
        intercepts = (
            spread * np.random.default_rng((estimator.seed, 4)).standard_normal(len(slopes)) - slopes @ means
        )
    return PerturbedFits(None, np.inf, as_parameters(prepared, columns, slopes, intercepts))
