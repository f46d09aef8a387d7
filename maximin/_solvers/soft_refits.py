"""The soft fit without each group in turn, for all groups at once.

These problems are smooth but for the lasso, and all lie near the fit on every group. So a few Newton
steps within an orthant, taken side by side, finish nearly all. The usual solver takes the rest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg import inverse_root
from .._moments.gram import GramQuadratics
from .losses import Losses
from .penalty import Penalty

_MOST_STEPS = 15
_MOST_HALVINGS = 12
#: The gradients and Hessians that are held at once.
_BATCH_VALUES = 2_000_000
#: In standard units, a smaller gradient counts as zero.
_SETTLED = 1e-9
#: A solution whose Hessian has a smaller Cholesky pivot is not taken to be unique.
_LEAST_PIVOT = 1e-7
_RIDGE = 1e-11
_ROUNDING = 1e-13


class _State(NamedTuple):
    """For each problem: its coefficients, its objective, the losses' weights, and their gradients."""

    betas: Array
    objective: Array
    weights: Array
    gradients: Array


@dataclass(frozen=True)
class _SoftProblems:
    """Losses offset - 2 cross'b + b' gram b, in units where they and the columns are near one."""

    grams: Array
    cross: Array
    offset: Array
    zeta: float
    costs: Array

    def at(self, betas: Array, without: Array) -> _State:
        count, size = self.cross.shape
        residuals = (betas @ self.grams.reshape(count * size, size).T).reshape(-1, count, size) - self.cross
        values = self.offset + np.einsum("bgj,bj->bg", residuals - self.cross, betas)
        values[np.arange(len(betas)), without] = -np.inf
        top = values.max(axis=1)
        weights = np.exp(self.zeta * (values - top[:, None]))
        total = weights.sum(axis=1)
        objective = top + np.log(total / (count - 1)) / self.zeta + np.abs(betas) @ self.costs
        return _State(betas, objective, weights / total[:, None], 2 * residuals)

    def hessians(self, weights: Array, gradients: Array, mean: Array) -> Array:
        count, size = self.cross.shape
        spread = (gradients - mean[:, None]) * np.sqrt(self.zeta * weights)[:, :, None]
        mixed = (2 * weights @ self.grams.reshape(count, size * size)).reshape(-1, size, size)
        return mixed + spread.swapaxes(1, 2) @ spread + _RIDGE * np.eye(size)

    def solve(self, start: Array, without: Array) -> Array:
        """The coefficients of each problem, or NaN where they did not settle or are not unique."""
        found = np.full((len(without), len(start)), np.nan)
        places = np.arange(len(without))
        betas = np.tile(start, (len(without), 1))
        _, objective, weights, gradients = self.at(betas, without)
        for _ in range(_MOST_STEPS):
            mean = (weights[:, None] @ gradients)[:, 0]
            signs = np.sign(np.where(betas != 0, betas, -mean))
            moving = (betas != 0) | (np.abs(mean) > self.costs)
            slopes = (mean + self.costs * signs) * moving
            hessians = self.hessians(weights, gradients, mean)
            done = np.abs(slopes).max(axis=1) <= _SETTLED
            pivots = np.einsum("bii->bi", np.linalg.cholesky(hessians[done])) ** 2
            unique = np.flatnonzero(done)[pivots.min(axis=1) > _LEAST_PIVOT]
            found[places[unique]] = betas[unique]
            if done.all():
                break
            places, betas, objective, signs, moving, slopes, hessians = (
                values[~done] for values in (places, betas, objective, signs, moving, slopes, hessians)
            )
            hessians = np.where(moving[:, :, None] & moving[:, None], hessians, np.eye(len(start)))
            steps = -np.linalg.solve(hessians, slopes[..., None])[..., 0]
            betas, objective, weights, gradients = self._search(
                betas, steps, signs, objective, without[places]
            )
        return found

    def _search(self, betas: Array, steps: Array, signs: Array, before: Array, without: Array) -> _State:
        """Halve each step until it does no harm. A penalised coefficient stops at zero."""

        def tried(which: Array, size: float) -> _State:
            moved = betas[which] + size * steps[which]
            moved[moved * signs[which] * self.costs < 0] = 0.0
            return self.at(moved, without[which])

        state = tried(np.arange(len(betas)), 1.0)
        for halvings in range(1, _MOST_HALVINGS):
            worse = np.flatnonzero(~(state.objective <= before + _ROUNDING * (1 + 1 / self.zeta)))
            if not len(worse):
                break
            for whole, part in zip(state, tried(worse, 0.5**halvings), strict=True):
                whole[worse] = part
        return state


def soft_refits(losses: Losses, penalty: Penalty, lam: float, beta: Array) -> Array | None:
    """A row of coefficients for each group left out, with NaN where none were found; None if none can be."""
    quadratics = losses.quadratics
    live = penalty.live
    loss_scale = losses.loss_scale(losses.balanced)
    if (
        not isinstance(quadratics, GramQuadratics)
        or (lam and not penalty.sparse)
        or not len(live)
        or not loss_scale
    ):
        return None
    scale = inverse_root(quadratics.gram(losses.to_groups(losses.balanced), live).diagonal() / loss_scale)
    if not scale.all():
        return None
    count = len(losses.uniform)
    problems = _SoftProblems(
        np.ascontiguousarray(
            losses.from_groups(quadratics.grams[:, live[:, None], live]) * np.outer(scale, scale) / loss_scale
        ),
        losses.cross[:, live] * scale / loss_scale,
        np.broadcast_to(losses.offset, count) / loss_scale,
        losses.zeta * loss_scale,
        lam * penalty.scale[live] * scale / loss_scale,
    )
    betas = np.zeros((count, len(beta)))
    values = count * len(live) * (count + len(live))
    for without in np.array_split(np.arange(count), min(1 + values // _BATCH_VALUES, count)):
        try:
            betas[without[:, None], live] = problems.solve(beta[live] / scale, without) * scale
        except np.linalg.LinAlgError:
            betas[without] = np.nan
    return betas
