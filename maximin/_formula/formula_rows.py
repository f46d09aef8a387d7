"""A formula's design matrix, assembled from its evaluated factors one block of rows at a time."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import sparse

from .._common import Array, SparseMatrix
from .._matrices.rows import DenseRows, Rows, as_slice
from .._matrices.sparse_rows import SparseRows
from .patsy_bridge import Product

_KEPT_VALUES = 2**27  # up to 1 GB, many products repay holding the whole matrix


#: A design with fewer columns is never held as a sparse matrix.
_SPARSE_COLUMNS = 200
#: Nor is one with a larger share of non-zeros.
_SPARSE_SHARE = 0.05


def _crossed(fast: SparseMatrix, slow: SparseMatrix) -> SparseMatrix:
    """Each row's products of a column of one with a column of the other."""
    row = np.repeat(np.arange(slow.shape[0]), np.diff(slow.indptr))
    pairs = fast[row].tocoo()
    places = (row[pairs.row], slow.indices[pairs.row] * fast.shape[1] + pairs.col)
    return sparse.csr_array(
        (slow.data[pairs.row] * pairs.data, places), shape=(slow.shape[0], slow.shape[1] * fast.shape[1])
    )


def design_rows(values: Sequence[Array], products: Sequence[Product], kept: Array, width: int) -> Rows:
    """The design of the rows `kept`: sparse if it is mostly dummies, and else assembled as it is read."""

    def filled(number: int, contrast: Array | None) -> float:
        if contrast is None:
            return math.prod(values[number].shape[1:])
        return float(np.count_nonzero(contrast) / len(contrast))

    def columns(number: int, contrast: Array | None) -> SparseMatrix:
        part = values[number][kept]
        return (
            sparse.csr_array(part.reshape(len(kept), -1), dtype=float)
            if contrast is None
            else sparse.csr_array(contrast)[part]
        )

    if width < _SPARSE_COLUMNS or not len(kept):
        return FormulaRows(values, products, kept, width)
    if sum(math.prod(filled(*factor) for factor in product) for product in products) > _SPARSE_SHARE * width:
        return FormulaRows(values, products, kept, width)
    ones = sparse.csr_array(np.ones((len(kept), 1)))
    blocks = [reduce(_crossed, (columns(*factor) for factor in product), ones) for product in products]
    return SparseRows(sparse.hstack(blocks, "csr"))


class FormulaRows(Rows):
    """The products of factors, on the rows `kept` of their whole-column values."""

    order = "F"

    def __init__(self, values: Sequence[Array], products: Sequence[Product], kept: Array, width: int) -> None:
        self._values = values
        self._products = products
        self._kept = None if len(kept) == max(map(len, values), default=0) else kept
        self.shape = (len(kept), width)

    def fill(self, index: Array, out: Array) -> None:
        where = as_slice(index if self._kept is None else self._kept[index])
        start = 0
        for product in self._products:
            block: Array | float = 1.0
            for place, (number, contrast) in enumerate(product):
                part = self._values[number][where]
                if contrast is not None:
                    part = contrast.take(part, axis=0)
                elif part.ndim == 1:
                    part = part[:, None]
                if place:  # patsy varies the first factor fastest
                    part = (1.0 * part[:, :, None] * np.asarray(block)[:, None, :]).reshape(
                        len(part), part.shape[1] * np.shape(block)[1]
                    )
                block = part
            stop = start + (np.shape(block)[1] if product else 1)
            out[:, start:stop] = block
            start = stop

    def for_products(self) -> Rows:
        return DenseRows(self.block(np.arange(self.shape[0]))) if self.stored <= _KEPT_VALUES else self
