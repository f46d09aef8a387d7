"""The paper's cross products of response and prediction, row by row."""

from collections.abc import Mapping

import numpy as np

from .._common import Array, NotAvailable
from .._groups.rules import Grouping
from .._moments.controlled_rows import row_moments
from .._sources.base import Source
from .._sources.memory import MemorySource

_SUBSETS = 1000


def cross_products(
    source: Source, betas: Mapping[str, Array], within: bool, standard_y: bool
) -> dict[str, Array]:
    """Centred y times each centred prediction of unit mean square, in the rows' order.

    With `within`, rows are centred in their known groups.
    """
    if not isinstance(source, MemorySource):
        raise NotAvailable("This plot needs rows in memory. Pass a data frame as data=.")
    order = source.layout.everything.rows
    moments = row_moments(
        source.data, Grouping()(source.layout) if within and source.labels is not None else [order]
    )

    def centred(values: Array, scaled: bool) -> Array:
        out = np.empty(len(values))
        out[moments.weighted_rows.index] = moments.split(values)[1]
        return out[order] / ((np.sqrt(np.mean(out**2)) or 1.0) if scaled else 1.0)

    response = centred(source.data.response, standard_y)
    return {name: response * centred(source.data.rows.times(beta), True) for name, beta in betas.items()}


def subset_sums(products: Mapping[str, Array], size: int | None) -> tuple[dict[str, Array], int]:
    """The sums over the same random subsets for each fit, and the subsets' size."""
    rows = len(next(iter(products.values())))
    size = max(min(500, rows // 4), 1) if size is None else size
    if size > rows:
        raise ValueError(f"size={size:,} exceeds the {rows:,} rows.")
    generator = np.random.default_rng(0)
    subsets = [generator.choice(rows, size, replace=False) for _ in range(_SUBSETS)]
    return {name: np.array([values[s].sum() for s in subsets]) for name, values in products.items()}, size
