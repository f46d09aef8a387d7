"""How far the groups' measured errors exceed those that the posterior assumes.

The posterior takes each group's rows as independent, with one variance.
"""

from functools import partial

import numpy as np

from .._common import Array
from .._linalg import generalised_inverse, symmetric_root
from .._regressions.posterior import ExtraNoise
from . import corrections
from .dependence import RowBlock
from .influence import Influence
from .local_model import Expansion, LocalModel
from .own_slopes import small_sample_errors
from .sandwich import Scores


def _precision_weighted(expansion: Expansion, variances: Array, block: RowBlock) -> Array:
    """Each row's part in its group's gradient, less the group's mean, over the group's variance."""
    terms = expansion.terms(block)
    gradient = terms.x * terms.residual[:, None] - block.weights[:, None] * expansion.gradient[block.group]
    return gradient / variances[block.group, None]


def _from_pooled_residuals(model: LocalModel) -> Array:
    """The covariance of the sum of the groups' slopes times their precisions.

    A small group's own fit passes through its outlying rows, whose errors then show only here.
    """
    own = model.own
    scores = Scores.within(partial(_precision_weighted, model.at_pooled, own.variances), *own.cross.shape)
    covariance = corrections.for_inference(model, model.covariance(scores), 0 * own.ranks)
    return covariance.combined(Influence.summed)


def extra_noise(model: LocalModel) -> ExtraNoise:
    """A factor on each group's variance, and a further error that all groups share."""
    own = model.own
    errors = small_sample_errors(model)
    model.dependence.require_units(errors.covariance.counts)
    covariance = errors.covariance.semidefinite()
    precisions = own.precisions * (errors.df > 0)[:, None, None]
    # The covariance of the precision-weighted mean of the slopes: as assumed, and as measured.
    assumed = generalised_inverse(precisions.sum(axis=0))
    of_sum = covariance.mapped(lambda part: part.transformed(precisions)).combined(Influence.summed)
    measured = [assumed @ of_sum @ assumed]
    if model.shared is None:  # otherwise the effects' errors dominate it, and the own errors hold those
        measured.append(assumed @ _from_pooled_residuals(model) @ assumed)
    # The expected chi-square of the slopes' errors about that mean: as measured, and as assumed.
    scatter = (precisions * covariance.combined(Influence.blocks)).sum() - (assumed * of_sum).sum()
    df = own.ranks[errors.df > 0].sum() - len(model.columns)
    factor = max(scatter / df, 1.0) if df > 0 else 1.0
    covered = factor * assumed
    for matrix in measured:
        excess = symmetric_root(matrix - covered)
        covered = covered + excess.T @ excess
    common = np.zeros((model.size, model.size))
    common[np.ix_(model.columns, model.columns)] = covered - factor * assumed
    return ExtraNoise(factor, common)
