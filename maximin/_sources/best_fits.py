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

#: After scaling, a smaller singular value marks an exact dependence between columns.
_DEPENDENT = 1e-12


def _joined(first: list[Array], second: list[Array]) -> list[Array]:
    return [triangle(np.vstack(pair)) for pair in zip(first, second, strict=True)]


def _triangles(
    grouping: Grouping, columns: Array, centres: Array, data: Observations, layout: RowLayout
) -> list[Array]:
    """For each group, the R of its centred columns and response."""
    triangles = []
    for centre, stretch in zip(centres, grouping.ranges(layout), strict=True):
        found = np.zeros((1, len(centre)))
        for span in data.rows.spans(len(stretch.rows)):
            rows = stretch.rows[span]
            block = np.column_stack([data.rows.block(rows)[:, columns], data.response[rows]]) - centre
            found = triangle(np.vstack([found, block * np.sqrt(data.weights_at(rows))[:, None]]))
        triangles.append(found)
    return triangles


def best_from_rows(gather: Callable[..., Any], grouping: Grouping, sample: Sample, columns: Array) -> Array:
    """The most variance that `columns` explain in each group. `gather` is that of the rows' source."""
    centres, best = sample.centres(columns), []
    triangles = gather(partial(_triangles, grouping, columns, centres), _joined)
    for found, centre, mass in zip(triangles, centres, sample.groups.mass, strict=True):
        # Columns are scaled by their uncentred size, which is what their rounding error follows.
        x = found[:, :-1] * inverse_root((found[:, :-1] ** 2).sum(axis=0) + mass * centre[:-1] ** 2)
        axes, sizes, _ = np.linalg.svd(x, full_matrices=False)
        best.append(((found[:, -1] @ axes[:, sizes > _DEPENDENT]) ** 2).sum() / mass)
    return np.array(best)
