"""The sandwich covariance of the pooled fit."""

from functools import partial

import numpy as np

from .._common import Array
from .._linalg import generalised_inverse, inverse_root
from . import corrections, guard
from .dependence import RowBlock
from .influence import Influence
from .local_model import Expansion, LocalModel, TermsOfRows
from .reliability import reliability
from .sandwich import Scores, totals
from .shared_effects import SharedEffects
from .uncertainty import PooledCovariance, as_parameters


def _pooled_scores(
    expansion: Expansion, inverse: Array, whole_weight: float | None, block: RowBlock
) -> Array:
    """Each row's effect on the pooled slopes and, last, on the intercept."""
    terms = expansion.terms(block)
    slopes = terms.x @ inverse * terms.residual[:, None]
    intercept = terms.intercept if whole_weight is None else terms.residual / whole_weight
    return np.column_stack([slopes, intercept - slopes @ expansion.intercept_slopes])


def _demeaned_scores(shared: SharedEffects, inverse: Array, block: RowBlock) -> Array:
    """The same beside shared effects, where no intercept is reported."""
    slopes = shared.pooled_design[block.rows] @ inverse * shared.pooled_residuals[block.rows, None]
    return np.column_stack([slopes, np.zeros(len(slopes))])


def _centred_design(terms: TermsOfRows, block: RowBlock) -> tuple[Array, Array]:
    found = terms(block)
    return found.x, found.curvature


def _demeaned_design(shared: SharedEffects, block: RowBlock) -> tuple[Array, Array]:
    return shared.pooled_design[block.rows], shared.pooled_weights[block.rows]


def _squares_and_curvature(terms: TermsOfRows, block: RowBlock) -> Array:
    found = terms(block)
    return np.column_stack(
        [found.residual**2 / block.frequency, found.curvature * block.weights / block.frequency]
    )


def _shortfall(model: LocalModel, robust: Array, unscaled: Array, carrying_share: Array) -> Array:
    """The robust variances over the classical ones where a rare response lacks events, and else 1."""
    if np.isinf(model.event_share):
        return np.ones(len(robust))
    squares, expected = totals(
        model.prepared, None, partial(_squares_and_curvature, model.at_pooled.terms), 2
    ).sum(axis=0)
    classical = squares / expected * model.sample.groups.weight_sum.sum() / model.counts.sum() * unscaled
    events = model.event_share * carrying_share * model.counts.sum()
    return np.where(guard.lacks_events(robust, classical, events), robust * inverse_root(classical) ** 2, 1.0)


def pooled_covariance(model: LocalModel) -> PooledCovariance:
    """The sandwich covariance of the unpenalised pooled fit, as for a regression with dummies."""
    size = len(model.columns)
    if model.shared is not None:
        inverse = generalised_inverse(model.shared.pooled_information)
        of_rows = partial(_demeaned_scores, model.shared, inverse)
        design = partial(_demeaned_design, model.shared)
    else:
        weight_sum = model.sample.groups.weight_sum
        inverse = generalised_inverse(np.tensordot(weight_sum, model.at_pooled.grams, 1))
        # About one overall mean, the intercept takes each row's whole residual.
        whole_weight = float(weight_sum.sum()) if model.sample.center == "pooled" else None
        of_rows = partial(_pooled_scores, model.at_pooled, inverse, whole_weight)
        design = partial(_centred_design, model.at_pooled.terms)
    covariance = model.covariance(Scores.within(of_rows, len(model.counts), size + 1))
    dependence = model.dependence
    df: float = corrections.whole_df(model, size)
    if covariance.total < 2 or df < 1:
        raise dependence.too_few("the pooled fit", "there are none to spare")
    if dependence.kind == "robust" and model.sample.family is not None:
        df = np.inf
    elif dependence.kind != "robust" and dependence.lags is None:
        df = covariance.total - 1
    matrix = corrections.as_one_regression(model, covariance, size).combined(Influence.summed)
    # The rows of the identity, as parameters, say where each entry belongs.
    identity = np.eye(size + 1)
    places = as_parameters(model.prepared, model.columns, identity[:, :-1], identity[:, -1])
    found = reliability(model, design, inverse, covariance.total)
    shares = found.df[model.columns] / covariance.total
    found.bias[model.columns] *= _shortfall(model, matrix.diagonal()[:-1], inverse.diagonal(), shares)
    return PooledCovariance(places.T @ matrix @ places, df, found)
