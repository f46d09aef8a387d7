"""A SciPy sparse matrix as `Rows`, centred implicitly and never made dense."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from .._common import Array, SparseMatrix
from .rows import DenseRows, Rows, WeightedRows, as_slice

# Subtracting a squared mean from a mean square is safe while this share of the latter is left.
_SAFE_SHARE = 1e-3
#: An inexact step needs only a few digits, and so only this share.
_ROUGH_SHARE = 1e-8
#: A product with fewer values is quicker than picking out the columns that it needs.
_FEW_VALUES = 100_000


def _with_data(matrix: SparseMatrix, data: Array) -> SparseMatrix:
    return type(matrix)((data, matrix.indices, matrix.indptr), shape=matrix.shape)


class SparseGram:
    """A Gram matrix X' W X - means' means that is never formed. `means` has a row for each group."""

    def __init__(self, rows: SparseMatrix, weights: Array, means: Array) -> None:
        self._rows = rows.tocsc()
        self._weighted = self._rows.data * np.sqrt(weights)[self._rows.indices]
        self.means = means
        squares = _with_data(self._rows, self._weighted**2).T @ np.ones(rows.shape[0])
        left = squares - np.einsum("gj,gj->j", means, means)
        #: Whether no column's mean is so large that subtracting it loses the digits.
        self.is_accurate = bool((left >= _ROUGH_SHARE * squares).all())
        self.diagonal = left

    def scaled_rows(self, scale: Array) -> SparseMatrix:
        """The root of W times X, with each column times a number."""
        return _with_data(self._rows, self._weighted * scale.repeat(np.diff(self._rows.indptr)))


class SparseRows(Rows):
    """A CSR or CSC array whose buffers other objects share, and so is never changed in place."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.matrix = matrix
        self.shape = matrix.shape
        # Converting to columns is worthwhile only once columns have been selected several times.
        self._picks = 0

    @cached_property
    def _canonical(self) -> SparseMatrix:
        """The matrix without repeated entries, which would spoil sums of squares."""
        if self.matrix.has_canonical_format:
            return self.matrix
        matrix = self.matrix.copy()
        matrix.sum_duplicates()
        return matrix

    @cached_property
    def _by_row(self) -> SparseMatrix:
        return self.matrix.tocsr()

    @cached_property
    def _by_column(self) -> SparseMatrix:
        return self.matrix.tocsc()

    @cached_property
    def _transposed(self) -> SparseMatrix:
        return self.matrix.T

    @property
    def stored(self) -> int:
        return int(self.matrix.nnz)

    def fill(self, index: Array, out: Array) -> None:
        out[...] = self._by_row[index].toarray()

    def times(self, beta: Array) -> Array:
        if (
            self._picks > 3
            and self.stored > _FEW_VALUES
            and 20 * len(used := np.flatnonzero(beta != 0)) < len(beta)
        ):
            return self._by_column[:, used] @ beta[used]
        self._picks += not beta[:: 1 + len(beta) // 64].any()
        return self.matrix @ beta

    def transposed_times(self, vector: Array) -> Array:
        return self._transposed @ vector

    def combine(self, weights: SparseMatrix) -> Array:
        count = weights.shape[0]
        if self.matrix.format == "csc" and count <= 16:
            return (self.matrix.T @ weights.toarray().T).T
        if count * self.shape[1] > 50 * self.stored or count > 200 or self.stored < 20_000 * count:
            return (weights @ self._by_row).toarray()
        out = np.empty((count, self.shape[1]))
        for g, (start, stop) in enumerate(zip(weights.indptr[:-1], weights.indptr[1:], strict=True)):
            out[g] = self._transposed_rows(weights.indices[start:stop]) @ weights.data[start:stop]
        return out

    def _transposed_rows(self, index: Array) -> SparseMatrix:
        """The transpose of some rows; of consecutive ones, without a copy."""
        matrix = self._by_row
        where = as_slice(index)
        if not isinstance(where, slice):
            return matrix[where].T
        bounds = matrix.indptr[where.start : where.stop + 1]
        part = sparse.csc_array((self.shape[1], len(index)))
        part.data = matrix.data[bounds[0] : bounds[-1]]
        part.indices = matrix.indices[bounds[0] : bounds[-1]]
        part.indptr = bounds - bounds[0]
        return part

    def take(self, columns: Array) -> Rows:
        self._picks += 1
        return SparseRows((self._by_column if self._picks > 3 else self.matrix)[:, columns])

    def picked(self, index: Array, columns: Array) -> SparseMatrix:
        """Some rows and columns as a new matrix by column, with sorted and distinct entries."""
        matrix = self._by_row[index].tocsc()[:, columns]
        matrix.sum_duplicates()
        return matrix

    def gram_of(self, weights: Array, means: Array) -> SparseGram:
        """The weighted Gram matrix less means' means."""
        return SparseGram(self._canonical, weights, means)

    def subset(self, index: Array) -> Rows:
        return SparseRows(self._by_row[index])

    def joined(self, other: Rows) -> Rows:
        added = sparse.csr_array(other.block(np.arange(self.shape[0])))
        return SparseRows(sparse.hstack([self._by_row, added], "csr"))

    def beside(self, index: Array, column: Array) -> "SparseRows":
        """The rows `index` with one more column."""
        return SparseRows(sparse.hstack([self._by_row[index], sparse.csr_array(column[:, None])], "csr"))

    def _centred(self, weighted_rows: WeightedRows, centres: Array) -> SparseMatrix:
        """The weighted rows less their centres, times root weights; sparse where the centres are."""
        picked = self._by_row[weighted_rows.index]
        if centres.any():
            picked = picked - sparse.csr_array(centres)[weighted_rows.label]
        return _with_data(picked, picked.data * np.sqrt(weighted_rows.weight).repeat(np.diff(picked.indptr)))

    def scatter(self, weighted_rows: WeightedRows, centres: Array) -> Array:
        weight_sum = weighted_rows.sums(np.ones(1))
        picked = self._centred(weighted_rows, np.zeros((len(weight_sum), self.shape[1])))
        explicit = weight_sum @ centres**2 > 0.5 * picked.multiply(picked).sum(axis=0)
        if explicit.any():
            picked = self._centred(weighted_rows, centres * explicit)
        if picked.nnz > 0.2 * picked.shape[0] * picked.shape[1]:
            return super().scatter(weighted_rows, centres)
        rest = centres * ~explicit
        root = WeightedRows(
            np.arange(len(weighted_rows.index)), weighted_rows.bounds, np.sqrt(weighted_rows.weight)
        )
        half = (root.matrix(len(root.index)) @ picked).toarray() - weight_sum[:, None] * rest / 2
        out = (picked.T @ picked).toarray(order="F")
        left = np.vstack([half, rest]).T
        right = np.vstack([rest, half]).T
        return linalg.blas.dgemm(-1.0, left, right, 1.0, out, trans_b=1, overwrite_c=1).T

    def squares(self, weighted_rows: WeightedRows, centres: Array) -> Array:
        picked = self._centred(weighted_rows, centres)
        return picked.multiply(picked).sum(axis=0)

    def squares_about_means(self, weighted_rows: WeightedRows, means: Array) -> Array:
        matrix = self._canonical
        weight = np.bincount(weighted_rows.index, weighted_rows.weight, self.shape[0])
        raw = _with_data(matrix, matrix.data**2).T @ weight
        out = raw - np.einsum("g,gj,gj->j", weighted_rows.sums(np.ones(1)), means, means)
        unsafe = np.flatnonzero(out < _SAFE_SHARE * raw)
        if len(unsafe):
            out[unsafe] = self.take(unsafe).squares(weighted_rows, means[:, unsafe])
        return out

    def kernel(self, index: Array, scale: Array, centre: bool) -> Array:
        picked = self._by_row[index]
        picked = _with_data(picked, picked.data * scale[picked.indices])
        # Well-filled columns are faster as a dense block, and only they can have large means.
        filled = np.bincount(picked.indices, minlength=self.shape[1]) > 0.05 * len(index)
        dense = DenseRows(picked[:, np.flatnonzero(filled)].toarray())
        rest = _with_data(picked, picked.data * ~filled[picked.indices])
        rest.eliminate_zeros()
        kernel = (rest @ rest.T).toarray()
        if centre:
            kernel -= kernel.mean(axis=0)
            kernel -= kernel.mean(axis=1)[:, None]
        return kernel + dense.kernel(np.arange(len(index)), np.ones(1), centre)

    def _maybe_constant(self, probes: Array) -> Array:
        """Columns that are empty in every group's first row are passed over: they get 0 unremarked."""
        picked = self.matrix[probes.ravel()].tocsr()
        columns = np.unique(picked[: probes.shape[1]].indices)
        position = np.searchsorted(columns, picked.indices).clip(max=max(len(columns) - 1, 0))
        if not len(columns):
            return columns
        data = picked.data * (columns[position] == picked.indices)
        few = sparse.csr_array((data, position, picked.indptr), shape=(probes.size, len(columns)))
        first = few[np.tile(np.arange(probes.shape[1]), len(probes))]
        return columns[abs(few - first).sum(axis=0) <= 1e-9 * abs(first).sum(axis=0)]

    def indicator_counts(self) -> Array:
        matrix = self._canonical
        ones = np.ones(self.shape[0])
        other = _with_data(matrix, 1.0 * ((matrix.data != 0) & (matrix.data != 1))).T @ ones
        return np.where(other > 0, -1, matrix.T @ ones)
