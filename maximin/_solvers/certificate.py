"""Lower bounds on the optimum, computed from the moments alone."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._linalg import DENSE_SIDE, TINY, rounding_error, solve_gram
from .losses import Losses
from .penalty import Penalty

#: An inner search aims at this share of `tol`, so that what is done to its answer cannot use up the rest.
SAFETY = 0.1


#: Penalised fits with more non-zeros are not checked for cancelling columns: their norm is held down.
_CHECKED_SUPPORT = 50


@dataclass(frozen=True)
class Solution:
    """Coefficients with their certificate. It holds when `gap` is small beside `loss_scale`."""

    beta: Array
    weights: Array
    gap: float
    loss_scale: float
    lam: float = 0.0
    #: How many directions the binding groups do not determine.
    ties: int = 0
    #: Whether the estimate is zero even without a penalty.
    vanishes: bool = False
    #: For an iteration that does not aim at the optimum, whether it came to rest.
    settled: bool | None = None
    #: For a posterior mean, the coefficients of each draw.
    draws: Array | None = None
    #: Each group's explained variance, where the solver has it at hand.
    explained: Array | None = None
    #: For a soft fit, whether only groups of tiny weight determine some direction.
    nearly_tied: bool = False
    #: Under a family, the columns that separate the worst groups' outcomes, but not the others'.
    separating: Array | None = None

    def converged(self, tol: float) -> bool:
        """Whether the method did what it set out to do."""
        return bool(self.gap <= tol * self.loss_scale) if self.settled is None else self.settled


def objective(losses: Losses, penalty: Penalty, lam: float, beta: Array) -> float:
    """The joined loss plus the penalty."""
    return losses.join(losses.values(beta)) + lam * penalty.norm(beta)


def dual_point(
    losses: Losses, penalty: Penalty, lam: float, beta: Array, weights: Array
) -> tuple[Array, float]:
    """Coefficients whose mixed residual is orthogonal to the free columns; and its share in the dual ball."""
    free = penalty.free if lam else penalty.live
    residual = losses.residual(beta, weights)
    if len(free):
        beta = beta.copy()
        beta[free] += solve_gram(losses.gram(weights, free), residual[free])[0]
    if not lam:
        return beta, 1.0
    slope = 2 * penalty.dual_norm(losses.residual(beta, weights) if len(free) else residual)
    return beta, lam / max(slope, lam)


def lower_bound(losses: Losses, penalty: Penalty, lam: float, beta: Array, weights: Array) -> float:
    """A value that no coefficients can beat, tight at the optimal `beta` and `weights`.

    Any mixture of the losses lies below their maximum. The mixture's own minimum is bounded in
    turn by its residual, made orthogonal to the free columns and shrunk into the dual ball.
    """
    beta, shrink = dual_point(losses, penalty, lam, beta, weights)
    linear, quadratic = (float(weights @ part) for part in losses.along(beta))
    explained = (
        (1 - shrink) ** 2 * float(weights @ losses.mean_square)
        + 2 * shrink * (1 - shrink) * linear
        + shrink**2 * quadratic
    )
    if not lam:  # equal at the mixture's minimum, but insensitive to rounding in it
        explained = 2 * linear - quadratic
    return float(np.sum(weights * losses.offset)) - explained - losses.entropy_term(weights)


def certify(losses: Losses, penalty: Penalty, lam: float, beta: Array, weights: Array) -> Solution:
    """Attach the duality gap to coefficients and weights."""
    bound = lower_bound(losses, penalty, lam, beta, weights)
    loss_scale = losses.loss_scale(weights)
    if 0 < lam * penalty.norm(beta) < 1e-9 * loss_scale and len(penalty.live) <= DENSE_SIDE:
        # Rounding in the gradient can swamp such a lam; the unpenalised bound holds for it too.
        bound = max(bound, lower_bound(losses, penalty, 0.0, beta, weights))
    gap = objective(losses, penalty, lam, beta) - bound
    return Solution(beta, weights, max(gap, 0.0), loss_scale, lam)


def allowing_for_rounding(losses: Losses, solution: Solution) -> Solution:
    """Widen a gap, which holds for the moments as they were rounded, to hold for the rows."""
    weights = solution.weights
    used = np.flatnonzero(solution.beta != 0)
    rounding = 0.0 if losses.offset_error is None else 2 * float(weights @ losses.offset_error)
    if len(used) and (len(used) <= _CHECKED_SUPPORT or not solution.lam):
        error = rounding_error(solution.beta[used], losses.gram(weights, used).diagonal())
        # Errors move the point where several losses are level. At a smooth minimum their square counts.
        kinked = np.count_nonzero(weights) > 1 and not losses.soft
        rounding += error if kinked else error**2 / max(solution.loss_scale, TINY)
    return replace(solution, gap=solution.gap + rounding)
