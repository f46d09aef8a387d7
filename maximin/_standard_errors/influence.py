"""The sampling error of each group's sums, held as what independent units add to them.

Random draws give each unit a multiplier. The units get theirs in an order that follows from their
values alone, so that no draw depends on the order of the rows, on labels, or on units of measurement.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common import Array, SparseMatrix
from .._groups.ranges import even_bounds
from .._linalg import generic_weights, inverse_root, symmetric_root, times_by_group

#: Beyond this side, the covariance of all groups' sums together is not formed.
JOINT_SIDE = 1_500
#: A variance below this share of the largest group's may be rounding error, as with a constant response.
_NEGLIGIBLE_SHARE = 1e-8
NOTE_ON_OVERLAP = (
    "With so many groups and columns, this fit's intervals count the overlap of the two ways of clustering "
    "twice, which widens them."
)


def chunk_sizes(count: int, values: int) -> list[int]:
    """`count` draws of so many values each, in chunks of a few megabytes."""
    return np.diff(even_bounds(count, min(1 + count * values // 500_000, count))).tolist()


def products_by_group(left: Array, right: Array, group: Array, groups: int) -> Array:
    """For each group, the cross products of its rows of two matrices. Rows are sorted by group."""
    products = np.zeros((groups, left.shape[1], right.shape[1]))
    starts = np.flatnonzero(np.diff(group, prepend=-1)).tolist()
    for start, stop in itertools.pairwise([*starts, len(group)]):
        products[group[start]] = left[start:stop].T @ right[start:stop]
    return products


def sums_by_code(values: Array, codes: Array, count: int) -> Array:
    """The sum of the rows of `values` that have each code."""
    adding = sparse.csc_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes)))
    return adding @ values


@dataclass(frozen=True)
class Influence:
    """Unit u adds `values[cell] + loadings[g] @ common[u]` to group g's sums, where its cell is in g.

    The first part comes from the unit's rows in the group. The second comes by way of estimates
    that all groups share, such as absorbed effects. Most models have none, and so no such columns.
    """

    values: Array
    #: The group and the unit of each cell, sorted by group.
    group: Array
    unit: Array
    common: Array
    loadings: Array
    #: Which units are real. The others are pseudo-units, which have the summed covariance of many.
    real: Array
    #: How many real units there were in each group, and in all.
    counts: Array
    total: int

    @classmethod
    def of_blocks(cls, blocks: Array, counts: Array) -> "Influence":
        """Independent groups with these covariances."""
        groups, size = blocks.shape[:2]
        cells = np.arange(groups * size)
        return cls(
            values=symmetric_root(blocks).reshape(len(cells), size),
            group=cells // size,
            unit=cells,
            common=np.zeros((len(cells), 0)),
            loadings=np.zeros((groups, size, 0)),
            real=np.zeros(len(cells), bool),
            counts=counts,
            total=int(counts.sum()),
        )

    def with_joint(self, covariance: Array) -> "Influence":
        """Pseudo-units that give all groups' sums this covariance, less any negative part of it."""
        side = len(covariance)
        groups = len(self.counts)
        largest = np.abs(covariance.diagonal()).reshape(groups, -1).max(axis=0)
        return replace(
            self,
            values=self.values[:0],
            group=self.group[:0],
            unit=self.unit[:0],
            common=symmetric_root(covariance, np.tile(_NEGLIGIBLE_SHARE * largest, groups)),
            loadings=np.eye(side).reshape(groups, -1, side),
            real=np.zeros(side, bool),
        )

    def scaled(self, factors: Array) -> "Influence":
        """Each group's sums times a number."""
        return replace(
            self,
            values=self.values * factors[self.group, None],
            loadings=self.loadings * factors[:, None, None],
        )

    def transformed(self, matrices: Array) -> "Influence":
        """Each group's sums times a matrix."""
        values = times_by_group(self.values, matrices, self.group)
        return replace(self, values=values, loadings=matrices.swapaxes(1, 2) @ self.loadings)

    @cached_property
    def _own(self) -> SparseMatrix:
        """A row for each unit, with its `values` in all groups side by side."""
        groups, size = self.loadings.shape[:2]
        places = (self.unit.repeat(size), (self.group[:, None] * size + np.arange(size)).ravel())
        return sparse.csr_array((self.values.ravel(), places), shape=(len(self.real), groups * size))

    @property
    def _stacked_loadings(self) -> Array:
        return self.loadings.reshape(self._own.shape[1], -1) if self.common.size else np.zeros((0, 0))

    @cached_property
    def _spill(self) -> Array:
        """An A such that the common part adds A L' + L A' to the joint covariance, for the loadings L."""
        return self._own.T @ self.common + self._stacked_loadings @ (self.common.T @ self.common) / 2

    @cached_property
    def _blocks(self) -> Array:
        blocks = products_by_group(self.values, self.values, self.group, len(self.counts))
        if not self.common.size:
            return blocks
        half = self._spill.reshape(self.loadings.shape) @ self.loadings.swapaxes(1, 2)
        return blocks + half + half.swapaxes(1, 2)

    def blocks(self) -> Array:
        """The covariance of each group's sums."""
        return self._blocks

    def summed(self) -> Array:
        """The covariance of the sums over all groups."""
        by_unit = sums_by_code(self.values, self.unit, len(self.real))
        by_unit += self.common @ self.loadings.sum(axis=0).T
        return by_unit.T @ by_unit

    def joint(self) -> Array:
        """The covariance of all groups' sums, side by side."""
        joint = (self._own.T @ self._own).toarray()
        if not self.common.size:
            return joint
        half = self._spill @ self._stacked_loadings.T
        return joint + half + half.T

    @cached_property
    def _keys(self) -> Array:
        """A number for each unit that two units share only if they are interchangeable."""
        variances = np.diagonal(self.blocks(), axis1=1, axis2=2)
        direction = generic_weights(variances.shape[1]) * inverse_root(variances.mean(axis=0) + variances)
        keys = self._own @ direction.ravel()
        return keys + self.common @ (direction.ravel() @ self._stacked_loadings) if self.common.size else keys

    @cached_property
    def _in_order(self) -> tuple[SparseMatrix, Array]:
        """The own and the common parts, a column for each unit: real ones first, by the size of the key."""
        order = np.lexsort((-np.abs(self._keys), ~self.real))
        signs = np.where(self._keys[order] < 0, -1.0, 1.0)
        return (sparse.diags_array(signs) @ self._own[order]).T, self.common[order].T * signs

    def multiplied(self, multipliers: Array) -> Array:
        """The groups' sums under each column of multipliers, whose first rows go to the real units."""
        own, common = self._in_order
        sums = own @ multipliers
        if common.size:
            sums += self._stacked_loadings @ (common @ multipliers)
        return sums.T.reshape(multipliers.shape[1], *self.loadings.shape[:2])

    def bootstrap_sums(self, count: int, generator: np.random.Generator) -> Array:
        """Draws of a wild bootstrap. A pseudo-unit stands for many units, so its multiplier is normal."""
        real = np.count_nonzero(self.real)
        multipliers = np.empty((len(self.real), count))
        multipliers[:real] = 2 * generator.integers(2, size=(real, count), dtype=np.int8) - 1
        generator.standard_normal(out=multipliers[real:])
        return self.multiplied(multipliers)


@dataclass(frozen=True)
class ScoreCovariance:
    """The covariance of each of `ways` added up, less that of their `overlap`, which is counted twice."""

    ways: Sequence[Influence]
    overlap: Influence | None = None

    @property
    def counts(self) -> Array:
        """Each group's units, in the way that has fewest."""
        return np.min([way.counts for way in self.ways], axis=0)

    @property
    def total(self) -> int:
        """All units, in the way that has fewest."""
        return min(way.total for way in self.ways)

    @property
    def _side(self) -> int:
        return len(self.counts) * self.ways[0].loadings.shape[1]

    def mapped(self, change: Callable[[Influence], Influence]) -> "ScoreCovariance":
        """The same change to every part."""
        overlap = None if self.overlap is None else change(self.overlap)
        return ScoreCovariance(list(map(change, self.ways)), overlap)

    def combined(self, measure: Callable[[Influence], Array]) -> Array:
        """A covariance matrix of each part, combined."""
        total = np.sum([measure(way) for way in self.ways], axis=0)
        return total if self.overlap is None else total - measure(self.overlap)

    def variances(self) -> Array:
        """The variance of each sum of each group. Two ways of clustering can give a negative one."""
        return np.diagonal(self.combined(Influence.blocks), axis1=1, axis2=2)

    def traces(self, basis: Array) -> tuple[float, float]:
        """tr(V) and tr(V^2) for the joint covariance V of what some orthonormal columns leave of the sums.

        V is not formed. Any overlap counts twice, which is conservative.
        """
        own = sparse.vstack([way._own for way in self.ways], "csr")
        shared = [way for way in self.ways if way.common.size]
        spill, loadings = (
            np.hstack([np.zeros((own.shape[1], 0)), *(getattr(way, name) for way in shared)])
            for name in ("_spill", "_stacked_loadings")
        )
        # Before the projection, V = own' own + spill loadings' + loadings spill'.
        by_unit, by_sum = np.diff(own.indptr), np.bincount(own.indices)
        products = (
            own.T @ own if by_unit @ by_unit.astype(float) <= by_sum @ by_sum.astype(float) else own @ own.T
        )
        crossed = spill.T @ loadings
        trace = own.data @ own.data + 2 * crossed.trace()
        squares = products.data @ products.data + 4 * np.vdot(own @ spill, own @ loadings)
        squares += 2 * np.vdot(spill.T @ spill, loadings.T @ loadings) + 2 * np.vdot(crossed, crossed.T)
        moved = own.T @ (own @ basis) + spill @ (loadings.T @ basis) + loadings @ (spill.T @ basis)
        within = basis.T @ moved
        return float(trace - within.trace()), float(
            squares - 2 * np.vdot(moved, moved) + np.vdot(within, within)
        )

    def _as_one(self) -> Influence:
        return replace(self.ways[0], counts=self.counts).with_joint(self.combined(Influence.joint))

    def semidefinite(self) -> "ScoreCovariance":
        """The same without negative variances. In a large one the overlap stays, which is conservative."""
        if self.overlap is None or self._side > JOINT_SIDE:
            return ScoreCovariance(self.ways)
        return ScoreCovariance([self._as_one()])

    def chunks(self, count: int) -> list[int]:
        """How many of `count` draws to make at a time."""
        return chunk_sizes(count, max(self._side, *(len(way.real) for way in self.ways)))

    def draws(self, count: int, generator: np.random.Generator) -> Iterator[Array]:
        """Chunks of Gaussian draws of every group's sums. If they are enough, their covariance is exact."""
        if self._side < count:
            normal = generator.standard_normal((count, self._side))
            exact = np.linalg.qr(normal - normal.mean(axis=0))[0] * np.sqrt(count)
            yield self._as_one().multiplied(exact.T)
            return
        covariance = self.semidefinite()
        for chunk in covariance.chunks(count):
            parts = [
                way.multiplied(generator.standard_normal((len(way.real), chunk))) for way in covariance.ways
            ]
            yield np.sum(parts, axis=0)

    def bootstrap_draws(self, count: int, generator: np.random.Generator) -> Iterator[Array]:
        """Chunks of draws of a wild bootstrap. Any overlap counts twice, which is conservative."""
        for chunk in self.chunks(count):
            yield np.sum([way.bootstrap_sums(chunk, generator) for way in self.ways], axis=0)
