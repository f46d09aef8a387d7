"""Newton's method on the joined loss plus a penalty: it takes steps until the duality gap is small."""

from .._common import Array
from .._linalg import DENSE_SIDE
from .._moments.row_moments import RowQuadratics
from .certificate import SAFETY, Solution, certify
from .losses import Losses
from .newton_step import OBJECTIVE_ROUNDING, NewtonIteration
from .penalty import Penalty

_MAX_STEPS = 400
#: Conjugate gradients are not used with more losses than this.
_MOST_ITERATED_LOSSES = 20
#: The gap is computed only once the predicted decrease is below this share of the objective's magnitude.
_WORTH_CERTIFYING = 1e-9
#: Under a loose tolerance, it is computed once the predicted decrease is below this multiple of `tol`.
_WORTH_OVER_TOL = 10
#: A tolerance above this is loose, and the iteration ends as soon as it is met.
_TIGHT = 1e-8
#: Otherwise it aims for this relative gap, since coefficients are accurate only to the gap's square root.
_AIMED_GAP = 1e-11
#: A step whose predicted decrease is a smaller share of the objective's magnitude makes no progress.
_AT_REST = 1e-12
#: A step is futile if the gap stays above this share of the best one so far.
_FUTILE_GAP = 0.9
#: After this many futile steps, a solution that meets `tol` is returned.
_FUTILE_AT_REST = 2
#: After this many, the best solution is returned whatever its gap.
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
        descent.osqp_step()
    best = None
    futile_steps = 0
    for _ in range(_MAX_STEPS):
        predicted_decrease, multipliers = descent.step()
        rounding = OBJECTIVE_ROUNDING * descent.loss_scale
        aims_at_tol = tol > _TIGHT  # near a tight one, more digits come almost free
        worth = _WORTH_CERTIFYING * descent.magnitude
        if predicted_decrease > max(
            worth, rounding, aims_at_tol * _WORTH_OVER_TOL * tol * descent.loss_scale
        ):
            continue
        solution = certify(losses, penalty, lam, descent.beta, multipliers)
        futile_steps = futile_steps + 1 if best is not None and solution.gap > _FUTILE_GAP * best.gap else 0
        if best is None or solution.gap <= best.gap:
            best = solution
        if best.gap <= _AIMED_GAP * descent.magnitude + rounding / 10 and best.converged(tol):
            return best
        at_rest = (
            aims_at_tol
            or futile_steps >= _FUTILE_AT_REST
            or predicted_decrease <= _AT_REST * descent.magnitude
        )
        if futile_steps >= _FUTILE_STALLED or (
            at_rest and best.converged((1 / 3 if aims_at_tol else SAFETY) * tol)
        ):
            return best
    last = certify(losses, penalty, lam, descent.beta, multipliers)
    return last if best is None or last.gap < best.gap else best
