"""Standard errors of the groups' own slopes that hold in small groups: HC2 and CR2, with their t.

Following Bell and McCaffrey (2002), each unit's residuals are multiplied by (I - H)^(-1/2), where H is
its block of the hat matrix. If the errors are independent with one variance, that makes the sandwich
unbiased, and its first two moments give the degrees of freedom. A direction of leverage 1 adds nothing.

With an orthonormal basis Q of the regression, a unit enters only by Q'Q and Q'e over its rows.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._linalg import TINY, inverse_root, times_by_group
from .._matrices.observations import Observations
from .._memory import require_room
from .dependence import (
    RowBlock,
    RowDependence,
    SamplingUnits,
    crossed_codes,
    grouped_rows,
    row_blocks,
    sampling_units,
)
from .hat_matrix import HatMatrix, hat_matrix
from .influence import products_by_group, sums_by_code
from .local_model import LocalModel, TermsOfRows
from .sandwich import Scores, sandwich

#: A leverage within this of 1 is 1.
_FULL_LEVERAGE = 1e-9
#: A slope that owes a larger share of its variance to such rows has an error that cannot be seen.
_UNSEEN_SHARE = 1e-6
#: A variance below this share of the slope's natural size is that of an exact fit.
_NO_VARIANCE = 1e-20


class Blanked(NamedTuple):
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
    #: Where the predictors determine a slope; and where its error is measured well enough for a claim.
    determined: Array
    measured: Array
    #: Whether the groups' errors depend on each other.
    dependent: bool

    def with_blanks(self, place: int | slice = slice(None)) -> Blanked:
        """All columns or one, without NaN."""
        parts = ((self.estimates, 0.0), (self.errors, np.inf), (self.df, 1.0))
        return Blanked(
            *(np.where(self.measured[:, place], values[:, place], blank) for values, blank in parts)
        )


@dataclass(frozen=True)
class _Moments:
    """Sums over each group's units, for each slope, from which the degrees of freedom follow.

    The estimated variance is a quadratic form in the errors, with a matrix that has a row for each unit.
    """

    #: That matrix's trace and the squares of its diagonal.
    trace: Array
    diagonal_squares: Array
    #: Off the diagonal it is minus the inner product of two vectors u: the sums of uu', and of |u|^4.
    products: Array
    fourth_powers: Array
    #: The trace, with each unit weighted by the share that other effects leave.
    trace_left: Array

    @classmethod
    def of(
        cls,
        diagonal: Array,
        vectors: Array,
        share_left: Array,
        group: Array,
        groups: int,
        times: Array | float = 1.0,
    ) -> "_Moments":
        """From each unit's diagonal entry and its vector u, for each slope. A unit occurs so many `times`."""
        by_slope = [products_by_group(u * times, u, group, groups) for u in np.moveaxis(vectors, 2, 0)]
        parts = (diagonal, diagonal**2, (vectors**2).sum(axis=1) ** 2, diagonal * share_left[:, None])
        trace, squares, fourth_powers, left = (sums_by_code(part * times, group, groups) for part in parts)
        return cls(trace, squares, np.stack(by_slope, axis=1), fourth_powers, left)

    def __add__(self, other: "_Moments") -> "_Moments":
        return _Moments(*map(operator.add, vars(self).values(), vars(other).values()))

    @property
    def df(self) -> Array:
        """Satterthwaite's degrees of freedom."""
        off_diagonal = np.maximum((self.products**2).sum(axis=(2, 3)) - self.fourth_powers, 0.0)
        return np.maximum(
            self.trace * self.trace_left / np.maximum(self.diagonal_squares + off_diagonal, TINY), 1
        )


@dataclass(frozen=True)
class _Adjustment:
    """The adjusted weighted residuals of any rows, and what follows for each group and slope."""

    residuals: Callable[[RowBlock], Array]
    moments: _Moments


def _widening(left: Array) -> Array:
    """One over the root of the share of variance that is left, or 0 if none is."""
    return inverse_root(left * (left > _FULL_LEVERAGE))


def _unit_targets(hat: HatMatrix) -> Array:
    """The hat matrix's targets, scaled so that each slope has unit variance."""
    targets = hat.targets
    return targets * inverse_root((targets**2).sum(axis=1, keepdims=True))


def _row_residuals(hat: HatMatrix, block: RowBlock) -> Array:
    basis = hat(block)
    leverage = basis.curvature / block.frequency * (basis.columns**2).sum(axis=1)
    return basis.residual * _widening(basis.share_left - leverage)


def _row_moments(grouping: Grouping, hat: HatMatrix, data: Observations, layout: RowLayout) -> _Moments:
    targets = _unit_targets(hat)
    groups, width, size = targets.shape
    total = _Moments.of(
        np.zeros((0, size)), np.zeros((0, width, size)), np.zeros(0), np.zeros(0, int), groups
    )
    for block in row_blocks(grouped_rows(grouping, data, layout), width * size):
        basis = hat(block)
        columns = basis.columns * np.sqrt(basis.curvature / block.frequency)[:, None]
        widening = _widening(basis.share_left - (columns**2).sum(axis=1))[:, None]
        parts = times_by_group(columns, targets, block.group) * (widening > 0)
        vectors = columns[:, :, None] * (parts * widening)[:, None, :]
        span = slice(block.group[0], block.group[-1] + 1)
        found = _Moments.of(
            parts**2,
            vectors,
            basis.share_left,
            block.group - span.start,
            span.stop - span.start,
            block.frequency[:, None],
        )
        for whole, part in zip(vars(total).values(), vars(found).values(), strict=True):
            whole[span] += part
    return total


def _by_row(model: LocalModel) -> _Adjustment:
    hat = hat_matrix(model, None, len(model.counts) * len(model.columns))
    require_room(
        3.0 * len(model.counts) * len(model.columns) * hat.width**2,
        "The degrees of freedom of every group's slopes",
        "Use fewer groups or columns.",
    )
    moments = model.prepared.source.gather(partial(_row_moments, model.prepared.grouping, hat), operator.add)
    return _Adjustment(partial(_row_residuals, hat), moments)


def _cell_sums(
    grouping: Grouping, units: SamplingUnits, hat: HatMatrix, data: Observations, layout: RowLayout
) -> Array:
    """For each cell: Q'Q, Q'e, and its rows and their summed shares left, all in one row."""
    sums = np.zeros((len(units.group), hat.width * (hat.width + 1) + 2))
    for block in row_blocks(grouped_rows(grouping, data, layout), sums.shape[1]):
        basis = hat(block)
        right = np.column_stack([basis.columns * basis.curvature[:, None], basis.residual])
        products = (basis.columns[:, :, None] * right[:, None, :]).reshape(len(right), -1)
        present, cells = np.unique(units.cell_of(block), return_inverse=True)
        values = np.column_stack([products, block.frequency, block.frequency * basis.share_left])
        sums[present] += sums_by_code(values, cells, len(present))
    return sums


def _unit_residuals(
    hat: HatMatrix, units: SamplingUnits, scales: Array, shifts: Array, block: RowBlock
) -> Array:
    basis = hat(block)
    cells = units.cell_of(block)
    return basis.residual * scales[cells] + basis.curvature * np.einsum(
        "ij,ij->i", basis.columns, shifts[cells]
    )


def _by_unit(model: LocalModel, units: SamplingUnits, clusters: Array | None) -> _Adjustment:
    hat = hat_matrix(model, clusters, len(units.group))
    require_room(
        5.0 * len(units.group) * hat.width**2,
        f"The leverage of {len(units.group):,} clusters or blocks",
        "Use fewer columns, or coarser clusters.",
    )
    sums = model.prepared.source.gather(
        partial(_cell_sums, model.prepared.grouping, units, hat), operator.add
    )
    products = sums[:, :-2].reshape(len(sums), hat.width, hat.width + 1)
    share_left = sums[:, -1:] / sums[:, -2:-1]
    leverages, axes = np.linalg.eigh(products[:, :, :-1])
    leverages = leverages.clip(min=0)
    scales = _widening(share_left)
    widening = _widening(share_left - leverages)
    # (widening - scales) / leverages, in a form that keeps its digits as the leverage nears zero.
    gains = np.where(
        widening > 0,
        (widening * scales) ** 2 / np.maximum(widening + scales, TINY),
        -scales / np.maximum(leverages, _FULL_LEVERAGE),
    )
    shifts = (axes @ (gains[..., None] * (axes.swapaxes(1, 2) @ products[:, :, -1:])))[..., 0]
    along = axes.swapaxes(1, 2) @ _unit_targets(hat)[units.group]
    diagonal = ((leverages * (widening > 0))[..., None] * along**2).sum(axis=1)
    vectors = axes @ ((leverages * widening)[..., None] * along)
    moments = _Moments.of(diagonal, vectors, np.ones(len(sums)), units.group, len(model.counts))
    return _Adjustment(partial(_unit_residuals, hat, units, scales[:, 0], shifts), moments)


def _slope_scores(
    terms: TermsOfRows, inverses: Array, residuals: Callable[[RowBlock], Array], block: RowBlock
) -> Array:
    return times_by_group(terms(block).x, inverses, block.group) * residuals(block)[:, None]


def _variances(model: LocalModel, dependence: RowDependence, adjustment: _Adjustment) -> Array:
    """The sandwich variances of the slopes, from adjusted residuals."""
    own = model.own
    of_rows = partial(
        _slope_scores, model.own_terms, own.inverses / own.mass[:, None, None], adjustment.residuals
    )
    scores = Scores.within(of_rows, *own.cross.shape)
    if model.shared is not None and (source := model.absorbed) is not None:
        errors = np.empty(source.nobs)
        for block in row_blocks(grouped_rows(model.prepared.grouping, source.data, source.layout), 200):
            errors[block.rows] = adjustment.residuals(block)
        scores = model.with_spillover(scores, np.eye(scores.size), errors)
    return sandwich(model.prepared, dependence, scores).variances()


def group_slopes(model: LocalModel) -> GroupSlopes:
    """Each group's own slopes, with errors and degrees of freedom under the fit's `cov_type`."""
    model = model.as_reported
    dependence = model.dependence
    own = model.own
    estimates = model.own_slopes
    if not len(model.columns):
        return GroupSlopes(
            model.columns, estimates, estimates, estimates, own.determined, own.determined, False
        )
    ways = sampling_units(model.prepared, dependence)
    if dependence.clusters:
        adjustments = [_by_unit(model, *way) for way in zip(ways, dependence.clusters, strict=True)]
        parts = [
            _variances(model, replace(dependence, clusters=[codes]), adjustment)
            for codes, adjustment in zip(dependence.clusters, adjustments, strict=True)
        ]
        if len(parts) == 2:  # the overlap is taken off, but either way alone is a floor
            crossed = replace(dependence, clusters=[reduce(crossed_codes, dependence.clusters)])
            parts.append(parts[0] + parts[1] - _variances(model, crossed, _by_row(model)))
        variances = np.max(parts, axis=0)
    else:
        adjustments = [_by_unit(model, ways[0], None) if ways else _by_row(model)]
        variances = _variances(model, dependence, adjustments[0])
    seen = np.min([adjustment.moments.trace for adjustment in adjustments], axis=0)
    natural = estimates**2 + own.mean_square[:, None] * np.einsum("gii->gi", own.inverses)
    known = (seen > _UNSEEN_SHARE) & (variances > _NO_VARIANCE * natural)
    return GroupSlopes(
        columns=model.columns,
        estimates=estimates,
        errors=np.sqrt(np.where(known, variances, np.nan)),
        df=np.where(known, np.min([adjustment.moments.df for adjustment in adjustments], axis=0), np.nan),
        determined=model.determined,
        measured=known & (seen > 1 - _UNSEEN_SHARE),
        dependent=model.shared is not None or any(len(np.unique(way.unit)) < len(way.unit) for way in ways),
    )


def seconds_needed(prepared: PreparedFit) -> float:
    """About how long `group_slopes` takes, as measured on one core."""
    source = prepared.source
    width = source.width + 1
    per_row = 3e-7 + 4e-9 * width * (source.design.names.count + 1) * (3 + width / 20)
    per_group = 4e-5 + 5e-6 * width + 2e-9 * width**3
    slower = (1 if source.family is None else 4) * (3 if source.absorbed_levels else 1)
    return slower * (per_row * source.nobs + per_group * len(prepared.labels))
