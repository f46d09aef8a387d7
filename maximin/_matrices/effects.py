"""Least squares on fixed effects, and on slopes for each group, from sums by level.

One factor is removed by its means, and the groups' slopes by their small Gram matrices. What is left
is a system with a row for each level of the other factors, which SciPy factors or, if it is large,
solves by conjugate gradients. No dense dummy columns are formed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import linalg as sparse_linalg

from .._common import Array, SparseMatrix
from .._linalg import TINY, generalised_inverses, pivoted_cholesky

#: Up to this many levels beside the first factor's, the system is factored.
_DIRECT_LEVELS = 2_000
#: A level that keeps a smaller share of its weight is a combination of the others.
_REDUNDANT = 1e-11
_ACCURACY = 1e-13
_MOST_ITERATIONS = 10_000


def incidence(factors: Sequence[Array], count: int) -> SparseMatrix:
    """A sparse matrix with a column for each level, and a 1 where a row has that level."""
    starts = np.cumsum([0, *(codes.max() + 1 for codes in factors)])
    columns = np.array([start + codes for start, codes in zip(starts, factors, strict=False)], int).T.ravel()
    return sparse.csr_array(
        (np.ones(len(columns)), columns, np.arange(count + 1) * len(factors)), shape=(count, starts[-1])
    )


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
        self._first_mass = np.bincount(factors[0], weights)
        self._rest_mass = weights @ self._rest
        weighted_rest = sparse.diags_array(weights) @ self._rest
        self._rest_gram = self._rest.T @ weighted_rest
        self._first_cross = (self._first.T @ weighted_rest).tocsr()
        self._own, self._own_inverse = self._blocks(own)
        self._own_cross = (self._own.T @ weighted_rest).tocsr()
        self._factor = self._factored() if len(self._rest_mass) <= _DIRECT_LEVELS else None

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
        blocks = (generalised_inverses(grams)[0], np.arange(groups), np.arange(groups + 1))
        return spread, sparse.bsr_array(blocks).tocsr()

    def _reduced(self, values: Any) -> Any:
        """The system's matrix times values for the levels."""
        means = sparse.diags_array(1 / self._first_mass) @ (self._first_cross @ values)
        slopes = self._own_inverse @ (self._own_cross @ values)
        return self._rest_gram @ values - self._first_cross.T @ means - self._own_cross.T @ slopes

    def _factored(self) -> tuple[Array, Array]:
        scale = 1 / np.sqrt(self._rest_mass)
        matrix = (
            self._reduced(sparse.diags_array(scale).tocsr()).toarray() * scale[:, None]
            if len(scale)
            else np.zeros((0, 0))
        )
        if matrix.diagonal().max(initial=0.0) <= _REDUNDANT:
            return np.zeros((0, 0)), np.zeros(0, int)
        factor, order = pivoted_cholesky(matrix, _REDUNDANT)
        used = order[: factor.shape[1]]
        return factor[: len(used)] / scale[used, None], used

    @property
    def rank(self) -> int:
        """How many of the levels are free; in a large system, assuming that all are connected."""
        rest = len(self._rest_mass) - len(self._factors) + 1 if self._factor is None else len(self._factor[1])
        return len(self._first_mass) + rest

    def _solve(self, sums: Array, sizes: Array) -> Array:
        """The other factors' effects. `sizes` are the weighted norms of the columns that gave the sums."""
        effects = np.zeros(sums.shape)
        if self._factor is not None:
            factor, used = self._factor
            if len(used):
                effects[used] = linalg.cho_solve((factor, True), sums[used])
            return effects
        scale = 1 / np.sqrt(self._rest_mass)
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
        return self._first.T @ (columns * self.weights[:, None]) / self._first_mass[:, None]

    def _slopes(self, columns: Array) -> Array:
        return self._own_inverse @ (self._own.T @ (columns * self.weights[:, None]))

    def fit(self, columns: Array) -> "EffectsFit":
        """Fit each column."""
        means = self._means(columns)
        centred = columns - means[self._factors[0]]
        if not len(self._rest_mass) and not self._own.shape[1]:
            return EffectsFit([means], np.zeros((0, columns.shape[1])), centred, centred)
        left = centred - self._own @ self._slopes(centred)
        effects = self._solve(
            self._rest.T @ (left * self.weights[:, None]), np.sqrt(self.weights @ centred**2)
        )
        overlap = self._first_cross @ effects / self._first_mass[:, None]
        centred -= self._rest @ effects - overlap[self._factors[0]]
        slopes = self._slopes(centred)
        others = np.split(effects, np.cumsum([codes.max() + 1 for codes in self._factors[1:]]))[:-1]
        return EffectsFit([means - overlap, *others], slopes, centred, centred - self._own @ slopes)

    def slope_weights(self, slopes: Array) -> Callable[[Array], Array]:
        """For some of the own slopes, what each row's weighted error adds to them; as a function of rows."""
        direct = self._own_inverse[:, slopes].toarray()
        effects = self._solve(self._own_cross.T @ direct, np.sqrt(direct[slopes, np.arange(len(slopes))]))
        on_own = direct + self._own_inverse @ (self._own_cross @ effects)
        on_first = self._first_cross @ effects / self._first_mass[:, None]
        return lambda rows: (
            self._own[rows] @ on_own - self._rest[rows] @ effects + on_first[self._factors[0][rows]]
        )


@dataclass(frozen=True)
class EffectsFit:
    """The outcome for several columns."""

    #: For each factor, a row for each level; and a row for each group and own column.
    effects: Sequence[Array]
    slopes: Array
    #: The columns less the effects, and less the own columns' part too.
    without_effects: Array
    residuals: Array
