"""HC2 and CR2 variances of each group's own slopes, with their degrees of freedom.

Following Bell and McCaffrey (2002), each unit's residuals are multiplied by (I - H)^(-1/2), where H is
its block of the hat matrix. If the errors are independent with one variance, that makes the sandwich
unbiased. It is then a quadratic form in the errors, whose matrix M has a row for each unit, and
Satterthwaite's degrees of freedom are tr(M)^2 / tr(M^2). A direction of leverage 1 adds nothing.

A unit's rows are first rotated so that they are orthogonal, which makes its block diagonal. Here every
group has a basis of its own, and its rows may lie in several partitions.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._common import Array
from .._groups.ranges import RowLayout, equal_sized
from .._groups.rules import Grouping
from .._linalg import TINY, inverse_root
from .._matrices.observations import Observations
from .._sources.memory import MemorySource
from .dependence import RowBlock, SamplingUnits, grouped_rows
from .hat_matrix import GroupBasis, inflation
from .influence import sums_by_code
from .local_model import LocalModel

#: Rows are taken in chunks of about this many values.
_CHUNK_VALUES = 2**20
#: Groups that span chunks hold a matrix for each slope. Slopes are taken in turns that hold this many values.
_HELD_VALUES = 2**23
#: Stands in for a leverage that rounding has made negative.
_LEAST_LEVERAGE = 1e-30


@dataclass(frozen=True)
class AdjustedSandwich:
    """A value for each group and slope."""

    variances: Array
    df: Array
    #: The sum of the cubes of the units' adjusted scores, whose squares sum to the variance.
    cubes: Array
    #: The variance if each row's error had its curvature as its variance; and each group's squared residuals.
    unscaled: Array
    squared_residuals: Array
    #: Whether the residuals show all of the slope's error. Those of leverage 1 show none.
    estimable: Array
    #: Gives any rows' adjusted weighted residuals, if they were asked for.
    residuals: Callable[[RowBlock], Array] | None = None
    #: A sentence on any rule that stands in for the exact one.
    note: str | None = None


#: A slope that owes a larger share of its variance to directions of leverage 1 is not fully seen.
INESTIMABLE_SHARE = 1e-6


class _Rows(NamedTuple):
    """Rows of the basis and their residuals, both with unit weights, in the order of their cells."""

    basis: Array
    residual: Array
    group: Array
    #: None where each row is a unit, which then occurs `frequency` times.
    cell: Array | None
    frequency: Array

    def part(self, chosen: Array) -> "_Rows":
        return _Rows(*(None if values is None else values[chosen] for values in self))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: list["_Rows"]) -> "_Rows":
        rows = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return rows.part(np.argsort(np.asarray(rows.cell), kind="stable"))

    def rotated(self) -> "_Rows":
        """Rows with the same cross products in each cell, orthogonal there and no more than the columns."""
        assert self.cell is not None
        width = self.basis.shape[1]
        parts = []
        for rows in equal_sized(self.cell - self.cell[0], width):
            basis, residual = self.basis[rows], self.residual[rows][..., None]
            if rows.shape[1] <= width:
                axes = np.linalg.eigh(basis @ basis.swapaxes(1, 2))[1].swapaxes(1, 2)
                basis, residual = axes @ basis, axes @ residual
            else:
                leverages, axes = np.linalg.eigh(basis.swapaxes(1, 2) @ basis)
                roots = np.sqrt(leverages.clip(min=_LEAST_LEVERAGE))[..., None]
                residual = (basis @ axes).swapaxes(1, 2) @ residual / roots
                basis = axes.swapaxes(1, 2) * roots
            first = rows[:, :width].ravel()
            parts.append(
                _Rows(
                    basis.reshape(-1, width),
                    residual.ravel(),
                    self.group[first],
                    self.cell[first],
                    np.ones(len(first)),
                )
            )
        return _Rows.joined(parts)


@dataclass
class _Sums:
    """What the units add up to, for each group and slope."""

    variance: Array
    cubes: Array
    squared_residuals: Array
    #: The sums of M's diagonal, and of its squares.
    trace: Array
    diagonal_squares: Array
    #: Off the diagonal M is minus the inner product of two units' vectors u. This sums its squares.
    off_diagonal_squares: Array
    #: For a group whose rows are not all in yet, each slope's sum of uu'.
    products: dict[int, Array] = field(default_factory=dict)
    #: The rotated rows of cells that are not all in yet.
    waiting: list[_Rows] = field(default_factory=list)
    #: Cells, and for each the combination of the basis that adjusts its residuals.
    shifts: list[tuple[Array, Array]] = field(default_factory=list)

    def add_products(self, group: int, products: Array) -> None:
        self.products[group] = self.products[group] + products if group in self.products else products

    def __add__(self, other: "_Sums") -> "_Sums":
        sums = _Sums(
            self.variance + other.variance,
            self.cubes + other.cubes,
            self.squared_residuals + other.squared_residuals,
            self.trace + other.trace,
            self.diagonal_squares + other.diagonal_squares,
            self.off_diagonal_squares + other.off_diagonal_squares,
            dict(self.products),
            self.waiting + other.waiting,
            self.shifts + other.shifts,
        )
        for group, products in other.products.items():
            sums.add_products(group, products)
        return sums


def _squared_norms(matrices: Array) -> Array:
    return np.einsum("gij,gij->g", matrices, matrices)


@dataclass(frozen=True)
class _Pass:
    """One pass over the rows, for some of the slopes."""

    grouping: Grouping
    basis: GroupBasis
    units: SamplingUnits | None
    #: The observations in each group.
    counts: Array
    slopes: Array
    keeps_shifts: bool

    def _chunks(self, everything: RowBlock) -> Iterator[RowBlock]:
        """Rows in the order of their cells, cut between groups where that is possible."""
        if self.units is not None:
            everything = everything.part(np.argsort(self.units.cell_of(everything), kind="stable"))
        group = everything.group
        step = max(_CHUNK_VALUES // self.basis.width, 1)
        start = 0
        while start < len(group):
            stop = start + step
            if stop < len(group) and group[stop] > group[start]:
                stop = int(np.searchsorted(group, group[stop]))
            yield everything.part(slice(start, stop))
            start = stop

    def __call__(self, data: Observations, layout: RowLayout) -> _Sums:
        sums = _Sums(*np.zeros((6, len(self.counts), len(self.slopes))))
        for block in self._chunks(grouped_rows(self.grouping, data, layout)):
            columns, curvature, residual = self.basis(block)
            frequency = block.frequency if self.units is None else np.ones(len(residual))
            root = np.sqrt(curvature / frequency)
            rows = _Rows(
                columns * root[:, None],
                residual / np.maximum(root * frequency, TINY),
                block.group,
                None,
                frequency,
            )
            sums.squared_residuals += np.bincount(
                block.group, residual**2 / block.frequency, len(self.counts)
            )[:, None]
            whole_groups = np.bincount(block.group, block.frequency, len(self.counts)) == self.counts
            if self.units is not None:
                cell = self.units.cell_of(block)
                whole = np.bincount(cell - cell[0]) == self.units.sizes[cell[0] : cell[-1] + 1]
                rows = rows._replace(cell=cell).rotated()
                ready = whole[rows.cell - cell[0]]
                if not ready.all():
                    sums.waiting.append(rows.part(~ready))
                    rows = rows.part(ready)
            if len(rows.group):
                self.add(sums, rows, whole_groups)
        return sums

    def add(self, sums: _Sums, rows: _Rows, whole_groups: Array) -> None:
        """Add whole units, whose rows are orthogonal. A mask says which groups have no others."""
        leverage = np.einsum("ij,ij->i", rows.basis, rows.basis)
        factor = inflation(leverage)
        influence = self.basis.influence(rows.basis, rows.group)[:, self.slopes]
        adjusted = influence * factor[:, None]
        group, frequency = rows.group, rows.frequency
        by_unit: Callable[[Array], Array] = np.asarray
        if rows.cell is not None:
            cells, first, unit = np.unique(rows.cell, return_index=True, return_inverse=True)
            group, frequency = group[first], frequency[first]
            by_unit = partial(sums_by_code, codes=unit, count=len(cells))
            if self.keeps_shifts:
                # (factor - 1) / leverage, in a form that keeps its digits as the leverage nears zero.
                gain = np.where(factor > 0, factor**2 / (factor + 1), -1.0)
                sums.shifts.append((cells, by_unit(rows.basis * (gain * rows.residual)[:, None])))

        def by_group(values: Array) -> Array:
            return sums_by_code(values * frequency[:, None], group, len(self.counts))

        diagonal = by_unit(influence**2 * (factor > 0)[:, None])
        scores = by_unit(adjusted * rows.residual[:, None])
        sums.variance += by_group(scores**2)
        sums.cubes += by_group(scores**2 * scores)
        sums.trace += by_group(diagonal)
        sums.diagonal_squares += by_group(diagonal**2)
        sums.off_diagonal_squares -= by_group(by_unit(adjusted**2 * leverage[:, None]) ** 2)
        self._add_inner_products(
            sums, rows, adjusted * np.sqrt(rows.frequency)[:, None], by_unit, group, whole_groups
        )

    def _add_inner_products(
        self,
        sums: _Sums,
        rows: _Rows,
        adjusted: Array,
        by_unit: Callable[[Array], Array],
        group: Array,
        whole_groups: Array,
    ) -> None:
        """Add the squared inner products of all pairs of u. `group` has each unit's."""
        width = self.basis.width
        spans = {
            int(g): slice(*np.searchsorted(group, [g, g + 1])) for g in np.unique(group[~whole_groups[group]])
        }
        products = {g: np.empty((len(self.slopes), width, width)) for g in spans}
        whole = np.flatnonzero(whole_groups[group])
        batches = []
        for batch in equal_sized(group[whole], width):
            units = whole[batch]
            size = units.shape[1]
            if rows.cell is None and _cheaper_by_hat_matrix(size, width, len(self.slopes)):
                for some in np.array_split(units, min(1 + units.size * size // _CHUNK_VALUES, len(units))):
                    squares = (rows.basis[some] @ rows.basis[some].swapaxes(1, 2)) ** 2
                    weights = adjusted[some] ** 2
                    sums.off_diagonal_squares[group[some[:, 0]]] += (squares @ weights * weights).sum(axis=1)
            else:
                batches.append(units)
        for slope in range(len(self.slopes)) if batches or spans else ():
            vectors = by_unit(rows.basis * adjusted[:, slope, None])
            for units in batches:
                part = vectors[units] if units.shape[1] <= width else vectors[units].swapaxes(1, 2)
                sums.off_diagonal_squares[group[units[:, 0]], slope] += _squared_norms(
                    part @ part.swapaxes(1, 2)
                )
            for g, span in spans.items():
                products[g][slope] = vectors[span].T @ vectors[span]
        for g, found in products.items():
            sums.add_products(g, found)


def _cheaper_by_hat_matrix(rows: int, width: int, slopes: int) -> bool:
    """Whether a group's squared hat matrix, which serves all slopes, is cheaper than a product for each."""
    return rows * (width + slopes) < slopes * width * min(rows, width)


def _adjusted_residuals(basis: GroupBasis, units: SamplingUnits, shifts: Array, block: RowBlock) -> Array:
    columns, curvature, residual = basis(block)
    return residual + curvature * np.einsum("ij,ij->i", columns, shifts[units.cell_of(block)])


def _finished(model: LocalModel, one_pass: _Pass) -> _Sums:
    sums = model.prepared.source.gather(one_pass, operator.add)
    if sums.waiting:
        one_pass.add(sums, _Rows.joined(sums.waiting).rotated(), np.zeros(len(model.counts), bool))
    for group, products in sums.products.items():
        sums.off_diagonal_squares[group] += _squared_norms(products)
    return replace(sums, products={}, waiting=[])


def within_groups(
    model: LocalModel, basis: GroupBasis, units: SamplingUnits | None, residuals: bool
) -> AdjustedSandwich:
    """The sandwich for rows, or for some units; with the adjusted `residuals` if they are asked for."""
    counts = model.counts
    size = len(model.columns)
    in_memory = isinstance(model.prepared.source, MemorySource)
    spanning = np.count_nonzero(counts * basis.width > _CHUNK_VALUES) if in_memory else len(counts)
    turns = np.array_split(np.arange(size), min(1 + spanning * size * basis.width**2 // _HELD_VALUES, size))
    found = [
        _finished(
            model, _Pass(model.prepared.grouping, basis, units, counts, slopes, residuals and not slopes[0])
        )
        for slopes in turns
    ]
    variances, cubes, trace, diagonal, off_diagonal = (
        np.hstack([getattr(sums, name) for sums in found])
        for name in ("variance", "cubes", "trace", "diagonal_squares", "off_diagonal_squares")
    )
    adjusted = None
    if residuals and units is not None:
        shifts = np.zeros((len(units.group), basis.width))
        for cells, values in found[0].shifts:
            shifts[cells] = values
        adjusted = partial(_adjusted_residuals, basis, units, shifts)
    unscaled = (basis.slope_roots**2).sum(axis=2)
    seen = trace * inverse_root(unscaled) ** 2
    df = np.maximum(trace**2 / np.maximum(diagonal + off_diagonal.clip(min=0), TINY), 1)
    return AdjustedSandwich(
        variances,
        df,
        cubes,
        unscaled,
        found[0].squared_residuals[:, 0],
        seen > 1 - INESTIMABLE_SHARE,
        adjusted,
    )
