"""Labels of groups, clusters and outcomes, as integer codes."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from .._common import Array, listing
from .conversion import decoded
from .table import Table
from .text import warn_of_labels


def in_order(values: Sequence[Any]) -> list[int]:
    """The positions that sort labels, even ones of mixed types."""
    try:
        return sorted(range(len(values)), key=values.__getitem__)
    except TypeError:
        return sorted(range(len(values)), key=lambda i: (type(values[i]).__name__, str(values[i])))


@dataclass(frozen=True)
class CodedLabels:
    """A code per row (-1 where missing) into `levels`; `declared` if the user fixed their order."""

    codes: Array
    levels: pd.Index
    declared: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> "CodedLabels":
        """Code a column."""
        column = decoded(column)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls(column.cat.codes.to_numpy(), column.cat.categories.rename(column.name), True)
        try:
            codes, levels = pd.factorize(column)
        except TypeError as error:
            raise ValueError(
                f"Column {column.name!r} holds lists or other values that cannot be labels."
            ) from error
        order = in_order(levels.tolist()) if levels.dtype == object else levels.argsort()
        return cls(codes, levels.rename(column.name)).select(np.array(order, int))

    @classmethod
    def crossed(cls, parts: Sequence["CodedLabels"]) -> "CodedLabels":
        """The combinations of several codings that occur."""
        if len(parts) == 1:
            return parts[0]
        present = np.logical_and.reduce([part.codes >= 0 for part in parts])
        joint = np.zeros(np.count_nonzero(present), int)
        for part in parts:
            _, first, joint = np.unique(joint * len(part.levels) + part.codes[present], True, True)
        codes = np.full(len(present), -1)
        codes[present] = joint
        levels = pd.MultiIndex.from_arrays([part.levels[part.codes[present][first]] for part in parts])
        return cls(codes, levels, any(part.declared for part in parts))

    def select(self, order: Array) -> "CodedLabels":
        """Keep the levels at `order`, in that order."""
        if np.array_equal(order, np.arange(len(self.levels))):
            return self
        recode = np.full(len(self.levels) + 1, -1)
        recode[order] = np.arange(len(order))
        return CodedLabels(recode[self.codes], self.levels[order], self.declared)

    def among(self, keep: Array) -> "CodedLabels":
        """Drop the levels that the kept rows lack."""
        return self.select(np.flatnonzero(np.bincount(self.codes[keep], minlength=len(self.levels))))

    def into(self, levels: Sequence[Any]) -> Array:
        """Each row's place among other levels: -1 if missing, -2 if not among them."""
        places = {level: place for place, level in enumerate(levels)}
        return np.array([places.get(level, -2) for level in self.levels.tolist()] + [-1])[self.codes]


def merge_levels(parts: Sequence[tuple[pd.Index, pd.Index | None]]) -> pd.Index:
    """The levels met in several partitions, each given with its declared order if it has one."""
    met = parts[0][0].append([levels for levels, _ in parts[1:]]).unique()
    declared = parts[0][1]
    if declared is not None and all(order is not None and order.equals(declared) for _, order in parts):
        return declared[declared.isin(met)]
    return met if len(parts) == 1 else met[in_order(met.tolist())]


@dataclass(frozen=True)
class TimeBins:
    """A pandas.Grouper. Its bins start from the data's first time, so a partition needs the whole `span`."""

    grouper: pd.Grouper
    span: Sequence[Any] = ()

    def times(self, table: Table) -> pd.Series:
        """The values that are binned."""
        if self.grouper.key is not None:
            return table.raw(self.grouper.key, "groups: column")
        try:
            return pd.Series(table.index.get_level_values(self.grouper.level or 0))
        except (KeyError, IndexError) as error:
            raise ValueError(f"groups={self.grouper!r} does not fit the data: {error}") from error

    def code(self, table: Table) -> CodedLabels:
        """Each row's bin."""
        times = self.times(table)
        if self.grouper.freq is None:
            return CodedLabels.of(times)
        index = pd.Index(times.array, name=times.name)
        if self.span:
            index = index.append(pd.Index(self.span, index.dtype, name=times.name))
        places = pd.Series(np.arange(len(index)), index)[index.notna()]
        grouper = copy.copy(self.grouper)
        grouper.key = grouper.level = None
        codes = np.full(len(index), -1)
        levels: list[Any] = []
        try:
            for level, rows in places.groupby(grouper):
                if len(rows):
                    codes[rows.to_numpy()] = len(levels)
                    levels.append(level)
        except TypeError as error:
            raise ValueError(
                f"groups={self.grouper!r} does not fit the data: {error} A frequency needs dates; see "
                "pandas.to_datetime."
            ) from error
        return CodedLabels(codes[: len(table)], pd.Index(levels, name=times.name))


def group_keys(table: Table, groups: Any) -> list[Any]:
    """The one or more things that `groups` crosses."""
    if groups is None:
        raise ValueError("groups is needed: a column name, labels, Blocks(...) or RandomGroups(...).")
    if isinstance(groups, list | tuple) and groups:
        if all(
            isinstance(key, pd.Grouper | TimeBins) or (isinstance(key, str) and key in table.names)
            for key in groups
        ):
            return list(groups)
        if len(groups) < min(len(table), 10) and all(
            isinstance(k, str) or not types.is_scalar(k) for k in groups
        ):
            return list(groups) if table.columns or not isinstance(groups[0], str) else [groups]
    if isinstance(groups, pd.MultiIndex):
        return [groups.get_level_values(level) for level in range(groups.nlevels)]
    if len(getattr(groups, "shape", ())) == 2:
        frame = table.align(groups, "groups")
        return [frame.iloc[:, j] for j in range(frame.shape[1])]
    return [groups]


def code_key(table: Table, key: Any, role: str) -> CodedLabels:
    """Each row's label under one of `group_keys`."""
    if isinstance(key, pd.Grouper):
        key = TimeBins(key)
    return key.code(table) if isinstance(key, TimeBins) else CodedLabels.of(table.lookup(key, role))


def code_labels(table: Table, groups: Any, role: str = "groups") -> CodedLabels:
    """Each row's known group."""
    return CodedLabels.crossed([code_key(table, key, role) for key in group_keys(table, groups)])


def warn_of_levels(role: str, levels: pd.Index) -> list[str]:
    """Warn of labels that look mistyped, in each of the columns that the levels cross."""
    notes = []
    for part in range(levels.nlevels):
        values = levels.get_level_values(part).unique()
        notes += warn_of_labels(f"the {role} {values.name!r}" if values.name else role, values)
    return notes


def check_labels(labels: pd.Index, sizes: Array, dropped: str | None = None) -> list[str]:
    """Refuse one-row groups, and warn of labels that look mistyped.

    `dropped` says what rows were dropped, unless it is known that they made no group so small.
    """
    notes = warn_of_levels("groups", labels)
    if (sizes < 2).any():
        remedy = (
            "Correct a mistyped label, merge such groups or drop their rows; bin a continuous variable with "
            "pandas.cut."
        )
        if dropped is not None:
            remedy = f"{dropped} Fill the gaps or leave that column out; or else merge or drop such groups."
        raise ValueError(
            f"A group needs at least two rows, but only one row is in {listing(labels[sizes < 2])}. {remedy}"
        )
    return notes


def two_outcomes(name: str, levels: Sequence[Any]) -> Sequence[Any]:
    """The labels of a binomial response, the one that counts as 1 last."""
    if len(levels) != 2:
        raise ValueError(
            f"The response {name!r} must have two outcomes for family='binomial', but it has "
            f"{len(levels):,}: {listing(levels)}. Recode it as 0 and 1."
        )
    return levels


def as_outcomes(name: str, coded: CodedLabels, outcomes: Sequence[Any]) -> Array:
    """Labels as 0 and 1, and NaN where they are missing."""
    places = coded.into(outcomes)
    if len(unseen := coded.levels[np.unique(coded.codes[places == -2])]):
        raise ValueError(
            f"The response {name!r} has the label {listing(unseen)}; its outcomes are {listing(outcomes)}."
        )
    return np.where(places < 0, np.nan, places)
