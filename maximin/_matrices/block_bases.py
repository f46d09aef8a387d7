"""Orthonormal bases of absorbed effects, from which their leverages follow exactly.

Terms are orthogonalised in turn, as by Gram and Schmidt. Rows that no levels connect are orthogonal
anyway, so each connected block gets a basis of its own, and all blocks share one array's columns. The hat
matrix is then the sum over the terms of q_i'q_k, for rows i and k in the same block.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._common import Array, SparseMatrix
from .._groups.ranges import equal_sized
from .._linalg import inverse_root
from .effects import REDUNDANT, linked_sets

#: The most columns that a term may have in one block.
WIDEST_BLOCK = 2_000
#: The most that this width, times the columns of all terms so far, may be.
MOST_COEFFICIENTS = 30_000_000


class Term(NamedTuple):
    """Some columns for each level of a factor, which are zero in the rows of other levels."""

    codes: Array
    values: Array

    @classmethod
    def dummies(cls, codes: Array) -> "Term":
        """The effects of a factor."""
        return cls(codes, np.ones((len(codes), 1)))

    @property
    def columns(self) -> int:
        """How many columns all levels have."""
        return int(self.codes.max() + 1) * self.values.shape[1]

    def matrix(self) -> SparseMatrix:
        """All those columns."""
        rows, size = self.values.shape
        columns = (self.codes[:, None] * size + np.arange(size)).ravel()
        return sparse.csr_array(
            (self.values.ravel(), columns, np.arange(rows + 1) * size), (rows, self.columns)
        )

    def blocks(self, earlier: Array | None) -> Array:
        """Each level's block, given the rows' blocks under the earlier terms."""
        return np.arange(self.codes.max() + 1) if earlier is None else linked_sets(earlier, self.codes)


def within_limits(terms: Sequence[Term]) -> tuple[list[Term], list[Term], int]:
    """The terms that get a basis in this order, those that are too wide for one, and the summed widths."""
    kept: list[Term] = []
    too_wide = []
    block = None
    total = 0
    for term in terms:
        blocks = term.blocks(block)
        width = int(np.bincount(blocks).max()) * term.values.shape[1]
        columns = term.columns + sum(earlier.columns for earlier in kept)
        links_levels = width > term.values.shape[1]
        if links_levels and (width > WIDEST_BLOCK or width * columns > MOST_COEFFICIENTS):
            too_wide.append(term)
        else:
            kept.append(term)
            block = blocks[term.codes]
            total += width
    return kept, too_wide, total


@dataclass(frozen=True)
class BlockBasis:
    """What one term adds to the earlier ones. Its columns are orthonormal in each block, under weights."""

    #: Each row's block, and how many columns each block uses. The others are zero in it.
    block: Array
    ranks: Array
    #: The basis is `design @ coefficients`. The design has the columns of this term and the earlier ones.
    design: SparseMatrix
    coefficients: Array
    #: For each column of the design, a row of its level.
    column_rows: Array

    @property
    def width(self) -> int:
        """The most columns that a block uses."""
        return self.coefficients.shape[1]

    def __call__(self, rows: Array) -> Array:
        return self.design[rows] @ self.coefficients


def _orthonormalised(combinations: Array, products: Array, column_block: Array, new_block: Array) -> Array:
    """Scale and rotate each block's `combinations` in place, and return the blocks' ranks.

    `products` has those of the new columns, which lie in `new_block`, with the combinations.
    """
    ranks = np.zeros(new_block.max() + 1, int)
    place = np.zeros(len(ranks), int)
    for new in equal_sized(new_block):
        size = new.shape[1]
        blocks = new_block[new[:, 0]]
        shares, axes = np.linalg.eigh(products[new, :size])
        roots = (axes * inverse_root(shares * (shares > REDUNDANT))[:, None, :])[..., ::-1]
        ranks[blocks] = (shares > REDUNDANT).sum(axis=1)
        place[blocks] = np.arange(len(blocks))
        columns = np.flatnonzero(np.isin(column_block, blocks))
        for batch in equal_sized(column_block[columns], size):
            some = columns[batch]
            combinations[some, :size] = combinations[some, :size] @ roots[place[column_block[some[:, 0]]]]
    return ranks


def _next_basis(earlier: Sequence[BlockBasis], term: Term, weights: Array) -> BlockBasis:
    new = term.matrix()
    new = new @ sparse.diags_array(inverse_root(weights @ new.power(2)))
    level_rows = np.empty(term.codes.max() + 1, int)
    level_rows[term.codes] = np.arange(len(term.codes))
    column_rows = level_rows.repeat(term.values.shape[1])
    if not earlier:
        return BlockBasis(
            term.codes, np.ones(term.columns, int), new, np.ones((term.columns, 1)), column_rows
        )
    last = earlier[-1]
    block = term.blocks(last.block)[term.codes]
    new_block = block[column_rows]
    design = sparse.hstack([last.design, new], "csr")
    column_rows = np.append(last.column_rows, column_rows)
    gram = (design.T @ (sparse.diags_array(weights) @ new)).tocsr()

    # Start from the new columns themselves, and take off what each earlier basis explains of them.
    start = np.zeros((term.columns, np.bincount(new_block).max()))
    for columns in equal_sized(new_block):
        start[columns, np.arange(columns.shape[1])] = 1.0
    products = gram @ start
    combinations = np.vstack([np.zeros((last.design.shape[1], start.shape[1])), start])
    for basis in earlier:
        for columns in equal_sized(basis.block[basis.column_rows], basis.width + start.shape[1]):
            coefficients = basis.coefficients[columns]
            combinations[columns] -= coefficients @ (coefficients.swapaxes(1, 2) @ products[columns])
    ranks = _orthonormalised(combinations, gram.T @ combinations, block[column_rows], new_block)
    return BlockBasis(block, ranks, design, combinations[:, : ranks.max()].copy(), column_rows)


def block_bases(
    terms: Sequence[Term], weights: Array, earlier: Sequence[BlockBasis] = ()
) -> list[BlockBasis]:
    """The `earlier` bases, and one for each of some more terms. The very first term is a factor's effects."""
    bases = list(earlier)
    for term in terms:
        bases.append(_next_basis(bases, term, weights))
    return bases


class SideBySide:
    """Some bases as plain columns within each `owner`, such as a group: every block there gets its own."""

    def __init__(self, bases: Sequence[BlockBasis], owner: Array) -> None:
        self._bases = bases
        #: How many columns each owner needs, and for each basis the first column of each row's block.
        self.widths = np.zeros(owner.max() + 1, int)
        self._firsts = []
        for basis in bases:
            pairs, pair = np.unique(owner * len(basis.ranks) + basis.block, return_inverse=True)
            owners, blocks = np.divmod(pairs, len(basis.ranks))
            before = np.cumsum(basis.ranks[blocks]) - basis.ranks[blocks]
            self._firsts.append(
                (self.widths[owners] + before - before[np.searchsorted(owners, owners)])[pair]
            )
            self.widths += np.bincount(owners, basis.ranks[blocks], len(self.widths)).astype(int)

    def __call__(self, rows: Array, width: int) -> Array:
        """Some rows, whose owners need at most `width` columns."""
        columns = np.zeros((len(rows), width + max((basis.width for basis in self._bases), default=0)))
        for basis, firsts in zip(self._bases, self._firsts, strict=True):
            columns[np.arange(len(rows))[:, None], firsts[rows, None] + np.arange(basis.width)] += basis(rows)
        return columns[:, :width]
