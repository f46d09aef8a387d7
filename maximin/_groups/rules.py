"""Rules that form groups when none are known."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import Array, Stream, check_count
from .._compatibility import BLOCKS, OVERLAP, RANDOM_GROUPS, SEARCHED_COUNT
from .._memory import require_memory
from .ranges import RowLayout, RowRange, Seed, even_bounds, rows_by_code

#: Each is drawn and summed on its own, so that this many take minutes.
_MOST_DRAWN_GROUPS = 1_000_000
#: A row's place, weight, response and fitted value are held for each group that it is in.
_VALUES_PER_MEMBER = 4


@dataclass(frozen=True)
class Rule(ABC):
    """Forms groups from a range of rows, for several group counts at once."""

    count: int | Sequence[int] | str

    def __post_init__(self) -> None:
        count: Any = self.count
        if isinstance(count, str):
            if count != "cv":
                raise ValueError(f"count must be a number, a list of numbers or 'cv'; got {count!r}.")
        elif np.ndim(count) == 0:
            count = check_count("count", count)
        else:
            count = tuple(sorted({check_count("Each count", candidate) for candidate in count}))
            if not count:
                raise ValueError("count is an empty list; give at least one number of groups.")
        object.__setattr__(self, "count", count)

    @property
    def _overlaps(self) -> bool:
        return False

    @property
    def _features(self) -> set[str]:
        """What the table of conflicts knows this rule by."""
        used = {
            BLOCKS: isinstance(self, Blocks),
            RANDOM_GROUPS: isinstance(self, RandomGroups),
            OVERLAP: self._overlaps,
            SEARCHED_COUNT: not isinstance(self.count, int),
        }
        return {name for name, present in used.items() if present}

    @abstractmethod
    def _divide(self, row_range: RowRange, bounds: Array, seed: Seed) -> list[RowRange]:
        """Disjoint parts with the sizes between `bounds`."""

    @staticmethod
    def _bounds(total: int, counts: Sequence[int]) -> Array:
        return np.unique(np.concatenate([even_bounds(total, count) for count in counts]))

    def _cells(self, row_range: RowRange, counts: Sequence[int], seed: Seed) -> list[RowRange]:
        """The fewest cells from which the groups of every count can be merged."""
        return self._divide(row_range, self._bounds(row_range.total, counts), seed)

    def _members(self, total: int, counts: Sequence[int], count: int) -> list[Array]:
        """Which of those cells make up each of `count` groups."""
        edges = np.searchsorted(self._bounds(total, counts), even_bounds(total, count))
        return np.split(np.arange(edges[-1]), edges[1:-1])

    def _check(self, total: int, count: int, rows: str = "rows") -> None:
        if total < 2 * count:
            raise ValueError(
                f"{count:,} groups of {total:,} {rows} would leave a group with fewer than two rows. "
                f"Use a count of at most {total // 2:,}."
            )


@dataclass(frozen=True)
class Blocks(Rule):
    """Consecutive blocks of near-equal size, for effects that drift or jump over time.

    Parameters
    ----------
    count : int, list of int or "cv"
        The number of blocks, candidates to cross-validate, or "cv" for a default list.
    order_by : str or array_like, optional
        A column, index level or array by which the rows are sorted first; equal values keep
        their order. By default the rows are taken as they stand.

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> res = mm.maximin("invest ~ value", grunfeld, mm.Blocks(4, order_by="year"))
    >>> res.group_table["nobs"].tolist()
    [55, 55, 55, 55]
    """

    order_by: Any = None

    def __repr__(self) -> str:
        order = repr(self.order_by) if np.ndim(self.order_by) == 0 else "..."
        return f"Blocks({self.count!r}{'' if self.order_by is None else f', order_by={order}'})"

    def _divide(self, row_range: RowRange, bounds: Array, seed: Seed) -> list[RowRange]:
        return row_range.cut(bounds)


@dataclass(frozen=True)
class RandomGroups(Rule):
    """Groups drawn at random, for data with outliers or with no known structure.

    Parameters
    ----------
    count : int, list of int or "cv"
        The number of groups, candidates to cross-validate, or "cv" for a default list.
    size : int, optional
        If given, each group is this many distinct rows, drawn independently of the other groups,
        so that groups overlap. By default the groups partition the rows. The fit's `seed` fixes
        the draw.

    See Also
    --------
    maximin.theory.groups_for_contamination : How many groups of a given size to draw.

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> mm.maximin("invest ~ value", grunfeld, mm.RandomGroups(10, size=50)).n_groups
    10
    """

    size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.size is not None:
            object.__setattr__(self, "size", check_count("size", self.size, 2))

    @property
    def _overlaps(self) -> bool:
        return self.size is not None

    def _divide(self, row_range: RowRange, bounds: Array, seed: Seed) -> list[RowRange]:
        return row_range.random_parts(bounds, seed)

    def _cells(self, row_range: RowRange, counts: Sequence[int], seed: Seed) -> list[RowRange]:
        if self.size is None:
            return super()._cells(row_range, counts, seed)
        return [row_range.draw(self.size, (*seed, group, 2)) for group in range(max(counts))]

    def _members(self, total: int, counts: Sequence[int], count: int) -> list[Array]:
        if self.size is None:
            return super()._members(total, counts, count)
        return list(np.arange(count)[:, None])

    def _check(self, total: int, count: int, rows: str = "rows") -> None:
        if self.size is None:
            super()._check(total, count, rows)
        elif self.size > total:
            raise ValueError(f"size={self.size:,} exceeds the {total:,} {rows}. Use smaller groups.")
        elif count > _MOST_DRAWN_GROUPS:
            raise ValueError(
                f"RandomGroups can draw {_MOST_DRAWN_GROUPS:,} groups, not {count:,}. Far fewer are needed "
                "if they are smaller: see theory.groups_for_contamination."
            )
        else:
            require_memory(
                _VALUES_PER_MEMBER * count * self.size,
                f"{count:,} groups of {self.size:,} rows",
                "Use a smaller count or size.",
            )


@dataclass(frozen=True)
class Grouping:
    """The groups of one fit: the known labels, or a rule at one count."""

    rule: Rule | None = None
    count: int = 0
    seed: int = 0

    @property
    def overlaps(self) -> bool:
        """Whether a row can be in several groups, or in none."""
        return self.rule is not None and self.rule._overlaps

    def ranges(self, layout: RowLayout) -> Sequence[RowRange]:
        """The rows of each group."""
        if self.rule is None:
            return layout.labelled
        return self.rule._cells(layout.everything, [self.count], (self.seed, Stream.GROUPS))

    def crossed(self, layout: RowLayout, parts: Sequence[RowRange]) -> list[Array]:
        """Each group's rows in each of `parts` of all rows, so that a row is in one part in every group."""
        part_of = np.zeros(len(layout.everything.rows), int)
        for number, part in enumerate(parts):
            part_of[part.rows] = number
        return [
            row_range.rows[places]
            for row_range in self.ranges(layout)
            for places in rows_by_code(part_of[row_range.rows], len(parts))
        ]

    def __call__(self, layout: RowLayout) -> list[Array]:
        """As a picker: a cell for each group and, if they overlap, a last one for all rows."""
        cells = [row_range.rows for row_range in self.ranges(layout)]
        if self.overlaps:
            cells.append(layout.everything.rows)
        return cells


def group_codes(grouping: Grouping, layout: RowLayout) -> Array:
    """The group of each row at hand, for groups that do not overlap."""
    codes = np.empty(len(layout.everything.rows), int)
    for number, row_range in enumerate(grouping.ranges(layout)):
        codes[row_range.rows] = number
    return codes
