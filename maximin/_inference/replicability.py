"""In how many groups an effect has each sign. Every figure is a published test, and none is tuned."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from .._common import Array
from .._groups.status import DroppedGroups, has_slope
from .small_groups import GroupSlopes


def partial_conjunction(log_pvalues: Array, level: float) -> int:
    """At least so many of some independent hypotheses are false (Benjamini and Heller 2008).

    That is the largest u such that, for each k up to u, Fisher's combination of all but the k - 1
    smallest p-values is at most `level`.
    """
    statistics = -2 * np.cumsum(np.sort(log_pvalues)[::-1])
    combined = special.chdtrc(2 * np.arange(1, len(statistics) + 1), statistics)[::-1]
    return int(np.logical_and.accumulate(combined <= level).sum())


def holm(log_pvalues: Array, level: float) -> int:
    """At least so many of some hypotheses are false, however their tests depend (Holm 1979)."""
    limits = np.log(level / np.arange(len(log_pvalues), 0, -1))
    return int(np.logical_and.accumulate(np.sort(log_pvalues) <= limits).sum())


def gail_simon(scores: Array) -> float:
    """The p-value against "no two groups have opposite signs", from independent normal scores.

    This is Gail and Simon's (1985) likelihood ratio test, whose least favourable case has one
    effect infinite and the others zero.
    """
    statistic = min((scores[scores > 0] ** 2).sum(), (scores[scores < 0] ** 2).sum())
    if not statistic:
        return 1.0
    others = np.arange(1, len(scores))
    return float(stats.binom.pmf(others, len(scores) - 1, 0.5) @ special.chdtrc(others, statistic))


@dataclass(frozen=True)
class SlopeEvidence:
    """One slope, in the groups that determine it. A group without a measured error shows nothing."""

    estimates: Array
    #: Infinite where they are not measured.
    errors: Array
    df: Array
    dependent: bool
    #: The `Reason` of every group, also of the others.
    reasons: Array

    @classmethod
    def of(cls, slopes: GroupSlopes, place: int, dropped: DroppedGroups | None = None) -> "SlopeEvidence":
        """The slope that stands at some place among the `columns`."""
        reasons = slopes.reasons[:, place]
        chosen = has_slope(reasons)
        estimates, errors, df = (values[chosen] for values in slopes.with_blanks(place))
        return cls(
            estimates,
            errors,
            df,
            slopes.dependent,
            reasons if dropped is None else np.append(reasons, dropped.reasons),
        )

    @property
    def groups(self) -> int:
        """How many groups determine the slope."""
        return len(self.estimates)

    def log_pvalues(self, sign: int) -> Array:
        """Each group's one-sided test that its true slope has this sign."""
        pvalues = special.stdtr(self.df, -sign * self.estimates / self.errors)
        return np.where(np.isinf(self.errors), 0.0, np.log(np.maximum(pvalues, np.finfo(float).tiny)))

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """Each group's own interval."""
        reach = -special.stdtrit(self.df, alpha / 2) * self.errors
        return self.estimates - reach, self.estimates + reach

    def count(self, sign: int, alpha: float) -> int:
        """At least so many true slopes have this sign. Both signs' counts hold together at 1 - alpha."""
        return (holm if self.dependent else partial_conjunction)(self.log_pvalues(sign), alpha / 2)

    def span(self, alpha: float) -> tuple[float, float]:
        """Limits for all true slopes at once. Only the truly extreme groups need to be covered for that."""
        if not self.groups:
            return np.nan, np.nan
        lower, upper = self.limits(alpha)
        return float(lower.min()), float(upper.max())

    @property
    def pvalue(self) -> float:
        """The intersection-union test against "not all groups have the same sign" (Berger 1982)."""
        if not self.groups:
            return np.nan
        return float(min(2 * np.exp(min(self.log_pvalues(sign).max() for sign in (1, -1))), 1.0))

    @property
    def conflict_pvalue(self) -> float:
        """The test against "no two groups have opposite signs"."""
        if not self.groups:
            return np.nan
        if not self.estimates.min() < 0 < self.estimates.max():
            return 1.0
        positive, negative = self.log_pvalues(1), self.log_pvalues(-1)
        if self.dependent:
            return float(min(self.groups * np.exp(max(positive.min(), negative.min())), 1.0))
        return gail_simon(
            -np.sign(self.estimates) * special.ndtri_exp(np.minimum(positive, negative).clip(max=-np.log(2)))
        )

    def weakest_at_most(self, sign: int, alpha: float) -> float:
        """A bound at 1 - alpha on the least of the true slopes times `sign`, by Bonferroni's inequality."""
        return float(
            (sign * self.estimates - special.stdtrit(self.df, alpha / self.groups) * self.errors).min()
        )


def group_limits(slopes: GroupSlopes, place: int, alpha: float) -> Array:
    """A row of all groups' lower limits for one slope, and one of upper limits; NaN where it has none."""
    limits = np.full((2, len(slopes.reasons)), np.nan)
    limits[:, has_slope(slopes.reasons[:, place])] = SlopeEvidence.of(slopes, place).limits(alpha)
    return limits
