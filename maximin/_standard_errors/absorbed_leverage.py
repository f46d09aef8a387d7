"""HC2 and CR2 beside absorbed effects that the groups share, or that are many.

The variances are exact. Let a be a unit's influence on the slope, and b = (I - H)^(-1/2) a, with the unit's
block of the hat matrix H. The degrees of freedom need M of `bell_mccaffrey`, whose entry for two units is
b'(I - H)b. In a large problem they are a lower bound, which needs only the units' own blocks. With each b
scaled to unit length, M is a compression N of the projection I - H. So N^2 <= N, and since
xy <= (x^2 + y^2) / 2, tr(M^2) <= sum |a|^2 |b|^2. The bound is attained if all |b| are equal.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np

from .._common import Array
from .._groups.ranges import equal_sized
from .._linalg import TINY, inverse_root
from .._matrices.block_bases import BlockBasis, SideBySide
from .._matrices.factors import parent_levels
from .bell_mccaffrey import INESTIMABLE_SHARE, AdjustedSandwich
from .dependence import RowBlock, SamplingUnits
from .hat_matrix import AbsorbedHat, inflation, not_nested_in
from .influence import sums_by_code
from .local_model import LocalModel

#: A unit's block of the hat matrix is formed if it has at most this many rows, or meets this many columns.
LARGEST_UNIT = 500
#: Where leverages are approximated, a slope has no error if it rests on fewer units than this, in effect.
_FEWEST_EFFECTIVE_UNITS = 2.5
#: Beside shared effects M is formed up to this product of rows, all groups' slopes, and columns squared.
MOST_EXACT_WORK = 1e9
_BATCH_VALUES = 2**18

_NOTE_ON_BOUND = "Beside so many absorbed effects or rows, the degrees of freedom are a lower bound."
_NOTE_ON_APPROXIMATION = (
    "The absorbed effects or the clusters are too large for exact leverages, so the groups' errors use "
    "approximate ones, and a lower bound for their degrees of freedom."
)


class _UnitBlocks:
    """Each unit's block of the hat matrix. A term that is too large for it scales the residuals instead."""

    def __init__(self, hat: AbsorbedHat, unit: Array | None, roots: Array) -> None:
        bases, too_wide = hat.bases
        self._bases = not_nested_in(bases, unit)
        self._roots = roots
        self._unit = unit
        left_out: list[BlockBasis] = []
        if unit is not None:
            large = np.bincount(unit) > LARGEST_UNIT
            self._bases.sort(key=lambda basis: SideBySide([basis], unit).widths[large].max(initial=0))
            while SideBySide(self._bases, unit).widths[large].max(initial=0) > LARGEST_UNIT:
                left_out.append(self._bases.pop())
            self._columns = SideBySide(self._bases, unit)
        self.is_exact = not (left_out or too_wide)
        #: What each row's residual is multiplied by for the terms that are left out.
        self.factors = np.ones(len(roots))
        if left_out:
            batches = equal_sized(np.arange(len(roots)), max(basis.width for basis in left_out))
            self.factors = np.concatenate(
                [inflation(self._leverages(left_out, rows[:, 0])) for rows in batches]
            )
        for codes in too_wide:
            if unit is None or parent_levels(codes, unit) is None:
                self.factors *= inflation(roots**2 / np.bincount(codes, hat.rows.curvature)[codes])

    def _leverages(self, bases: Sequence[BlockBasis], rows: Array) -> Array:
        return (
            sum(((basis(rows) ** 2).sum(axis=1) for basis in bases), np.zeros(len(rows)))
            * self._roots[rows] ** 2
        )

    @property
    def width(self) -> int:
        return sum(basis.width for basis in self._bases)

    @cached_property
    def all_columns(self) -> SideBySide:
        """The bases as one matrix for all rows."""
        return SideBySide(self._bases, np.zeros(len(self._roots), int))

    def off_diagonal_squares(self, adjusted: Array, frequency: Array) -> Array:
        """The sum of M's squared entries off its diagonal, for each column of b in `adjusted`."""
        columns = self.all_columns(np.arange(len(adjusted)), int(self.all_columns.widths[0]))
        columns = columns * (self._roots * np.sqrt(frequency))[:, None]
        sums = []
        for b in adjusted.T:
            vectors = columns * b[:, None]
            if self._unit is not None:
                vectors = sums_by_code(vectors, self._unit, self._unit.max() + 1)
            lengths = np.einsum("ij,ij->i", vectors, vectors)
            diagonal = lengths @ (lengths / frequency if self._unit is None else lengths)
            sums.append(np.sum((vectors.T @ vectors) ** 2) - diagonal)
        return np.maximum(sums, 0)

    def spectra(self, rows: Array) -> tuple[Array, Array]:
        """For units of one size, with a row of `rows` each: their blocks' eigenvalues and eigenvectors."""
        count, size = rows.shape
        if size == 1:
            return self._leverages(self._bases, rows[:, 0])[:, None], np.ones((count, 1, 1))
        assert self._unit is not None
        roots = self._roots[rows][..., None]
        width = int(self._columns.widths[self._unit[rows[:, 0]]].max())
        if width < size:
            columns = self._columns(rows.ravel(), width).reshape(count, size, width) * roots
            leverages, axes = np.linalg.eigh(columns.swapaxes(1, 2) @ columns)
            return leverages, columns @ axes * inverse_root(leverages * (leverages > 1e-13))[:, None, :]
        blocks = np.zeros((count, size, size))
        for basis in self._bases:
            columns = basis(rows.ravel()).reshape(count, size, -1) * roots
            block = basis.block[rows]
            blocks += columns @ columns.swapaxes(1, 2) * (block[:, :, None] == block[:, None, :])
        return np.linalg.eigh(blocks)


def _influences(model: LocalModel, own: Array, rows: Array) -> Iterator[tuple[slice, Array]]:
    """How some rows move their own group's slopes; beside shared effects all groups', a few at a time."""
    if model.shared is None:
        yield slice(None), own[rows]
        return
    assert model.absorbed is not None
    group = model.absorbed.group[rows]
    loadings = model.shared.loadings
    combinations = model.shared.combinations(rows)
    step = max(_BATCH_VALUES // (len(rows) * own.shape[1]), 1)
    for start in range(0, len(loadings), step):
        some = loadings[start : start + step]
        moves = (combinations @ some.reshape(-1, some.shape[2]).T).reshape(len(rows), len(some), -1)
        inside = np.flatnonzero((group >= start) & (group < start + step))
        moves[inside, group[inside] - start] += own[rows[inside]]
        yield slice(start, start + step), moves.reshape(len(rows), -1)


def _looked_up(values: Array, block: RowBlock) -> Array:
    return values[block.rows]


def beside_effects(model: LocalModel, hat: AbsorbedHat, units: SamplingUnits | None) -> AdjustedSandwich:
    """The sandwich for rows, or for some units."""
    source = model.absorbed
    assert source is not None
    unit = None
    frequency = np.ones(source.nobs) if source.frequency is None or units is not None else source.frequency
    if units is not None:
        cell = hat.in_data_order(units.cell_of)
        unit = cell if model.shared is None else units.unit[cell]
    roots = np.sqrt(hat.rows.curvature / frequency)
    blocks = _UnitBlocks(hat, unit, roots)
    own = hat.in_data_order(lambda block: hat.basis.influence(hat.rows.columns[block.rows], block.group))
    adjusted = hat.rows.residual / (roots * frequency)

    # For each group and slope: the scores' squares and cubes, |a|^2, its seen part, |a|^4 and |a|^2 |b|^2.
    sums = np.zeros((6, *model.own.cross.shape))
    width = blocks.width + (0 if model.shared is None else model.shared.loadings.shape[2]) + own.shape[1]
    adjusted_influences = None
    if model.shared is not None and blocks.is_exact:
        work = source.nobs * model.own.cross.size * float(blocks.all_columns.widths[0]) ** 2
        if work <= MOST_EXACT_WORK:
            adjusted_influences = np.zeros((source.nobs, *model.own.cross.shape))
    widest = 1 if unit is None else min(np.bincount(unit).max(), LARGEST_UNIT)
    for rows in equal_sized(np.arange(source.nobs) if unit is None else unit, max(width, widest)):
        leverages, axes = blocks.spectra(rows)
        factors = inflation(leverages)[..., None]
        residuals = adjusted[rows][..., None]
        residuals = residuals + axes @ ((factors - 1) * (axes.swapaxes(1, 2) @ residuals))
        residuals *= blocks.factors[rows][..., None]
        adjusted[rows] = residuals[..., 0]
        for groups, moves in _influences(model, own, rows.ravel()):
            influence = moves.reshape(*rows.shape, -1) * roots[rows][..., None]
            if adjusted_influences is not None:
                b = influence + axes @ ((factors - 1) * (axes.swapaxes(1, 2) @ influence))
                adjusted_influences[rows.ravel(), groups] = b.reshape(rows.size, -1, own.shape[1])
            squares = influence**2
            total = squares.sum(axis=1)
            along = squares if rows.shape[1] == 1 else (axes.swapaxes(1, 2) @ influence) ** 2
            seen = total - (along * (factors == 0)).sum(axis=1)
            inflated = total + (along * (factors**2 - 1)).sum(axis=1)
            if not blocks.is_exact:
                inflated *= (squares * blocks.factors[rows][..., None] ** 2).sum(axis=1) / np.maximum(
                    total, TINY
                )
            scores = (influence * residuals).sum(axis=1)
            parts = (scores**2, scores**2 * scores, total, seen, seen**2, seen * inflated)
            times = frequency[rows[:, 0]]
            for sum_, part in zip(sums, parts, strict=True):
                if model.shared is None:
                    sum_ += sums_by_code(part * times[:, None], source.group[rows[:, 0]], len(sum_))
                else:
                    sum_[groups] += (times @ part).reshape(-1, own.shape[1])
    variances, cubes, total, seen, squares, squares_of_m = sums
    estimable = seen > (1 - INESTIMABLE_SHARE) * total
    note: str | None = _NOTE_ON_BOUND
    if not blocks.is_exact:  # then a leverage of 1 may pass unnoticed
        estimable &= seen**2 >= _FEWEST_EFFECTIVE_UNITS * squares
        note = _NOTE_ON_APPROXIMATION
    elif adjusted_influences is not None:
        off_diagonal = blocks.off_diagonal_squares(adjusted_influences.reshape(source.nobs, -1), frequency)
        squares_of_m = squares + off_diagonal.reshape(squares.shape)
        note = None
    return AdjustedSandwich(
        variances,
        np.maximum(seen**2 / np.maximum(squares_of_m, TINY), 1),
        cubes,
        total,
        np.bincount(
            source.group, hat.rows.residual**2 / (1.0 if source.frequency is None else source.frequency)
        ),
        estimable,
        partial(_looked_up, adjusted * roots * frequency),
        note,
    )
