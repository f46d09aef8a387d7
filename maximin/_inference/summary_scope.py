"""The one rule for what a summary computes. It goes by sizes and options alone.

The manual's page on limits states it. What a summary leaves out is still there for the asking.
"""

from dataclasses import dataclass

from .._fitting.preparation import PreparedFit
from .._fitting.record import FitRecord
from .._linalg import MAX_SIDE
from .._moments.gram import GramQuadratics
from .._sources.absorbed import AbsorbedSource
from .._sources.memory import MemorySource
from .._standard_errors.local_model import too_large

#: The largest `problem_size` at which a summary looks at the groups' own slopes.
SUMMARY_SIZE = 200_000_000
#: The largest at which saving does.
SAVING_SIZE = 4_000_000_000
#: Random draws also need at most so many predictors.
_MOST_PREDICTORS = 30
#: And at most this for groups * (predictors + 5)^2.
_MOST_FOR_GROUPS = 100_000
#: And, beside shared effects, at most so many shared levels or at most so many slopes over all groups.
_MOST_SHARED = 100

_TOO_LARGE = "the fit is beyond the size at which a summary does so"
_NOT_IN_MEMORY = "the rows are not in memory"
#: What is left out for this reason cannot be asked for either.
FROM_MOMENTS = "the fit is from moments"


@dataclass(frozen=True)
class SummaryScope:
    """Why a summary leaves out each of its expensive parts; None for a part that it has."""

    own_slopes: str | None = None
    draws: str | None = None
    has_pooled: bool = True


def _predictors(prepared: PreparedFit) -> int:
    return prepared.source.design.names.count - (prepared.constant is not None)


def _shared_levels(prepared: PreparedFit) -> int:
    return prepared.source.factors.shared_levels if isinstance(prepared.source, AbsorbedSource) else 0


def problem_size(prepared: PreparedFit) -> float:
    """rows * (predictors + controls + 5)^2; beside shared effects, plus rows * groups * predictors."""
    source = prepared.source
    if not isinstance(source, MemorySource) or too_large(prepared):
        return float("inf")
    controls = source.design.names.controls
    predictors = _predictors(prepared)
    columns = predictors + (0 if controls is None else controls.count)
    return source.nobs * (
        (columns + 5) ** 2 + bool(_shared_levels(prepared)) * len(prepared.labels) * predictors
    )


def summary_scope(prepared: PreparedFit, record: FitRecord) -> SummaryScope:
    """Apply the rule."""
    # A wide fit may stop at zero at once, where the pooled one would be a full solve.
    wide = not isinstance(prepared.sample.quadratics, GramQuadratics) and record.design.names.count > MAX_SIDE
    has_pooled = bool(not wide or record.maximal or record.effects.beta.any())
    if not isinstance(prepared.source, MemorySource):
        reason = _NOT_IN_MEMORY if prepared.source.has_rows else FROM_MOMENTS
        return SummaryScope(reason, reason, has_pooled)
    if problem_size(prepared) > SUMMARY_SIZE:
        return SummaryScope(_TOO_LARGE, _TOO_LARGE, has_pooled)
    groups, predictors = len(prepared.labels), _predictors(prepared)
    if (
        predictors > _MOST_PREDICTORS
        or groups * (predictors + 5) ** 2 > _MOST_FOR_GROUPS
        or min(_shared_levels(prepared), groups * predictors) > _MOST_SHARED
    ):
        return SummaryScope(None, _TOO_LARGE, has_pooled)
    estimator = prepared.estimator
    constrained = estimator.kappa is not None or estimator.worst_share is not None
    if constrained or estimator.method in ("magging", "reweighted"):
        return SummaryScope(None, "this method's refits are too slow for a summary", has_pooled)
    return SummaryScope(None, None, has_pooled)
