"""The predictor matrix, behind the few operations that moments need.

`Rows` works through row blocks, so a subclass only has to say how a block is filled.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from .._common import Array, SparseMatrix
from .._linalg import ROUNDING

_BLOCK_VALUES = 2**17  # a block of this many values stays in the processor's cache


@dataclass(frozen=True)
class WeightedRows:
    """Weighted rows in groups. Group g holds `index[bounds[g]:bounds[g + 1]]`; a row may recur."""

    index: Array
    bounds: Array
    weight: Array

    @property
    def label(self) -> Array:
        """The group of each entry."""
        return np.repeat(np.arange(len(self.bounds) - 1), np.diff(self.bounds))

    def matrix(self, n_rows: int, values: Array | float = 1.0) -> SparseMatrix:
        """A sparse groups-by-rows matrix of weight times `values`."""
        shape = (len(self.bounds) - 1, n_rows)
        return sparse.csr_array((self.weight * values, self.index, self.bounds), shape=shape)

    def sums(self, values: Array) -> Array:
        """Each group's weighted sum of a value per entry."""
        filled = self.bounds[1:] > self.bounds[:-1]
        if filled.all():
            return np.add.reduceat(self.weight * values, self.bounds[:-1])
        sums = np.zeros(len(filled))
        sums[filled] = np.add.reduceat(self.weight * values, self.bounds[:-1][filled])
        return sums

    def of_groups(self, groups: Array, factors: Array) -> "WeightedRows":
        """Only some groups, with their weights times `factors`."""
        counts = self.bounds[groups + 1] - self.bounds[groups]
        bounds = np.append(0, np.cumsum(counts))
        entries = np.arange(bounds[-1]) + np.repeat(self.bounds[groups] - bounds[:-1], counts)
        return WeightedRows(self.index[entries], bounds, self.weight[entries] * np.repeat(factors, counts))

    def probes(self, count: int) -> Array:
        """Evenly spread rows of each group, as a count-by-groups array that starts with first rows."""
        steps = np.linspace(0, 1, count)[:, None] * (np.diff(self.bounds) - 1)
        return self.index[self.bounds[:-1] + steps.astype(int)]


class Rows(ABC):
    """An n-by-p matrix of finite numbers that need not exist in memory as a whole."""

    shape: tuple[int, int]
    #: The memory layout in which blocks are filled fastest.
    order: Literal["C", "F"] = "C"

    @abstractmethod
    def fill(self, index: Array, out: Array) -> None:
        """Write the rows `index` into `out`."""

    @property
    def stored(self) -> int:
        """How many values one pass over the matrix reads."""
        return self.shape[0] * self.shape[1]

    def spans(self, count: int) -> Iterator[slice]:
        """Cut `count` rows into blocks: cache-sized, yet tall enough for fast products."""
        width = max(self.shape[1], 1)
        tall = 4096 if self.order == "F" else 10 * width  # column-wise filling has a cost per column
        step = max(_BLOCK_VALUES // width, min(tall, 2**23 // width), 1)
        return (slice(start, min(start + step, count)) for start in range(0, count, step))

    def block(self, index: Array) -> Array:
        """The rows `index` as a new dense array."""
        out = np.empty((len(index), self.shape[1]), order=self.order)
        self.fill(index, out)
        return out

    def _blocks(self) -> Iterator[tuple[slice, Array]]:
        for span in self.spans(self.shape[0]):
            yield span, self.block(np.arange(span.start, span.stop))

    def subset(self, index: Array) -> "Rows":
        """Some rows, in the form best for many products."""
        return DenseRows(self.block(index))

    def joined(self, other: "Rows") -> "Rows":
        """This matrix with the columns of another after its own."""
        return JoinedRows(self, other) if other.shape[1] else self

    def for_products(self) -> "Rows":
        """The same matrix in the form best for many products."""
        return self

    def times(self, beta: Array) -> Array:
        """X @ beta."""
        out = np.empty(self.shape[0])
        for span, block in self._blocks():
            out[span] = block @ beta
        return out

    def transposed_times(self, vector: Array) -> Array:
        """X.T @ vector."""
        return sum((vector[span] @ block for span, block in self._blocks()), np.zeros(self.shape[1]))

    def combine(self, weights: SparseMatrix) -> Array:
        """`weights @ X` for a sparse matrix of weights."""
        weights, out = weights.tocsc(), np.zeros((weights.shape[0], self.shape[1]))
        for span, block in self._blocks():
            out += weights[:, span] @ block
        return out

    def take(self, columns: Array) -> "Rows":
        """A few of the columns."""
        return DenseRows(np.concatenate([block[:, columns] for _, block in self._blocks()]))

    def _deviations(self, weighted_rows: WeightedRows, centres: Array) -> Iterator[Array]:
        label = weighted_rows.label
        for span in self.spans(len(weighted_rows.index)):
            block = self.block(weighted_rows.index[span])
            first, last = label[span][[0, -1]]
            block -= centres[first] if first == last else centres[label[span]]
            block *= np.sqrt(weighted_rows.weight[span])[:, None]
            yield block

    def scatter(self, weighted_rows: WeightedRows, centres: Array) -> Array:
        """The weighted sum of outer products of the rows about their groups' centres."""
        out = np.zeros((self.shape[1], self.shape[1]))
        for block in self._deviations(weighted_rows, centres):
            out += block.T @ block
        return out

    def squares(self, weighted_rows: WeightedRows, centres: Array) -> Array:
        """The diagonal of `scatter`."""
        parts = (np.einsum("ij,ij->j", block, block) for block in self._deviations(weighted_rows, centres))
        return sum(parts, np.zeros(self.shape[1]))

    def squares_about_means(self, weighted_rows: WeightedRows, means: Array) -> Array:
        """`squares` where the centres are the means of the weighted rows, which allows a short cut."""
        return self.squares(weighted_rows, means)

    def kernel(self, index: Array, scale: Array, centre: bool) -> Array:
        """Inner products of the rows `index` with columns times `scale`, about their mean if `centre`."""
        block = self.block(index)
        if centre:
            block -= block.mean(axis=0)
        block *= scale
        return block @ block.T

    def _maybe_constant(self, probes: Array) -> Array:
        first = self.block(probes[0])
        same = np.ones(self.shape[1], bool)
        for others in probes[1:]:
            same &= np.isclose(self.block(others), first, rtol=1e-9, atol=0).all(axis=0)
        return np.flatnonzero(same)

    def constant_columns(self, weighted_rows: WeightedRows) -> Array:
        """The columns that are constant within each group. A few rows rule out most of them."""
        columns = self._maybe_constant(weighted_rows.probes(12))
        if not len(columns):
            return columns
        few = self.take(columns)
        first = few.block(weighted_rows.probes(1)[0])
        return columns[
            few.squares(weighted_rows, first) <= ROUNDING * (weighted_rows.sums(np.ones(1)) @ first**2)
        ]

    def indicator_counts(self) -> Array:
        """For each column of zeros and ones its sum, and -1 for any other."""
        counts = np.zeros(self.shape[1])
        other = np.zeros(self.shape[1], bool)
        for _, block in self._blocks():
            counts += block.sum(axis=0)
            other |= ((block != 0) & (block != 1)).any(axis=0)
        return np.where(other, -1, counts)


def as_slice(index: Array) -> Array | slice:
    """A slice in place of consecutive positions, which reads them without a gather."""
    if len(index) and index[-1] - index[0] == len(index) - 1 and (index[1:] > index[:-1]).all():
        return slice(index[0], index[-1] + 1)
    return index


class DenseRows(Rows):
    """A NumPy array, which is never written to."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = (values.shape[0], values.shape[1])
        self.order = "F" if values.flags.f_contiguous else "C"

    def fill(self, index: Array, out: Array) -> None:
        where = as_slice(index)
        if self.order == "F" and not isinstance(where, slice):
            out[...] = self.values.T.take(where, axis=1).T
        else:
            out[...] = self.values[where]

    def times(self, beta: Array) -> Array:
        used = np.flatnonzero(beta != 0)
        return self.values[:, used] @ beta[used] if 20 * len(used) < len(beta) else self.values @ beta

    def transposed_times(self, vector: Array) -> Array:
        return vector @ self.values

    def subset(self, index: Array) -> Rows:
        return DenseRows(self.values[as_slice(index)])

    def combine(self, weights: SparseMatrix) -> Array:
        if weights.shape[0] <= 50 and isinstance(as_slice(weights.indices), slice):  # consecutive rows
            first = weights.indices[0]
            bounds = itertools.pairwise(weights.indptr)
            return np.array([weights.data[a:b] @ self.values[first + a : first + b] for a, b in bounds])
        if self.values.flags.c_contiguous:
            return weights @ self.values
        return weights.toarray() @ self.values if weights.shape[0] <= 8 else super().combine(weights)

    def take(self, columns: Array) -> Rows:
        return DenseRows(self.values[:, columns] if self.order == "F" else self.values.take(columns, axis=1))


class JoinedRows(Rows):
    """Two matrices side by side."""

    def __init__(self, left: Rows, right: Rows) -> None:
        self._left = left
        self._right = right
        self.order = left.order
        self.shape = (left.shape[0], left.shape[1] + right.shape[1])

    def fill(self, index: Array, out: Array) -> None:
        self._left.fill(index, out[:, : self._left.shape[1]])
        self._right.fill(index, out[:, self._left.shape[1] :])
