"""Cutting and sampling a sequence of rows of which only a consecutive part may be at hand.

A partition of a larger table gets exactly its share of what the whole table would get, so
groups and splits do not depend on how the data are partitioned.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._common import Array

Seed: TypeAlias = tuple[int, ...]

_PAGE = 2**16
_BATCH_VALUES = 2**19


def even_bounds(total: int, count: int) -> Array:
    """The bounds of `count` parts of near-equal size, the larger ones first."""
    steps = np.arange(count + 1)
    return steps * (total // count) + np.minimum(steps, total % count)


def rows_by_code(codes: Array, count: int) -> list[Array]:
    """The positions that hold each code, in order."""
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")
    return np.split(order, np.cumsum(np.bincount(codes, minlength=count))[:-1])


def equal_sized(codes: Array, width: int = 1) -> Iterator[Array]:
    """Batches of codes that occur equally often, for NumPy to work on at once.

    A batch has a row of positions for each of its codes. It is small enough to hold `width` values for
    each position, unless it has one row.
    """
    order = np.argsort(codes, kind="stable")
    sizes = np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes[sizes > 0]):
        firsts = starts[sizes == size]
        step = max(_BATCH_VALUES // (size * max(width, 1)), 1)
        for start in range(0, len(firsts), step):
            yield order[firsts[start : start + step, None] + np.arange(size)]


@dataclass(frozen=True)
class RowRange:
    """Of a sequence of `total` rows, the consecutive part from place `start` on, as local row numbers."""

    rows: Array
    start: int
    total: int

    def cut(self, bounds: Array) -> list["RowRange"]:
        """The consecutive parts between `bounds`."""
        return [
            RowRange(
                self.rows[max(a - self.start, 0) : max(b - self.start, 0)], max(self.start - a, 0), b - a
            )
            for a, b in zip(bounds[:-1].tolist(), bounds[1:].tolist(), strict=True)
        ]

    def random_parts(self, bounds: Array, seed: Seed) -> list["RowRange"]:
        """Uniformly random parts of the sizes that `cut` would give, each in the original order."""
        sizes = np.diff(bounds)
        stop = self.start + len(self.rows)
        generator = np.random.default_rng(seed)
        left = sizes.copy()
        parts = np.arange(len(sizes))
        before = np.zeros(len(sizes), int)
        pages = [parts[:0]]
        # Draw how many of each part a page holds, and shuffle only the pages at hand.
        for page, first in enumerate(range(0, stop, _PAGE)):
            counts = generator.multivariate_hypergeometric(left, min(_PAGE, self.total - first))
            left -= counts
            if first + _PAGE <= self.start:
                before += counts
                continue
            codes = np.random.default_rng((*seed, page, 1)).permutation(np.repeat(parts, counts))
            skipped = max(self.start - first, 0)
            before += np.bincount(codes[:skipped], minlength=len(sizes))
            pages.append(codes[skipped : stop - first])
        places = rows_by_code(np.concatenate(pages), len(sizes))
        return [RowRange(self.rows[p], int(b), int(s)) for p, b, s in zip(places, before, sizes, strict=True)]

    def draw(self, size: int, seed: Seed) -> "RowRange":
        """A uniformly random subset, in the original order."""
        places = np.sort(np.random.default_rng(seed).choice(self.total, size, replace=False, shuffle=False))
        first, last = np.searchsorted(places, [self.start, self.start + len(self.rows)])
        return RowRange(self.rows[places[first:last] - self.start], int(first), size)

    def without(self, part: "RowRange") -> "RowRange":
        """What is left when one of this range's parts is taken out."""
        rows = self.rows[~np.isin(self.rows, part.rows)]
        return RowRange(rows, self.start - part.start, self.total - part.total)


@dataclass(frozen=True)
class RowLayout:
    """The rows at hand: all of them in order, and those of each known group."""

    everything: RowRange
    labelled: Sequence[RowRange]


#: Picks cells, that is sets of rows, from a layout. It must pickle, and give the same number of
#: cells for every partition.
CellPicker: TypeAlias = Callable[[RowLayout], list[Array]]
