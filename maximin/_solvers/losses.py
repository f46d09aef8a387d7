"""The losses that a fit weighs against each other, and how it weighs them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from .._common import Array
from .._moments.base import Quadratics

#: Groups whose mean square is more than this many times the least are scaled down to that size,
#: wherever a plain average of the groups would be theirs alone.
_COMPARABLE = 100


def equalising_factors(mean_square: Array, reference: float | None = None) -> Array:
    """A factor of at most 1 for each group that brings its scale near `reference`, by default the least."""
    positive = mean_square[mean_square > 0]
    if not len(positive):
        return np.ones(len(mean_square))
    limit = _COMPARABLE * (reference or positive.min())
    return limit / np.maximum(mean_square, limit)


def binding(weights: Array, mean_square: Array) -> Array:
    """Which groups determine a fit. One on a huge scale does so with a tiny weight."""
    parts = weights * mean_square
    return (weights > 1e-9) | (parts > 1e-9 * parts.sum())


@dataclass(frozen=True, eq=False)
class Losses:
    """The losses `offset - mix @ V(beta)`, joined by their maximum or a soft one.

    `mix` is None for the groups as they are, a vector to scale each, or a matrix that blends them.
    A finite `zeta` joins them by log(sum(exp(zeta * loss))) / zeta.
    """

    quadratics: Quadratics
    mix: Array | None = None
    offset: Array | float = 0.0
    zeta: float = np.inf
    #: The rounding error that each offset may have.
    offset_error: Array | None = None

    @classmethod
    def blend(cls, quadratics: Quadratics, weights: Array) -> "Losses":
        """The single loss of a fixed mixture of the groups."""
        return cls(quadratics, weights[None, :])

    def on(self, quadratics: Quadratics) -> "Losses":
        """The same losses in other coordinates."""
        return replace(self, quadratics=quadratics)

    def from_groups(self, values: Array) -> Array:
        if self.mix is None:
            return values
        return self.mix @ values if self.mix.ndim == 2 else (values.T * self.mix).T

    def to_groups(self, weights: Array) -> Array:
        """A mixture of the losses as weights on the groups' explained variances."""
        if self.mix is None:
            return weights
        return weights @ self.mix if self.mix.ndim == 2 else weights * self.mix

    @cached_property
    def mean_square(self) -> Array:
        """The response's mean square in the units of each loss."""
        return self.from_groups(self.quadratics.mean_square)

    @cached_property
    def uniform(self) -> Array:
        """Equal weights on the losses."""
        return np.full(len(self.mean_square), 1 / len(self.mean_square))

    @cached_property
    def balanced(self) -> Array:
        """Weights under which no loss swamps the others by its scale."""
        factors = equalising_factors(self.mean_square)
        return factors / factors.sum()

    @cached_property
    def average_scale(self) -> float:
        """The size of a loss, averaged over the groups."""
        share = self.quadratics.share
        return float((share if len(share) == len(self.uniform) else self.uniform) @ self.mean_square)

    def loss_scale(self, weights: Array) -> float:
        """The size of the losses that `weights` mix, against which tolerances are set.

        A group that does not bind has no part in it, however large that group is.
        """
        mixed = float(weights @ self.mean_square)
        return min(mixed, self.average_scale) or float(self.balanced @ self.mean_square)

    @cached_property
    def cross(self) -> Array:
        """Minus half of each loss's gradient at zero."""
        return self.from_groups(self.quadratics.cross)

    @property
    def rounding(self) -> Array:
        """The rounding error in each row of `cross`, for columns of unit mean square."""
        return 1e-15 * self.from_groups(np.sqrt(self.quadratics.mean_square))

    @property
    def soft(self) -> bool:
        """Whether the joined loss is the smooth one."""
        return self.zeta < np.inf

    @property
    def level_at_zero(self) -> bool:
        """Whether every loss is worst at zero, as the hull test and the maximal penalty assume."""
        return not self.soft and not np.any(self.offset)

    def along(self, direction: Array) -> tuple[Array, Array]:
        """The a and b with loss(t * direction) = offset - 2 a t + b t**2."""
        linear, quadratic = self.quadratics.along(direction)
        return self.from_groups(linear), self.from_groups(quadratic)

    def values(self, beta: Array) -> Array:
        """Each loss."""
        linear, quadratic = self.along(beta)
        return self.offset + quadratic - 2 * linear

    def residual(self, beta: Array, weights: Array) -> Array:
        """Minus half of the gradient of a mixture of the losses."""
        return self.quadratics.residual(beta, self.to_groups(weights))

    def residuals(self, beta: Array, columns: Array) -> Array:
        """Minus half of each loss's gradient on `columns`."""
        return self.from_groups(self.quadratics.residuals(beta, columns))

    def gram(self, weights: Array, columns: Array) -> Array:
        """Half of the Hessian of a mixture of the losses on `columns`."""
        return self.quadratics.gram(self.to_groups(weights), columns)

    def join(self, values: Array) -> float:
        """The maximum of the losses; or a soft one minus log(G) / zeta, to stay exact for small zeta."""
        top = values.max()
        if not self.soft:
            return float(top)
        return float(top + np.log1p(np.expm1(self.zeta * (values - top)).mean()) / self.zeta)

    def soft_weights(self, values: Array) -> Array:
        """The gradient of the soft maximum."""
        weights = np.exp(self.zeta * (values - values.max()))
        return weights / weights.sum()

    def entropy_term(self, weights: Array) -> float:
        """The soft maximum's conjugate: the most by which this mixture of the losses can exceed `join`."""
        if not self.soft:
            return 0.0
        excess = weights / self.uniform - 1  # in this form, nearly equal weights lose no digits
        return float((special.xlog1py(1 + excess, excess) - excess).mean() / self.zeta)
