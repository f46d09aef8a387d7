"""Each group's rows in independent units, whose spread measures sampling error.

A unit is a row, a cluster or a block. Where fewer are wanted they are merged, and stay independent.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from .._common import Array, counted
from .._fitting.options import Options
from .._fitting.preparation import PreparedFit
from .._frames.labels import code_key, group_keys
from .._groups.ranges import RowLayout, even_bounds, rows_by_code
from .._groups.rules import Grouping
from .._sources.base import MemorySource, NeedsRows, Source

#: A group with fewer units says too little about its own sampling error.
FEWEST_UNITS = 5


@dataclass(frozen=True)
class RowDependence:
    """How rows depend on each other, as `cov_type` and `cov_kwds` say."""

    kind: str
    seed: int
    length: int | None = None
    #: Each row's cluster, in each of one or two ways of clustering.
    clusters: Sequence[Array] = ()
    #: The clusters in words, for the summary.
    described: str | None = None
    #: For Newey and West's covariance, the lags. Blocks are then one row longer, where they are needed.
    lags: int | None = None

    @classmethod
    def read(cls, source: Source, options: Options) -> "RowDependence":
        """Check `cov_kwds` against the data."""
        keywords, role = options.cov_kwds or {}, "cov_kwds['groups']"
        if options.cov_type == "HAC":
            return cls("block", options.seed, keywords["maxlags"] + 1, lags=keywords["maxlags"])
        if options.cov_type != "cluster":
            return cls(options.cov_type, options.seed, keywords.get("length"))
        if not isinstance(source, MemorySource):
            raise NeedsRows("cov_type='cluster'")
        keys = group_keys(source.table, keywords["groups"])
        if len(keys) > 2:
            raise ValueError(
                f"{role} has {len(keys)} variables. Cluster by one or two; combine the others first."
            )
        clusters, words = [], []
        for number, key in enumerate(keys, 1):
            labels = code_key(source.table, key, role)
            if (labels.codes[source.keep] < 0).any():
                raise ValueError(f"{role} is missing in rows that the fit uses. Give each row a cluster.")
            labels = labels.among(source.keep)
            clusters.append(labels.codes[source.keep].astype(int))
            name = labels.levels.name if isinstance(labels.levels.name, str) else f"variable {number}"
            words.append(f"{name} ({counted(len(labels.levels), 'cluster')})")
        return cls("cluster", options.seed, clusters=clusters, described=" and by ".join(words))

    @property
    def notes(self) -> list[str]:
        """A sentence that names the clusters, if there are any."""
        return [] if self.described is None else [f"Sampling error is clustered by {self.described}."]

    def too_few(self, where: str) -> ValueError:
        """The error for groups in which sampling error cannot be seen."""
        what, remedy = {
            "robust": ("rows", "Use larger groups."),
            "cluster": (
                "clusters",
                "A group's own slopes need clusters that vary within it: cluster by something finer, such "
                "as the year, form larger groups of several clusters, or use cov_type='HAC'. The pooled "
                "fit can be clustered by the groups themselves: see .pooled.",
            ),
            "block": ("blocks", "Use a shorter cov_kwds['length'], or fewer 'maxlags'."),
        }[self.kind]
        return ValueError(f"Sampling error cannot be measured with too few {what}: {where}. {remedy}")


#: The rows of all groups in a layout, group after group, and the cell of each.
Assignment: TypeAlias = Callable[[RowLayout], tuple[Array, Array]]


@dataclass(frozen=True)
class SamplingUnits:
    """A cell for each unit's rows in each group, with each cell's group and unit."""

    assign: Assignment
    group: Array
    unit: Array

    @property
    def members(self) -> list[Array]:
        """The cells of each group."""
        return rows_by_code(self.group, self.group[-1] + 1)

    def __call__(self, layout: RowLayout) -> list[Array]:
        """As a cell picker."""
        rows, cells = self.assign(layout)
        return [rows[places] for places in rows_by_code(cells, len(self.group))]


def grouped_rows(grouping: Grouping, layout: RowLayout) -> tuple[Array, Array]:
    """The rows of all groups, group after group, and the group of each."""
    ranges = grouping.ranges(layout)
    sizes = [len(stretch.rows) for stretch in ranges]
    return np.concatenate([stretch.rows for stretch in ranges]), np.repeat(np.arange(len(sizes)), sizes)


def _by_position(
    grouping: Grouping, counts: Array, consecutive: bool, layout: RowLayout
) -> tuple[Array, Array]:
    """Each group's rows cut into `counts` blocks, or dealt in turn to that many units."""
    ranges, cells = grouping.ranges(layout), []
    for stretch, count, first in zip(ranges, counts, np.cumsum(counts) - counts, strict=True):
        places = stretch.start + np.arange(len(stretch.rows))
        if consecutive:
            cells.append(first + np.searchsorted(even_bounds(stretch.total, count), places, "right") - 1)
        else:
            cells.append(first + places % count)
    return np.concatenate([stretch.rows for stretch in ranges]), np.concatenate(cells)


def _shared(grouping: Grouping, count: int, layout: RowLayout) -> tuple[Array, Array]:
    """For overlapping groups: parts of all rows, so that a row is in the same unit in every group."""
    everything, (rows, group) = layout.everything, grouped_rows(grouping, layout)
    unit = np.empty(len(everything.rows), int)
    unit[everything.rows] = (everything.start + np.arange(len(unit))) % count
    return rows, group * count + unit[rows]


def _given(rows: Array, cells: Array, layout: RowLayout) -> tuple[Array, Array]:
    return rows, cells


def clustered(prepared: PreparedFit, codes: Array) -> SamplingUnits:
    """The units of rows in memory that have these cluster codes."""
    assert isinstance(prepared.source, MemorySource)
    rows, group = grouped_rows(prepared.grouping, prepared.source.layout)
    count = codes.max() + 1
    pairs, cells = np.unique(group * count + codes[rows], return_inverse=True)
    return SamplingUnits(partial(_given, rows, cells), pairs // count, pairs % count)


def crossed_codes(first: Array, second: Array) -> Array:
    """A code for each combination of two codes that occurs."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def merged_clusters(dependence: RowDependence, most: int | None) -> list[Array]:
    """The cluster codes of each way, merged at random into at most `most`."""
    generator = np.random.default_rng((dependence.seed, 3))
    if most is None:
        return list(dependence.clusters)
    return [generator.permutation(codes.max() + 1)[codes] % most for codes in dependence.clusters]


def independent_units(
    prepared: PreparedFit, dependence: RowDependence, most: int | None
) -> list[SamplingUnits]:
    """The units for each way in which rows depend on each other, at most `most` to a group."""
    sizes, grouping = prepared.sample.groups.counts, prepared.grouping
    if dependence.clusters:
        return [clustered(prepared, codes) for codes in merged_clusters(dependence, most)]
    groups = np.arange(len(sizes))
    if grouping.overlaps:
        count = int(np.clip(sizes[0], 1, most))
        return [
            SamplingUnits(
                partial(_shared, grouping, count), groups.repeat(count), np.tile(np.arange(count), len(sizes))
            )
        ]
    blocks = dependence.kind == "block"
    lengths: int | Array = 1
    if blocks:
        lengths = dependence.length or np.sqrt(sizes).astype(int)
    counts = np.clip(sizes // lengths, 1, most).astype(int)
    return [
        SamplingUnits(
            partial(_by_position, grouping, counts, blocks), groups.repeat(counts), np.arange(counts.sum())
        )
    ]
