"""What inference needs of a model: each group's loss as a local quadratic, and each row's part in it.

Least squares and the families each provide that. Errors, tests and intervals are written once on it.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from .._common import Array, NotAvailable
from .._fitting.preparation import PreparedFit
from .._groups.status import Reason, has_slope, is_set_aside
from .._linalg import DENSE_SIDE, ROUNDING
from .._matrices.observations import Observations
from .._methods.estimator import identified, scaled_penalty
from .._moments.gram import GramMoments, GramQuadratics
from .._regressions.stacked import GroupRegressions
from .._sources.absorbed import AbsorbedSource
from .._sources.base import NeedsRows
from .dependence import RowBlock, RowDependence
from .influence import ScoreCovariance
from .sandwich import Scores, sandwich
from .shared_effects import SharedEffects

#: The groups' Gram matrices together may hold this many numbers.
_MOST_VALUES = 5e7
#: Solving normal equations can leave this share of the squared solution as an error.
_SOLVED_TO = 1e-20


@dataclass(frozen=True)
class RowTerms:
    """Some rows' parts in their groups' sums. All but `x` carry the rows' weights."""

    #: The predictors, centred.
    x: Array
    #: The weight of a row in the Gram matrix, and what `x` is multiplied by in half the gradient.
    curvature: Array
    residual: Array
    #: The loss that the coefficients remove, and the loss without them.
    gain: Array
    null: Array
    #: The row's effect on the overall intercept at fixed slopes.
    intercept: Array
    #: The controls less the free effects' part, if the data's controls still have that.
    controls: Array | None = None


#: It must pickle.
TermsOfRows: TypeAlias = Callable[[RowBlock], RowTerms]


@dataclass(frozen=True)
class Expansion:
    """V_g(b + d) = explained + 2 gradient'd - d' grams d, about some slopes b."""

    grams: Array
    gradient: Array
    explained: Array
    #: Each group's loss without slopes.
    mean_square: Array
    terms: TermsOfRows
    #: By how much the overall intercept falls as each slope rises.
    intercept_slopes: Array


def too_large(prepared: PreparedFit) -> str | None:
    """Why the groups cannot be fitted one by one, if so."""
    size = prepared.source.design.names.count
    if size > min(DENSE_SIDE, prepared.source.nobs):
        return f"that is limited to {DENSE_SIDE:,} columns and to fewer columns than rows"
    if len(prepared.labels) * size**2 > _MOST_VALUES:
        return f"that is limited to {_MOST_VALUES:,.0f} for the groups times the squared columns"
    return None


def _beside(own: Callable[[RowBlock], Array], common: Callable[[RowBlock], Array], block: RowBlock) -> Array:
    return np.hstack([own(block), common(block)])


def _middle_values(data: Observations, layout: object = None) -> set[float]:
    """A value that half of the responses have is one of these."""
    middle = len(data.response) // 2
    return set(np.sort(data.response)[max(middle - 1, 0) : middle + 1].tolist())


def _frequencies(values: Array, data: Observations, layout: object = None) -> Array:
    return np.array([np.count_nonzero(data.response == value) for value in values])


def with_common(scores: Scores, common: Callable[[RowBlock], Array], loadings: Array) -> Scores:
    """Scores with further estimates that all groups share."""
    return Scores(
        partial(_beside, scores.of_rows, common), np.concatenate([scores.loadings, loadings], axis=2)
    )


class LocalModel(ABC):
    """The groups' unpenalised losses. `dependence` is None where there are no rows."""

    def __init__(self, prepared: PreparedFit, dependence: RowDependence | None) -> None:
        if reason := too_large(prepared):
            raise NotAvailable(f"Each group's own fit is needed for this, and {reason}.")
        self.prepared = prepared
        self._dependence = dependence
        self.sample = prepared.sample
        if not isinstance(self.sample.quadratics, GramQuadratics):
            self.sample = prepared.source.gram_sample(prepared.grouping, self.sample.center)
        #: How many columns the design has, and which of them have slopes.
        self.size = prepared.source.design.names.count
        live = scaled_penalty(self.sample.quadratics, 2.0, np.zeros(self.size), False)
        self.columns = identified(live, self.sample.quadratics)[0].free
        #: Each group's rows.
        self.counts = self.sample.groups.counts

    @property
    @abstractmethod
    def own(self) -> GroupRegressions:
        """The groups' quadratics about their own slopes."""

    @property
    @abstractmethod
    def own_terms(self) -> TermsOfRows:
        """The rows' terms at those slopes."""

    @property
    @abstractmethod
    def pooled(self) -> Array:
        """The unpenalised pooled slopes."""

    @property
    @abstractmethod
    def own_moments(self) -> GramMoments:
        """The groups' moments under the rows' curvature at their own slopes."""

    @abstractmethod
    def expansion(self, beta: Array) -> Expansion:
        """The expansion about one set of slopes."""

    @property
    def as_reported(self) -> "LocalModel":
        """The model whose own slopes users get. This one's may be kept finite by a slight ridge."""
        return self

    @property
    def _estimates(self) -> Array:
        """Each group's own slopes; NaN where one is infinite, and arbitrary where it is not determined."""
        return self.own.slopes

    @property
    def _determined(self) -> Array:
        """Which slopes each group's predictors determine, even if its responses make one infinite."""
        return self.own.determined

    @property
    def _without_inliers(self) -> Array:
        """Which slopes have a loss that is not curved, as Huber's is not beyond its threshold."""
        return np.zeros(self._determined.shape, bool)

    @cached_property
    def reasons(self) -> Array:
        """The `Reason` of each group and slope, as far as it follows without measuring errors."""
        of_group = self.sample.reasons[:, None]
        reasons = np.full(self._determined.shape, Reason.MEASURED, np.int8)
        reasons[self._without_inliers] = Reason.FEW_INLIERS
        reasons[np.isnan(self._estimates)] = Reason.SEPARATED
        reasons[of_group[:, 0] == Reason.CONSTANT_RESPONSE] = Reason.CONSTANT_RESPONSE
        reasons[~self._determined] = Reason.UNDETERMINED
        return np.where(is_set_aside(of_group), of_group, reasons)

    @property
    def own_slopes(self) -> Array:
        """Each group's own slopes, NaN where it has none or an infinite one."""
        values = np.where(self.reasons == Reason.CONSTANT_RESPONSE, 0.0, self._estimates)
        return np.where(has_slope(self.reasons), values, np.nan)

    @property
    def rounding_variances(self) -> Array:
        """The largest variances that rounding could give to the groups' own slopes in an exact fit."""
        own = self.own
        moments = self.own_moments
        slopes = own.slopes
        inverses = np.einsum("gii->gi", own.inverses)
        centred = slopes**2 + own.mean_square[:, None] * inverses
        raw = moments.means[:, -1] ** 2 + ((slopes * moments.means[:, self.columns]) ** 2).sum(axis=1)
        of_a_row = (ROUNDING * raw + self._accuracy**2) * moments.weight_sum / own.weight_sum
        # The slopes are found as steps from the pooled ones.
        of_a_row += ROUNDING * own.grams @ self.pooled @ self.pooled
        return _SOLVED_TO * centred + (of_a_row / self.counts)[:, None] * inverses

    def beyond_rounding(self, variances: Array) -> Array:
        """Whether variances of the groups' own slopes are more than rounding error."""
        return (variances > self.rounding_variances) & (self.reasons != Reason.CONSTANT_RESPONSE)

    @property
    def _accuracy(self) -> float:
        """How far an iteration may leave a linear predictor from its limit."""
        return 0.0

    @cached_property
    def at_pooled(self) -> Expansion:
        """The expansion about the pooled slopes."""
        return self.expansion(self.pooled)

    @property
    def has_rows(self) -> bool:
        """Whether sampling error can be measured from rows."""
        return self._dependence is not None and self.prepared.source.has_rows

    @property
    def dependence(self) -> RowDependence:
        """How the rows depend on each other. Raises if there are none."""
        if self._dependence is None or not self.has_rows:
            raise NeedsRows("Measuring sampling error")
        return self._dependence

    @property
    def absorbed(self) -> AbsorbedSource | None:
        """The rows, if they have absorbed effects."""
        source = self.prepared.source
        return source if isinstance(source, AbsorbedSource) else None

    @cached_property
    def event_share(self) -> float:
        """If half of the responses have one value, the share of the others; else inf, as for the binomial."""
        source = self.prepared.source
        if self.sample.family is not None and self.sample.family.name != "poisson":
            return np.inf
        if self.absorbed is not None:
            counts = _frequencies(np.array([*_middle_values(self.absorbed.raw)]), self.absorbed.raw)
        else:
            values = np.array(sorted(source.gather(_middle_values, operator.or_)))
            counts = source.gather(partial(_frequencies, values), np.add)
        share = 1 - counts.max() / source.nobs
        return share if share <= 0.5 else np.inf

    @property
    def has_effects(self) -> bool:
        """Whether absorbed effects explain more than the groups' intercepts do."""
        return self.absorbed is not None and self.absorbed.factors.adds_to_groups

    @cached_property
    def shared(self) -> SharedEffects | None:
        """The absorbed effects that tie the groups together, if there are any."""
        if self.absorbed is None or not self.absorbed.shared_rank:
            return None
        return SharedEffects(self.absorbed, self.columns, self.widened(self.pooled))

    def with_spillover(self, scores: Scores, by_slope: Array, errors: Array | None = None) -> Scores:
        """Add what each row does to all groups by way of the shared effects.

        `by_slope` says how each group's sums move with its own slopes. The rows' weighted `errors` are
        by default the residuals of those slopes.
        """
        if self.shared is None:
            return scores
        errors = self.shared.own_residuals if errors is None else errors
        return with_common(scores, partial(self.shared.scores, errors), by_slope @ self.shared.loadings)

    def covariance(self, scores: Scores, for_bootstrap: bool = False) -> ScoreCovariance:
        """The covariance of the groups' sums of some scores, without any small-sample correction."""
        return sandwich(self.prepared, self.dependence, scores, for_bootstrap)

    def widened(self, slopes: Array) -> Array:
        """Slopes on `columns`, as coefficients of all columns."""
        beta = np.zeros((*slopes.shape[:-1], self.size))
        beta[..., self.columns] = slopes
        return beta
