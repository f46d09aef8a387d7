"""Controls for moments that stay with the rows: every value per row is partialled as it is used."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._linalg import inverse_roots, times_by_group, without_constants
from .._matrices.observations import Observations
from .._matrices.rows import Rows
from .._memory import require_memory
from .base import Moments, PredictionMoments
from .controls import EXPLAINED_AWAY
from .row_moments import RowMoments, RowQuadratics

#: Finding a basis of the controls holds this many copies of them, and of their Gram matrices.
_COPIES = 4


def row_moments(data: Observations, cells: Sequence[Array]) -> RowMoments:
    """The moments of some cells as lists of rows, with the data's controls if there are any."""
    return RowMoments(data, cells) if data.controls is None else ControlledRowMoments(data, cells)


class _ControlBasis(NamedTuple):
    """An orthonormal basis of each set's centred controls."""

    columns: Array
    #: For each set, the matrix that turns its centred controls into the basis.
    roots: Array
    ranks: Array
    means: Array
    grams: Array


class ControlledRowMoments(RowMoments):
    """`RowMoments` whose `split` also takes out each set's regression on the controls."""

    @cached_property
    def _regressions(self) -> _ControlBasis:
        assert self.data.controls is not None
        weighted = self.weighted_rows
        size = self.data.controls.shape[1]
        require_memory(
            _COPIES * size * (len(weighted.index) + len(self.counts) * size),
            f"Each group's own coefficients for {size:,} controls",
            "Use fewer controls, or absorb a factor of many levels, as in 'y ~ x | firm'.",
        )
        controls = self.data.controls.block(np.arange(len(self.data.response)))
        means = np.zeros((len(self.counts), size))
        centred = np.zeros((len(weighted.index), size))
        for j in range(size):
            means[:, j], centred[:, j] = super().split(controls[:, j])
        parts = np.split(centred * np.sqrt(weighted.weight)[:, None], weighted.bounds[1:-1])
        grams = np.array([part.T @ part for part in parts])
        roots, ranks, _ = inverse_roots(without_constants(grams, means))
        return _ControlBasis(times_by_group(centred, roots, weighted.label), roots, ranks, means, grams)

    @property
    def basis(self) -> Array:
        """Columns that are orthonormal in each set, and span its centred controls."""
        return self._regressions.columns

    def _loads(self, deviations: Array) -> Array:
        sums = [self.weighted_rows.sums(column * deviations) for column in self.basis.T]
        return np.reshape(sums, (-1, len(self.counts))).T

    def split(self, values: Array) -> tuple[Array, Array]:
        means, deviations = super().split(values)
        left = deviations - np.einsum(
            "ij,ij->i", self.basis, self._loads(deviations)[self.weighted_rows.label]
        )
        varying = self.weighted_rows.sums(left**2) > EXPLAINED_AWAY * self.weighted_rows.sums(deviations**2)
        return means, left * self.per_row(varying)

    def set_aside(self) -> Array:
        return self.weighted_rows.sums(self.split(self.predict.of_any_column)[1] ** 2) == 0

    def control_moments(self) -> tuple[Array, Array]:
        return self._regressions.means, self._regressions.grams

    def control_ranks(self) -> Array:
        return self._regressions.ranks

    def project(self, beta: Array) -> PredictionMoments:
        found = super().project(beta)
        roots = self._regressions.roots
        means = self._regressions.means
        residuals = super().split(self.data.response - self.predict(beta))[1]
        slopes = (roots @ self._loads(residuals)[..., None])[..., 0]
        return replace(
            found,
            mean_f=found.mean_f + (slopes * means).sum(axis=1),
            control_slopes=slopes,
            set_aside=self.set_aside(),
        )

    def constants(self) -> tuple[Array, Array]:
        return np.zeros(0, int), np.zeros(0)  # no column stands for the intercept

    def centred(self, center: str, whole: Moments) -> RowQuadratics:
        assert isinstance(whole, RowMoments)
        return _ControlledQuadratics(self, "group", whole)


class _ControlledQuadratics(RowQuadratics):
    """Residuals are already orthogonal to the controls, so only the Gram matrix needs their part removed."""

    groups: ControlledRowMoments

    def _explained(self, rows: Rows, weights: Array) -> Iterator[Array]:
        """For each direction of the controls, each group's load of `rows` on it, times its root weight."""
        for column in self.groups.basis.T:
            yield self._cross(rows, column) * np.sqrt(weights)[:, None]

    @cached_property
    def _diagonals(self) -> tuple[Array, Array]:
        before = self.rows.squares_about_means(self._mixed(self.share), self._centres(self.rows))
        return before, before - sum((part**2).sum(axis=0) for part in self._explained(self.rows, self.share))

    @cached_property
    def diagonal(self) -> Array:
        before, after = self._diagonals
        return np.where(after > EXPLAINED_AWAY * before, after, 0.0)

    @cached_property
    def flat_columns(self) -> Array:
        explained = np.flatnonzero((self.diagonal == 0) & (self._diagonals[0] > 0))
        return np.union1d(self.rows.constant_columns(self.weighted_rows), explained)

    def gram(self, weights: Array, columns: Array) -> Array:
        gram = super().gram(weights, columns)
        before = gram.diagonal().copy()
        for part in self._explained(self._columns(columns)[0], weights):
            gram -= part.T @ part
        gone = np.flatnonzero(gram.diagonal() <= EXPLAINED_AWAY * before)
        gram[gone] = 0.0
        gram[:, gone] = 0.0
        return gram
