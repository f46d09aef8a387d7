"""Draws of the groups' true slopes, given their noisy estimates.

The slopes are exchangeable: b_g ~ N(mu, t T), or with a small chance from a wide component. The shape
T is estimated, and t, mu and each group's component are drawn by Gibbs sampling. All work is done in
coordinates where the pooled Gram matrix is the identity and the common slopes are near zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._common import Array
from .._linalg import TINY, symmetric_root, whitening
from .stacked import GroupRegressions, times

#: The prior chance that some group comes from the wide component, which keeps a reversed one reversed.
_OUTLIER_CHANCE = 0.3
#: That component's variance is the common effect's square along it, and this share of that across it.
_WIDE_ACROSS = 0.1
#: The prior mass on equal slopes. The rest is half-Cauchy in the spread, on a grid.
_EQUAL_CHANCE = 0.5
_GRID_POINTS = 24
#: The half-Cauchy's scale, as a share of the common effect.
_LIKELY_SPREAD = 0.5
_REML_STEPS = 30
#: With a smaller share of the information left to compare groups, only one group measures each slope.
_NO_COMPARISON = 1e-10
#: An updated sum that keeps a smaller share of its size has lost too many digits, and is formed anew.
_CANCELLED = 1e-6
#: Beyond this, rounding in a singular precision matrix would outweigh the prior in the open directions.
_MOST_SINGULAR_PRECISION = 1e12
_BURN_IN = 50
_AXIS_DIGITS = 7
#: Draws are handed on in chunks of about this many slopes.
_CHUNK_VALUES = 500_000
#: The sampler holds a matrix for each group, component and grid point.
MOST_VALUES = 2_000_000


@dataclass(frozen=True)
class ExtraNoise:
    """How the slopes' sampling error exceeds what independent rows of one variance would give."""

    #: The factor on each group's own variance.
    factor: float = 1.0
    #: The covariance of a further error that all groups share, on all columns of the design.
    common: Array | None = None


def _marginal(precisions: Array, spread: Array) -> tuple[Array, Array]:
    """The precision of each estimate about mu, under a covariance of slopes; and a log determinant."""
    widening = np.eye(len(spread)) + precisions @ spread
    return np.linalg.solve(widening, precisions), np.linalg.slogdet(widening)[1]


def _shape(precisions: Array, estimates: Array) -> Array:
    """The REML estimate of the slopes' covariance, blended with the identity and scaled to trace 1."""
    groups, size = estimates.shape
    identity = np.eye(size)
    spread = identity * size / np.trace(precisions.mean(axis=0))
    for _ in range(_REML_STEPS if size > 1 else 0):
        marginal = _marginal(precisions, spread)[0]
        covariance = np.linalg.inv(marginal.sum(axis=0))
        scores = times(marginal, estimates - covariance @ times(marginal, estimates).sum(axis=0))
        # At the optimum the scores have their expected squares. Rescale by the ratio until they do.
        expected = (marginal - marginal @ covariance @ marginal).sum(axis=0)
        root = np.linalg.cholesky(spread)
        scores = scores @ root  # before they are squared, so that rounding leaves that semidefinite
        observed, expected = scores.T @ scores, root.T @ expected @ root
        if np.trace(expected) <= _NO_COMPARISON * np.trace(root.T @ marginal.sum(axis=0) @ root):
            break
        slack = identity * (0.01 * np.trace(expected) / size + TINY)
        ratio = root @ whitening(expected + slack)
        spread = ratio @ (observed + slack) @ ratio.T
        spread += identity * 1e-6 * np.trace(spread)
    blend = size / (groups + size)
    return (1 - blend) * spread / np.trace(spread) + blend * identity / size


def _grid(precisions: Array, estimates: Array, effect: float) -> tuple[Array, Array]:
    """The values of t, zero first, and the log of each one's prior mass."""
    pooled_noise = np.sqrt(np.trace(np.linalg.inv(precisions.sum(axis=0))))
    scale = _LIKELY_SPREAD * np.hypot(effect, pooled_noise)
    largest = max(3 * scale, np.sqrt((estimates**2).sum(axis=1).mean()) * 3)
    spreads = np.geomspace(min(pooled_noise / 2, scale / 10), largest, _GRID_POINTS)
    edges = np.concatenate([[0.0], np.sqrt(spreads[1:] * spreads[:-1]), [np.inf]])
    mass = np.diff(np.arctan(edges / scale)) * 2 / np.pi * (1 - _EQUAL_CHANCE)
    return np.append(0.0, spreads**2), np.log(np.append(_EQUAL_CHANCE, mass))


class _Conditional(NamedTuple):
    """The posterior given the groups' components."""

    #: That of t, added up along the grid.
    cumulative: Array
    #: For each t, the mean of mu and a root of its covariance.
    means: Array
    roots: Array


class _Chain(NamedTuple):
    """Draws of the grid point, of mu, and of which groups are wide."""

    points: Array
    mus: Array
    wides: Array


class _Sampler:
    """Gibbs sampling of t and mu given the components, and of the components given those."""

    def __init__(self, precisions: Array, estimates: Array, common: Array) -> None:
        self.precisions = precisions
        self.estimates = estimates
        groups, size = estimates.shape
        steps, self.log_prior = _grid(precisions, estimates, float(np.linalg.norm(common)))
        wide = np.outer(common, common) + _WIDE_ACROSS * (common @ common) / size * np.eye(size)
        #: The slopes' covariance for each t and component, and what follows for each group.
        self.spreads = steps[:, None, None, None] * _shape(precisions, estimates) + np.array([0 * wide, wide])
        found = [[_marginal(precisions, spread) for spread in pair] for pair in self.spreads]
        self.marginals = np.array([[marginal for marginal, _ in pair] for pair in found])
        self.scores = (self.marginals @ estimates[..., None])[..., 0]
        self.deviances = np.array([[size for _, size in pair] for pair in found]) + (
            self.scores * estimates
        ).sum(axis=-1)
        self.log_odds = special.logit(_OUTLIER_CHANCE / groups)
        self._sums = [part[:, 0].sum(axis=1) for part in (self.marginals, self.scores, self.deviances)]
        self._given: dict[bytes, _Conditional] = {}

    def _totals(self, wide: Array) -> list[Array]:
        """For each t, the sums of the groups' precisions, scores and deviances under their components."""
        parts = (self.marginals, self.scores, self.deviances)
        totals = [
            total + (part[:, 1, wide] - part[:, 0, wide]).sum(axis=1)
            for total, part in zip(self._sums, parts, strict=True)
        ]
        if (totals[0][0].diagonal() >= _CANCELLED * self._sums[0][0].diagonal()).all():
            return totals
        groups = np.arange(len(self.estimates))
        return [part[:, 1 * np.isin(groups, wide), groups].sum(axis=1) for part in parts]

    def _given_components(self, wide: Array) -> _Conditional:
        if (key := wide.tobytes()) not in self._given:
            precision, score, deviance = self._totals(wide)
            variances, axes = np.linalg.eigh(precision)
            variances = np.maximum(variances, np.finfo(float).eps * variances[:, -1:])
            roots = axes / np.sqrt(variances)[:, None, :]
            means = times(roots, times(roots.swapaxes(1, 2), score))
            # Axes of equal length, as in a balanced design, must not turn with rounding in the data.
            rounded = np.round(precision / variances[:, -1:, None], _AXIS_DIGITS) + 0.0
            rounded_axes = np.linalg.eigh(rounded)[1]
            roots = roots @ axes.swapaxes(1, 2) @ rounded_axes
            log_mass = (
                self.log_prior - (deviance - (score * means).sum(axis=1) + np.log(variances).sum(axis=1)) / 2
            )
            self._given[key] = _Conditional(np.cumsum(special.softmax(log_mass)), means, roots)
        return self._given[key]

    def chain(self, count: int, generator: np.random.Generator) -> _Chain:
        groups, size = self.estimates.shape
        points = np.zeros(_BURN_IN + count, int)
        mus = np.zeros((_BURN_IN + count, size))
        wides = np.zeros((_BURN_IN + count, groups), bool)
        wide = np.zeros(0, int)
        for draw in range(_BURN_IN + count):
            cumulative, means, roots = self._given_components(wide)
            point = points[draw] = np.searchsorted(cumulative[:-1], generator.random())
            mu = mus[draw] = means[point] + roots[point] @ generator.standard_normal(size)
            deviance = self.deviances[point] + (self.marginals[point] @ mu - 2 * self.scores[point]) @ mu
            wides[draw] = generator.logistic(size=groups) < self.log_odds + (deviance[0] - deviance[1]) / 2
            wide = np.flatnonzero(wides[draw])
        return _Chain(points[_BURN_IN:], mus[_BURN_IN:], wides[_BURN_IN:])

    def slopes(self, points: Array, mus: Array, wides: Array, generator: np.random.Generator) -> Array:
        """Every group's slopes for some draws: a draw from the prior, conditioned on the data."""
        slopes = np.empty((len(points), *self.estimates.shape))
        for point in np.unique(points):
            chosen = np.flatnonzero(points == point)
            for component, spread in enumerate(self.spreads[point]):
                used = (
                    np.flatnonzero(wides[chosen].any(axis=0)) if component else np.arange(len(self.estimates))
                )
                prior, noise = generator.standard_normal((2, len(chosen), len(used), len(spread)))
                prior = mus[chosen, None] + prior @ symmetric_root(spread)
                # The posterior covariance, in a form that keeps its digits where the noise is tiny.
                gain = np.linalg.solve(np.eye(len(spread)) + spread @ self.precisions[used], spread[None])
                innovation = times(self.precisions[used], self.estimates[used] - prior) + times(
                    self._roots[used], noise
                )
                drawn = prior + times(gain, innovation)
                block = np.ix_(chosen, used)
                slopes[block] = (
                    np.where(wides[block][..., None], drawn, slopes[block]) if component else drawn
                )
        return slopes

    @cached_property
    def _roots(self) -> Array:
        return symmetric_root(self.precisions).swapaxes(1, 2)


def posterior_slopes(
    groups: GroupRegressions, factor: float, common: Array | None, count: int, generator: np.random.Generator
) -> Iterator[Array]:
    """Chunks of draws of every group's slopes. `factor` and `common` are as in `ExtraNoise`."""
    whitener = whitening(groups.pooled_gram)
    whitener = whitener * (np.sqrt(groups.share @ groups.mean_square) or 1.0)
    precisions = whitener.T @ groups.precisions @ whitener / factor
    excess = np.trace(precisions, axis1=1, axis2=2) / _MOST_SINGULAR_PRECISION
    precisions /= np.where(groups.ranks < len(whitener), np.maximum(excess, 1.0), 1.0)[:, None, None]
    estimates = np.linalg.solve(whitener, groups.slopes.T).T
    centre = np.linalg.solve(precisions.sum(axis=0), times(precisions, estimates).sum(axis=0))
    # Where a group does not determine a direction, its estimate there is arbitrary and has no precision.
    sampler = _Sampler(precisions, estimates - centre, centre)
    points, mus, wides = sampler.chain(count, generator)
    for part in np.array_split(
        np.argsort(points, kind="stable"), min(1 + count * estimates.size // _CHUNK_VALUES, count)
    ):
        slopes = (centre + sampler.slopes(points[part], mus[part], wides[part], generator)) @ whitener.T
        if common is not None:
            slopes += generator.standard_normal((len(part), 1, len(centre))) @ symmetric_root(common)
        yield slopes
