"""In how many groups an effect has each sign."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special, stats

from .._common import Array
from .._groups.status import DroppedGroups, has_slope
from .._standard_errors import guard
from .._standard_errors.exact_tests import ExactTests
from .._standard_errors.group_slopes import GroupSlopes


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


def _log_tail(df: Array, t: Array) -> Array:
    return np.log(np.maximum(special.stdtr(df, -t), np.finfo(float).tiny))


@dataclass(frozen=True)
class SlopeEvidence:
    """One slope in all groups. A group with an error of infinity shows nothing, unless it has an exact test.

    The test of one sign and the limits rest on single groups. The other claims add the groups up, and so
    go through the `guard`.
    """

    estimates: Array
    errors: Array
    df: Array
    floored_errors: Array
    skewness: float
    exact: ExactTests | None
    dependent: bool
    #: Each group's `Reason`, followed by those of any groups that were dropped.
    reasons: Array

    @classmethod
    def of(cls, slopes: GroupSlopes, place: int, dropped: DroppedGroups | None = None) -> "SlopeEvidence":
        """The slope that stands at some place among the `columns`."""
        estimates, errors, df = slopes.without_nan(place)
        reasons = slopes.reasons[:, place]
        return cls(
            estimates,
            errors,
            df,
            np.where(np.isinf(errors), np.inf, slopes.floored_errors[:, place]),
            float(slopes.skewness[place]),
            slopes.exact,
            slopes.dependent,
            reasons if dropped is None else np.append(reasons, dropped.reasons),
        )

    @cached_property
    def counted(self) -> Array:
        """Which groups determine the slope."""
        return has_slope(self.reasons[: len(self.estimates)])

    @property
    def groups(self) -> int:
        """How many do."""
        return int(self.counted.sum())

    def log_pvalues(self, sign: int, guarded: bool) -> Array:
        """For each of those groups, the one-sided test that its true slope has this sign."""
        t = sign * self.estimates / self.errors
        if guarded:
            floored = self.estimates / self.floored_errors
            t = np.minimum.reduce([t, sign * floored, sign * guard.hall(floored, self.skewness)])
        values = np.where(np.isinf(self.errors), 0.0, _log_tail(self.df, t))
        if self.exact is not None:
            values[self.exact.groups] = self.exact.log_pvalues_at_zero * (self.exact.signs == sign)
        return values[self.counted]

    def limits(self, alpha: float) -> Array:
        """A row of all groups' lower limits, and one of their upper limits; NaN where there is no slope."""
        half_widths = -special.stdtrit(self.df, alpha / 2) * self.errors
        limits = np.array([self.estimates - half_widths, self.estimates + half_widths])
        if (exact := self.exact) is not None:
            limits[(exact.signs < 0).astype(int), exact.groups] = exact.signs * exact.limits(alpha / 2)
        return np.where(self.counted, limits, np.nan)

    def count(self, sign: int, alpha: float) -> int:
        """At least so many true slopes have this sign. Both signs' counts hold together at 1 - alpha."""
        if self.groups and self.log_pvalues(sign, guarded=False).max() < np.log(alpha / 2):
            return self.groups
        return (holm if self.dependent else partial_conjunction)(
            self.log_pvalues(sign, guarded=True), alpha / 2
        )

    def span(self, alpha: float) -> tuple[float, float]:
        """Limits for all true slopes at once. Only the truly extreme groups need to be covered for that."""
        if not self.groups:
            return np.nan, np.nan
        lower, upper = self.limits(alpha)[:, self.counted]
        return float(lower.min()), float(upper.max())

    @property
    def pvalue(self) -> float:
        """The intersection-union test against "not all groups have the same sign" (Berger 1982)."""
        if not self.groups:
            return np.nan
        return float(
            min(2 * np.exp(min(self.log_pvalues(sign, guarded=False).max() for sign in (1, -1))), 1.0)
        )

    @property
    def conflict_pvalue(self) -> float:
        """The test against "no two groups have opposite signs"."""
        if not self.groups:
            return np.nan
        positive, negative = (self.log_pvalues(sign, guarded=True) for sign in (1, -1))
        if max(positive.min(), negative.min()) >= -np.log(2):
            return 1.0
        if self.dependent:
            return float(min(self.groups * np.exp(max(positive.min(), negative.min())), 1.0))
        sizes = -special.ndtri_exp(np.minimum(positive, negative).clip(max=-np.log(2)))
        return gail_simon(np.where(positive < negative, sizes, -sizes))

    def weakest_at_most(self, sign: int, alpha: float) -> float:
        """A bound at 1 - alpha on the least of the true slopes times `sign`, by Bonferroni's inequality."""
        quantiles = special.stdtrit(self.df, alpha / self.groups)
        quantiles = np.minimum(quantiles, guard.inverse_hall(quantiles, sign * self.skewness))
        return float((sign * self.estimates - quantiles * self.floored_errors).min())
