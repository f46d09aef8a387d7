"""The sandwich covariance of sums of per-row scores, group by group, under any dependence of rows."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from .._common import Array, SparseMatrix
from .._fitting.preparation import PreparedFit
from .._groups.ranges import RowLayout, even_bounds
from .._groups.rules import Grouping
from .._linalg import symmetric_root
from .._matrices.observations import Observations
from .._sources.base import MemorySource, Source
from .units import RowDependence, SamplingUnits, clustered, crossed_codes, grouped_rows, independent_units

#: A vector for each of some rows, given their groups. It must pickle.
RowScores: TypeAlias = Callable[[Observations, Array, Array], Array]
#: Beyond this side, the covariance of all groups' scores together is not formed.
_JOINT_SIDE = 1_500


def chunk_sizes(count: int, values: int) -> list[int]:
    """`count` draws of so many values each, in chunks of a few megabytes."""
    return np.diff(even_bounds(count, min(1 + count * values // 500_000, count))).tolist()


@dataclass(frozen=True)
class Influence:
    """What independent units add to each group's summed scores: a row of `values` for each cell."""

    values: Array
    #: The group and the unit of each cell, sorted by group.
    group: Array
    unit: Array
    #: How many units there are in each group, and in all.
    counts: Array
    total: int

    def scaled(self, factors: Array) -> "Influence":
        """The same with each group's scores multiplied by a number."""
        return replace(self, values=self.values * factors[self.group, None])

    @cached_property
    def _bounds(self) -> Array:
        return np.searchsorted(self.group, np.arange(len(self.counts) + 1))

    def blocks(self) -> Array:
        """The covariance of each group's sum."""
        return np.array([part.T @ part for part in np.split(self.values, self._bounds[1:-1])])

    def summed(self) -> Array:
        """The covariance of the sum over all groups."""
        by_unit = (
            sparse.csr_array((np.ones(len(self.unit)), (self.unit, np.arange(len(self.unit))))) @ self.values
        )
        return by_unit.T @ by_unit

    @cached_property
    def matrix(self) -> SparseMatrix:
        """A row for each unit, with its part in all groups' sums side by side."""
        size = self.values.shape[1]
        places = (self.unit.repeat(size), (self.group[:, None] * size + np.arange(size)).ravel())
        return sparse.csr_array((self.values.ravel(), places), shape=(self.units, len(self.counts) * size))

    def joint(self) -> Array:
        """The covariance of all groups' sums, side by side."""
        return (self.matrix.T @ self.matrix).toarray()

    @cached_property
    def units(self) -> int:
        """How many rows `matrix` has."""
        return int(self.unit.max()) + 1

    def multiplied(self, multipliers: Array) -> Array:
        """Each group's sum with each unit's part times a multiplier, for each column of multipliers."""
        return (self.matrix.T @ multipliers).T.reshape(multipliers.shape[1], len(self.counts), -1)


@dataclass(frozen=True)
class ScoreCovariance:
    """The covariance of each of `ways` added up, less that of their `overlap`, which is counted twice."""

    ways: Sequence[Influence]
    overlap: Influence | None = None
    #: Whether small-sample corrections are left out, as is usual for Newey and West's estimate.
    uncorrected: bool = False

    @property
    def counts(self) -> Array:
        """Each group's units, in the way that has fewest."""
        return np.min([way.counts for way in self.ways], axis=0)

    def mapped(self, change: Callable[[Influence], Influence]) -> "ScoreCovariance":
        """The same change to every part."""
        return replace(
            self,
            ways=list(map(change, self.ways)),
            overlap=None if self.overlap is None else change(self.overlap),
        )

    def corrected(self, factors: Array) -> "ScoreCovariance":
        """Each group's variance times a factor, and times m / (m - 1) for its m units."""
        if self.uncorrected:
            return self
        return self.mapped(
            lambda part: part.scaled(np.sqrt(factors * part.counts / np.maximum(part.counts - 1, 1)))
        )

    def combined(self, measure: Callable[[Influence], Array]) -> Array:
        """A covariance matrix of each part, combined."""
        total = np.sum([measure(way) for way in self.ways], axis=0)
        return total if self.overlap is None else total - measure(self.overlap)

    def draws(self, count: int, generator: np.random.Generator) -> Iterator[Array]:
        """Chunks of Gaussian draws of every group's sum. If they are enough, their covariance is exact."""
        groups, size = len(self.counts), self.ways[0].values.shape[1]
        side = groups * size
        if side < count or (self.overlap is not None and side <= _JOINT_SIDE):
            normal = generator.standard_normal((count, side))
            normal -= normal.mean(axis=0)
            if side < count:
                normal = np.linalg.qr(normal)[0] * np.sqrt(count)
            yield (normal @ symmetric_root(self.combined(Influence.joint))).reshape(count, groups, size)
            return
        # Any overlap stays in here, which errs on the safe side.
        for chunk in chunk_sizes(count, max(side, *(way.units for way in self.ways))):
            yield np.sum(
                [way.multiplied(generator.standard_normal((way.units, chunk))) for way in self.ways], axis=0
            )


def _cell_totals(units: SamplingUnits, scores: RowScores, data: Observations, layout: RowLayout) -> Array:
    rows, cells = units.assign(layout)
    totals = None
    for span in data.rows.spans(len(rows)):
        values, first = scores(data, rows[span], units.group[cells[span]]), cells[span].min()
        if totals is None:
            totals = np.zeros((len(units.group), values.shape[1]))
        adding = sparse.csr_array((np.ones(len(values)), (cells[span] - first, np.arange(len(values)))))
        totals[first : first + adding.shape[0]] += adding @ values
    return np.zeros(1) if totals is None else totals


def unit_influence(source: Source, units: SamplingUnits, scores: RowScores) -> Influence:
    """The scores added up within each cell."""
    totals = source.gather(partial(_cell_totals, units, scores), operator.add)
    return Influence(totals, units.group, units.unit, np.bincount(units.group), len(np.unique(units.unit)))


def _row_products(
    grouping: Grouping, count: int, scores: RowScores, data: Observations, layout: RowLayout
) -> Array:
    rows, group = grouped_rows(grouping, layout)
    products = None
    for span in data.rows.spans(len(rows)):
        values = scores(data, rows[span], group[span])
        if products is None:
            products = np.zeros((count, values.shape[1], values.shape[1]))
        present, starts = np.unique(group[span], return_index=True)
        for g, part in zip(present, np.split(values, starts[1:]), strict=True):
            products[g] += part.T @ part
    return np.zeros(1) if products is None else products


def from_blocks(blocks: Array, counts: Array) -> Influence:
    """Independent groups with these covariances, as a few stand-in units for the `counts` of each."""
    groups, size = blocks.shape[:2]
    values = symmetric_root(blocks).reshape(groups * size, size)
    return Influence(
        values, np.arange(groups).repeat(size), np.arange(len(values)), counts, int(counts.sum())
    )


def window_sums(values: Array, lags: int) -> Array:
    """Sums over every window of consecutive rows, whose cross products are Newey and West's estimate."""
    padding = np.zeros((lags + 1, values.shape[1]))
    totals = np.cumsum(np.vstack([padding, values, padding[1:]]), axis=0)
    return (totals[lags + 1 :] - totals[: -lags - 1]) / np.sqrt(lags + 1)


def _newey_west(source: MemorySource, grouping: Grouping, lags: int, scores: RowScores) -> Array:
    blocks = []
    for g, stretch in enumerate(grouping.ranges(source.layout)):
        sums = window_sums(scores(source.data, stretch.rows, np.full(len(stretch.rows), g)), lags)
        blocks.append(sums.T @ sums)
    return np.array(blocks)


def score_covariance(prepared: PreparedFit, dependence: RowDependence, scores: RowScores) -> ScoreCovariance:
    """The covariance of the groups' sums of scores, without any small-sample correction."""
    source, sizes = prepared.source, prepared.sample.groups.counts
    if dependence.kind == "robust":
        blocks = source.gather(partial(_row_products, prepared.grouping, len(sizes), scores), operator.add)
        return ScoreCovariance([from_blocks(blocks, sizes)])
    if dependence.lags is not None and isinstance(source, MemorySource):
        blocks = _newey_west(source, prepared.grouping, dependence.lags, scores)
        return ScoreCovariance(
            [from_blocks(blocks, np.maximum(sizes // (dependence.lags + 1), 1))], uncorrected=True
        )
    ways = [unit_influence(source, units, scores) for units in independent_units(prepared, dependence, None)]
    if len(ways) == 1:
        return ScoreCovariance(ways)
    return ScoreCovariance(
        ways, unit_influence(source, clustered(prepared, crossed_codes(*dependence.clusters)), scores)
    )
