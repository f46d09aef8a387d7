"""Each group's least-squares fit by QR, which loses half as many digits as a Gram matrix does."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._common import Array
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._linalg import inverse_root, triangle
from .._matrices.observations import Observations
from .._moments.base import Sample
from .._moments.gram import Centring, centring_of

#: After scaling, a smaller singular value marks an exact dependence between columns.
_DEPENDENT = 1e-12


def _joined(first: list[Array], second: list[Array]) -> list[Array]:
    return [triangle(np.vstack(pair)) for pair in zip(first, second, strict=True)]


def _triangles(
    grouping: Grouping, columns: Array, centring: Centring, data: Observations, layout: RowLayout
) -> list[Array]:
    """For each group, the R of its centred `columns`, of which the response is the last."""
    triangles = []
    for g, row_range in enumerate(grouping.ranges(layout)):
        found = np.zeros((1, len(columns)))
        for span in data.rows.spans(len(row_range.rows)):
            rows = row_range.rows[span]
            block = centring.applied(data, rows, np.full(len(rows), g))[:, columns]
            found = triangle(np.vstack([found, block * np.sqrt(data.weights_at(rows))[:, None]]))
        triangles.append(found)
    return triangles


def best_from_rows(gather: Callable[..., Any], grouping: Grouping, sample: Sample, columns: Array) -> Array:
    """The most variance that `columns` explain in each group of a sample with Gram matrices.

    `gather` is that of the sample's source.
    """
    centring = centring_of(sample)
    columns = np.append(columns, -1)
    best = []
    triangles = gather(partial(_triangles, grouping, columns, centring), _joined)
    for found, centre, weight_sum in zip(
        triangles, centring.centres[:, columns], sample.groups.weight_sum, strict=True
    ):
        # Columns are scaled by their uncentred size, which is what their rounding error follows.
        x = found[:, :-1] * inverse_root((found[:, :-1] ** 2).sum(axis=0) + weight_sum * centre[:-1] ** 2)
        axes, sizes, _ = np.linalg.svd(x, full_matrices=False)
        best.append(((found[:, -1] @ axes[:, sizes > _DEPENDENT]) ** 2).sum() / weight_sum)
    return np.array(best)
