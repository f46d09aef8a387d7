"""The maximin effect of the groups' true slopes: the mean of exact fits to draws from their posterior.

Use it where groups are many or small, so that the worst one in the sample is mostly the unluckiest.
"""

import numpy as np

from .._common import Array, Stream
from .._moments.base import Sample
from .._regressions.posterior import MOST_VALUES, ExtraNoise, posterior_slopes
from .._regressions.stacked import PRIOR_DF, GroupRegressions, times
from .._solvers.batch import ACCEPTED_GAP, BatchSolution, LossDraws, solve_all
from .._solvers.certificate import Solution
from .._solvers.penalty import Penalty
from .._solvers.solver import Solver
from .family_posterior import FamilyPosterior

#: The number of posterior draws in a fit.
_DRAWS = 1000
#: Their number in each of many refits.
_WARM_DRAWS = 200


def can_shrink(groups: int, columns: int) -> bool:
    """Whether the posterior of so many slopes can be held."""
    return groups * columns**2 <= MOST_VALUES


def posterior_fits(
    groups: GroupRegressions, criterion: str, factor: float, common: Array | None, count: int, seed: int
) -> BatchSolution:
    """The exact fit under a criterion for each draw of the groups' slopes."""
    generator = np.random.default_rng((seed, Stream.POSTERIOR))
    found = []
    noise = groups.variances * groups.rows / groups.weight_sum
    for slopes in posterior_slopes(groups, factor, common, count, generator):
        cross = times(groups.grams, slopes)
        df = groups.df + PRIOR_DF
        unexplained = noise * df / generator.chisquare(df, slopes.shape[:2])
        mean_squares = unexplained + (cross * slopes).sum(axis=2)
        draws = LossDraws.under(criterion, groups.grams, groups.share, cross, mean_squares)
        found.append(solve_all(draws.without(groups.set_aside)))
    return BatchSolution.joined(found)


class Shrunk(Solver):
    """Borrows strength between the groups. It takes no penalty. A family needs its `pooled` slopes."""

    def __init__(
        self,
        sample: Sample,
        penalty: Penalty,
        criterion: str,
        noise: ExtraNoise,
        seed: int,
        warm: bool,
        pooled: Array | None = None,
    ) -> None:
        self.sample = sample
        self.pooled = pooled
        self.penalty = penalty
        self.criterion = criterion
        self.noise = noise
        self.seed = seed
        self.warm = warm
        if not can_shrink(len(sample.groups.counts), len(penalty.free)):
            raise ValueError(
                f"method='shrunk' needs the groups times the squared columns to be at most {MOST_VALUES:,}. "
                "Use fewer of either, or method='exact'."
            )

    @property
    def lam_max(self) -> float:
        return 0.0

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        columns = self.penalty.free
        size = len(self.penalty.inverse_scale)
        count = _WARM_DRAWS if self.warm else _DRAWS
        groups = GroupRegressions.of(self.sample, columns)
        if not len(columns) or not groups.mean_square.any():
            return Solution(
                np.zeros(size), groups.share, 0.0, 1.0, vanishes=True, draws=np.zeros((count, size))
            )
        if not groups.df.any():
            raise ValueError(
                "method='shrunk' needs some group with more rows than coefficients, to measure the noise. "
                "Use larger groups or fewer columns."
            )
        common = None if self.noise.common is None else self.noise.common[np.ix_(columns, columns)]
        if self.pooled is None:
            fits = posterior_fits(groups, self.criterion, self.noise.factor, common, count, self.seed)
        else:
            posterior = FamilyPosterior(self.sample, columns, self.pooled, self.noise.factor, common)
            fits = posterior.fits(self.criterion, count, self.seed)
        draws = np.zeros((count, size))
        draws[:, columns] = fits.betas
        beta = draws.mean(axis=0)
        if len(groups.weight_sum) == 1:  # the mean is known exactly
            beta[columns] = groups.pooled if self.pooled is None else self.pooled[columns]
        gap = float(max(fits.gaps.max(), 0.0))
        return Solution(
            beta,
            fits.weights.mean(axis=0),
            gap,
            1.0,
            vanishes=not beta.any(),
            settled=gap <= ACCEPTED_GAP,
            draws=draws,
        )
