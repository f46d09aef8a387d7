"""How absorbed factors lie among the groups: within them, across them, or adding nothing."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from .._common import Array
from .effects import EffectsRegression, OwnColumns, linked_sets


def parent_levels(codes: Array, outer: Array) -> Array | None:
    """For each level of a factor, the level of another that holds it; None if some level spans several."""
    parent = np.empty(codes.max() + 1, outer.dtype)
    parent[codes] = outer
    return parent if (parent[codes] == outer).all() else None


def _essential(factors: Sequence[Array]) -> list[int]:
    """The factors, the largest first, less those whose levels are unions of another's."""
    kept: list[int] = []
    for number in sorted(range(len(factors)), key=lambda number: -factors[number].max()):
        if all(parent_levels(factors[finer], factors[number]) is None for finer in kept):
            kept.append(number)
    return kept


class AbsorbedFactors:
    """Each row's level of some factors, and its group. The groups are a factor too, numbered last."""

    def __init__(self, codes: Sequence[Array], group: Array) -> None:
        self.codes = [*codes, group]
        self.group = group
        self.groups = int(group.max()) + 1
        #: For a factor that is nested in the groups, the group of each level.
        self.parents = [parent_levels(factor, group) for factor in self.codes]
        essential = _essential(self.codes)
        #: The numbers of the factors that are fitted: those within the groups, and those across them.
        self.nested = [number for number in essential if self.parents[number] is not None]
        self.shared = [number for number in essential if self.parents[number] is None]
        self.shared_levels = int(sum(self.codes[number].max() + 1 for number in self.shared))

    @property
    def adds_to_groups(self) -> bool:
        """Whether the factors explain more than the groups' intercepts do."""
        return bool(self.shared) or self.codes[self.nested[0]].max() >= self.groups

    def within(self, weights: Array) -> EffectsRegression:
        """The regression on the nested factors."""
        return EffectsRegression([self.codes[number] for number in self.nested], weights)

    def regression(self, weights: Array, own: Array) -> EffectsRegression:
        """The regression on all factors, and on a slope in each group for columns that are centred within."""
        factors = [self.codes[number] for number in self.nested + self.shared]
        return EffectsRegression(factors, weights, OwnColumns(own, self.group))

    def total(self, numbers: Sequence[int], effects: Sequence[Array]) -> Array:
        """Each row's sum of the effects of some factors."""
        parts = (values[self.codes[number]] for number, values in zip(numbers, effects, strict=True))
        return sum(parts, np.zeros(len(self.group)))

    def divisions(self) -> Iterator[tuple[int, Array]]:
        """The factors that divide the groups into sets which share no level, with each level's set."""
        if all(parent is None for parent in self.parents[:-1]):
            for number, codes in enumerate(self.codes[:-1]):
                if (sets := linked_sets(self.group, codes)).any():
                    yield number, sets

    def _free_levels(self, numbers: Sequence[int]) -> list[Array]:
        ones = np.ones(len(self.group))
        return EffectsRegression([self.codes[number] for number in numbers], ones).free_levels

    def _rank_by_group(self, numbers: Sequence[int]) -> Array:
        """How many coefficients some nested factors take in each group; with none, its intercept."""
        if not numbers:
            return np.ones(self.groups, int)
        owners = [np.asarray(self.parents[number]) for number in numbers]
        free = [parent[marked] for parent, marked in zip(owners, self._free_levels(numbers), strict=True)]
        return np.bincount(np.concatenate(free), minlength=self.groups)

    @cached_property
    def nested_ranks(self) -> Array:
        """How many coefficients the nested factors take in each group, with its intercept."""
        return self._rank_by_group(self.nested)

    def _in_clusters(self, clusters: Sequence[Array]) -> list[int]:
        inside = [
            n
            for n, codes in enumerate(self.codes)
            if any(parent_levels(codes, c) is not None for c in clusters)
        ]
        return [inside[place] for place in _essential([self.codes[number] for number in inside])]

    def rank_in_clusters(self, clusters: Sequence[Array]) -> int:
        """How many coefficients the factors take that are nested in clusters; with none, the intercept."""
        numbers = self._in_clusters(clusters)
        return sum(int(free.sum()) for free in self._free_levels(numbers)) if numbers else 1

    def nested_ranks_in_clusters(self, clusters: Sequence[Array]) -> Array:
        """The same in each group, for the factors that are nested in the groups too."""
        return self._rank_by_group([n for n in self._in_clusters(clusters) if self.parents[n] is not None])
