"""How rows depend on each other, and the independent units that follow: rows, clusters or blocks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._common import Array, NotAvailable, counted
from .._compatibility import DASK, MOMENTS, require_compatible, setting
from .._fitting.options import Options
from .._fitting.preparation import PreparedFit
from .._frames.labels import code_key, group_keys, warn_of_levels
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._matrices.observations import Observations
from .._sources.base import Source
from .._sources.memory import MemorySource

#: A group with fewer units says too little about its own sampling error.
FEWEST_UNITS = 5
_BLOCK_VALUES = 2**22


@dataclass(frozen=True)
class RowDependence:
    """How rows depend on each other, as `cov_type` and `cov_kwds` say."""

    kind: str
    seed: int
    length: int | None = None
    #: Each row's cluster, in each of one or two ways of clustering.
    clusters: Sequence[Array] = ()
    #: Sentences on the clusters, for the summary.
    notes: Sequence[str] = ()
    #: For Newey and West's covariance, the lags. Blocks are then one row longer, where they are needed.
    lags: int | None = None

    @classmethod
    def read(cls, source: Source, options: Options) -> "RowDependence":
        """Check `cov_kwds` against the data."""
        keywords = options.cov_kwds or {}
        role = "cov_kwds['groups']"
        if options.cov_type == "HAC":
            return cls("block", options.seed, keywords["maxlags"] + 1, lags=keywords["maxlags"])
        if options.cov_type != "cluster":
            return cls(options.cov_type, options.seed, keywords.get("length"))
        if not isinstance(source, MemorySource):
            require_compatible({setting("cov_type", "cluster"), DASK if source.has_rows else MOMENTS})
        assert isinstance(source, MemorySource)
        keys = group_keys(source.table, keywords["groups"])
        if len(keys) > 2:
            raise ValueError(
                f"{role} has {len(keys)} variables. Cluster by one or two; combine the others first."
            )
        clusters = []
        words = []
        warned = []
        for number, key in enumerate(keys, 1):
            labels = code_key(source.table, key, role)
            if (labels.codes[source.keep] < 0).any():
                raise ValueError(f"{role} is missing in rows that the fit uses. Give each row a cluster.")
            labels = labels.among(source.keep)
            warned += warn_of_levels("clusters", labels.levels)
            clusters.append(labels.codes[source.keep].astype(int))
            name = labels.levels.name if isinstance(labels.levels.name, str) else f"variable {number}"
            words.append(f"{name} ({counted(len(labels.levels), 'cluster')})")
        described = f"Sampling error is clustered by {' and by '.join(words)}."
        return cls("cluster", options.seed, clusters=clusters, notes=(described, *warned))

    def require_units(self, counts: Array) -> None:
        """Raise unless some group has enough independent units to show its sampling error."""
        if (counts < FEWEST_UNITS).all():
            raise self.too_few("the maximin fit", f"every group has fewer than {FEWEST_UNITS}")

    def too_few(self, subject: str, where: str) -> NotAvailable:
        """The error for a `subject` whose sampling error cannot be seen."""
        what, remedy = {
            "robust": ("rows", "Use larger groups."),
            "cluster": (
                "clusters",
                "A group's own slopes need several independent clusters within it: form larger groups, or "
                "for rows in time order use cov_type='HAC' (not with cbind). The pooled fit can be clustered "
                "by the groups themselves: see .pooled.",
            ),
            "block": ("blocks", "Use a shorter cov_kwds['length'], or fewer 'maxlags'."),
        }[self.kind]
        return NotAvailable(
            f"Sampling error cannot be measured for {subject}, with too few {what}: {where}. {remedy}"
        )


@dataclass(frozen=True)
class GroupedRows:
    """Some rows of one partition, group after group. A row that is in several groups recurs."""

    rows: Array
    group: Array
    #: Each row's place among all rows of its group, in all partitions.
    place: Array

    @staticmethod
    def of(grouping: Grouping, layout: RowLayout) -> "GroupedRows":
        """All rows of a partition's groups."""
        ranges = grouping.ranges(layout)
        sizes = np.array([len(row_range.rows) for row_range in ranges])
        shifts = np.array([row_range.start for row_range in ranges]) - (np.cumsum(sizes) - sizes)
        rows = np.concatenate([row_range.rows for row_range in ranges])
        group = np.repeat(np.arange(len(sizes)), sizes)
        return GroupedRows(rows, group, np.arange(len(rows)) + shifts[group])


@dataclass(frozen=True)
class RowBlock(GroupedRows):
    """Such rows, with the partition's data."""

    data: Observations

    @property
    def weights(self) -> Array:
        """The rows' weights."""
        return self.data.weights_at(self.rows)

    @property
    def frequency(self) -> Array:
        """How many equal observations each row stands for."""
        frequency = self.data.frequency
        return np.ones(len(self.rows)) if frequency is None else frequency[self.rows]

    def part(self, chosen: slice | Array) -> "RowBlock":
        """Some of these rows."""
        return RowBlock(self.rows[chosen], self.group[chosen], self.place[chosen], self.data)


def grouped_rows(grouping: Grouping, data: Observations, layout: RowLayout) -> RowBlock:
    """All rows of a partition's groups, with their data."""
    found = GroupedRows.of(grouping, layout)
    return RowBlock(found.rows, found.group, found.place, data)


def row_blocks(everything: RowBlock, width: int = 1) -> Iterator[RowBlock]:
    """Rows in blocks that are small enough to hold their predictors, and `width` values each."""
    step = max(_BLOCK_VALUES // max(width, 1), 1)
    for span in everything.data.rows.spans(len(everything.rows)):
        for start in range(span.start, span.stop, step):
            yield everything.part(slice(start, min(start + step, span.stop)))


@dataclass(frozen=True)
class RowValues:
    """A value for each place in each group, which any partition can look up."""

    values: Array
    sizes: Array

    def __call__(self, block: GroupedRows) -> Array:
        return self.values[(np.cumsum(self.sizes) - self.sizes)[block.group] + block.place]


@dataclass(frozen=True)
class SamplingUnits:
    """Clusters or blocks. A cell is one unit's rows in one group, and the cells are sorted by group."""

    #: The cell of each row. It must pickle.
    cell_of: Callable[[GroupedRows], Array]
    group: Array
    unit: Array
    #: How many rows each cell has.
    sizes: Array


def _block_of(sizes: Array, counts: Array, block: GroupedRows) -> Array:
    """Each group is cut into `counts` blocks of near-equal length, the longer ones first."""
    length, longer = (values[block.group] for values in np.divmod(sizes, counts))
    within = np.maximum(block.place // (length + 1), (block.place - longer) // length)
    return (np.cumsum(counts) - counts)[block.group] + within


def blocks(prepared: PreparedFit, dependence: RowDependence) -> SamplingUnits:
    """Blocks of consecutive rows in each group."""
    sizes = prepared.sample.groups.counts
    counts = np.maximum(sizes // (dependence.length or np.sqrt(sizes).astype(int)), 1)
    group = np.repeat(np.arange(len(sizes)), counts)
    length, longer = (values[group] for values in np.divmod(sizes, counts))
    cells = np.arange(len(group))
    lengths = length + (cells - (np.cumsum(counts) - counts)[group] < longer)
    return SamplingUnits(partial(_block_of, sizes, counts), group, cells, lengths)


def clusters(prepared: PreparedFit, codes: Array) -> SamplingUnits:
    """The clusters of rows in memory that have these codes."""
    source = prepared.source
    assert isinstance(source, MemorySource)
    everything = grouped_rows(prepared.grouping, source.data, source.layout)
    count = codes.max() + 1
    pairs, cells = np.unique(everything.group * count + codes[everything.rows], return_inverse=True)
    unit = np.unique(pairs % count, return_inverse=True)[1]
    return SamplingUnits(
        RowValues(cells, np.bincount(everything.group)), pairs // count, unit, np.bincount(cells)
    )


def sampling_units(prepared: PreparedFit, dependence: RowDependence) -> list[SamplingUnits]:
    """The units for each way in which rows depend on each other; none if the rows are independent."""
    if dependence.kind == "block":
        return [blocks(prepared, dependence)]
    return [clusters(prepared, codes) for codes in dependence.clusters]


def crossed_codes(first: Array, second: Array) -> Array:
    """A code for each combination of two codes that occurs."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
