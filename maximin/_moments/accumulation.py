"""From rows to Gram matrices, in one pass and without losing digits to large means."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from .._common import Array, counted
from .._linalg import one_thread
from .._matrices.observations import Observations
from .._matrices.rows import WeightedRows
from .._matrices.sparse_rows import SparseRows
from .._memory import require_memory
from .controls import ControlledMoments
from .gram import GramMoments

#: Products of fewer columns gain little from threads, and lose much when another process is busy.
_THREADED_COLUMNS = 256
#: Cells of a sparse matrix with no more values than this are quicker as dense blocks.
_FEW_VALUES = 20_000
_CACHED_VALUES = 2**16
#: The cells' matrices, the groups' and the centred ones can all exist at once.
GRAM_COPIES = 3


def accumulate(data: Observations, cells: Sequence[Array]) -> GramMoments:
    """The moments of each cell of rows."""
    if data.controls is not None:
        joint = accumulate(replace(data, rows=data.rows.joined(data.controls), controls=None), cells)
        return ControlledMoments(
            joint.counts, joint.weight_sum, joint.means, joint.scatter, data.controls.shape[1]
        )
    size = data.rows.shape[1]
    require_memory(
        GRAM_COPIES * len(cells) * (size + 1.0) ** 2,
        f"A matrix of {size:,} by {size:,} for each of {counted(len(cells), 'group')}",
        "Use fewer columns or fewer groups; a continuous variable must be cut into bins to serve as groups.",
    )
    if (
        isinstance(data.rows, SparseRows)
        and size > 32
        and len(data.response) * size > _FEW_VALUES * len(cells)
    ):
        return _sparse(data, data.rows, cells)
    with one_thread if size < _THREADED_COLUMNS else nullcontext():
        return _dense(data, cells)


def _dense(data: Observations, cells: Sequence[Array]) -> GramMoments:
    size = data.rows.shape[1] + 1
    counts = np.array([len(cell) for cell in cells], int)
    index = np.concatenate(cells)
    stops = np.cumsum(counts)
    # Products are taken about a point near the cell's mean, so that a timestamp keeps its digits.
    # A last column of ones gives the sums in the same product.
    (shifts, sums) = np.zeros((2, len(cells), size + 1))
    scatter = np.zeros((len(cells), size, size))
    buffer = None
    for span in data.rows.spans(len(index)):
        rows = index[span]
        if buffer is None:
            buffer = np.empty((len(rows), size + 1), order=data.rows.order)
        block = buffer[: len(rows)]
        data.rows.fill(rows, block[:, :-2])
        block[:, -2] = data.response[rows]
        block[:, -1] = 1.0
        first, last = np.searchsorted(stops, [span.start, span.stop - 1], side="right")
        for cell in first + np.flatnonzero(counts[first : last + 1]):
            start = stops[cell] - counts[cell] - span.start
            within = slice(max(start, 0), stops[cell] - span.start)
            part = block[within]
            if start >= 0:
                shifts[cell] = part[0] + (part[:32] - part[0]).sum(axis=0) / min(len(part), 32)
                shifts[cell, -1] = 0.0
            part -= shifts[cell]
            if data.weights is not None:
                part *= np.sqrt(data.weights[rows[within]])[:, None]
            products = part.T @ part
            scatter[cell] += products[:-1, :-1]
            sums[cell] += products[-1]
    weight_sum = sums[:, -1].copy()
    steps = sums[:, :-1] / np.where(weight_sum > 0, weight_sum, 1)[:, None]
    batch = max(_CACHED_VALUES // size**2, 1)
    for some in (slice(start, start + batch) for start in range(0, len(cells), batch)):
        scatter[some] -= sums[some, :-1, None] * steps[some, None, :]
    return GramMoments(counts, weight_sum, shifts[:, :-1] + steps, scatter)


def _sparse(data: Observations, rows: SparseRows, cells: Sequence[Array]) -> GramMoments:
    out = GramMoments.zeros(len(cells), rows.shape[1])
    for g, cell in enumerate(cells):
        if not len(cell):
            continue
        joint = rows.beside(cell, data.response[cell])
        weight = data.weights_at(cell)
        weighted_rows = WeightedRows(np.arange(len(cell)), np.array([0, len(cell)]), weight)
        out.counts[g] = len(cell)
        out.weight_sum[g] = weight.sum()
        out.means[g] = joint.transposed_times(weight) / weight.sum()
        constant = joint.constant_columns(weighted_rows)
        out.means[g, constant] = joint.block(weighted_rows.index[:1])[0, constant]
        out.scatter[g] = joint.scatter(weighted_rows, out.means[g : g + 1])
    return out
