"""Newton's method on the joined loss plus a penalty: it takes steps until the duality gap is small."""

from .._common import Array
from .._linalg import DENSE_SIDE
from .._moments.row_moments import RowQuadratics
from .certificate import SAFETY, Solution, certify
from .losses import Losses
from .newton_step import OBJECTIVE_ROUNDING, NewtonIteration
from .penalty import Penalty

_MAX_STEPS = 400
_MOST_ITERATED_LOSSES = 20


# Shares of the objective's magnitude, from the largest down.
#: A certificate costs as much as a step, so none is tried while a step promises more than this.
_WORTH_CERTIFYING = 1e-9
#: Coefficients are accurate to the root of the gap, so the search aims far below `tol`.
_AIMED_GAP = 1e-11
#: A step that promises less has come to rest.
_AT_REST = 1e-12

#: A tolerance above this is taken as it is. A certificate is then tried once a step promises so many of it.
_TIGHT = 1e-8
_WORTH_OVER_TOL = 10

#: A step is futile if it leaves this share of the best gap. A few mean rest, and many a stall.
_FUTILE_GAP = 0.9
_FUTILE_AT_REST = 2
_FUTILE_STALLED = 25


def can_iterate(losses: Losses, penalty: Penalty) -> bool:
    """Whether a large ridge's steps can be taken by conjugate gradients."""
    quadratics = losses.quadratics
    sparse = isinstance(quadratics, RowQuadratics) and quadratics.has_sparse_gram
    suited = penalty.q == 2 and len(penalty.live) > DENSE_SIDE
    return sparse and suited and not losses.soft and len(losses.uniform) <= _MOST_ITERATED_LOSSES


def minimise(
    losses: Losses,
    penalty: Penalty,
    lam: float,
    beta: Array,
    weights: Array,
    *,
    cold: bool,
    tol: float,
    iterate: bool = False,
) -> Solution:
    """Descend from `beta` until the gap is far below `tol`, or rounding stops all progress.

    A smooth penalty needs a start with a penalised coefficient that is not zero. With `iterate`, a
    ridge's steps go by conjugate gradients, and StalledError is raised if those fail.
    """
    descent = NewtonIteration(losses, penalty, lam, beta, weights, iterate)
    if cold:
        descent.open_step()
    best = None
    futile_steps = 0
    for _ in range(_MAX_STEPS):
        promised, multipliers = descent.step()
        rounding = OBJECTIVE_ROUNDING * descent.loss_scale
        aims_at_tol = tol > _TIGHT  # near a tight one, more digits come almost free
        worth = _WORTH_CERTIFYING * descent.magnitude
        if promised > max(worth, rounding, aims_at_tol * _WORTH_OVER_TOL * tol * descent.loss_scale):
            continue
        solution = certify(losses, penalty, lam, descent.beta, multipliers)
        futile_steps = futile_steps + 1 if best is not None and solution.gap > _FUTILE_GAP * best.gap else 0
        if best is None or solution.gap <= best.gap:
            best = solution
        if best.gap <= _AIMED_GAP * descent.magnitude + rounding / 10 and best.converged(tol):
            return best
        at_rest = aims_at_tol or futile_steps >= _FUTILE_AT_REST or promised <= _AT_REST * descent.magnitude
        if futile_steps >= _FUTILE_STALLED or (
            at_rest and best.converged((1 / 3 if aims_at_tol else SAFETY) * tol)
        ):
            return best
    last = certify(losses, penalty, lam, descent.beta, multipliers)
    return last if best is None or last.gap < best.gap else best
