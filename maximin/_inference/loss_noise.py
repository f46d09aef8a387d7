"""The sampling error of each group's explained variance, and of its gradient, at an estimate."""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._matrices.observations import Observations
from .covariance import Influence, ScoreCovariance, from_blocks
from .expansion import Expansion


@dataclass(frozen=True)
class LossNoise:
    """Draws of the errors in each group's half gradient, explained variance and mean square."""

    gradient: Array
    gain: Array
    null: Array
    #: And in the overall intercept, at fixed slopes.
    intercept: Array

    @classmethod
    def none(cls, groups: int, size: int) -> "LossNoise":
        """One draw without any error."""
        return cls(np.zeros((1, groups, size)), np.zeros((1, groups)), np.zeros((1, groups)), np.zeros(1))

    @classmethod
    def split(cls, draws: Array, size: int) -> "LossNoise":
        """From draws of the sums of `LossScores`."""
        return cls(
            draws[..., :size], draws[..., size], draws[..., size + 1], draws[..., size + 2].sum(axis=1)
        )


@dataclass(frozen=True)
class LossScores:
    """A row's effect on the parts of `LossNoise`; then, given `means`, on the overall means of (x, y)."""

    expansion: Expansion
    mass: Array
    #: Under the pooled centring: the columns of (x, y), and the groups' means of them.
    means: tuple[Array, Array] | None = None

    def __call__(self, data: Observations, rows: Array, group: Array) -> Array:
        expansion, weight = self.expansion, data.weights_at(rows)[:, None]
        terms = expansion.terms(data, rows, group)
        own = np.column_stack([terms.x * terms.residual[:, None], terms.gain, terms.null])
        own -= weight * np.column_stack(
            [expansion.gradient[group], expansion.explained[group], expansion.mean_square[group]]
        )
        parts = [own / self.mass[group, None], terms.intercept]
        if self.means is not None:
            columns, means = self.means
            joint = np.column_stack([data.rows.block(rows), data.response[rows]])[:, columns]
            parts.append((joint - means[group]) * weight / self.mass.sum())
        return np.column_stack(parts)


def about_estimated_centre(draws: Array, offsets: Array, beta: Array) -> LossNoise:
    """The noise about an overall centre that is estimated too, and lies `offsets` from the groups' means."""
    noise, shift = LossNoise.split(draws, len(beta)), draws[..., len(beta) + 3 :].sum(axis=1)[:, None]
    residual = np.append(-beta, 1.0)
    own, moved = offsets @ residual, shift @ residual
    gradient = offsets[:, :-1] * moved[..., None] + shift[..., :-1] * own[:, None]
    null = 2 * offsets[:, -1] * shift[..., -1]
    return LossNoise(
        noise.gradient - gradient, noise.gain - null + 2 * own * moved, noise.null - null, noise.intercept
    )


def borrowing(covariance: ScoreCovariance, small: Array, rows: Array) -> ScoreCovariance:
    """Give the `small` groups the others' average covariance per row, in place of their own."""
    if not small.any():
        return covariance
    per_row = np.average(
        covariance.combined(Influence.blocks)[~small] * rows[~small, None, None], 0, rows[~small]
    )
    lent = from_blocks(per_row * (small / rows)[:, None, None], rows)
    kept = covariance.mapped(lambda part: part.scaled(1.0 * ~small))
    return replace(kept, ways=[*kept.ways, lent])
