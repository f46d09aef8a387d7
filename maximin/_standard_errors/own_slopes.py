"""The groups' own slopes, with the standard errors that statsmodels or fixest would give them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._common import Array
from .._groups.status import Reason
from .._linalg import times_by_group
from . import corrections
from .dependence import RowBlock
from .influence import ScoreCovariance
from .local_model import LocalModel, TermsOfRows
from .sandwich import Scores

#: However far out a row lies, its residual is taken to keep this share of its error's variance.
_LEAST_SHARE_LEFT = 0.05


@dataclass(frozen=True)
class OwnSlopes:
    """Each group's own slopes on `columns`, NaN where it does not determine one."""

    columns: Array
    values: Array
    #: Their standard errors and each group's degrees of freedom; None where there are no rows.
    errors: Array | None = None
    df: Array | None = None


@dataclass(frozen=True)
class SlopeErrors:
    """The covariance of the groups' own slopes, and each group's degrees of freedom; 0 if it has none."""

    covariance: ScoreCovariance
    df: Array

    @classmethod
    def of(cls, model: LocalModel, covariance: ScoreCovariance) -> "SlopeErrors":
        return cls(covariance, np.minimum(covariance.counts - 1, model.own.df))

    def standard_errors(self) -> Array:
        """Each group's standard errors; NaN where it does not measure them."""
        variances = self.covariance.variances()
        return np.sqrt(np.where((self.df > 0)[:, None] & (variances >= 0), variances, np.nan))


def _slope_scores(
    terms: TermsOfRows,
    inverses: Array,
    hc2: bool,
    residuals: Callable[[RowBlock], Array] | None,
    block: RowBlock,
) -> Array:
    """Each row's influence on its group's own slopes."""
    found = terms(block)
    influence = times_by_group(found.x, inverses, block.group)
    residual = found.residual if residuals is None else residuals(block)
    if hc2:
        leverage = found.curvature / block.frequency * np.einsum("ij,ij->i", influence, found.x)
        residual = residual / np.sqrt(np.maximum(1 - leverage, _LEAST_SHARE_LEFT))
    return influence * residual[:, None]


def slope_covariance(
    model: LocalModel,
    hc2: bool = False,
    residuals: Callable[[RowBlock], Array] | None = None,
    in_data_order: Array | None = None,
) -> ScoreCovariance:
    """The sandwich of the groups' own slopes, from their residuals or from adjusted `residuals`.

    Beside shared effects, adjusted ones are also needed for all rows, `in_data_order`.
    """
    own = model.own
    of_rows = partial(
        _slope_scores, model.own_terms, own.inverses / own.weight_sum[:, None, None], hc2, residuals
    )
    scores = Scores.within(of_rows, *own.cross.shape)
    return model.covariance(model.with_spillover(scores, np.eye(scores.size), in_data_order))


def small_sample_errors(model: LocalModel) -> SlopeErrors:
    """The own slopes' errors, with a correction for small groups: HC2 where it applies, and else HC1."""
    hc2 = model.shared is None  # HC2 needs leverage within a group, which shared effects rule out
    slopes = 0 * model.own.ranks if hc2 else model.own.ranks
    return SlopeErrors.of(model, corrections.for_inference(model, slope_covariance(model, hc2), slopes))


def own_slopes(model: LocalModel, errors: bool) -> OwnSlopes:
    """The groups' own slopes as users get them. The `errors` are those of the regression that gave them."""
    model = model.as_reported
    slopes = OwnSlopes(model.columns, model.own_slopes)
    if not errors:
        return slopes
    if not len(model.columns):
        return replace(slopes, errors=slopes.values, df=model.own.df)
    covariance = slope_covariance(model)
    if model.shared is not None:
        covariance = corrections.as_one_regression(model, covariance, int(model.own.ranks.sum()))
    elif corrections.has_customary_correction(model):
        covariance = corrections.for_inference(model, covariance, model.own.ranks)
    found = SlopeErrors.of(model, covariance)
    # Any other variance of zero only shows that one cluster carries the slope.
    known = (model.reasons == Reason.MEASURED) & model.beyond_rounding(covariance.variances())
    constant = (model.reasons == Reason.CONSTANT_RESPONSE) & (found.df > 0)[:, None]
    errors_or_nan = np.select([known, constant], [found.standard_errors(), 0.0], np.nan)
    return replace(slopes, errors=errors_or_nan, df=found.df)
