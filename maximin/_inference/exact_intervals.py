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
from .replicability import SlopeEvidence, holm
from .small_groups import Blanked, GroupSlopes
from .uncertainty import PerturbedFits, least_excluding_level

#: Where groups may tie, intervals are taken at this share of alpha. It is the level, too, at which a
#: group's slopes are told from the fit's. It was chosen by simulation.
_STRICTER = 0.2


@dataclass(frozen=True)
class ExactIntervals:
    """The sampling error of `estimates`. Without the groups' `slopes`, any groups may tie."""

    draws: PerturbedFits
    estimates: Array
    groups: int
    slopes: GroupSlopes | None
    #: With one predictor whose sign decides that of the effect, what the groups show of it.
    single: SlopeEvidence | None

    def covariance(self) -> Array:
        return self.draws.covariance()

    def standard_errors(self) -> Array:
        return self.draws.standard_errors()

    @cached_property
    def _own(self) -> Blanked:
        assert self.slopes is not None
        return self.slopes.with_blanks()

    @cached_property
    def _nearness(self) -> tuple[Array, Array]:
        """The p-value of "this group's slopes are the fit's"; and of the same but for each one slope."""
        assert self.slopes is not None
        values, errors, df = self._own
        each = 2 * special.stdtr(df, -np.abs(values - self.estimates[self.slopes.columns]) / errors)
        least = np.sort(np.column_stack([each, np.ones(len(each))]), axis=1)[:, :2]
        others = np.where(each == least[:, :1], least[:, 1:], least[:, :1])
        determined = self.slopes.determined
        return each.shape[1] * least[:, 0] * determined.any(axis=1), each.shape[1] * others * determined

    def _tied(self, alpha: float | Array) -> Array:
        """Whether two groups or more cannot be told from the fit."""
        if self.slopes is None or self.groups < 2:
            return np.full(np.shape(alpha), self.groups > 1)
        return np.sort(self._nearness[0])[-2] > _STRICTER * np.asarray(alpha)

    def _from_draws(self, alpha: float | Array, contrast: Array | None) -> tuple[Array, Array]:
        return self.draws.reach(np.where(self._tied(alpha), _STRICTER * alpha, alpha), contrast)

    def _lower(self, sign: int, alpha: Array, plain: Array, strict: Array) -> Array:
        """The lower limits of the slopes times a sign, from those of the draws at two levels."""
        assert self.slopes is not None
        values, errors, df = self._own
        own = sign * values + special.stdtrit(df, alpha / 2) * errors
        whole, but_one = self._nearness
        # The stricter level need not reach beyond the own intervals of the groups that may tie.
        near = (whole[:, None] > _STRICTER * alpha) & self.slopes.determined
        lower = np.minimum(plain, np.maximum(strict, np.where(near, own, np.inf).min(axis=0)))
        # A group that may be the worst alone, if only its slope were zero, must show the sign itself.
        doubted = ((but_one > _STRICTER * alpha) & (own <= 0)).any(axis=0)
        return np.where(doubted, np.minimum(lower, 0.0), lower)

    def _single_lower(self, sign: int, alpha: float, general: float) -> float:
        assert self.single is not None
        weakest = float((sign * self.single.limits(alpha)[sign < 0]).min())
        if weakest > 0:  # the intersection-union test rejects
            return max(general, weakest)
        if self.single.count(sign, alpha) or holm(self.single.log_pvalues(sign), alpha / 2):
            return 0.0  # some group has this sign, so the effect cannot have the other
        return min(general, 0.0)

    def _of_parameters(self, alpha: float | Array) -> tuple[Array, Array]:
        reaches = self._from_draws(alpha, None)
        if self.slopes is None:
            return reaches
        columns = self.slopes.columns
        levels = np.broadcast_to(alpha, len(self.estimates))[columns]
        for sign, strict, plain in zip((1, -1), reaches, self.draws.reach(alpha), strict=True):
            signed = sign * self.estimates[columns]
            lower = signed - plain[columns]
            if self.groups > 1:
                lower = self._lower(sign, levels, lower, signed - strict[columns])
            if self.single is not None:
                lower[0] = self._single_lower(sign, levels[0], lower[0])
            strict[columns] = signed - lower
        return reaches

    def reach(self, alpha: float, contrast: Array | None = None) -> tuple[Array, Array]:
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
        if self.slopes is not None and self.single is not None:
            pvalues[self.slopes.columns] = self.single.pvalue
        return np.where(np.isnan(self.standard_errors()), np.nan, pvalues)
