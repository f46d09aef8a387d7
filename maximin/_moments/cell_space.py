"""A few coordinates in which the ridge's maximal-penalty fit of any merged cells can be found.

That fit is a combination of the groups' c_g, and each c_g is a combination of its cells' sums of x
and of x * y. So the rows need only their coordinates in the span of those sums, and the n-by-n
kernel gives these without a pass over the columns.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from .._common import Array
from .._linalg import pivoted_cholesky, unit_diagonal
from .._matrices.rows import DenseRows
from .row_moments import RowMoments


def in_cell_space(kernel: Array, cells: RowMoments, spanning: Array) -> RowMoments:
    """`cells` in orthonormal coordinates for the span of the sums over the cells `spanning`."""
    part = cells.merge(list(spanning[:, None]))
    deviations = part.split(cells.data.response)[1]
    sums = sparse.vstack(
        [part.weighted_rows.matrix(len(kernel), values) for values in (1.0, deviations)], "csr"
    )
    products = sums @ kernel
    gram, scale = unit_diagonal(sums @ products.T)
    factor, order = pivoted_cholesky(gram, 1e-12)
    basis = order[: factor.shape[1]]
    coordinates = np.zeros((len(kernel), max(len(basis), 1)))
    if len(basis):
        scaled = products[basis] * scale[basis, None]
        coordinates[:] = linalg.solve_triangular(
            factor[: len(basis)], scaled, lower=True, check_finite=False
        ).T
    return RowMoments(replace(cells.data, rows=DenseRows(coordinates)), cells.cells)
