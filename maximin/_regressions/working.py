"""The groups' weighted least-squares problems that their deviances are near a point."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._common import Array
from .._linalg import inverse_roots
from .._moments.base import Sample
from .._moments.family_cells import FamilyCells
from .._moments.passes import PassSums, Point, working_pass
from .stacked import GroupRegressions, times

#: The curvature is taken almost as it is.
SLIGHT_DAMPING = 1e-7


@dataclass(frozen=True)
class WorkingRegressions:
    """A sample under a family, at a point, for slopes on some columns."""

    sample: Sample
    point: Point
    columns: Array
    damping: float = SLIGHT_DAMPING

    @cached_property
    def cells(self) -> FamilyCells:
        """The sample's groups."""
        assert isinstance(self.sample.groups, FamilyCells)
        return self.sample.groups

    @cached_property
    def sums(self) -> PassSums:
        """The pass over the rows."""
        return self.cells.run(partial(working_pass, self.cells.family, self.point, self.damping, True, None))

    @cached_property
    def groups(self) -> GroupRegressions:
        """The least-squares problems, per row. Their noise is Pearson's estimate."""
        sums = self.sums
        informative = ~self.cells.one_outcome
        found = GroupRegressions.of(Sample(sums.moments, "group"), self.columns)
        curvature = ~self.sample.set_aside * sums.moments.weight_sum / self.cells.weight_sum
        found = replace(
            found,
            grams=found.grams * curvature[:, None, None],
            cross=found.cross * curvature[:, None],
            weight_sum=self.cells.weight_sum,
            rows=self.cells.counts - self.sample.centred_away,
            set_aside=self.sample.set_aside,
        )
        if self.cells.controls_can_separate:
            found = self._without_lost_directions(found)
        explained = (found.slopes * found.cross).sum(axis=1)
        return replace(found, mean_square=informative * sums.squares / sums.moments.weight_sum + explained)

    def _without_lost_directions(self, groups: GroupRegressions) -> GroupRegressions:
        """Remove the directions that vary only in rows that a group predicts perfectly at this point.

        Their curvature is so near to zero that rounding would decide the group's rank.
        """
        least = self.cells.least_curvature[:, None]
        plain = GroupRegressions.of(Sample(self.cells.plain, "group"), self.columns).grams
        roots = inverse_roots(plain).matrices
        curvatures, axes = np.linalg.eigh(roots.swapaxes(1, 2) @ groups.grams @ roots)
        lost = roots @ axes * (curvatures <= least)[:, None, :]
        projections = np.eye(len(self.columns)) - plain @ lost @ lost.swapaxes(1, 2)
        projections *= (np.einsum("gii->gi", groups.grams) > least * np.einsum("gii->gi", plain))[:, :, None]
        return replace(
            groups,
            grams=projections @ groups.grams @ projections.swapaxes(1, 2),
            cross=times(projections, groups.cross),
        )

    @property
    def explained(self) -> Array:
        """The deviance per row that the point's slopes remove."""
        removed = self.cells.null.deviance - self.sums.deviance / self.cells.weight_sum
        return removed * self.point.beta.any() * ~self.cells.one_outcome

    def secants(self) -> tuple[Array, Array]:
        """The S and c of quadratics that are 0 at zero, and have the deviances' value and gradient here."""
        beta = self.point.beta[self.columns]
        grams = self.groups.grams
        gradient = self.groups.cross - grams @ beta
        bend = grams @ beta @ beta
        measurable = bend > 1e-8 * self.cells.null.deviance
        factors = np.divide(
            self.explained - 2 * gradient @ beta, bend, out=np.ones(len(bend)), where=measurable
        )
        grams = grams * factors.clip(min=1e-2)[:, None, None]
        return grams, gradient + grams @ beta
