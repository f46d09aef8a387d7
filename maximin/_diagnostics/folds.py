"""Folds for cross-fitting that keep dependent rows together, and that the order of rows cannot move.

Independent rows and clusters are sorted by a key that follows from their values, and then shuffled.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._common import Array, Stream
from .._fitting.preparation import PreparedFit
from .._groups.ranges import RowLayout, RowRange
from .._groups.rules import Grouping
from .._matrices.observations import Observations
from .._standard_errors.dependence import (
    GroupedRows,
    RowBlock,
    RowDependence,
    RowValues,
    SamplingUnits,
    grouped_rows,
    sampling_units,
)

FOLDS = 10


def _keyed_places(
    grouping: Grouping, key: Callable[[RowBlock], Array], data: Observations, layout: RowLayout
) -> list[tuple[Array, Array, Array]]:
    everything = grouped_rows(grouping, data, layout)
    return [(everything.group.astype(np.int32), everything.place, key(everything))]


def _gathered(prepared: PreparedFit, key: Callable[[RowBlock], Array]) -> Array:
    """A value for each row of each group, group after group."""
    sizes = prepared.sample.groups.counts
    values = np.empty(sizes.sum())
    for group, place, found in prepared.source.gather(
        partial(_keyed_places, prepared.grouping, key), list.__add__
    ):
        values[(np.cumsum(sizes) - sizes)[group] + place] = found
    return values


def _random_folds(keys: Array, stratum: Array, generator: np.random.Generator) -> Array:
    """A random fold for each key, with the folds of equal size in each stratum."""
    priority = np.empty(len(keys), int)
    priority[np.argsort(keys, kind="stable")] = generator.permutation(len(keys))
    sizes = np.bincount(stratum)
    order = np.lexsort((priority, stratum))
    folds = np.empty(len(keys), np.int8)
    folds[order] = (np.arange(len(keys)) - (np.cumsum(sizes) - sizes).repeat(sizes)) % FOLDS
    return folds


def _of_units(units: SamplingUnits, folds: Array, block: GroupedRows) -> Array:
    return folds[units.unit[units.cell_of(block)]]


def assign_folds(
    prepared: PreparedFit, dependence: RowDependence, key: Callable[[RowBlock], Array]
) -> Callable[[GroupedRows], Array]:
    """The fold of any rows. `key` tells rows apart, whatever their order and the units of their columns."""
    sizes = prepared.sample.groups.counts
    generator = np.random.default_rng((dependence.seed, Stream.BOUND_FOLDS))
    if dependence.kind == "block":
        (units,) = sampling_units(prepared, dependence)
        return partial(_of_units, units, (units.unit - np.searchsorted(units.group, units.group)) % FOLDS)
    if dependence.kind == "cluster":
        units = min(sampling_units(prepared, dependence), key=lambda way: way.unit.max())
        keys = _gathered(prepared, key)
        keys = np.bincount(units.unit[_gathered(prepared, units.cell_of).astype(int)], keys + keys**2)
        stratum = np.zeros(len(keys), int)
        if len(keys) == len(units.group):  # no cluster spans groups
            stratum[units.unit] = units.group
        return partial(_of_units, units, _random_folds(keys, stratum, generator))
    if prepared.grouping.overlaps:  # a row is held out of all its groups at once
        rows = np.arange(prepared.source.nobs)
        ranges = prepared.grouping.ranges(RowLayout(RowRange(rows, 0, len(rows)), []))
        folds = generator.permutation(rows) % FOLDS
        return RowValues(folds[np.concatenate([row_range.rows for row_range in ranges])], sizes)
    return RowValues(
        _random_folds(_gathered(prepared, key), np.arange(len(sizes)).repeat(sizes), generator), sizes
    )
