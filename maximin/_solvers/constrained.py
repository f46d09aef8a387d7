"""The form with a limit on the norm, found as the penalised form whose solution meets the limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from .._linalg import DENSE_SIDE, TINY
from .certificate import SAFETY, Solution
from .losses import Losses
from .penalty import Penalty

#: While bracketing, lam falls by this factor a step.
_BRACKET_STEP = 4
#: Below this share of lam_max the limit may not bind at all, which the unpenalised fit shows.
_PERHAPS_SLACK = 1e-2
#: Brent's method stops near rounding error in lam, or after this many fits.
_LAM_ACCURACY = 1e-13
_MOST_FITS = 40


def _feasible(losses: Losses, penalty: Penalty, kappa: float, solution: Solution) -> Solution:
    """A penalised solution, shrunk into the limit, with its gap for the constrained form."""
    norm = penalty.norm(solution.beta)
    shrink = kappa / norm if norm > kappa else 1.0
    beta = solution.beta * np.where(penalty.inverse_scale > 0, shrink, 1.0)
    lost = losses.join(losses.values(beta)) - losses.join(losses.values(solution.beta))
    gap = solution.gap + lost + solution.lam * (kappa - norm)
    return replace(solution, beta=beta, gap=max(gap, 0.0))


def within_norm(
    losses: Losses,
    penalty: Penalty,
    solve: Callable[[float, Solution | None], Solution],
    lam_max: float,
    kappa: float,
    tol: float,
) -> Solution:
    """Find the lam whose solution has norm `kappa`; the norm falls continuously as lam grows."""
    found = {lam_max: solve(lam_max, None)}

    def excess(lam: float) -> float:
        if lam not in found:
            found[lam] = solve(lam, found[min(found, key=lambda known: abs(known - lam))])
        return penalty.norm(found[lam].beta) - kappa

    high = low = lam_max
    while excess(low) < 0 and low * kappa > SAFETY * tol * found[low].loss_scale:
        high = low
        low = low / _BRACKET_STEP
        if len(penalty.live) <= DENSE_SIDE and low < _PERHAPS_SLACK * lam_max and excess(0.0) <= 0:
            return found[0.0]
    if excess(low) > 0:
        optimize.brentq(excess, low, high, xtol=TINY, rtol=_LAM_ACCURACY, maxiter=_MOST_FITS, disp=False)
    candidates = [_feasible(losses, penalty, kappa, solution) for solution in found.values()]
    certified = [candidate for candidate in candidates if candidate.converged(tol / 2)]
    if certified:
        return min(certified, key=lambda candidate: abs(excess(candidate.lam)))
    return min(candidates, key=lambda candidate: candidate.gap)
