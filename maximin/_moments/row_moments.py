"""Moments that stay with the rows, for designs whose Gram matrices would outweigh the data."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg

from .._common import Array, SparseMatrix
from .._linalg import DENSE_SIDE, MAX_SIDE, generic_weights, inverse_root, pivoted_cholesky, varies
from .._matrices.observations import Observations
from .._matrices.rows import DenseRows, Rows, WeightedRows
from .._matrices.sparse_rows import SparseGram, SparseRows
from .accumulation import accumulate
from .base import PROBES, GroupScores, Moments, PredictionMoments


class ProductCache:
    """X beta, remembered for the last few: groups, held-out rows and means all ask in turn."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self._latest: tuple[tuple[Array, Array], ...] = ()

    def __call__(self, beta: Array) -> Array:
        # Coefficient vectors are never changed once used, so identity tells them apart.
        for vector, product in self._latest:
            if vector is beta:
                return product
        return self._remember(beta, self._rows.times(beta))

    def _remember(self, beta: Array, product: Array) -> Array:
        self._latest = ((beta, product), *self._latest[:2])
        return product

    @cached_property
    def of_any_column(self) -> Array:
        """A random combination of the standardised columns, which varies wherever some column does."""
        count, size = self._rows.shape
        everything = WeightedRows(np.arange(count), np.array([0, count]), np.full(count, 1 / count))
        means = self._rows.combine(everything.matrix(count))
        squares = self._rows.squares_about_means(everything, means)
        scale = inverse_root(squares * varies(squares, means[0]))
        return self._rows.times(scale * generic_weights(size))

    def rescaled(self, direction: Array, length: float) -> Array:
        """`direction * length`, whose product is then known too."""
        beta = direction * length
        self._remember(beta, self(direction) * length)
        return beta


class RowMoments:
    """`Moments` as lists of rows."""

    def __init__(
        self, data: Observations, cells: Sequence[Array], predict: ProductCache | None = None
    ) -> None:
        self.data = data
        self.cells = cells
        self.predict = predict or ProductCache(data.rows)
        self.counts = np.array([len(cell) for cell in cells], int)

    @cached_property
    def _weighted(self) -> WeightedRows:
        index = np.concatenate(self.cells)
        return WeightedRows(index, np.append(0, np.cumsum(self.counts)), self.data.weights_at(index))

    @cached_property
    def weight_sum(self) -> Array:
        return self._weighted.sums(np.ones(1))

    @cached_property
    def weighted_rows(self) -> WeightedRows:
        """The rows of each set, with weights that sum to one in it."""
        return replace(self._weighted, weight=self._weighted.weight / self.per_row(self.weight_sum))

    @property
    def column_means(self) -> Array:
        """A row for each set."""
        return self.data.rows.combine(self.weighted_rows.matrix(self.data.rows.shape[0]))

    def per_row(self, values: Array) -> Array:
        """Repeat a value per set for each of its rows."""
        return np.repeat(values, self.counts)

    def split(self, values: Array) -> tuple[Array, Array]:
        """Each set's mean of a value per row, and the weighted rows' deviations; exact for a constant."""
        values = values[self.weighted_rows.index]
        first = values[self.weighted_rows.bounds[:-1].clip(max=len(values) - 1)]
        values -= self.per_row(first)
        means = self.weighted_rows.sums(values)
        return first + means, values - self.per_row(means)

    def merge(self, members: Sequence[Array]) -> "RowMoments":
        cells = [np.concatenate([self.cells[cell] for cell in sets]) for sets in members]
        return type(self)(self.data, cells, self.predict)

    def set_aside(self) -> Array:
        return np.zeros(len(self.counts), bool)

    def control_moments(self) -> tuple[Array, Array]:
        return np.zeros((len(self.counts), 0)), np.zeros((len(self.counts), 0, 0))

    def control_ranks(self) -> Array:
        return np.zeros(len(self.counts), int)

    def project(self, beta: Array) -> PredictionMoments:
        (mean_y, y) = self.split(self.data.response)
        (mean_f, f) = self.split(self.predict(beta))
        sums = self.weighted_rows.sums
        return PredictionMoments(mean_y, mean_f, sums(y * y), sums(f * f), sums(y * f))

    def scores(self, beta: Array, center: str, training: tuple[float, float]) -> GroupScores:
        return self.project(beta).scores(center, training)

    def constants(self) -> tuple[Array, Array]:
        columns = self.data.rows.constant_columns(self.weighted_rows)
        values = (
            self.data.rows.take(columns).block(self.weighted_rows.index[:1])[0]
            if len(columns)
            else np.zeros(0)
        )
        return columns[values != 0], values[values != 0]

    def spans_constant(self) -> bool:
        rows = self.data.rows
        if rows.shape[1] < min(rows.shape[0], DENSE_SIDE // 4):
            return accumulate(self.data, self.cells).spans_constant()
        # Without a Gram matrix, look for what is usual: adjacent dummies with one 1 in each row.
        counts = rows.indicator_counts()
        totals = np.append(0, np.cumsum(np.where(counts < 0, rows.shape[0] + 1, counts)))
        stops = np.searchsorted(totals, totals + rows.shape[0]).clip(max=len(counts))
        starts = np.flatnonzero((totals[stops] - totals == rows.shape[0])[:-1] & (counts > 0))
        places = np.arange(len(counts))
        return any((rows.times(1.0 * ((places >= j) & (places < stops[j]))) == 1).all() for j in starts[:20])

    def centred(self, center: str, whole: Moments) -> "RowQuadratics":
        assert isinstance(whole, RowMoments)
        return RowQuadratics(self, center, whole)


class RowQuadratics:
    """`Quadratics` by products with the design, which is never centred in memory."""

    def __init__(self, groups: RowMoments, center: str, whole: RowMoments) -> None:
        self.groups = groups
        self.center = center
        self.whole = whole
        self.rows = groups.data.rows
        self.weighted_rows = groups.weighted_rows
        self.share = groups.weight_sum / groups.weight_sum.sum()
        #: The centred response, a value for each of the `weighted_rows`.
        self.response = self._centre(groups.data.response)
        self.mean_square = self.weighted_rows.sums(self.response**2)
        self._last: tuple[Array, Array, Array] | None = None
        self._subset: tuple[Array, Rows, Array] | None = None
        self._fits: tuple[tuple[Array, Array], ...] = ()

    def _centre(self, values: Array) -> Array:
        """A value per row as a centred value per entry."""
        if self.center == "group":
            return self.groups.split(values)[1]
        return values[self.weighted_rows.index] - (
            self.whole.split(values)[0] if self.center == "pooled" else 0
        )

    def _fitted(self, beta: Array) -> Array:
        """X beta, centred; remembered for the last few."""
        for vector, fitted in self._fits:
            if vector is beta:
                return fitted
        fitted = self._centre(self.groups.predict(beta))
        self._fits = ((beta, fitted), *self._fits[:1])
        return fitted

    @cached_property
    def centres(self) -> Array:
        """What the centring subtracts from each column, a row per group."""
        return self._centres(self.rows)

    def _centres(self, rows: Rows) -> Array:
        """What the centring subtracts from `rows`, a row per group."""
        shape = (len(self.share), rows.shape[1])
        if self.center == "none":
            return np.broadcast_to(0.0, shape)
        sets = self.groups if self.center == "group" else self.whole
        return np.broadcast_to(rows.combine(sets.weighted_rows.matrix(rows.shape[0])), shape)

    def _cross(self, rows: Rows, values: Array) -> Array:
        """Each group's mean product of the centred `rows` with centred `values`."""
        cross = rows.combine(self.weighted_rows.matrix(rows.shape[0], values))
        if self.center == "pooled":
            cross -= self.weighted_rows.sums(values)[:, None] * self._centres(rows)
        return cross

    def _columns(self, columns: Array) -> tuple[Rows, Array]:
        """Some columns and their centres, remembered: a Newton step asks for them twice."""
        subset = self._subset
        if subset is None or not np.array_equal(subset[0], columns):
            everything = np.array_equal(columns, np.arange(self.rows.shape[1]))
            rows = self.rows if everything else self.rows.take(columns)
            subset = self._subset = (columns, rows, self._centres(rows))
        return subset[1:]

    def _mixed(self, weights: Array) -> WeightedRows:
        return replace(self.weighted_rows, weight=self.weighted_rows.weight * self.groups.per_row(weights))

    @cached_property
    def cross(self) -> Array:
        return self._cross(self.rows, self.response)

    @cached_property
    def diagonal(self) -> Array:
        weighted_rows = self._mixed(self.share)
        centres = self._centres(self.rows)
        if self.center == "pooled":
            weighted_rows = replace(weighted_rows, bounds=weighted_rows.bounds[[0, -1]])
            centres = centres[:1]
            if not np.array_equal(weighted_rows.index, self.whole.weighted_rows.index):
                # Overlapping groups weigh the rows unevenly, which moves their mean off the centre.
                means = self.rows.combine(weighted_rows.matrix(self.rows.shape[0]))
                return self.rows.squares_about_means(weighted_rows, means) + (means - centres)[0] ** 2
        return self.rows.squares_about_means(weighted_rows, centres)

    @cached_property
    def flat_columns(self) -> Array:
        if self.center == "group":
            return self.rows.constant_columns(self.weighted_rows)
        constant = self.rows.constant_columns(self.whole.weighted_rows)
        return constant if self.center == "pooled" else np.setdiff1d(constant, self.whole.constants()[0])

    @cached_property
    def sketch(self) -> Array:
        probes = np.random.default_rng(0).standard_normal((PROBES, self.rows.shape[0]))
        return np.array([self._mixed_cross(self._centre(probe), self.share) for probe in probes])

    def along(self, beta: Array) -> tuple[Array, Array]:
        fitted = self._fitted(beta)
        return self.weighted_rows.sums(fitted * self.response), self.weighted_rows.sums(fitted**2)

    def rescaled(self, direction: Array, length: float) -> Array:
        return self.groups.predict.rescaled(direction, length)

    def advance(self, beta: Array, direction: Array, length: float) -> Array:
        return beta + direction * length

    def residual(self, beta: Array, weights: Array) -> Array:
        last = self._last  # a certificate and the next step ask for the same one
        if last is None or last[0] is not beta or not np.array_equal(last[1], weights):
            errors = self.response - self._fitted(beta)
            last = self._last = (beta, weights, self._mixed_cross(errors, weights))
        return last[2]

    def _mixed_cross(self, values: Array, weights: Array) -> Array:
        """A mixture of the groups' mean products of the centred columns with centred `values`."""
        errors = values * self._mixed(weights).weight
        by_row = np.bincount(self.weighted_rows.index, errors, self.rows.shape[0])
        if self.center == "pooled":
            by_row[self.whole.weighted_rows.index] -= errors.sum() * self.whole.weighted_rows.weight
        return self.rows.transposed_times(by_row)

    def residuals(self, beta: Array, columns: Array) -> Array:
        errors = self.response - self._fitted(beta)
        return self._cross(self._columns(columns)[0], errors)

    def gram(self, weights: Array, columns: Array) -> Array:
        rows, centres = self._columns(columns)
        used = np.flatnonzero(weights)
        if 0 < len(used) < len(weights):
            return rows.scatter(self.weighted_rows.of_groups(used, weights[used]), centres[used])
        return rows.scatter(self._mixed(weights), centres)

    @property
    def is_plain_sparse(self) -> bool:
        """Whether the rows are sparse, and nothing but means is taken out of them."""
        data = self.groups.data
        return isinstance(self.rows, SparseRows) and data.controls is None and data.effects is None

    def sparse_rows(self, columns: Array) -> SparseMatrix:
        """Some columns of the groups' rows, one group after another, without repeated entries."""
        assert isinstance(self.rows, SparseRows)
        return self.rows.picked(self.weighted_rows.index, columns)

    @property
    def has_sparse_gram(self) -> bool:
        """Whether the Gram matrices are sparse but for the groups' means."""
        return (
            isinstance(self.rows, SparseRows)
            and self.center != "pooled"
            and self.groups.data.controls is None
        )

    def sparse_gram(self, weights: Array, columns: Array) -> SparseGram:
        """As `gram`, without forming it."""
        rows, centres = self._columns(columns)
        assert isinstance(rows, SparseRows)
        mixed = self._mixed(weights)
        return rows.gram_of(
            np.bincount(mixed.index, mixed.weight, rows.shape[0]), np.sqrt(weights)[:, None] * centres
        )

    def on_rows(self, rows: Rows) -> "RowQuadratics":
        """The same groups and response with other predictors."""
        data = replace(self.groups.data, rows=rows)
        groups = type(self.groups)(data, self.groups.cells)
        return groups.centred(self.center, RowMoments(data, self.whole.cells, groups.predict))

    def on_columns(self, columns: Array) -> "RowQuadratics":
        """The same for only some columns."""
        return self.on_rows(self.rows.take(columns))

    def row_space(self, inverse_scale: Array, free: Array) -> "KernelSpace | None":
        index = np.unique((self.whole if self.center == "pooled" else self.groups).weighted_rows.index)
        if np.count_nonzero(inverse_scale) <= len(index) or len(index) > MAX_SIDE:
            return None
        return KernelSpace(self, index, inverse_scale, free)


class KernelSpace:
    """The `RowSpace` spanned by a Cholesky factor of the n-by-n matrix of inner products of rows."""

    def __init__(self, source: RowQuadratics, index: Array, inverse_scale: Array, free: Array) -> None:
        self._source = source
        self._inverse_scale = inverse_scale
        self._free = free
        kernel = source.rows.kernel(index, inverse_scale, centre=source.center != "none")
        factor, order = pivoted_cholesky(kernel)
        rank = factor.shape[1]
        design = np.zeros((source.rows.shape[0], rank + len(free)))
        design[index[order], :rank] = factor
        if len(free):
            design[:, rank:] = source.rows.take(free).block(np.arange(len(design)))
        self._index = index
        self._basis = index[order[:rank]]
        self._triangle = factor[:rank]
        self.quadratics = source.on_rows(DenseRows(design))

    def expand(self, coordinates: Array) -> Array:
        rows = self._source.rows
        rank = len(self._basis)
        loads = np.zeros(rows.shape[0])
        loads[self._basis] = linalg.solve_triangular(
            self._triangle, coordinates[:rank], lower=True, trans="T", check_finite=False
        )
        if self._source.center != "none":
            loads[self._index] -= loads.sum() / len(self._index)
        beta = rows.transposed_times(loads) * self._inverse_scale**2
        beta[self._free] = coordinates[rank:]
        return beta

    def reduce(self, beta: Array) -> Array:
        fitted = self._source.rows.times(np.where(self._inverse_scale > 0, beta, 0.0))
        if self._source.center != "none":
            fitted -= fitted[self._index].mean()
        head = linalg.solve_triangular(self._triangle, fitted[self._basis], lower=True, check_finite=False)
        return np.append(head, beta[self._free])
