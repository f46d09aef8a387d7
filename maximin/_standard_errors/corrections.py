"""Small-sample corrections: a sandwich is too small, since residuals are smaller than errors.

They follow the packages that users compare with. statsmodels multiplies by (n - 1) / (n - k) and by m / (m -
1) for m units, except for Newey and West's estimate and a GLM's robust one. fixest corrects that too, and
does not count the effects that are nested in clusters among the k.
"""

import numpy as np

from .._common import Array
from .influence import Influence, ScoreCovariance
from .local_model import LocalModel


def has_customary_correction(model: LocalModel) -> bool:
    """Whether statsmodels or fixest corrects this kind of standard error."""
    dependence = model.dependence
    return dependence.lags is None and (
        model.sample.family is None or dependence.kind != "robust" or model.has_effects
    )


def by_group(covariance: ScoreCovariance, factors: Array) -> ScoreCovariance:
    """Each group's variances times a factor, and times m / (m - 1) for its m units."""

    def corrected(part: Influence) -> Influence:
        return part.scaled(np.sqrt(factors * part.counts / np.maximum(part.counts - 1, 1)))

    return covariance.mapped(corrected)


def _effect_costs(model: LocalModel) -> Array:
    """The degrees of freedom that absorbed effects cost each group, beside its intercept."""
    if model.absorbed is None:
        return np.zeros(len(model.counts))
    factors = model.absorbed.factors
    nested = factors.nested_ranks - factors.nested_ranks_in_clusters(model.dependence.clusters)
    return nested + model.absorbed.shared_rank * model.counts / model.counts.sum()


def whole_df(model: LocalModel, slopes: int) -> int:
    """The residual degrees of freedom of one regression on all rows, with so many slopes."""
    sample = model.sample
    intercepts = {"group": len(model.counts), "pooled": 1, "none": 0}[sample.center]
    if model.absorbed is not None:
        factors = model.absorbed.factors
        rank = int(factors.nested_ranks.sum()) + model.absorbed.shared_rank
        intercepts = rank - factors.rank_in_clusters(model.dependence.clusters) + 1
    return int(model.counts.sum() - slopes - intercepts - sample.groups.control_ranks().sum())


def row_factors(model: LocalModel, slopes: Array) -> Array:
    """Each group's (n - 1) / (n - k), given how many slopes were fitted to its rows."""
    if model.shared is not None and model.dependence.clusters:
        factor = (model.counts.sum() - 1) / max(whole_df(model, round(slopes.sum())), 1)
        return np.full(len(model.counts), factor)
    fitted = slopes + (model.sample.center == "group") + model.sample.groups.control_ranks()
    return (model.counts - 1) / np.maximum(model.counts - fitted - _effect_costs(model), 1)


def for_inference(model: LocalModel, covariance: ScoreCovariance, slopes: Array) -> ScoreCovariance:
    """Correct each group's covariance for tests and intervals. Controls and effects always count."""
    if has_customary_correction(model):
        return by_group(covariance, row_factors(model, slopes))
    rows = np.maximum(model.counts - 1, 1)
    factors = np.sqrt(rows / np.maximum(rows - model.sample.groups.control_ranks() - _effect_costs(model), 1))
    return covariance.mapped(lambda part: part.scaled(factors))


def as_one_regression(model: LocalModel, covariance: ScoreCovariance, slopes: int) -> ScoreCovariance:
    """Correct a covariance as that of one regression on all rows."""
    if not has_customary_correction(model):
        return covariance
    factor = (model.counts.sum() - 1) / max(whole_df(model, slopes), 1)

    def corrected(part: Influence) -> Influence:
        # With two ways of clustering, fixest takes the smaller number of clusters for every part.
        units = part.total if model.absorbed is None else covariance.total
        return part.scaled(np.full(len(part.counts), np.sqrt(factor * units / max(units - 1, 1))))

    return covariance.mapped(corrected)
