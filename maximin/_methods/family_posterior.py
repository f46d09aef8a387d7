"""Exact fits to draws of the groups' true slopes, under a family.

Each group's deviance is replaced by a quadratic near its likely slopes, as in Laplace's approximation.
That stays finite in a group that is separated. Under a canonical link the response enters the deviance
only by X'y, so other true slopes add a linear term to the deviance that any coefficients remove.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._common import Array, Stream
from .._linalg import generalised_inverse
from .._moments.base import Sample
from .._moments.family_cells import FamilyCells
from .._regressions.posterior import posterior_slopes
from .._regressions.stacked import GroupRegressions, times
from .._regressions.working import WorkingRegressions
from .._solvers.batch import BatchSolution, LossDraws, solve_all

#: The draws that find where to expand the deviances.
_PILOT_DRAWS = 50
#: The expansion follows the draws' mean until that moves by less than this share of their spread.
_SETTLED = 0.2
_MOST_EXPANSIONS = 12


class FamilyPosterior:
    """For slopes on `columns`, given the `pooled` coefficients. `factor` and `common` are `ExtraNoise`."""

    def __init__(
        self, sample: Sample, columns: Array, pooled: Array, factor: float, common: Array | None
    ) -> None:
        assert isinstance(sample.groups, FamilyCells)
        self._sample = sample
        self._cells = sample.groups
        self._columns = columns
        self._pooled = pooled
        self._factor = factor
        self._common = common

    def _at(self, beta: Array) -> WorkingRegressions:
        return WorkingRegressions(self._sample, self._cells.profile(beta).point, self._columns)

    def _slopes(self, groups: GroupRegressions, count: int, seed: int) -> Iterator[Array]:
        order = groups.canonical_order
        generator = np.random.default_rng((seed, Stream.POSTERIOR))
        for slopes in posterior_slopes(groups.only(order), self._factor, self._common, count, generator):
            yield slopes[:, np.argsort(order)]

    def _near_likely_slopes(self, groups: GroupRegressions, seed: int) -> GroupRegressions:
        """The quadratics at each group's mode, under a normal prior with the spread that `groups` show."""
        slopes = np.concatenate(list(self._slopes(groups, _PILOT_DRAWS, seed)))
        departures = (slopes - self._pooled[self._columns]).reshape(-1, len(self._columns))
        prior = generalised_inverse(departures.T @ departures / len(departures))
        modes = self._cells.with_own_slopes(self._pooled, self._columns, prior * np.median(groups.variances))
        return WorkingRegressions(self._sample, modes.point, self._columns).groups

    def _solved(
        self, at: WorkingRegressions, groups: GroupRegressions, criterion: str, draws: Iterable[Array]
    ) -> BatchSolution:
        grams, cross = at.secants()
        found = []
        for slopes in draws:
            drawn = cross + times(groups.grams, slopes - groups.slopes)
            null = np.broadcast_to(self._sample.mean_square, drawn.shape[:2])
            found.append(solve_all(LossDraws.under(criterion, grams, groups.share, drawn, null)))
        return BatchSolution.joined(found)

    def fits(self, criterion: str, count: int, seed: int) -> BatchSolution:
        """The exact fit for each of `count` draws."""
        at = self._at(self._pooled)
        groups = self._near_likely_slopes(at.groups, seed)
        pilot = list(self._slopes(groups, _PILOT_DRAWS, seed))
        gram = groups.pooled_gram
        earlier, earlier_move = at.point.beta, np.zeros(len(self._columns))
        step_size = 1.0
        for _ in range(_MOST_EXPANSIONS):
            betas = self._solved(at, groups, criterion, pilot).betas
            move = betas.mean(axis=0) - at.point.beta[self._columns]
            before, now = (np.sqrt(max(part @ gram @ part, 0.0)) for part in (earlier_move, move))
            if move @ gram @ earlier_move < 0 and now > before:
                # It swings ever wider, so go back part of the way.
                step_size *= before / (before + now)
                move = earlier_move
            else:
                earlier, earlier_move = at.point.beta, move
            beta = np.zeros(len(self._pooled))
            beta[self._columns] = earlier[self._columns] + step_size * move
            at = self._at(beta)
            if (np.abs(move) <= _SETTLED * betas.std(axis=0)).all():
                break
        return self._solved(at, groups, criterion, self._slopes(groups, count, seed))
