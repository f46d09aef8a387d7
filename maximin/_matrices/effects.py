"""Least squares on fixed effects, and on slopes for each group, from sums by level.

One factor is removed by its means, and the groups' slopes by their small Gram matrices. What is left
is a system with a row for each level of the other factors, which SciPy factors or, if it is large,
solves by conjugate gradients. No dense dummy columns are formed. Where the data leave those
other effects open, they are the least in weighted mean square, whatever the levels are called.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse import linalg as sparse_linalg

from .._common import Array, SparseMatrix
from .._linalg import TINY, generalised_inverses, inverse_root, pivoted_cholesky

#: Up to this many levels beside the first factor's, the system is factored.
_DIRECT_LEVELS = 2_000
#: A level that keeps a smaller share of its weight is a combination of the others.
REDUNDANT = 1e-11
_REDUNDANT_AFTER_ITERATION = 1e-8
#: In a large system, factors with up to this many levels are checked one level at a time.
_FEW_LEVELS = 200
_ACCURACY = 1e-13
_MOST_ITERATIONS = 10_000


def incidence(factors: Sequence[Array], count: int) -> SparseMatrix:
    """A sparse matrix with a column for each level, and a 1 where a row has that level."""
    starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
    columns = np.array([start + codes for start, codes in zip(starts, factors, strict=False)], int).T.ravel()
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(count + 1) * len(factors)), shape=(count, starts[-1])
    )


def linked_sets(first: Array, second: Array) -> Array:
    """For each level of the second factor, the set of levels that rows link it to through the first."""
    levels = first.max() + 1
    side = levels + second.max() + 1
    links = sparse.coo_array((np.ones(len(first)), (first, levels + second)), shape=(side, side))
    return csgraph.connected_components(links, directed=False)[1][levels:]


def _independent(matrix: Array, tolerance: float) -> tuple[Array, Array]:
    """A pivoted Cholesky factor of a matrix whose diagonal is at most 1, and the order of its rows."""
    if matrix.diagonal().max(initial=0.0) <= tolerance:
        return np.zeros((len(matrix), 0)), np.arange(len(matrix))
    return pivoted_cholesky(matrix, tolerance)


@dataclass(frozen=True)
class _Factored:
    """A Cholesky factor of the system on the levels `used`, and an orthonormal basis of its null space.

    Both are for levels that are scaled to unit weight. Neither mixes levels that no rows connect, so
    a group whose column is zero gets exact zeros, and not the rounding error of the others.
    """

    factor: Array
    used: Array
    null: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Factored":
        factor, order = _independent(matrix, REDUNDANT)
        rank = factor.shape[1]
        null = np.zeros((len(order), len(order) - rank))
        null[order[rank:]] = np.eye(null.shape[1])
        if rank:
            null[order[:rank]] = -linalg.solve_triangular(
                factor[:rank], factor[rank:].T, lower=True, trans="T"
            )
        if null.size:
            null = linalg.solve_triangular(np.linalg.cholesky(null.T @ null), null.T, lower=True).T
        return cls(factor[:rank], order[:rank], null)

    def solve(self, sums: Array) -> Array:
        """The shortest solution."""
        effects = np.zeros(sums.shape)
        if len(self.used):
            effects[self.used] = linalg.cho_solve((self.factor, True), sums[self.used])
        return effects - self.null @ (self.null.T @ effects)


@dataclass(frozen=True)
class Spillover:
    """How each row's weighted error moves the groups' slopes by way of the effects.

    It moves a few combinations of the effects by `of_rows`, and those move the slopes by `loadings`.
    """

    loadings: Array
    #: For a row: the combinations by its other levels, less those by its first level and own columns.
    by_level: Array
    by_first: Array
    by_own: Array
    regression: "EffectsRegression"

    def of_rows(self, rows: Array) -> Array:
        """A row of the combinations for each of some rows."""
        fit = self.regression
        by_first = self.by_first[fit._factors[0][rows]]
        return fit._rest[rows] @ self.by_level - by_first - fit._own[rows] @ self.by_own


@dataclass(frozen=True)
class OwnColumns:
    """Columns with a slope in each group. They are centred within the first factor, which is nested."""

    values: Array
    group: Array


class EffectsRegression:
    """Regresses columns on `factors`, and on each group's `own` columns if there are any."""

    def __init__(self, factors: Sequence[Array], weights: Array, own: OwnColumns | None = None) -> None:
        self.weights = weights
        self._factors = factors
        count = len(weights)
        self._first = incidence(factors[:1], count)
        self._rest = incidence(factors[1:], count)
        self._first_weight_sum = np.bincount(factors[0], weights)
        self._rest_weight_sum = weights @ self._rest
        weighted_rest = sparse.diags_array(weights) @ self._rest
        self._rest_gram = self._rest.T @ weighted_rest
        self._first_cross = (self._first.T @ weighted_rest).tocsr()
        self._own, self._own_inverse = self._blocks(own)
        self._own_cross = (self._own.T @ weighted_rest).tocsr()
        self._own_columns = own
        self._scale = 1 / np.sqrt(self._rest_weight_sum)
        self._factor = None
        if len(self._scale) <= _DIRECT_LEVELS:
            self._factor = _Factored.of(self._scaled_columns(np.arange(len(self._scale))))

    def _blocks(self, own: OwnColumns | None) -> tuple[SparseMatrix, SparseMatrix]:
        """The own columns spread over the groups, and the inverse of their Gram matrix."""
        if own is None or not own.values.shape[1]:
            return sparse.csr_array((len(self.weights), 0)), sparse.csr_array((0, 0))
        (count, size) = own.values.shape
        groups = own.group.max() + 1
        columns = (own.group[:, None] * size + np.arange(size)).ravel()
        spread = sparse.csr_array(
            (own.values.ravel(), columns, np.arange(count + 1) * size), shape=(count, groups * size)
        )
        grams = (spread.T @ (own.values * self.weights[:, None])).reshape(groups, size, size)
        blocks = (generalised_inverses(grams).matrices, np.arange(groups), np.arange(groups + 1))
        return spread, sparse.bsr_array(blocks).tocsr()

    def _reduced(self, values: Any) -> Any:
        """The system's matrix times values for the levels."""
        means = sparse.diags_array(1 / self._first_weight_sum) @ (self._first_cross @ values)
        slopes = self._own_inverse @ (self._own_cross @ values)
        return self._rest_gram @ values - self._first_cross.T @ means - self._own_cross.T @ slopes

    def _scaled_columns(self, levels: Array) -> Array:
        """Some columns of the system, with every level scaled to unit weight."""
        if not len(levels):
            return np.zeros((len(self._scale), 0))
        picked = sparse.diags_array(self._scale).tocsc()[:, levels].tocsr()
        return self._reduced(picked).toarray() * self._scale[:, None]

    def _by_factor(self, values: Array) -> list[Array]:
        """Values for the levels of all factors but the first, cut into one part for each."""
        return np.split(values, np.cumsum([codes.max() + 1 for codes in self._factors[1:]]))[:-1]

    @cached_property
    def free_levels(self) -> list[Array]:
        """For each factor, a mark on each level that is no combination of the other marked ones."""
        if self._factor is None:
            free = self._free_in_large_system()
        else:
            free = np.isin(np.arange(len(self._scale)), self._factor.used)
        return [np.ones(len(self._first_weight_sum), bool), *self._by_factor(free)]

    def _free_in_large_system(self) -> Array:
        """A large factor loses a level in each set that is linked through an earlier one.

        That is exact for two large factors. With more it can leave too many levels, which is conservative.
        """
        free = np.ones(len(self._scale), bool)
        small = np.zeros(len(self._scale), bool)
        large = [self._factors[0]]
        for codes, marks, is_small in zip(
            self._factors[1:], self._by_factor(free), self._by_factor(small), strict=True
        ):
            if len(marks) <= _FEW_LEVELS:
                is_small[:] = True
                continue
            firsts = [np.unique(linked_sets(earlier, codes), return_index=True)[1] for earlier in large]
            marks[max(firsts, key=len)] = False
            large.append(codes)
        if small.any():
            columns = self._scaled_columns(np.flatnonzero(small))
            inner = EffectsRegression(large, self.weights, self._own_columns)
            sums = columns[~small] / self._scale[~small, None]
            left = columns[small] - sums.T @ inner._solve(sums, np.ones(sums.shape[1]))
            factor, order = _independent(left, _REDUNDANT_AFTER_ITERATION)
            free[np.flatnonzero(small)[order[factor.shape[1] :]]] = False
        return free

    @property
    def rank(self) -> int:
        """How many of the levels are free."""
        return sum(int(free.sum()) for free in self.free_levels)

    def _solve(self, sums: Array, sizes: Array) -> Array:
        """The other factors' effects. `sizes` are the weighted norms of the columns that gave the sums."""
        scale = self._scale
        if self._factor is not None:
            return scale[:, None] * self._factor.solve(scale[:, None] * sums)
        effects = np.zeros(sums.shape)
        system = sparse_linalg.LinearOperator(
            (len(scale),) * 2, lambda v: scale * self._reduced(scale * v), dtype=float
        )
        for j, size in enumerate(sizes):
            found, failed = sparse_linalg.cg(
                system, scale * sums[:, j], rtol=0, atol=_ACCURACY * size + TINY, maxiter=_MOST_ITERATIONS
            )
            if failed:
                raise ValueError(
                    "The absorbed effects did not converge, as their levels are barely connected. Absorb "
                    "fewer factors, or drop the levels that few rows link to the rest."
                )
            effects[:, j] = scale * found
        return effects

    def _means(self, columns: Array) -> Array:
        return self._first.T @ (columns * self.weights[:, None]) / self._first_weight_sum[:, None]

    def _slopes(self, columns: Array) -> Array:
        return self._own_inverse @ (self._own.T @ (columns * self.weights[:, None]))

    def fit(self, columns: Array) -> "EffectsFit":
        """Fit each column."""
        means = self._means(columns)
        centred = columns - means[self._factors[0]]
        if not len(self._rest_weight_sum) and not self._own.shape[1]:
            return EffectsFit([means], np.zeros((0, columns.shape[1])), centred, centred)
        left = centred - self._own @ self._slopes(centred)
        effects = self._solve(
            self._rest.T @ (left * self.weights[:, None]), np.sqrt(self.weights @ centred**2)
        )
        overlap = self._first_cross @ effects / self._first_weight_sum[:, None]
        centred -= self._rest @ effects - overlap[self._factors[0]]
        slopes = self._slopes(centred)
        return EffectsFit(
            [means - overlap, *self._by_factor(effects)], slopes, centred, centred - self._own @ slopes
        )

    def spillover(self, slopes: Array, shared_levels: int) -> Spillover:
        """For some own slopes, numbered in a row for each group. The last levels are the shared ones."""
        spreads = np.sqrt(self._own_inverse.diagonal()[slopes.ravel()])
        moves = (self._own_inverse[slopes.ravel()] @ self._own_cross)[:, -shared_levels:].toarray()
        moves *= inverse_root(spreads**2)[:, None]
        axes = np.eye(len(moves)) if len(moves) <= shared_levels else linalg.orth(moves, REDUNDANT)
        combinations = np.zeros((len(self._scale), axes.shape[1]))
        combinations[-shared_levels:] = moves.T @ axes
        effects = self._solve(combinations, np.ones(axes.shape[1]))
        return Spillover(
            loadings=(-spreads[:, None] * axes).reshape(*slopes.shape, axes.shape[1]),
            by_level=effects,
            by_first=self._first_cross @ effects / self._first_weight_sum[:, None],
            by_own=self._own_inverse @ (self._own_cross @ effects),
            regression=self,
        )


@dataclass(frozen=True)
class FreeEffects:
    """Effects that are fitted anew under any weights: each row's levels, and maybe slopes by group."""

    codes: Sequence[Array]
    own: OwnColumns | None = None

    def on(self, index: Array) -> "FreeEffects":
        """The same for some rows, without the levels that they lack."""
        codes = [(np.cumsum(np.bincount(factor[index]) > 0) - 1)[factor[index]] for factor in self.codes]
        own = self.own and OwnColumns(self.own.values[index], self.own.group[index])
        return FreeEffects(codes, own)

    def regression(self, weights: Array) -> EffectsRegression:
        """The regression on these effects."""
        if self.own is None or not self.own.values.shape[1]:
            return EffectsRegression(self.codes, weights)
        centred = EffectsRegression(self.codes[:1], weights).fit(self.own.values).residuals
        return EffectsRegression(self.codes, weights, OwnColumns(centred, self.own.group))


@dataclass(frozen=True)
class EffectsFit:
    """The outcome for several columns."""

    #: For each factor, a row for each level; and a row for each group and own column.
    effects: Sequence[Array]
    slopes: Array
    #: The columns less the effects, and less the own columns' part too.
    without_effects: Array
    residuals: Array
