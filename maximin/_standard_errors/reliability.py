"""Whether the pooled fit's customary tests can be trusted.

Those follow statsmodels and fixest, and are too confident where few rows or clusters carry a coefficient.
From the predictors alone, and for errors of one variance, we work out how far each estimated variance falls
short on average and how many degrees of freedom it has. That gives a test's true level.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from .._common import Array
from .._linalg import TINY, generalised_inverse, inverse_root
from .._matrices.factors import parent_levels
from . import corrections
from .dependence import RowBlock, SamplingUnits, grouped_rows, sampling_units
from .influence import sums_by_code
from .local_model import LocalModel
from .sandwich import totals

#: The level at which a test is assessed.
NOMINAL_LEVEL = 0.05
#: It gets a warning if its true level exceeds this.
WORST_LEVEL = 0.15
#: The degrees of freedom that stand for a variance that is known.
EXACT_DF = 1e6
#: Up to this product of rows and predictors squared, a unit's leverage counts all predictors.
MOST_FOR_ALL_SLOPES = 20_000_000

#: Gives some rows' centred predictors, and their weights in the Gram matrix.
Design = Callable[[RowBlock], tuple[Array, Array]]


def _critical(restrictions: int, reported_df: float) -> float:
    return special.fdtri(restrictions, min(reported_df, EXACT_DF), 1 - NOMINAL_LEVEL)


@dataclass(frozen=True)
class OverallMean:
    """The response's mean, whose error the groups' own intercepts can take up.

    The intercept is that mean less the slopes' part, and the two are uncorrelated. So a contrast's
    estimated variance falls short as far as it is the mean's.
    """

    #: The intercept's place among the parameters, and the contrast of them that gives the mean.
    column: int
    contrast: Array
    #: The slopes' covariance in units of the mean's variance, with zeros for the intercept.
    covariance: Array
    #: The mean's estimated variance, on average, over the true one.
    bias: float

    def bias_of(self, contrasts: Array) -> float:
        """What the mean alone does to the combination of some contrasts that depends on it most."""
        means = contrasts[:, self.column]
        slopes = contrasts - np.outer(means, self.contrast)
        share = (
            means @ generalised_inverse(np.outer(means, means) + slopes @ self.covariance @ slopes.T) @ means
        )
        return float(1 - min(share, 1.0) * (1 - self.bias))


@dataclass(frozen=True)
class Reliability:
    """For each slope: its estimated variance's mean over the true one, and its degrees of freedom.

    Other parameters have 1 and `EXACT_DF`. The intercept is judged by `mean`, if the groups have their own.
    """

    bias: Array
    df: Array
    mean: OverallMean | None = None

    def true_level(self, columns: Array, restrictions: int, reported_df: float) -> float:
        """That of a Wald test about some columns, by Hotelling's distribution."""
        df = 1 / np.mean(1 / self.df[columns]) - restrictions + 1
        if not df > 0:
            return 1.0
        scale = self.bias[columns].mean() * df / (df + restrictions - 1)
        return float(special.fdtrc(restrictions, df, _critical(restrictions, reported_df) * scale))

    def unreliable(self, reported_df: float) -> Array:
        """The slopes whose own tests cannot be trusted."""
        return np.flatnonzero(special.fdtrc(1, self.df, _critical(1, reported_df) * self.bias) > WORST_LEVEL)

    def hides_error(self, contrasts: Array, restrictions: int, reported_df: float) -> bool:
        """Whether the groups' intercepts take up too much of the error for a test of some contrasts."""
        if self.mean is None or not contrasts[:, self.mean.column].any():
            return False
        # Only one of the statistic's terms is inflated.
        bias = self.mean.bias_of(contrasts)
        scale = restrictions * bias / (1 + (restrictions - 1) * bias)
        return (
            special.fdtrc(restrictions, EXACT_DF, _critical(restrictions, reported_df) * scale) > WORST_LEVEL
        )


def _noise(weighted: bool, block: RowBlock) -> Array:
    """The variance of each row's weighted error over its curvature. Weights are not taken as precisions."""
    return (block.weights / block.frequency if weighted else np.ones(len(block.weights)))[:, None]


def _row_sums(design: Design, inverse: Array, intercepts: Array, weighted: bool, block: RowBlock) -> Array:
    """With a as a row's influence and h as its leverage: a^2 (1 - h), a^4 (1 - h), and a^2."""
    x, curvature = design(block)
    moves = x @ inverse
    each = curvature / block.frequency
    left = 1 - each * (np.einsum("ij,ij->i", moves, x) + intercepts[block.group])
    squares = moves**2 * each[:, None] * _noise(weighted, block)
    seen = squares * left.clip(min=0)[:, None]
    return np.hstack([seen, seen * squares, squares]) * block.frequency[:, None]


def _cell_sums(design: Design, inverse: Array, weighted: bool, block: RowBlock) -> Array:
    x, curvature = design(block)
    moves = x @ inverse
    return np.hstack([moves**2, moves, moves**2 * _noise(weighted, block)]) * curvature[:, None]


def _cell_grams(design: Design, block: RowBlock) -> Array:
    x, curvature = design(block)
    return np.einsum("ij,ik->ijk", x * curvature[:, None], x).reshape(len(x), -1)


def _taken_by_slopes(model: LocalModel, units: SamplingUnits, design: Design, inverse: Array) -> Array:
    """For each unit and slope, a'Ha for the unit's influence a and the predictors' hat matrix H."""
    size = len(inverse)
    cells = totals(model.prepared, units, partial(_cell_grams, design), size**2)
    grams = sums_by_code(cells, units.unit, units.unit.max() + 1)
    products = grams.reshape(len(grams), size, size) @ inverse
    return (products * (inverse @ products)).sum(axis=1)


def _taken_by_effects(model: LocalModel, units: SamplingUnits, design: Design, inverse: Array) -> Array:
    """The same for the absorbed effects, each factor taken as if it stood alone."""
    source = model.absorbed
    assert source is not None
    rows = grouped_rows(model.prepared.grouping, source.data, source.layout)
    unit = units.unit[units.cell_of(rows)]
    taken = np.zeros((unit.max() + 1, len(inverse)))
    factors = [source.factors.codes[n][rows.rows] for n in source.factors.nested + source.factors.shared]
    # The influence sums to zero in each level, so a factor that is nested in the units takes nothing.
    if not (factors := [level for level in factors if parent_levels(level, unit) is None]):
        return taken
    x, curvature = design(rows)
    influence = x @ inverse * curvature[:, None]
    # Every factor holds the constant, which must count once.
    taken -= (len(factors) - 1) * sums_by_code(influence, unit, len(taken)) ** 2 / curvature.sum()
    for level in factors:
        weights = np.bincount(level, curvature)
        pairs, pair = np.unique(unit * len(weights) + level, return_inverse=True)
        sums = sums_by_code(influence, pair, len(pairs)) * inverse_root(weights)[pairs % len(weights), None]
        taken += sums_by_code(sums**2, pairs // len(weights), len(taken))
    return taken


def _of_units(
    model: LocalModel, units: SamplingUnits, design: Design, inverse: Array, intercepts: Array, weighted: bool
) -> Array:
    """The same sums over units."""
    cells = totals(model.prepared, units, partial(_cell_sums, design, inverse, weighted), 3 * len(inverse))
    squares, sums, variances = np.hsplit(cells, 3)
    squares, taken, variances = (
        sums_by_code(values, units.unit, units.unit.max() + 1)
        for values in (squares, sums**2 * intercepts[units.group, None], variances)
    )
    if model.counts.sum() * inverse.size <= MOST_FOR_ALL_SLOPES:
        taken += _taken_by_slopes(model, units, design, inverse)
    else:  # only each slope's own part
        taken += (squares * inverse_root(inverse.diagonal())) ** 2
    if model.has_effects:
        taken += _taken_by_effects(model, units, design, inverse)
    seen = variances * (1 - taken / np.maximum(squares, TINY)).clip(min=0)
    return np.hstack([seen, seen * variances, variances]).sum(axis=0)


def _mean_sums(design: Design, weighted: bool, block: RowBlock) -> Array:
    """Each row's weight and the variance of its weighted error; then both times one observation's weight."""
    curvature = design(block)[1][:, None]
    sums = np.hstack([curvature, curvature * _noise(weighted, block)])
    return np.hstack([sums, sums * curvature / block.frequency[:, None]])


def _has_sampling_weights(model: LocalModel) -> bool:
    """A family's weights are mostly numbers of trials, or exposures, and so are precisions."""
    return model.sample.family is None or model.sample.family.name == "huber"


def _correction(model: LocalModel, slopes: int, units: int) -> float:
    """The customary factor on the estimated variances."""
    if not corrections.has_customary_correction(model):
        return 1.0
    return (model.counts.sum() - 1) / max(corrections.whole_df(model, slopes), 1) * units / max(units - 1, 1)


def _mean_bias(
    model: LocalModel, all_units: list[SamplingUnits], of_rows: Callable[[RowBlock], Array], sums: Array
) -> float:
    """The mean's estimated variance over the true one, from each group's `sums` of `_mean_sums`.

    Residuals sum to zero in each group. So a unit with a share s of its group's weight and the variance q,
    of the group's Q, shows q (1 - 2s) + s^2 Q.
    """
    weights, variances = sums[:2]
    # For each way of clustering, or else for single rows, each group's sums of w^2 and of w q over its units.
    ways = []
    for way in all_units:
        cells = totals(model.prepared, way, of_rows, 4)
        ways.append(sums_by_code(cells[:, :2] * cells[:, :1], way.group, len(weights)).T)
    divisor = np.maximum(weights, TINY)
    taken = max(
        ((2 * crossed - variances * squares / divisor) / divisor).sum()
        for squares, crossed in ways or [sums[2:]]
    )
    return max(1 - taken / variances.sum(), 0.0)


def _overall_mean(model: LocalModel, inverse: Array, whole_weight: float, bias: float) -> OverallMean:
    assert model.prepared.constant is not None
    column, value = model.prepared.constant
    contrast, covariance = np.zeros(model.size), np.zeros((model.size, model.size))
    contrast[model.columns], contrast[column] = model.at_pooled.intercept_slopes / value, 1.0
    covariance[np.ix_(model.columns, model.columns)] = inverse * whole_weight * value**2
    return OverallMean(column, contrast, covariance, bias)


def reliability(model: LocalModel, design: Design, inverse: Array, units: int) -> Reliability:
    """That of the pooled fit, given the `inverse` of its slopes' Gram matrix and the number of `units`."""
    size = len(inverse)
    own_intercepts = model.sample.center == "group" and not model.has_effects
    weighted = _has_sampling_weights(model)
    mean_sums = partial(_mean_sums, design, weighted)
    by_group = totals(model.prepared, None, mean_sums, 4).T
    weight_sums = by_group[0]
    intercepts = own_intercepts * inverse_root(weight_sums) ** 2
    all_units = sampling_units(model.prepared, model.dependence)
    ways = [_of_units(model, way, design, inverse, intercepts, weighted) for way in all_units]
    of_rows = partial(_row_sums, design, inverse, intercepts, weighted)
    seen, squares, variances = np.hsplit(
        np.array(ways or [totals(model.prepared, None, of_rows, 3 * size).sum(axis=0)]), 3
    )
    # Controls are taken to have the same leverage in every unit; and absorbed effects, in every single row.
    residual_df = max(corrections.whole_df(model, size), 1)
    counted_df = model.counts.sum() - size - own_intercepts * len(weight_sums)
    if ways and model.has_effects:
        counted_df = residual_df + model.sample.groups.control_ranks().sum()
    factor = residual_df / max(counted_df, 1)
    if units <= 2:  # two scores sum to zero, so any other term can leave nothing of them
        factor = 0.0
    correction = _correction(model, size, units)
    bias, df = np.ones(model.size), np.full(model.size, EXACT_DF)
    bias[model.columns] = correction * factor * (seen * inverse_root(variances) ** 2).min(axis=0)
    df[model.columns] = np.maximum(seen**2 / np.maximum(squares, TINY), 1).min(axis=0)
    if model.prepared.constant is None or model.sample.center != "group":
        return Reliability(bias, df)
    of_mean = correction * _mean_bias(model, all_units, mean_sums, by_group)
    return Reliability(bias, df, _overall_mean(model, inverse, weight_sums.sum(), of_mean))
