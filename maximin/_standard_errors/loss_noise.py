"""The sampling error of each group's explained variance, and of its gradient, at an estimate."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._common import Array, NotAvailable
from .._moments.gram import centring_of
from . import corrections
from .dependence import FEWEST_UNITS, RowBlock
from .influence import Influence, ScoreCovariance
from .local_model import Expansion, LocalModel, with_common
from .sandwich import Scores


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
        return cls.split(np.zeros((1, groups, size + 3)))

    @classmethod
    def split(cls, draws: Array) -> "LossNoise":
        """From draws of each group's four parts, side by side."""
        return cls(draws[..., :-3], draws[..., -3], draws[..., -2], draws[..., -1].sum(axis=1))


@dataclass(frozen=True)
class LossErrors:
    """The covariance of the parts of `LossNoise`, and each group's degrees of freedom for it."""

    covariance: ScoreCovariance
    df: Array

    def draws(self, count: int, generator: np.random.Generator) -> Iterable[LossNoise]:
        """Chunks of Gaussian draws."""
        return map(LossNoise.split, self.covariance.draws(count, generator))


def _loss_scores(expansion: Expansion, weight_sum: Array, block: RowBlock) -> Array:
    terms = expansion.terms(block)
    sums = np.column_stack([terms.x * terms.residual[:, None], terms.gain, terms.null])
    means = np.column_stack([expansion.gradient, expansion.explained, expansion.mean_square])
    deviations = sums - block.weights[:, None] * means[block.group]
    return np.column_stack([deviations / weight_sum[block.group, None], terms.intercept])


def _mean_scores(columns: Array, means: Array, weight_sum: float, block: RowBlock) -> Array:
    """Each row's effect on the overall means of (x, y)."""
    joint = np.column_stack([block.data.rows.block(block.rows), block.data.response[block.rows]])
    return (joint[:, columns] - means[block.group]) * block.weights[:, None] / weight_sum


def _about_estimated_centre(model: LocalModel, scores: Scores, beta: Array) -> Scores:
    """Add what each row does to all groups by way of the overall means, about which they are centred."""
    columns = np.append(model.columns, model.size)
    means = centring_of(replace(model.sample, center="group")).centres[:, columns]
    offsets = means - centring_of(model.sample).centres[:, columns]
    residual = np.append(-beta, 1.0)
    mean_residuals = offsets @ residual
    identity = np.eye(len(columns))
    gradient = offsets[:, :-1, None] * residual + mean_residuals[:, None, None] * identity[:-1]
    null = 2 * offsets[:, -1:] * identity[-1]
    gain = null - 2 * mean_residuals[:, None] * residual
    loadings = -np.concatenate([gradient, np.stack([gain, null, 0 * null], axis=1)], axis=1)
    return with_common(
        scores, partial(_mean_scores, columns, means, float(model.own.weight_sum.sum())), loadings
    )


def _by_slope(model: LocalModel, beta: Array) -> Array:
    """How each group's parts move with its own slopes."""
    own = model.own
    others = np.stack([2 * own.grams @ beta, 2 * own.cross, 0 * own.cross], axis=1)
    return np.concatenate([own.grams, others], axis=1)


def _pooled_for_small_groups(model: LocalModel, covariance: ScoreCovariance, small: Array) -> ScoreCovariance:
    """Give the `small` groups the others' average covariance per row, in place of their own rows'."""
    if not small.any():
        return covariance
    rows, order = model.counts, model.own.canonical_order
    blocks = covariance.mapped(lambda part: replace(part, loadings=0 * part.loadings)).combined(
        Influence.blocks
    )
    # Each part is a mean over its group, but the last, the intercept's, is that times the group's share.
    scales = np.ones(blocks.shape[:2])
    scales[:, -1] = model.own.share
    scales = scales[:, :, None] * scales[:, None, :]
    per_row = np.average((blocks / scales)[~small] * rows[~small, None, None], 0, rows[~small])
    # A tiny factor from `order` breaks ties between groups of one size, which fixes their random numbers.
    factors = small / rows * (1 + 1e-4 * np.argsort(order) / len(order))
    lent = Influence.of_blocks(per_row * scales * factors[:, None, None], rows)
    kept = covariance.mapped(lambda part: replace(part, values=part.values * ~small[part.group, None]))
    return replace(kept, ways=[*kept.ways, lent])


def loss_errors(model: LocalModel, expansion: Expansion, beta: Array) -> LossErrors:
    """The sampling error of the groups' losses, expanded about `beta`."""
    own = model.own
    scores = Scores.within(
        partial(_loss_scores, expansion, own.weight_sum), len(own.weight_sum), len(beta) + 3
    )
    about_one_mean = model.sample.center == "pooled"
    if about_one_mean:
        scores = _about_estimated_centre(model, scores, beta)
    covariance = model.covariance(model.with_spillover(scores, _by_slope(model, beta)))
    model.dependence.require_units(covariance.counts[~own.set_aside])
    slopes = np.full(len(own.weight_sum), len(beta) + about_one_mean)
    small = (covariance.counts < FEWEST_UNITS) | (own.rows - slopes < 2) | own.set_aside
    if small.all():
        raise NotAvailable(
            "Every group has too few rows for its coefficients. Use larger groups or fewer columns."
        )
    df = np.minimum(covariance.counts - 1, own.rows - slopes)
    corrected = corrections.for_inference(model, covariance, slopes)
    return LossErrors(
        _pooled_for_small_groups(model, corrected, small),
        np.where(small, df[~small].min(), df),
    )
