"""The two forms in which a fit's sampling error is held: draws, and a covariance matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._linalg import inverse_root
from .reliability import Reliability

#: A posterior holds half its prior mass at equal slopes, and takes the shape of their spread as known,
#: so its plain quantiles cover too seldom. A shrunk fit's tails are this share of the nominal ones.
_TAIL_SHARE = 0.4
#: Beyond this many draws from either end, a posterior's quantiles are continued as a normal's.
_TAIL_DRAWS = 5
_LEAST_PVALUE = 1e-100


class Uncertainty(Protocol):
    """The sampling error of a fit's parameters. An undetermined one has NaN."""

    def covariance(self) -> Array:
        """Their covariance."""

    def standard_errors(self) -> Array:
        """The roots of its diagonal."""

    def half_widths(self, alpha: float, contrast: Array | None = None) -> tuple[Array, Array]:
        """The distances from each estimate to its lower and to its upper limit."""

    def pvalues(self, estimates: Array) -> Array:
        """The level at which each interval first excludes zero."""


@dataclass(frozen=True)
class PooledCovariance:
    """A covariance matrix, for Wald intervals with so many degrees of freedom."""

    matrix: Array
    df: float
    #: None where it is not known, as in older files.
    reliability: Reliability | None = None

    def covariance(self) -> Array:
        return self.matrix.copy()

    def standard_errors(self) -> Array:
        # Two ways of clustering can give a negative variance.
        return np.sqrt(np.where(self.matrix.diagonal() >= 0, self.matrix.diagonal(), np.nan))

    def half_widths(self, alpha: float | Array, contrast: Array | None = None) -> tuple[Array, Array]:
        spread = self
        if contrast is not None:
            matrix = contrast @ np.nan_to_num(self.matrix) @ contrast.T
            matrix[(contrast != 0) @ np.isnan(self.matrix.diagonal())] = np.nan
            spread = PooledCovariance(matrix, self.df)
        half = -special.stdtrit(self.df, alpha / 2) * spread.standard_errors()
        return half, half

    def pvalues(self, estimates: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return 2 * special.stdtr(self.df, -np.abs(estimates) / self.standard_errors())


def least_excluding_level(half_widths: Callable[[Array], tuple[Array, Array]], estimates: Array) -> Array:
    """The alpha at which each interval first excludes zero. Intervals shrink as it grows, so bisect."""
    low = np.full(len(estimates), np.log(_LEAST_PVALUE))
    high = np.zeros(len(estimates))
    for _ in range(36):
        middle = (low + high) / 2
        below, above = half_widths(np.exp(middle))
        excluded = (estimates - below > 0) | (estimates + above < 0)
        low = np.where(excluded, low, middle)
        high = np.where(excluded, middle, high)
    return np.exp(high)


def _combined(deviations: Array, contrast: Array | None) -> Array:
    if contrast is None:
        return deviations
    unknown = (contrast != 0) @ np.isnan(deviations[0])
    return np.where(unknown, np.nan, np.nan_to_num(deviations) @ contrast.T)


def _upper_quantile(draws: Array, tail: Array) -> Array:
    """For each column, the value that a share `tail` of its draws exceed."""
    ordered = np.sort(draws, axis=0)
    least = _TAIL_DRAWS / len(draws)
    place = (1 - np.maximum(tail, least)) * (len(draws) - 1)
    below = place.astype(int)
    columns = np.arange(draws.shape[1])
    value = ordered[below, columns] + (place - below) * (
        ordered[below + 1, columns] - ordered[below, columns]
    )
    return value + draws.std(axis=0) * (special.ndtri(least) - special.ndtri(np.minimum(tail, least)))


@dataclass(frozen=True)
class PerturbedFits:
    """How far other plausible parameters lie from the estimate, a row per draw."""

    #: Refits under perturbed losses, with the degrees of freedom of their spread; None for a shrunk fit.
    deviations: Array | None
    df: float
    #: Draws from the posterior of the maximin effect.
    posterior: Array | None = None
    #: Unless equal slopes are rejected: how far the pooled fit lies away, and its own sampling error.
    if_equal: tuple[Array, PooledCovariance] | None = None

    @property
    def _kinds(self) -> list[Array]:
        return [draws for draws in (self.deviations, self.posterior) if draws is not None]

    def covariance(self) -> Array:
        """The draws' covariance, scaled to `standard_errors`."""
        centred = [draws - draws.mean(axis=0) for draws in self._kinds]
        total = np.sum([draws.T @ draws / len(draws) for draws in centred], axis=0)
        scale = self.standard_errors() * inverse_root(total.diagonal())
        return total * scale * scale[:, None]

    def standard_errors(self) -> Array:
        """The refits' spread; or the posterior's, where that is over twice as large, as at a vanishing."""
        spreads = [draws.std(axis=0) for draws in self._kinds]
        return np.where(spreads[-1] > 2 * spreads[0], spreads[-1], spreads[0])

    def half_widths(self, alpha: float | Array, contrast: Array | None = None) -> tuple[Array, Array]:
        """The distances from each estimate to its lower and to its upper limit."""
        size = self._kinds[0].shape[1] if contrast is None else len(contrast)
        below = np.zeros(size)
        above = np.zeros(size)
        tail = np.broadcast_to(alpha, size) / 2
        if self.deviations is not None:
            below = above = -special.stdtrit(self.df, tail) * _combined(self.deviations, contrast).std(axis=0)
        if self.posterior is not None:
            draws = _combined(self.posterior, contrast)
            tail = tail * _TAIL_SHARE if self.deviations is None else tail
            below = np.maximum(below, _upper_quantile(-draws, tail))
            above = np.maximum(above, _upper_quantile(draws, tail))
        if self.if_equal is not None:
            shift = _combined(self.if_equal[0][None], contrast)[0]
            half = self.if_equal[1].half_widths(alpha, contrast)[0]
            below = np.maximum(below, np.nan_to_num(half - shift))
            above = np.maximum(above, np.nan_to_num(half + shift))
        return below, above.copy()

    def pvalues(self, estimates: Array) -> Array:
        return np.where(
            np.isnan(self.standard_errors()), np.nan, least_excluding_level(self.half_widths, estimates)
        )


def as_parameters(prepared: PreparedFit, columns: Array, slopes: Array, intercepts: Array) -> Array:
    """Draws of slopes and of the intercept as draws of `params`, with NaN in the other columns."""
    deviations = np.full((len(slopes), prepared.source.design.names.count), np.nan)
    deviations[:, columns] = slopes
    if prepared.constant is not None:
        deviations[:, prepared.constant[0]] = intercepts / prepared.constant[1]
    return deviations
