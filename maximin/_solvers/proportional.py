"""Proportional columns, which a lasso or a ridge need not tell apart.

Real text has many: all the words that occur in one document only. The problem is solved with one
column of each such set. Under the lasso, the columns that cost the least penalty then share its effect
equally; under the ridge, each takes a share in proportion to its squared effect per unit of penalty.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._moments.base import Quadratics
from .penalty import Penalty

#: Directions and costs that differ by less are equal but for rounding.
_EQUAL = 1e-11


@dataclass(frozen=True)
class ProportionalColumns:
    """Each of `columns` is `ratios` times its `representative`, and takes `shares` of its effect."""

    columns: Array
    representative: Array
    ratios: Array
    shares: Array
    #: The inverse scale at which a representative alone costs as much as its set.
    inverse_scale: Array

    def on_representatives(self, penalty: Penalty) -> Penalty:
        """The penalty that holds all but the representatives at zero."""
        inverse_scale = penalty.inverse_scale.copy()
        inverse_scale[self.columns] = self.inverse_scale * (self.columns == self.representative)
        return replace(penalty, inverse_scale=inverse_scale)

    def merge(self, beta: Array) -> Array:
        """Coefficients with the same fitted values, and each set's effect on its representative."""
        merged = beta.copy()
        merged[self.columns] = 0.0
        return merged + np.bincount(self.representative, beta[self.columns] * self.ratios, len(beta))

    def share(self, merged: Array) -> Array:
        """The reverse, at the same penalty."""
        beta = merged.copy()
        beta[self.columns] = merged[self.representative] * self.shares / self.ratios + 0.0
        return beta


def find_proportional(quadratics: Quadratics, penalty: Penalty) -> ProportionalColumns | None:
    """The sets of penalised columns that are proportional after centring, if there are any.

    Columns are proportional if their products with a few random vectors are.
    """
    sketch = quadratics.sketch
    lengths = np.copysign(np.sqrt(np.einsum("ij,ij->j", sketch, sketch)), sketch[0])
    columns = np.flatnonzero(lengths * penalty.inverse_scale)
    columns = columns[np.argsort(sketch[0, columns] / lengths[columns])]
    same = (np.abs(np.diff(sketch[:, columns] / lengths[columns])) < _EQUAL).all(axis=0)
    if not same.any():
        return None
    follows = np.append(False, same)
    precedes = np.append(same, False)
    columns = columns[follows | precedes]
    opens = ~follows[follows | precedes]
    starts = np.flatnonzero(opens)
    sets = np.cumsum(opens) - 1
    effect_per_penalty = np.abs(lengths[columns]) * penalty.inverse_scale[columns]
    cheapest = effect_per_penalty >= (1 - _EQUAL) * np.maximum.reduceat(effect_per_penalty, starts)[sets]
    representative = np.minimum.reduceat(np.where(cheapest, columns, len(lengths)), starts)[sets]
    parts = 1.0 * cheapest if penalty.sparse else effect_per_penalty**2
    totals = np.bincount(sets, parts)[sets]
    inverse_scale = (
        penalty.inverse_scale[representative]
        if penalty.sparse
        else np.sqrt(totals) / np.abs(lengths[representative])
    )
    return ProportionalColumns(
        columns, representative, lengths[columns] / lengths[representative], parts / totals, inverse_scale
    )
