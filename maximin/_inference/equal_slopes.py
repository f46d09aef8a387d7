"""Whether the groups' slopes are equal: Cochran's Q of statistics that have passed the `guard`.

All slopes together are tested by the groups' scores at the pooled fit, which exist in separated groups too.
Each slope alone is tested by the groups' own estimates.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._common import Array
from .._linalg import TINY, generalised_inverse, inverse_root, times_by_group
from .._moments.family_cells import FamilyCells
from .._regressions.stacked import times
from .._standard_errors import corrections, guard
from .._standard_errors.dependence import RowBlock, sampling_units
from .._standard_errors.group_slopes import GroupSlopes
from .._standard_errors.influence import Influence, ScoreCovariance, sums_by_code
from .._standard_errors.local_model import LocalModel, TermsOfRows
from .._standard_errors.own_slopes import small_sample_errors
from .._standard_errors.sandwich import Scores, totals

#: A sum can miss one odd group among many, so the largest term gets this share of the level.
_SHARE_FOR_LARGEST = 0.1
#: A direction with a smaller share of a group's information has none.
_NO_INFORMATION = 1e-12
#: Under a family, nor has one with less than this part of what the group's share of the events would give.
_SEPARATED = 1e-8


def _chi_square_tail(statistic: Array | float, trace: Array | float, trace_of_square: Array | float) -> Array:
    """Satterthwaite's approximation for the squared length of a normal vector, from its covariance."""
    scale = np.maximum(trace_of_square, TINY) / np.maximum(trace, TINY)
    return np.where(
        np.greater(trace, 1e-9), special.chdtrc(np.maximum(trace, TINY) / scale, statistic / scale), 1.0
    )


def _diagonal_matrices(diagonals: Array) -> Array:
    return diagonals[:, :, None] * np.eye(diagonals.shape[1])


class Deviations(NamedTuple):
    """Standardised statistics about their common fit, a row for each group; 0 where they are not `used`."""

    t: Array
    used: Array
    #: An orthonormal basis of what that fit takes out.
    basis: Array

    @classmethod
    def of(cls, statistics: Array, variances: Array, design: Array) -> "Deviations":
        """Fit `design @ common` to all groups' statistics by weighted least squares."""
        scale = inverse_root(variances)
        columns = (design * scale[:, :, None]).reshape(scale.size, -1)
        basis = linalg.orth(columns * inverse_root((columns**2).sum(axis=0)))
        t = (statistics * scale).ravel()
        return cls((t - basis @ (basis.T @ t)).reshape(scale.shape), scale > 0, basis)

    def pvalue(self, guarded: Array, covariance: ScoreCovariance | None) -> float:
        """From the `guarded` deviations, and the statistics' covariance unless they are independent."""
        squares = (guarded**2 * self.used).sum(axis=1)
        counts = self.used.sum(axis=1)
        trace = trace_of_square = float(counts.sum() - self.basis.shape[1])
        of_groups = counts
        if covariance is not None:
            covariance = ScoreCovariance(covariance.ways)
            scale = inverse_root(covariance.variances()) * self.used
            correlation = covariance.mapped(lambda part: part.transformed(_diagonal_matrices(scale)))
            unseen = (self.used & (scale == 0)).sum(axis=1)
            trace, trace_of_square = np.add(correlation.traces(self.basis), unseen.sum())
            of_groups = (correlation.combined(Influence.blocks) ** 2).sum(axis=(1, 2)) + unseen
        if np.count_nonzero(counts) < 2:
            return 1.0
        of_sum = _chi_square_tail(squares.sum(), trace, trace_of_square)
        of_largest = np.count_nonzero(counts) * _chi_square_tail(squares, counts, of_groups).min()
        # Both tests accept on convex sets that are symmetric about zero, so Sidak's correction holds.
        shares = [1 - _SHARE_FOR_LARGEST, _SHARE_FOR_LARGEST]
        with np.errstate(divide="ignore"):
            logs = np.log1p(-np.minimum([of_sum, of_largest], 1.0)) / shares
        # Further digits are rounding error, which another order of the rows would change.
        return float(f"{-np.expm1(logs.max()):.8g}")


def _gradient_scores(terms: TermsOfRows, residuals: Array | None, block: RowBlock) -> Array:
    """Each row's part in half its group's gradient; under other `residuals`, if there are any."""
    found = terms(block)
    return found.x * (found.residual if residuals is None else residuals[block.rows])[:, None]


def _row_moments(
    terms: TermsOfRows, residuals: Array | None, roots: Array, by_row: bool, block: RowBlock
) -> Array:
    """Each row's squared residual, its expected one under a binomial, its curvature, and its scores.

    If it is a unit `by_row`, it has its scores' squares and cubes in their place.
    """
    found = terms(block)
    frequency = block.frequency
    residual = found.residual if residuals is None else residuals[block.rows]
    scores = times_by_group(found.x, roots, block.group) * residual[:, None]
    if by_row:
        squares = scores**2 / frequency[:, None]
        scores = np.hstack([squares, squares * scores / frequency[:, None]])
    expected = found.curvature * block.weights / frequency
    return np.column_stack([residual**2 / frequency, expected, found.curvature, scores])


def _separated_shares(model: LocalModel) -> Array:
    """The share of all information below which a group has only what an iteration left in separated rows."""
    groups = model.sample.groups
    if not isinstance(groups, FamilyCells) or groups.family.name == "huber":
        return np.zeros(len(model.counts))
    events = groups.mean_response * groups.weight_sum
    return _SEPARATED * events / events.sum()


def _symmetric_inverse_roots(information: Array, least_shares: Array) -> Array:
    """For each group an R that makes R' information R a projection, and turns the columns the least."""
    scale = inverse_root(np.einsum("gii->i", information))
    values, axes = np.linalg.eigh(information * scale * scale[:, None])
    least = np.maximum(_NO_INFORMATION * values[:, -1], least_shares)
    roots = inverse_root(values * (values > least[:, None]))
    return scale[:, None] * (axes * roots[:, None, :]) @ axes.swapaxes(1, 2)


class ScoreTest:
    """The groups' summed scores at the pooled fit, and their sampling error under equal slopes."""

    def __init__(self, model: LocalModel) -> None:
        self.model = model
        expansion = model.at_pooled
        weight_sum = model.own.weight_sum
        self.scores = expansion.gradient * weight_sum[:, None]
        self.information = expansion.grams * weight_sum[:, None, None]
        self.pooled_inverse = generalised_inverse(self.information.sum(axis=0))
        self._residuals = None if model.shared is None else model.shared.pooled_residuals
        self._row_factors = corrections.row_factors(
            model, np.einsum("gij,ij->g", self.information, self.pooled_inverse)
        )
        scores = Scores.within(
            partial(_gradient_scores, expansion.terms, self._residuals), *self.scores.shape
        )
        covariance = model.covariance(
            model.with_spillover(scores, self.information, self._residuals), for_bootstrap=True
        )
        self.covariance = corrections.by_group(covariance, self._row_factors)
        if (self.covariance.counts < 2).all():
            raise model.dependence.too_few("the test of equal slopes", "every group has only one")

        # From here on the scores are in coordinates in which each group's information is the identity.
        self._roots = _symmetric_inverse_roots(self.information, _separated_shares(model))
        self._back = self.information @ self._roots
        self._whitened = self.covariance.mapped(lambda part: part.transformed(self._roots))
        self._robust = self._whitened.variances()
        self._variances, skewness = self._guarded_moments()
        self._statistics = times(self._roots.swapaxes(1, 2), self.scores)
        self._deviations = Deviations.of(self._statistics, self._variances, self._back.swapaxes(1, 2))
        self._guarded = guard.nearer_zero(self._deviations.t, skewness)

    def _guarded_moments(self) -> tuple[Array, Array]:
        """The variances with their floor, which are 0 where nothing is measured; and the mean skewness."""
        model = self.model
        size = len(model.columns)
        units = min(
            sampling_units(model.prepared, model.dependence), key=lambda way: len(way.group), default=None
        )
        of_rows = partial(_row_moments, model.at_pooled.terms, self._residuals, self._roots, units is None)
        sums = totals(model.prepared, units, of_rows, 3 + size * (2 if units is None else 1))
        if units is not None:
            scores = sums[:, 3:]
            sums = sums_by_code(
                np.hstack([sums[:, :3], scores**2, scores**3]), units.group, len(model.counts)
            )
        observed, expected = sums[:, :2].T / np.maximum(sums[:, 2], TINY)
        squares, cubes = np.hsplit(sums[:, 3:], 2)
        shares = np.einsum("gij,gij->gj", self._roots, self._back)
        of_slopes = observed[:, None] * (self._roots**2).sum(axis=2)
        used = (shares > _NO_INFORMATION) & (of_slopes > model.rounding_variances).any(axis=1)[:, None]
        family = model.sample.family
        binary = family is not None and family.name == "binomial" and model.prepared.source.binary_response
        if binary and units is None and model.shared is None:  # then the variance follows from the mean
            classical = expected[:, None] * shares
            variances = classical * np.maximum(guard.mean_ratio(self._robust, classical, used), 1)
        else:
            # A group that happens to have no event seems to have no noise.
            overall = sums[:, 0].sum() / max(sums[:, 2].sum(), TINY)
            few_events = model.event_share * np.maximum(model.counts, 1) < guard.FEW_EVENTS
            observed = np.maximum(observed, overall * few_events)
            classical = (observed * self._row_factors)[:, None] * shares
            variances = guard.floored(self._robust, classical, used)
            if np.isfinite(model.event_share):  # the rows that carry a slope may lack events in every group
                variances = np.maximum(variances, classical)
        return variances * used, guard.mean_skewness(cubes, squares, used)

    @cached_property
    def pvalue(self) -> float:
        """The test that all groups have the same slopes."""
        return self._deviations.pvalue(self._guarded, self._whitened)

    @property
    def guarded_scores(self) -> Array:
        """The scores, with no more of their deviations than the guard leaves."""
        taken = (self._deviations.t - self._guarded) * np.sqrt(self._variances)
        return times(self._back, (self._statistics - taken) * self._deviations.used)

    def with_floor(self, draws: Array) -> Array:
        """Draws of the scores from their `covariance`, scaled to the variances with their floor."""
        factors = np.sqrt(self._variances) * inverse_root(self._robust)
        return times(self._back * factors[:, None, :] @ self._roots.swapaxes(1, 2), draws)

    def spread_bound(self, alpha: float) -> float:
        """At 1 - alpha, no group's true predictions differ from the pooled fit's by more than this share.

        Only the group that truly differs most must be covered, so the level needs no correction.
        """
        ranks = np.maximum(self.model.own.ranks, 1)
        df = self.covariance.counts - 1
        quantiles = np.where(
            df > 0, ranks * special.fdtri(ranks, np.maximum(df, 1), 1 - alpha), 1 / TINY**0.5
        )
        distances = np.linalg.norm(self._statistics, axis=1) + np.sqrt(
            quantiles * self._variances.max(axis=1)
        )
        sizes = np.sqrt(np.maximum(self.information @ self.model.pooled @ self.model.pooled, TINY))
        return float((distances * self._deviations.used.any(axis=1) / sizes).max())


def _spread(estimates: Array, variances: Array, weights: Array, covariance: ScoreCovariance | None) -> float:
    """The variance of one slope between the groups: the moment estimate of DerSimonian and Kacker (2007)."""
    shares = weights / weights.sum()
    of_mean = shares**2 @ variances
    if covariance is not None:
        weighted = covariance.mapped(lambda part: part.scaled(shares))
        of_mean += weighted.combined(Influence.summed).item() - weighted.variances().sum()
    excess = shares @ ((estimates - shares @ estimates) ** 2 - variances) + of_mean
    return max(excess, 0.0) / max(1 - shares @ shares, TINY)


def each_slope(model: LocalModel, slopes: GroupSlopes) -> tuple[Array, Array]:
    """For each slope, the test that it is equal whatever the others do, and its spread net of noise."""
    size = len(model.columns)
    pvalues, spreads = np.full((2, size), np.nan)
    joint = small_sample_errors(model).covariance if slopes.dependent else None
    measured = slopes.measured
    for place in np.flatnonzero(measured.sum(axis=0) > 1).tolist():
        used = measured[:, place]
        estimates, errors, df = slopes.without_nan(place)
        picking = np.broadcast_to(np.eye(size)[:, [place]], (len(used), size, 1))
        covariance = None if joint is None else joint.mapped(partial(Influence.transformed, matrices=picking))
        floored = np.where(used, slopes.floored_errors[:, place] ** 2, 0.0)
        deviations = Deviations.of(estimates[:, None], floored[:, None], np.ones((len(used), 1, 1)))
        guarded = np.abs(guard.nearer_zero(deviations.t, slopes.skewness[place]))
        normal_scores = special.ndtri(np.maximum(special.stdtr(df[:, None], -guarded), TINY))
        pvalues[place] = deviations.pvalue(normal_scores, covariance)
        # The spread is measured best with weights that allow for it, so a first guess sets them.
        variances = np.where(used, errors**2, 0.0)
        spread = 0.0
        for _ in range(2):
            spread = _spread(estimates, variances, used * inverse_root(floored + spread) ** 2, covariance)
        spreads[place] = np.sqrt(spread)
    return pvalues, spreads
