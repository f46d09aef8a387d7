"""Everything that a fit adds up to predict a row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .observations import NewRows, Observations
from .rows import Rows

AVERAGE_LEVEL = -2
#: The number of a group that was dropped for having one outcome. Its rows get no prediction.
DROPPED_GROUP = -2


def reported_intercepts(intercepts: Array, parents: Sequence[Array | None]) -> Array:
    """Intercepts as results show them: 0 beside a nested factor, whose effects are taken to hold them."""
    return intercepts if all(parent is None for parent in parents) else np.zeros(intercepts.shape)


@dataclass(frozen=True)
class LinearPredictor:
    """Slopes, with intercepts and controls' coefficients for each group and, last, for any other row."""

    beta: Array
    intercepts: Array
    control_slopes: Array | None = None
    #: A value for each level of each absorbed effect.
    absorbed: Sequence[Array] = ()

    def __call__(
        self, rows: Rows, controls: Rows | None, group: Array | None, levels: Sequence[Array] = ()
    ) -> Array:
        """The prediction in each row. A `group` of -1, or None for all, is no known group.

        A level of -1 gives NaN, and one of `AVERAGE_LEVEL` the average effect, which is zero.
        """
        group = np.full(rows.shape[0], -1) if group is None else group
        values = rows.times(self.beta) + np.where(group == DROPPED_GROUP, np.nan, self.intercepts[group])
        if controls is not None and self.control_slopes is not None:
            for span in controls.spans(len(values)):
                block = controls.block(np.arange(span.start, span.stop))
                values[span] += np.einsum("ij,ij->i", block, self.control_slopes[group[span]])
        for effect, codes in zip(self.absorbed, levels, strict=True):
            values += np.append(effect, [0.0, np.nan])[codes]
        return values


class RowPredictor:
    """A fit's predictions for new rows at some absorbed levels; NaN where one is undetermined."""

    #: A change of size 1 that moves no training row moves an undetermined one by more than this.
    MOVED = 1e-5

    def __init__(
        self,
        predictor: LinearPredictor,
        null_direction: LinearPredictor | None,
        levels: Sequence[Array],
        parents: Sequence[Array | None],
    ) -> None:
        self._predictor = predictor
        self._null_direction = null_direction
        self._levels = levels
        self._homes = parents

    def group(self, given: Array | None) -> Array | None:
        """The rows' groups. A level that lies within one group says which."""
        for parents, places in zip(self._homes, self._levels, strict=True):
            if parents is not None:
                given = np.where(places >= 0, parents[places.clip(min=0)], -1 if given is None else given)
        return given

    def undetermined(self, rows: Observations | NewRows, group: Array | None) -> Array:
        """The rows whose prediction the training rows do not determine."""
        if self._null_direction is None:
            return np.zeros(rows.rows.shape[0], bool)
        return (
            np.abs(self._null_direction(rows.rows, rows.controls, self.group(group), self._levels))
            > self.MOVED
        )

    def __call__(self, rows: Observations | NewRows, group: Array | None) -> Array:
        values = self._predictor(rows.rows, rows.controls, self.group(group), self._levels)
        if self._null_direction is not None and not self._null_direction.beta.any():
            values[self.undetermined(rows, group)] = np.nan
        return values
