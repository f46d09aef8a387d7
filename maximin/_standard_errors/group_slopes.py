"""The groups' own slopes, each with its status, and with errors that hold in small groups."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._groups.status import Reason, has_slope
from . import guard
from .absorbed_leverage import beside_effects
from .bell_mccaffrey import AdjustedSandwich, within_groups
from .dependence import SamplingUnits, clusters, crossed_codes, sampling_units
from .exact_tests import ExactTests, exact_tests
from .hat_matrix import AbsorbedHat, GroupBasis
from .local_model import LocalModel
from .own_slopes import slope_covariance


class FilledSlopes(NamedTuple):
    """Slopes for calculating with: one whose error is not measured is 0, with an infinite error."""

    estimates: Array
    errors: Array
    df: Array


@dataclass(frozen=True)
class GroupSlopes:
    """A row for each group, and a column for each of `columns`. NaN marks what is not known."""

    columns: Array
    estimates: Array
    errors: Array
    df: Array
    #: The `Reason` for each status.
    reasons: Array
    #: Whether the groups' errors depend on each other.
    dependent: bool
    #: For the `guard`: the errors with their floor, and each slope's mean skewness.
    floored_errors: Array
    skewness: Array
    #: HC2 or CR2 errors. The `errors` are larger where a rare response lacks events.
    sandwich_errors: Array
    #: With one slope, the tests of the groups that are separated.
    exact: ExactTests | None = None
    #: Sentences on any rule that stood in for the exact one.
    notes: tuple[str, ...] = ()

    @property
    def determined(self) -> Array:
        """Where the predictors determine a slope."""
        return has_slope(self.reasons)

    @property
    def measured(self) -> Array:
        """Where it has a standard error that is good enough for a claim."""
        return self.reasons == Reason.MEASURED

    def without_nan(self, place: int | slice = slice(None)) -> FilledSlopes:
        """All columns or one, without NaN."""
        measured = self.reasons[:, place] == Reason.MEASURED
        parts = ((self.estimates, 0.0), (self.errors, np.inf), (self.df, 1.0))
        return FilledSlopes(*(np.where(measured, values[:, place], blank) for values, blank in parts))


def _sandwich(
    model: LocalModel, basis: GroupBasis, hat: AbsorbedHat | None, units: SamplingUnits | None
) -> AdjustedSandwich:
    if hat is not None:
        if (whole := hat.within_groups(None if units is None else hat.in_data_order(units.cell_of))) is None:
            return beside_effects(model, hat, units)
        basis = whole
    return within_groups(model, basis, units, residuals=model.dependence.lags is not None)


def group_slopes(model: LocalModel) -> GroupSlopes:
    """Each group's own slopes, with errors and degrees of freedom under the fit's `cov_type`."""
    model = model.as_reported
    dependence = model.dependence
    estimates = model.own_slopes
    if not len(model.columns):
        return GroupSlopes(
            model.columns,
            estimates,
            estimates,
            estimates,
            model.reasons,
            False,
            estimates,
            np.zeros(0),
            estimates,
        )
    basis = GroupBasis.of(model)
    hat = AbsorbedHat(model, basis) if model.has_effects else None
    ways = sampling_units(model.prepared, dependence)
    found = [_sandwich(model, basis, hat, units) for units in ways] or [_sandwich(model, basis, hat, None)]
    variances = found[0].variances
    if len(ways) == 2:  # the overlap is taken off, but either way alone is a floor
        crossed = clusters(model.prepared, reduce(crossed_codes, dependence.clusters))
        both = variances + found[1].variances - _sandwich(model, basis, hat, crossed).variances
        variances = np.max([variances, found[1].variances, both], axis=0)
    elif dependence.lags is not None and found[0].residuals is not None:
        residuals = found[0].residuals
        all_rows = None if model.shared is None or hat is None else hat.in_data_order(residuals)
        variances = slope_covariance(model, False, residuals, all_rows).variances()

    units = np.min([np.bincount(way.group, minlength=len(estimates)) for way in ways] or [model.counts], 0)
    # Leverages leave out the terms that lie within units, as all slopes do if each group is one unit.
    estimable = np.all([way.estimable for way in found], axis=0) & (units > 1)[:, None]
    reasons = np.select(
        [model.reasons != Reason.MEASURED, ~estimable, ~model.beyond_rounding(variances)],
        [model.reasons, Reason.ONE_UNIT, Reason.EXACT_FIT],
        Reason.MEASURED,
    )
    measured = reasons == Reason.MEASURED
    dispersion = (
        found[0].squared_residuals / model.own_moments.weight_sum * model.counts / np.maximum(model.own.df, 1)
    )
    classical = dispersion[:, None] * found[0].unscaled
    df = np.where(measured, np.min([way.df for way in found], axis=0), np.nan)
    carrying_rows = df * (model.counts / np.maximum(units, 1))[:, None]
    sandwich_errors = np.sqrt(np.where(measured, variances, np.nan))
    variances = np.where(
        guard.lacks_events(variances, classical, model.event_share * carrying_rows), classical, variances
    )
    floored_variances = guard.floored(variances, classical, measured)
    coarsest = found[int(np.argmin([len(way.group) for way in ways] or [0]))]
    if (exact := exact_tests(model)) is not None:
        reasons[exact.groups] = Reason.EXACT_TEST
        estimates[exact.groups, 0] = exact.signs * np.inf
    return GroupSlopes(
        columns=model.columns,
        estimates=estimates,
        errors=np.sqrt(np.where(measured, variances, np.nan)),
        floored_errors=np.sqrt(np.where(measured, floored_variances, np.nan)),
        skewness=guard.mean_skewness(coarsest.cubes, coarsest.variances, measured),
        exact=exact,
        sandwich_errors=sandwich_errors,
        df=df,
        reasons=reasons.astype(np.int8),
        dependent=model.shared is not None or any(way.unit.max() + 1 < len(way.unit) for way in ways),
        notes=tuple(sorted({way.note for way in found if way.note})[-1:]),
    )
