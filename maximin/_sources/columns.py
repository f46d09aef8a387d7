"""One set of moments, from which each column in turn is the response."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._common import Array, listing
from .._groups.ranges import CellPicker
from .._groups.rules import Grouping
from .._linalg import varies
from .._matrices.observations import ColumnNames
from .._moments.base import Moments
from .._moments.gram import GramMoments
from .arrays import ArrayDesign
from .base import Source


class JointColumns:
    """The numeric columns of a source, standardised. Each picker's moments are computed once."""

    def __init__(self, source: Source, grouping: Grouping) -> None:
        self.source = source
        names = source.design.names
        self.names = [*names.of(np.arange(names.count)), names.response]
        self._held: dict[str, list[GramMoments]] = {}
        (groups,) = self._raw([grouping])
        variances = np.einsum("gii->i", groups.scatter) / groups.weight_sum.sum()
        if len(flat := np.flatnonzero(~varies(variances, np.abs(groups.means).max(axis=0)))):
            raise ValueError(
                f"Column {listing(self.names[j] for j in flat)} does not vary within the groups. Drop it."
            )
        self._scale = 1 / np.sqrt(variances)

    def _raw(self, pickers: Sequence[CellPicker]) -> list[Any]:
        # Every column's fit builds the same pickers anew, and their text tells them apart.
        if (key := repr(pickers)) not in self._held:
            self._held[key] = list(self.source.plain_moments(pickers, True))  # type: ignore[arg-type]
        return self._held[key]

    def moments(self, pickers: Sequence[CellPicker], order: Array) -> Iterator[GramMoments]:
        """The standardised moments of each picker's cells, with the columns in some order."""
        scale = self._scale[order]
        for found in self._raw(pickers):
            scatter = found.scatter[:, order[:, None], order] * scale * scale[:, None]
            yield replace(found, means=found.means[:, order] * scale, scatter=scatter)


class ColumnOnOthers(Source):
    """One column as the response, and the others as predictors."""

    has_rows = True

    def __init__(self, joint: JointColumns, column: int) -> None:
        source = joint.source
        self._joint = joint
        self.others = np.delete(np.arange(len(joint.names)), column)
        self._order = np.append(self.others, column)
        names = ColumnNames(joint.names[column], len(self.others), [joint.names[j] for j in self.others])
        super().__init__(ArrayDesign(names), source.labels, source.sizes, source.nobs, [])

    def plain_moments(self, pickers: Sequence[CellPicker], grams: bool) -> Iterator[Moments]:
        return self._joint.moments(pickers, self._order)
