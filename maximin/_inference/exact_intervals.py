"""The exact fit's intervals: those from its draws, corrected by what the groups' own slopes show.

Draws about the estimate fail where several groups may each be the worst alone. The maximin effect is
then one of their slopes, and the estimate is a blend of them. With one predictor more is known: under
the explained variance or its share, the effect is zero unless all slopes have one sign. Then it has
that sign, and is no weaker than the weakest of them, since up to there every group still gains.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from .._common import Array
from .._standard_errors.group_slopes import FilledSlopes, GroupSlopes
from .._standard_errors.uncertainty import PerturbedFits, least_excluding_level
from .replicability import SlopeEvidence, holm

#: Where groups may tie, intervals use this share of alpha. The tests of whether a group's slopes equal the
#: fit's use it too. The value comes from simulations, not from a theorem.
_STRICTER = 0.2
#: Iterations in the search for the groups whose slopes may be equal.
_REGROUPINGS = 3


@dataclass(frozen=True)
class ExactIntervals:
    """The sampling error of `estimates`. Without the groups' `slopes`, any groups may tie."""

    draws: PerturbedFits
    estimates: Array
    groups: int
    slopes: GroupSlopes | None
    #: With one predictor whose sign decides that of the effect, what the groups show of it.
    single: SlopeEvidence | None
    #: Whether a group without an effect is the worst, as it is unless the criterion is the error.
    weak_is_worst: bool = True

    def covariance(self) -> Array:
        return self.draws.covariance()

    def standard_errors(self) -> Array:
        return self.draws.standard_errors()

    @cached_property
    def _own(self) -> FilledSlopes:
        assert self.slopes is not None
        return self.slopes.without_nan()

    @cached_property
    def _nearness(self) -> tuple[Array, Array]:
        """Bonferroni p-values that each group's slopes equal the fit's: all, and all but each one."""
        assert self.slopes is not None
        values, errors, df = self._own
        each = 2 * special.stdtr(df, -np.abs(values - self.estimates[self.slopes.columns]) / errors)
        least = np.sort(np.column_stack([each, np.ones(len(each))]), axis=1)[:, :2]
        others = np.where(each == least[:, :1], least[:, 1:], least[:, :1])
        determined = self.slopes.determined
        return each.shape[1] * least[:, 0] * determined.any(axis=1), each.shape[1] * others * determined

    def _tied(self, alpha: float | Array) -> Array:
        """Whether some group's slopes may equal the fit's, so that it may be the only binding group."""
        if self.slopes is None or self.groups < 2:
            return np.full(np.shape(alpha), self.groups > 1)
        return self._nearness[0].max() > _STRICTER * np.asarray(alpha)

    @cached_property
    def _common(self) -> tuple[Array, Array]:
        """The mean slopes of the groups that cannot be told from the fit, with their errors.

        Those groups may all be equal, and the fit then be shrunk by their noise alone. The mean is NaN
        where they are fewer than two, or where Cochran's test shows that they differ.
        """
        values, errors, df = self._own
        level = _STRICTER * 0.05
        measured = np.isfinite(errors) & (errors > 0)
        near = (self._nearness[0][:, None] > level) & measured
        enough = near.sum(axis=0) > 1
        with np.errstate(divide="ignore", invalid="ignore"):
            for _ in range(_REGROUPINGS):
                # Choosing groups by their nearness biases the mean, so those near to it join them.
                alike = near
                weights = np.where(alike, errors**-2.0, 0.0)
                weights /= weights.sum(axis=0)
                mean = (weights * np.where(alike, values, 0.0)).sum(axis=0)
                tails = special.stdtr(df, -np.abs(values - mean) / errors)
                near = alike | (measured & (2 * tails > level))
        gaps = np.where(alike, values - mean, 0.0)
        statistic = (np.where(alike, special.ndtri(tails), 0.0) ** 2).sum(axis=0)
        enough &= special.chdtrc(np.maximum(alike.sum(axis=0) - 1, 1), statistic) > level
        spreads = [np.linalg.norm(weights * part, axis=0) for part in (np.where(alike, errors, 0.0), gaps)]
        return np.where(enough, mean, np.nan), np.maximum(*spreads)

    def _from_draws(self, alpha: float | Array, contrast: Array | None) -> tuple[Array, Array]:
        return self.draws.half_widths(np.where(self._tied(alpha), _STRICTER * alpha, alpha), contrast)

    def _lower(self, sign: int, alpha: Array, plain: Array, strict: Array) -> Array:
        """The lower limits of the slopes times a sign, from those of the draws at two levels."""
        assert self.slopes is not None
        values, errors, df = self._own
        own = sign * values + special.stdtrit(df, alpha / 2) * errors
        but_one = self._nearness[1]
        # The stricter level need not reach beyond all the groups' own intervals.
        lowest = np.where(self.slopes.determined, own, np.inf).min(axis=0)
        lower = np.minimum(plain, np.maximum(strict, lowest))
        # A group that may be the worst alone, if only its slope were zero, must show the sign itself.
        doubted = ((but_one > _STRICTER * alpha) & (own <= 0)).any(axis=0) & self.weak_is_worst
        return np.where(doubted, np.minimum(lower, 0.0), lower)

    @property
    def _all_have_the_slope(self) -> bool:
        """Without controls, a group whose one predictor is constant is not set aside, and forces a zero."""
        return self.single is not None and self.single.groups == self.groups

    def _single_lower(self, sign: int, alpha: float, general: float) -> float:
        assert self.single is not None
        weakest = sign * self.single.span(alpha)[sign < 0]
        if weakest > 0 and self._all_have_the_slope:  # the intersection-union test rejects
            return max(general, weakest)
        if self.single.count(sign, alpha) or holm(self.single.log_pvalues(sign, guarded=False), alpha / 2):
            return 0.0  # some group has this sign, so the effect cannot have the other
        return min(general, 0.0)

    def _of_parameters(self, alpha: float | Array) -> tuple[Array, Array]:
        widths = self._from_draws(alpha, None)
        if self.slopes is None:
            return widths
        columns = self.slopes.columns
        levels = np.broadcast_to(alpha, len(self.estimates))[columns]
        for sign, strict, plain in zip((1, -1), widths, self.draws.half_widths(alpha), strict=True):
            signed = sign * self.estimates[columns]
            lower = signed - plain[columns]
            if self.groups > 1:
                lower = self._lower(sign, levels, lower, signed - strict[columns])
                mean, error = self._common
                common = sign * mean + special.ndtri(levels / 2) * error
                lower = np.where(signed <= 0, np.fmin(lower, common), lower)  # the end away from zero
            if self.single is not None:
                lower[0] = self._single_lower(sign, levels[0], lower[0])
            strict[columns] = signed - lower
        return widths

    def half_widths(self, alpha: float, contrast: Array | None = None) -> tuple[Array, Array]:
        own = np.array(self._of_parameters(alpha))
        if contrast is None:
            return own[0], own[1]
        # A multiple of one parameter has that parameter's interval.
        column = np.abs(contrast).argmax(axis=1)
        factors = contrast[np.arange(len(contrast)), column]
        scaled = np.abs(factors) * np.where(factors > 0, own[:, column], own[::-1, column])
        below, above = np.where(
            np.count_nonzero(contrast, axis=1) == 1, scaled, self._from_draws(alpha, contrast)
        )
        return below, above

    def pvalues(self, estimates: Array) -> Array:
        pvalues = least_excluding_level(self._of_parameters, estimates)
        if self.slopes is not None and self.single is not None and self._all_have_the_slope:
            pvalues[self.slopes.columns] = self.single.pvalue
        return np.where(np.isnan(self.standard_errors()), np.nan, pvalues)
