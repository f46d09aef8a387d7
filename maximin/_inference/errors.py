"""Standard errors of the groups' own slopes, and of the pooled fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._common import Array
from .._groups.status import Reason
from .._linalg import generalised_inverse, inverse_root, times_by_group
from . import corrections, guard
from .dependence import RowBlock
from .influence import Influence, ScoreCovariance
from .local_model import Expansion, LocalModel, TermsOfRows
from .reliability import Reliability, reliability
from .sandwich import Scores, totals
from .shared_effects import SharedEffects
from .uncertainty import PooledCovariance, as_parameters

#: However far out a row lies, its residual is taken to keep this share of its error's variance.
_LEAST_SHARE_LEFT = 0.05
#: The degrees of freedom that stand for a parameter whose error is not judged.
_EXACT_DF = 1e6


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


def _slope_scores(terms: TermsOfRows, inverses: Array, leverage: bool, block: RowBlock) -> Array:
    """Each row's effect on its group's own slopes; with `leverage`, undoing how a fit hugs its rows (HC2)."""
    found = terms(block)
    effects = times_by_group(found.x, inverses, block.group)
    residual = found.residual
    if leverage:
        left = 1 - found.curvature / block.frequency * np.einsum("ij,ij->i", effects, found.x)
        residual = residual / np.sqrt(np.maximum(left, _LEAST_SHARE_LEFT))
    return effects * residual[:, None]


def _slope_covariance(model: LocalModel, leverage: bool) -> ScoreCovariance:
    own = model.own
    of_rows = partial(_slope_scores, model.own_terms, own.inverses / own.mass[:, None, None], leverage)
    scores = Scores.within(of_rows, *own.cross.shape)
    return model.covariance(model.with_spillover(scores, np.eye(scores.size)))


def cautious_errors(model: LocalModel) -> SlopeErrors:
    """The own slopes' errors for claims about small groups. They allow for each row's leverage."""
    leverage = model.shared is None  # otherwise a row's leverage is not its group's affair alone
    slopes = 0 * model.own.ranks if leverage else model.own.ranks
    return SlopeErrors.of(model, corrections.for_inference(model, _slope_covariance(model, leverage), slopes))


def own_slopes(model: LocalModel, errors: bool) -> OwnSlopes:
    """The groups' own slopes as users get them. The `errors` are those of the regression that gave them."""
    model = model.as_reported
    slopes = OwnSlopes(model.columns, model.own_slopes)
    if not errors:
        return slopes
    if not len(model.columns):
        return replace(slopes, errors=slopes.values, df=model.own.df)
    covariance = _slope_covariance(model, leverage=False)
    if model.shared is not None:
        covariance = corrections.as_one_regression(model, covariance, int(model.own.ranks.sum()))
    elif corrections.is_customary(model):
        covariance = corrections.for_inference(model, covariance, model.own.ranks)
    found = SlopeErrors.of(model, covariance)
    known = np.isin(model.reasons, (Reason.MEASURED, Reason.CONSTANT_RESPONSE))
    values = found.standard_errors()
    values *= model.beyond_rounding(values**2)
    return replace(slopes, errors=np.where(known, values, np.nan), df=found.df)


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
    classical = squares / expected * model.sample.groups.mass.sum() / model.counts.sum() * unscaled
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
        mass = model.sample.groups.mass
        inverse = generalised_inverse(np.tensordot(mass, model.at_pooled.grams, 1))
        # About one overall mean, the intercept takes each row's whole residual.
        whole_weight = float(mass.sum()) if model.sample.center == "pooled" else None
        of_rows = partial(_pooled_scores, model.at_pooled, inverse, whole_weight)
        design = partial(_centred_design, model.at_pooled.terms)
    covariance = model.covariance(Scores.within(of_rows, len(model.counts), size + 1))
    dependence = model.dependence
    df: float = corrections.whole_df(model, size)
    if covariance.total < 2 or df < 1:
        raise dependence.too_few("there are none to spare")
    if dependence.kind == "robust" and model.sample.family is not None:
        df = np.inf
    elif dependence.kind != "robust" and dependence.lags is None:
        df = covariance.total - 1
    matrix = corrections.as_one_regression(model, covariance, size).combined(Influence.summed)
    # The rows of the identity, as parameters, say where each entry belongs.
    identity = np.eye(size + 1)
    places = as_parameters(model.prepared, model.columns, identity[:, :-1], identity[:, -1])
    found = reliability(model, design, inverse, covariance.total)
    bias, effective_df = np.ones(model.size), np.full(model.size, _EXACT_DF)
    short = _shortfall(model, matrix.diagonal()[:-1], inverse.diagonal(), found.df / covariance.total)
    bias[model.columns], effective_df[model.columns] = found.bias * short, found.df
    return PooledCovariance(places.T @ matrix @ places, df, Reliability(bias, effective_df))
