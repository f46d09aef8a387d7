"""Each group's rows in independent units, whose spread measures sampling error.

A unit is a row, a cluster or a block. Where there are very many, they are merged into fewer,
which are still independent.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common import Array, listing
from .._fitting.options import Options
from .._fitting.preparation import PreparedFit
from .._frames.labels import code_labels
from .._groups.ranges import CellPicker, RowLayout, even_bounds, rows_by_code
from .._groups.rules import Grouping
from .._sources.base import MemorySource, NeedsRows, Source

_MOST = 400
_FEWEST = 5


@dataclass(frozen=True)
class RowDependence:
    """How rows depend on each other, as `cov_type` and `cov_kwds` say."""

    kind: str
    seed: int
    length: int | None = None
    #: Each row's cluster.
    clusters: Array | None = None

    @classmethod
    def read(cls, source: Source, options: Options) -> "RowDependence":
        """Check `cov_kwds` against the data."""
        keywords = options.cov_kwds or {}
        if options.cov_type != "cluster":
            return cls(options.cov_type, options.seed, keywords.get("length"))
        if not isinstance(source, MemorySource):
            raise NeedsRows("cov_type='cluster'")
        labels = code_labels(source.table, keywords["groups"], "cov_kwds['groups']")
        if (labels.codes[source.keep] < 0).any():
            raise ValueError(
                "cov_kwds['groups'] is missing in rows that the fit uses. Give each row a cluster."
            )
        return cls("cluster", options.seed, clusters=labels.among(source.keep).codes[source.keep].astype(int))


@dataclass(frozen=True)
class SamplingUnits:
    """A picker with a cell for each unit's rows in each group, and each cell's group and unit."""

    picker: CellPicker
    group: Array
    unit: Array

    @property
    def members(self) -> list[Array]:
        """The cells of each group."""
        return rows_by_code(self.group, self.group[-1] + 1)


def _divided(grouping: Grouping, counts: Array, seed: int | None, layout: RowLayout) -> list[Array]:
    cells = []
    for g, (stretch, count) in enumerate(zip(grouping.ranges(layout), counts, strict=True)):
        bounds = even_bounds(stretch.total, count)
        consecutive = seed is None or count == stretch.total
        cells += [
            part.rows
            for part in (stretch.cut(bounds) if consecutive else stretch.deal(bounds, (seed or 0, 3, g)))
        ]
    return cells


def _shared(grouping: Grouping, count: int, seed: int, layout: RowLayout) -> list[Array]:
    """For overlapping groups: parts of all rows, so that a row is in the same unit in every group."""
    rows = layout.everything
    return grouping.crossed(layout, rows.deal(even_bounds(rows.total, count), (seed, 3)))


def _given(cells: list[Array], layout: RowLayout) -> list[Array]:
    return cells


def _clusters(prepared: PreparedFit, codes: Array, seed: int, most: int) -> SamplingUnits:
    source = prepared.source
    assert isinstance(source, MemorySource)
    codes = np.random.default_rng((seed, 3)).permutation(codes.max() + 1)[codes] % most
    cells: list[Array] = []
    units = []
    for stretch in prepared.grouping.ranges(source.layout):
        present, inverse = np.unique(codes[stretch.rows], return_inverse=True)
        cells += [stretch.rows[places] for places in rows_by_code(inverse, len(present))]
        units.append(present)
    return SamplingUnits(
        partial(_given, cells), np.repeat(np.arange(len(units)), list(map(len, units))), np.concatenate(units)
    )


def independent_units(
    prepared: PreparedFit, dependence: RowDependence, values_per_cell: int
) -> SamplingUnits:
    """The units of a fit. Raises if some group has too few to show its sampling error."""
    sizes = prepared.sample.groups.counts
    most = int(np.clip(5e7 // (len(sizes) * values_per_cell), 30, _MOST))
    if dependence.clusters is not None:
        units = _clusters(prepared, dependence.clusters, dependence.seed, most)
    elif prepared.grouping.overlaps:
        count = int(min(most, sizes[0]))
        picker = partial(_shared, prepared.grouping, count, dependence.seed)
        units = SamplingUnits(
            picker, np.repeat(np.arange(len(sizes)), count), np.tile(np.arange(count), len(sizes))
        )
    else:
        blocks = dependence.kind == "block"
        length = (dependence.length or np.sqrt(sizes).astype(int)) if blocks else 1
        counts = np.clip(sizes // length, 1, most)
        picker = partial(_divided, prepared.grouping, counts, None if blocks else dependence.seed)
        units = SamplingUnits(picker, np.repeat(np.arange(len(sizes)), counts), np.arange(counts.sum()))
    if (few := np.bincount(units.group) < _FEWEST).any():
        what, remedy = {
            "robust": ("rows", "Use larger groups."),
            "cluster": (
                "clusters",
                "Clusters must vary within a group: with firms as groups, cluster by year.",
            ),
            "block": ("blocks", "Use a shorter cov_kwds['length']."),
        }[dependence.kind]
        raise ValueError(
            f"Sampling error cannot be measured with too few {what}: the group "
            f"{listing(prepared.labels[few])} has fewer than {_FEWEST}. {remedy}"
        )
    return units
