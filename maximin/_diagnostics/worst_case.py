"""A lower confidence bound on the worst group's explained variance on new rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._common import Array, the_groups
from .._fitting.preparation import PreparedFit, naming_groups
from .._groups.ranges import RowLayout, rows_by_code
from .._groups.rules import Grouping
from .._linalg import generic_weights, inverse_root, one_thread
from .._moments.base import GroupScores, Sample
from .._solvers.certificate import Solution
from .._solvers.losses import binding
from .._standard_errors import corrections
from .._standard_errors.dependence import (
    FEWEST_UNITS,
    GroupedRows,
    RowBlock,
    RowDependence,
    row_blocks,
    sampling_units,
)
from .._standard_errors.influence import ScoreCovariance
from .._standard_errors.sandwich import Scores, sandwich, totals
from .folds import FOLDS, assign_folds


@dataclass(frozen=True)
class _Residuals:
    """The residuals of some slopes, with each group's intercept and controls fitted to them."""

    beta: Array
    scores: GroupScores

    @classmethod
    def of(cls, sample: Sample, beta: Array) -> "_Residuals":
        return cls(beta, sample.scores(beta, sample.groups))

    def __call__(self, block: RowBlock) -> Array:
        data = block.data
        fitted = data.rows.subset(block.rows).times(self.beta) + self.scores.intercepts[block.group]
        if data.controls is not None and self.scores.control_slopes is not None:
            slopes = self.scores.control_slopes[block.group]
            fitted += np.einsum("ij,ij->i", data.controls.block(block.rows), slopes)
        return data.response[block.rows] - fitted


def _row_key(residuals: _Residuals, scale: float, typical_weight: float, block: RowBlock) -> Array:
    parts = [residuals(part) for part in row_blocks(block)]
    return np.concatenate([np.zeros(0), *parts]) / scale + block.weights / typical_weight


def _row_keys(sample: Sample) -> Callable[[RowBlock], Array]:
    """A key for each row, from the residuals of arbitrary slopes in standard units."""
    scale = np.sqrt(sample.variance) or 1.0
    varying = np.setdiff1d(np.arange(len(sample.quadratics.diagonal)), sample.quadratics.flat_columns)
    beta = np.zeros(len(sample.quadratics.diagonal))
    beta[varying] = scale * generic_weights(len(varying)) * inverse_root(sample.quadratics.diagonal[varying])
    typical_weight = sample.groups.weight_sum.sum() / sample.groups.counts.sum()
    return partial(_row_key, _Residuals.of(sample, beta), scale, typical_weight)


@dataclass(frozen=True)
class _HeldOutGains:
    """The weighted loss that each row's fold's fit removes there, less its group's `mean`."""

    fold_of: Callable[[GroupedRows], Array]
    fits: Sequence[_Residuals]
    null: _Residuals
    mean: Array

    def __call__(self, block: RowBlock) -> Array:
        gains = self.null(block) ** 2 - self.mean[block.group]
        folds = self.fold_of(block)
        for fold, fit in enumerate(self.fits):
            if (held := folds == fold).any():
                gains[held] -= fit(block.part(held)) ** 2
        return (block.weights * gains)[:, None]


def _fold_cells(
    grouping: Grouping, groups: int, fold_of: Callable[[GroupedRows], Array], layout: RowLayout
) -> list[Array]:
    """As a cell picker: each group's rows in each fold."""
    everything = GroupedRows.of(grouping, layout)
    codes = everything.group * FOLDS + fold_of(everything)
    return [everything.rows[places] for places in rows_by_code(codes, groups * FOLDS)]


def _cross_fits(
    prepared: PreparedFit, solution: Solution, fold_of: Callable[[GroupedRows], Array]
) -> list[Array]:
    """The coefficients without each fold."""
    source = prepared.source
    groups = len(prepared.labels)
    grams = source.uses_grams(groups * FOLDS, not isinstance(prepared.estimator.lam, str))
    cells = next(source.moments([partial(_fold_cells, prepared.grouping, groups, fold_of)], grams))
    filled = cells.counts.reshape(groups, FOLDS) > 0
    betas = []
    with naming_groups(prepared.active_labels), one_thread:
        for held in range(FOLDS):
            kept = [
                g * FOLDS + np.flatnonzero(row & (np.arange(FOLDS) != held)) for g, row in enumerate(filled)
            ]
            train = Sample(cells.merge([cell for cell in kept if len(cell)]), prepared.sample.center)
            betas.append(prepared.estimator.fit(train, solution).beta)
    return betas


def worst_case_lower(
    prepared: PreparedFit, solution: Solution, dependence: RowDependence, alpha: float
) -> float:
    """Bound min_g V_g of the fitted coefficients from below, with probability 1 - alpha.

    Every unit is scored by a fit that has not seen it, which removes the fit's optimism. Each
    group's score, or its in-sample value if lower, is then lowered by a t quantile of its standard
    error. The fit levels the binding groups' noise, so any of them may turn out to be the worst:
    alpha is divided among them.
    """
    if not solution.beta.any():
        return 0.0
    sample = prepared.sample
    weight_sum = sample.groups.weight_sum
    active = ~sample.set_aside
    counts = [np.bincount(way.group) for way in sampling_units(prepared, dependence)]
    units = np.min([sample.groups.counts, *counts], axis=0)
    if (few := (units < FEWEST_UNITS) & active).any():
        raise dependence.too_few(
            "the lower bound", f"there are fewer than {FEWEST_UNITS} in {the_groups(prepared.labels[few])}"
        )
    fold_of = assign_folds(prepared, dependence, _row_keys(sample))
    fits = [_Residuals.of(sample, beta) for beta in _cross_fits(prepared, solution, fold_of)]
    gains = _HeldOutGains(fold_of, fits, _Residuals.of(sample, 0 * solution.beta), np.zeros(len(weight_sum)))
    held_out = totals(prepared, None, gains, 1)[:, 0] / weight_sum
    covariance = sandwich(
        prepared, dependence, Scores.within(replace(gains, mean=held_out), len(weight_sum), 1)
    )
    # Two ways of clustering count their overlap twice, which errs on the safe side.
    variances = corrections.by_group(ScoreCovariance(covariance.ways), 1 / weight_sum**2).variances()[:, 0]
    level = np.minimum(held_out, sample.score(solution.beta, sample.groups))
    binding_groups = np.count_nonzero(binding(solution.weights, sample.mean_square))
    quantiles = special.stdtrit(np.maximum(units - 1, 1), 1 - alpha / binding_groups)
    return float((level - quantiles * np.sqrt(variances))[active].min())
