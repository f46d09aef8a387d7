"""Responses other than the Gaussian: each one's deviance, and what a Newton step and a certificate need.

Throughout, `eta` is the linear predictor, and the residual is minus half the deviance's slope in it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ._common import Array, check_choice
from ._linalg import ROUNDING, TINY

#: Huber's threshold in standard deviations, which is 95% efficient for normal noise.
HUBER_TUNING = 1.345


class RowLoss(NamedTuple):
    """Each row's loss near a linear predictor."""

    deviance: Array
    residual: Array
    #: Half the deviance's second derivative.
    curvature: Array


class Family(ABC):
    """A convex deviance."""

    name: ClassVar[str]

    @property
    def scale(self) -> float:
        """The natural size of a change in the linear predictor."""
        return 1.0

    @abstractmethod
    def mean(self, eta: Array) -> Array:
        """The response's mean."""

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The linear predictor that gives a mean; finite even at the ends of the mean's range."""

    @abstractmethod
    def terms(self, y: Array, eta: Array, damping: Array | float) -> RowLoss:
        """Each row's loss.

        A `damping` near 1 raises the curvature where it is too flat to trust, which shortens a step.
        """

    @abstractmethod
    def conjugate(self, y: Array, residual: Array) -> Array:
        """The least deviance + 2 residual * eta over all eta; minus infinity if there is none."""

    def largest_share(self, residual: Array) -> float:
        """The share of these residuals, at most 1, for which the conjugate can be finite."""
        return 1.0

    def at_limit(self, mean: Array) -> Array:
        """Whether a mean lies at the end of its range, so that a group has only one outcome."""
        return np.zeros(len(mean), bool)

    def rounding(self, mean: Array) -> Array:
        """The deviance that rounding can leave in rows with this mean that are fitted exactly."""
        return 1e-13 * mean

    def range_error(self, least: float, largest: float) -> str | None:
        """What is wrong with a response of this range, if anything."""
        return None

    def intercept_step(self, newton: Array) -> Array:
        """The move of an intercept, given Newton's."""
        return newton


#: A mean this near to the end of its range, or beyond it by rounding, counts as being there.
_EDGE = 1e-11


def _entropy(mean: Array) -> Array:
    inside = np.maximum(mean, TINY)
    return np.where(mean < -_EDGE, -np.inf, -inside * np.log(inside))


class Binomial(Family):
    """The logit link."""

    name = "binomial"

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def link(self, mean: Array) -> Array:
        return special.logit(mean.clip(_EDGE, 1 - _EDGE))

    def terms(self, y: Array, eta: Array, damping: Array | float) -> RowLoss:
        odds = np.exp(-np.abs(eta))
        rarer = odds / (1 + odds)
        positive = eta > 0
        residual = np.where(positive, y - 1 + rarer, y - rarer)
        deviance = 2 * (np.log1p(odds) + eta * (positive - y) - self._saturated(y))
        return RowLoss(deviance, residual, np.maximum(rarer * (1 - rarer), damping / 4 * np.abs(residual)))

    @staticmethod
    def _saturated(y: Array) -> Array | float:
        return special.entr(y) + special.entr(1 - y) if (y * (1 - y)).any() else 0.0

    def conjugate(self, y: Array, residual: Array) -> Array:
        return 2 * (_entropy(y - residual) + _entropy(1 - y + residual) - self._saturated(y))

    def at_limit(self, mean: Array) -> Array:
        return (mean < _EDGE) | (mean > 1 - _EDGE)

    def range_error(self, least: float, largest: float) -> str | None:
        if least >= 0 and largest <= 1:
            return None
        return (
            f"runs from {least:g} to {largest:g}. Code it as 0 and 1, as booleans or as two labels; or give "
            "shares of successes, with the numbers of trials as weights="
        )


class Poisson(Family):
    """The log link."""

    name = "poisson"

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def link(self, mean: Array) -> Array:
        return np.log(mean.clip(min=TINY))

    def terms(self, y: Array, eta: Array, damping: Array | float) -> RowLoss:
        mean = np.exp(eta)
        excess = eta - np.log(y + (y == 0))
        # In this form a large count that is fitted closely keeps its digits.
        deviance = 2 * np.where(y == 0, mean, y * (np.expm1(excess) - excess))
        return RowLoss(deviance, y - mean, np.maximum(mean, damping / 4 * (y - mean)))

    def conjugate(self, y: Array, residual: Array) -> Array:
        return 2 * (_entropy(y - residual) - special.entr(y) - residual)

    def at_limit(self, mean: Array) -> Array:
        return mean <= 0

    def range_error(self, least: float, largest: float) -> str | None:
        return (
            None
            if least >= 0
            else f"has the negative value {least:g}, which is no count. Correct or drop those rows"
        )

    def intercept_step(self, newton: Array) -> Array:
        # Newton's method comes down an exponential one unit at a time.
        return np.where(newton < 0, np.log1p(newton.clip(-1 + 1e-15, 0)), newton)


@dataclass(frozen=True)
class Huber(Family):
    """Twice Huber's loss: the squared error up to `threshold`, and linear beyond it."""

    name = "huber"
    #: NaN until it has been estimated.
    threshold: float = np.nan

    @property
    def scale(self) -> float:
        return self.threshold

    def mean(self, eta: Array) -> Array:
        return eta

    def link(self, mean: Array) -> Array:
        return mean

    def terms(self, y: Array, eta: Array, damping: Array | float) -> RowLoss:
        error = y - eta
        residual = error.clip(-self.threshold, self.threshold)
        size = np.abs(error)
        # At a damping of 1 these are the weights of iteratively reweighted least squares.
        curvature = np.where(size <= self.threshold, 1.0, damping * self.threshold / np.maximum(size, TINY))
        return RowLoss(residual * (2 * error - residual), residual, curvature)

    def conjugate(self, y: Array, residual: Array) -> Array:
        return np.where(
            np.abs(residual) <= self.threshold * (1 + 1e-15), residual * (2 * y - residual), -np.inf
        )

    def rounding(self, mean: Array) -> Array:
        return ROUNDING * mean**2

    def largest_share(self, residual: Array) -> float:
        return self.threshold / float(np.abs(residual).max(initial=self.threshold))


FAMILIES: dict[str, Callable[[], Family | None]] = {
    "gaussian": lambda: None,
    "binomial": Binomial,
    "poisson": Poisson,
    "huber": Huber,
}
_CANONICAL_LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}


def read_family(family: Any) -> Family | None:
    """The family that a name or a statsmodels family stands for; None for the Gaussian."""
    family = family() if isinstance(family, type) and hasattr(family, "links") else family
    if hasattr(family, "link") and hasattr(family, "variance"):
        name = type(family).__name__.lower()
        link = type(family.link).__name__.lower()
        if _CANONICAL_LINKS.get(name) != link:
            raise ValueError(
                f"family={type(family).__name__} with the {link} link is not offered. Use the Gaussian, "
                "binomial or Poisson family with its canonical link, or 'huber'."
            )
        family = name
    check_choice("family", family, tuple(FAMILIES))
    return FAMILIES[family]()
