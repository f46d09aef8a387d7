"""Confidence intervals for the unpenalised exact fit, and for the shrunk one.

Each group's loss is perturbed by Gaussian noise with the sandwich covariance of its level and its
gradient at the estimate, and the maximin problem is solved again. Where the estimator is regular
this gives the usual sandwich variance. Where groups nearly tie it also shows some of the bias, by
which the interval is widened. With many noisy groups the bias outruns that, so the interval also
reaches over the posterior of the maximin effect, from which the noise is taken out.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._linalg import inverse_root, one_thread
from .._solvers.batch import LossDraws, solve_all
from .._solvers.certificate import Solution
from .._solvers.estimator import identified
from .._solvers.regressions import GroupRegressions
from .._solvers.shrunk import can_shrink
from .evidence import Evidence
from .expansion import Expansion
from .loss_noise import LossNoise

_DRAWS, _POSTERIOR_DRAWS = 300, 1000
# Refits about the estimate show only part of the bias, as noise has pulled tied groups apart.
# This multiple restores the coverage near ties and costs almost nothing in regular cases.
_BIAS_MULTIPLE = 3
# A posterior holds half its prior mass at equal slopes, and takes the shape of their spread as known,
# so its plain quantiles cover too seldom. A shrunk fit's tails are this share of the nominal ones; an
# exact fit's interval goes beyond the quantile by this share of the posterior's distance.
_TAIL_SHARE, _OVERSHOOT = 0.4, 0.2
#: Beyond this many draws from either end, a posterior's quantiles are continued as a normal's.
_TAIL_DRAWS = 5


def _combined(deviations: Array, contrast: Array | None) -> Array:
    if contrast is None:
        return deviations
    unknown = (contrast != 0) @ np.isnan(deviations[0])
    return np.where(unknown, np.nan, np.nan_to_num(deviations) @ contrast.T)


def _upper_quantile(draws: Array, tail: Array) -> Array:
    """For each column, the value that a share `tail` of its draws exceed."""
    ordered, least = np.sort(draws, axis=0), _TAIL_DRAWS / len(draws)
    place = (1 - np.maximum(tail, least)) * (len(draws) - 1)
    below, columns = place.astype(int), np.arange(draws.shape[1])
    value = ordered[below, columns] + (place - below) * (
        ordered[below + 1, columns] - ordered[below, columns]
    )
    return value + draws.std(axis=0) * (special.ndtri(least) - special.ndtri(np.minimum(tail, least)))


@dataclass(frozen=True)
class PerturbedFits:
    """How far other plausible parameters lie from the estimate, a row per draw."""

    #: Refits under perturbed losses, with the degrees of freedom of their spread; None for a shrunk fit.
    deviations: Array | None
    freedom: float
    #: Draws from the posterior of the maximin effect.
    posterior: Array | None = None

    @property
    def _kinds(self) -> list[Array]:
        return [draws for draws in (self.deviations, self.posterior) if draws is not None]

    def covariance(self) -> Array:
        """The draws' covariance, scaled to the larger of the two kinds' variances."""
        centred = [draws - draws.mean(axis=0) for draws in self._kinds]
        total = np.sum([draws.T @ draws / len(draws) for draws in centred], axis=0)
        scale = self.standard_errors() * inverse_root(total.diagonal())
        return total * scale * scale[:, None]

    def standard_errors(self) -> Array:
        """The spread of each parameter. Refits of a vanishing effect have none, but its posterior has."""
        return np.max([draws.std(axis=0) for draws in self._kinds], axis=0)

    def reach(self, alpha: float | Array, contrast: Array | None = None) -> tuple[Array, Array]:
        """How far each interval reaches below the estimate, and above it."""
        size = self._kinds[0].shape[1] if contrast is None else len(contrast)
        below, above, tail = np.zeros(size), np.zeros(size), np.broadcast_to(alpha, size) / 2
        if self.deviations is not None:
            refits = _combined(self.deviations, contrast)
            below = above = -special.stdtrit(self.freedom, tail) * refits.std(
                axis=0
            ) + _BIAS_MULTIPLE * np.abs(refits.mean(axis=0))
        if self.posterior is not None:
            draws = _combined(self.posterior, contrast)
            beyond = _OVERSHOOT * draws.mean(axis=0)
            tail = tail * _TAIL_SHARE if self.deviations is None else tail
            below = np.maximum(below, _upper_quantile(-draws, tail) - np.minimum(beyond, 0))
            above = np.maximum(above, _upper_quantile(draws, tail) + np.maximum(beyond, 0))
        return below, above


def objection(prepared: PreparedFit) -> str | None:
    """Why this kind of fit has no valid intervals, if it has none."""
    estimator = prepared.estimator
    if len(estimator.penalty.penalised):
        return "a penalty biases the coefficients. Refit without one"
    if estimator.method != "exact":
        return f"they are derived for method='exact' and 'shrunk', not method={estimator.method!r}"
    if estimator.criterion == "regret":
        return "they are not derived for criterion='regret'"
    if prepared.grouping.overlaps:
        return "the groups overlap. Use known groups, Blocks, or RandomGroups without size"
    if reason := Evidence.too_large(prepared):
        return f"they need each group's own fit, and {reason}"
    return None


def as_parameters(prepared: PreparedFit, columns: Array, slopes: Array, intercepts: Array) -> Array:
    """Draws of slopes and of the intercept as draws of `params`, with NaN in the other columns."""
    deviations = np.full((len(slopes), prepared.source.design.names.count), np.nan)
    deviations[:, columns] = slopes
    if prepared.constant is not None:
        deviations[:, prepared.constant[0]] = intercepts / prepared.constant[1]
    return deviations


def _refits(
    evidence: Evidence, expansion: Expansion, beta: Array, noise: Iterable[LossNoise]
) -> tuple[Array, Array]:
    """How far the slopes and the intercept move when each loss's level and gradient are perturbed."""
    own, criterion = evidence.own, evidence.prepared.estimator.criterion
    cross = expansion.gradient + expansion.grams @ beta
    # The quadratic that has these c and S, plus this level, is the explained variance near beta.
    level = expansion.explained - (expansion.gradient + cross) @ beta

    def solved(change: LossNoise) -> Array:
        relative = change.null / np.where(own.mean_square > 0, own.mean_square, 1.0)
        mean_squares = (
            own.mean_square * np.exp(relative) if criterion == "r2" else own.mean_square + change.null
        )
        draws = LossDraws.under(criterion, expansion.grams, own.share, cross + change.gradient, mean_squares)
        shift = level + change.gain - 2 * change.gradient @ beta
        return solve_all(
            replace(draws, offset=draws.offset - draws.scale * shift, mean_square=own.mean_square)
        ).betas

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
        noise, freedom = evidence.loss_noise(expansion, beta, _DRAWS, generator)
        slopes, intercepts = _refits(evidence, expansion, beta, noise)
        refits, posterior = as_parameters(prepared, columns, slopes, intercepts), None
        if len(own.mass) > 1 and len(columns) and own.mean_square.any() and can_shrink(*own.cross.shape):
            spread = (intercepts + slopes @ expansion.intercept_slopes).std()
            slopes = evidence.posterior_effects(_POSTERIOR_DRAWS, beta) - beta
            intercepts = spread * generator.standard_normal(len(slopes)) - slopes @ expansion.intercept_slopes
            posterior = as_parameters(prepared, columns, slopes, intercepts)
    return PerturbedFits(refits, float(freedom[solution.weights > 0].min()), posterior)


def posterior_draws(prepared: PreparedFit, solution: Solution) -> PerturbedFits:
    """The draws behind the shrunk fit's intervals, which are those of the fit itself."""
    assert solution.draws is not None
    sample, estimator = prepared.sample, prepared.estimator
    columns = identified(estimator.penalty, sample.quadratics)[0].free
    slopes, intercepts = (solution.draws - solution.beta)[:, columns], np.zeros(len(solution.draws))
    if prepared.constant is not None:
        groups = GroupRegressions.of(sample, columns)
        spread = np.sqrt(estimator.noise.factor * groups.variances @ groups.mass) / groups.mass.sum()
        means = groups.share @ sample.centres(columns)[:, :-1]
        intercepts = (
            spread * np.random.default_rng((estimator.seed, 4)).standard_normal(len(slopes)) - slopes @ means
        )
    return PerturbedFits(None, np.inf, as_parameters(prepared, columns, slopes, intercepts))
