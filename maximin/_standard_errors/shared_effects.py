"""How errors pass between groups by way of the absorbed effects that they share.

A row's error moves the estimated effects, and those move every group's slopes. Only a few
combinations of the effects matter for that: no more than there are shared levels, or slopes.
"""

from functools import cached_property

from .._common import Array, NotAvailable
from .._matrices.effects import Spillover
from .._sources.absorbed import AbsorbedSource
from .dependence import RowBlock

#: The most combinations of the effects that are formed.
_MOST_COMBINATIONS = 3_000
#: The most values in their loadings on all groups' slopes.
_MOST_LOADINGS = 3e7


class SharedEffects:
    """The regression with a slope for each group and the shared effects; and the pooled one."""

    def __init__(self, source: AbsorbedSource, columns: Array, pooled: Array) -> None:
        self._source = source
        self._columns = columns
        rows = source.pooled_rows(pooled)
        #: The pooled fit's predictors without the effects, its weights, their weighted cross products, and
        #: its weighted residuals.
        self.pooled_design = rows.design[:, columns]
        self.pooled_weights = rows.weights
        self.pooled_information = self.pooled_design.T @ (self.pooled_design * rows.weights[:, None])
        self.pooled_residuals = rows.residuals

    @cached_property
    def own_residuals(self) -> Array:
        """The weighted residuals under the groups' own slopes."""
        return self._source.own_regression[1]

    @cached_property
    def _spillover(self) -> Spillover:
        factors = self._source.factors
        slopes = factors.groups * len(self._columns)
        combinations = min(slopes, factors.shared_levels)
        if combinations > _MOST_COMBINATIONS or combinations * slopes > _MOST_LOADINGS:
            raise NotAvailable(
                f"Sampling error cannot be measured for {slopes:,} slopes over all groups beside "
                f"{factors.shared_levels:,} shared levels. Use fewer, larger groups, or absorb less."
            )
        return self._source.spillover(self._columns)

    @property
    def loadings(self) -> Array:
        """For each group, how its slopes move with each combination."""
        return self._spillover.loadings

    def combinations(self, rows: Array) -> Array:
        """How each of some rows moves each combination, per unit of its weighted error."""
        return self._spillover.of_rows(rows)

    def scores(self, errors: Array, block: RowBlock) -> Array:
        """How some rows move each combination, given every row's weighted error."""
        return self.combinations(block.rows) * errors[block.rows, None]
