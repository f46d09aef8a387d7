"""A formula's design matrix, assembled from its evaluated factors one block of rows at a time."""

from collections.abc import Sequence

import numpy as np

from .._common import Array
from .._matrices.rows import DenseRows, Rows, as_slice
from .patsy_bridge import Product

_KEPT_VALUES = 2**27  # up to 1 GB, many products repay holding the whole matrix


class FormulaRows(Rows):
    """The products of factors, on the rows `kept` of their whole-column values."""

    order = "F"

    def __init__(self, values: Sequence[Array], products: Sequence[Product], kept: Array, width: int) -> None:
        self._values, self._products = values, products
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
