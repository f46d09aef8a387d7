"""Everything that a fit adds up to predict a row."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common import Array
from .rows import Rows


def reported_intercepts(intercepts: Array, homes: Sequence[Array | None]) -> Array:
    """Intercepts as results show them: 0 beside a nested factor, whose effects are taken to hold them."""
    return intercepts if all(home is None for home in homes) else np.zeros(intercepts.shape)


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
        """The prediction in each row. A `group` of -1, or None for all, is no known group."""
        group = np.full(rows.shape[0], -1) if group is None else group
        values = rows.times(self.beta) + self.intercepts[group]
        if controls is not None and self.control_slopes is not None:
            for span in controls.spans(len(values)):
                block = controls.block(np.arange(span.start, span.stop))
                values[span] += np.einsum("ij,ij->i", block, self.control_slopes[group[span]])
        for effect, codes in zip(self.absorbed, levels, strict=True):
            values += np.where(codes >= 0, effect[codes.clip(min=0)], np.nan)
        return values
