"""The one sandwich estimator: from each row's scores to the covariance of each group's sums of them.

Rows are added up into independent units, as `cov_type` says: rows, clusters, blocks, or the
overlapping windows whose cross products are Newey and West's estimate.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from .._common import Array
from .._fitting.preparation import PreparedFit
from .._groups.ranges import RowLayout
from .._groups.rules import Grouping
from .._linalg import generalised_inverses, inverse_root, symmetric_root
from .._matrices.observations import Observations
from .._memory import require_memory
from .dependence import (
    RowBlock,
    RowDependence,
    SamplingUnits,
    clusters,
    crossed_codes,
    grouped_rows,
    row_blocks,
    sampling_units,
)
from .influence import JOINT_SIDE, Influence, ScoreCovariance, products_by_group, sums_by_code

#: The wild bootstrap draws a sign for each unit in groups with up to this many units. In larger groups it
#: draws the sum from a normal distribution.
_MOST_BOOTSTRAPPED = 200
#: Groups with up to this many units always get signs.
_ALWAYS_BOOTSTRAPPED = 20
#: Between those sizes, the smallest groups get signs, up to this many units in all.
_TOTAL_BOOTSTRAPPED = 50_000
#: A direction with a smaller share of the scores' variance is rounding error.
_NO_VARIANCE = 1e-11
#: And so is a sum that is a smaller share of its terms.
_CANCELLED = 1e-9


@dataclass(frozen=True)
class Scores:
    """What each row adds to its own group's sums and, in further columns, to estimates that all share."""

    #: It must pickle.
    of_rows: Callable[[RowBlock], Array]
    #: For each group and sum, how it moves with each of those shared estimates.
    loadings: Array

    @classmethod
    def within(cls, of_rows: Callable[[RowBlock], Array], groups: int, size: int) -> "Scores":
        """Scores by which no row moves another group's sums."""
        return cls(of_rows, np.zeros((groups, size, 0)))

    @property
    def size(self) -> int:
        """How many sums a group has."""
        return self.loadings.shape[1]

    @property
    def width(self) -> int:
        """How many scores a row has."""
        return self.size + self.loadings.shape[2]


@dataclass(frozen=True)
class _Tally:
    """Units that lie within one group each. Most are reduced to cross products, and some are listed."""

    #: Each group's products of its own scores with all; and all groups' products of the common ones.
    own: Array
    common: Array
    #: The listed units: their scores, and their group and place in it.
    values: Array
    places: Array

    @classmethod
    def of(cls, scores: Scores, values: Array, group: Array, place: Array, listed: Array) -> "_Tally":
        size = scores.size
        rest = values[~listed] if listed.any() else values
        return cls(
            products_by_group(rest[:, :size], rest, group[~listed], len(scores.loadings)),
            rest[:, size:].T @ rest[:, size:],
            values[listed],
            np.column_stack([group[listed], place[listed]]),
        )

    def __add__(self, other: "_Tally") -> "_Tally":
        return _Tally(
            self.own + other.own,
            self.common + other.common,
            np.vstack([self.values, other.values]),
            np.vstack([self.places, other.places]),
        )

    def influence(self, loadings: Array, counts: Array) -> Influence:
        """The listed units, and pseudo-units with the covariance of the others."""
        size, width = self.own.shape[1:]
        blocks = self.own[:, :, :size]
        used = np.flatnonzero(blocks.any(axis=(1, 2)))
        roots = symmetric_root(blocks[used])
        with_common = np.zeros((len(used), size, 0))
        if width > size:
            with_common = roots @ generalised_inverses(blocks[used]).matrices @ self.own[used, :, size:]
        pseudo_units = np.concatenate([roots, with_common], axis=2).reshape(-1, width)
        rest = _principal_rows(self.common, pseudo_units[:, size:], loadings, blocks)
        values = np.vstack([self.values, pseudo_units])
        group = np.append(self.places[:, 0], used.repeat(size))
        order = np.argsort(group, kind="stable")
        return Influence(
            values=values[order, :size],
            group=group[order],
            unit=order,
            common=np.vstack([values[:, size:], rest]),
            loadings=loadings,
            real=np.arange(len(values) + len(rest)) < len(self.values),
            counts=counts,
            total=int(counts.sum()),
        )


def _principal_rows(products: Array, taken: Array, loadings: Array, blocks: Array) -> Array:
    """Rows that make up `products` beside those `taken`, the same in any basis of the shared estimates."""
    if not products.any():
        return np.zeros((0, len(products)))
    scale = inverse_root(np.einsum("gii->i", blocks))
    scaled = (loadings * scale[:, None]).reshape(-1, len(products))
    metric = scaled.T @ scaled
    root = symmetric_root(products - taken.T @ taken)
    variances, axes = np.linalg.eigh(root @ metric @ root.T)
    return axes[:, variances > _NO_VARIANCE * (metric * products).sum()].T @ root


def _bootstrapped_groups(counts: Array) -> Array:
    sizes = np.sort(counts)
    unaffordable = sizes[np.cumsum(sizes) > _TOTAL_BOOTSTRAPPED].min(initial=_MOST_BOOTSTRAPPED + 1)
    return counts <= max(min(unaffordable - 1, _MOST_BOOTSTRAPPED), _ALWAYS_BOOTSTRAPPED)


def _row_tally(
    grouping: Grouping, scores: Scores, bootstrapped: Array, data: Observations, layout: RowLayout
) -> _Tally:
    everything = grouped_rows(grouping, data, layout)
    groups = len(bootstrapped)
    own = np.zeros((groups, scores.size, scores.width))
    common = np.zeros((scores.width - scores.size,) * 2)
    listed = [(np.zeros((0, scores.width)), np.zeros((0, 2), int))]
    for block in row_blocks(everything, scores.width):
        span = slice(block.group[0], block.group[-1] + 1)
        present = replace(scores, loadings=scores.loadings[span])
        values = scores.of_rows(block)
        if data.frequency is not None:
            # A listed row recurs for each observation. Any other need only have their summed squares.
            listing = bootstrapped[block.group]
            values = values / np.where(listing, block.frequency, np.sqrt(block.frequency))[:, None]
            each = np.arange(len(values)).repeat(np.where(listing, block.frequency, 1).astype(int))
            values = values[each]
            block = block.part(each)
        part = _Tally.of(present, values, block.group - span.start, block.place, bootstrapped[block.group])
        own[span] += part.own
        common += part.common
        listed.append((part.values, part.places + np.array([span.start, 0])))
    return _Tally(own, common, *map(np.vstack, zip(*listed, strict=True)))


def _window_tally(
    grouping: Grouping, scores: Scores, lags: int, data: Observations, layout: RowLayout
) -> _Tally:
    """Sums over each window of lags + 1 rows. Those that may extend into another partition are listed."""
    everything = grouped_rows(grouping, data, layout)
    values = np.zeros((len(everything.rows), scores.width))
    if len(values):
        values = np.vstack([scores.of_rows(block) for block in row_blocks(everything, scores.width)])
    sizes = np.bincount(everything.group, minlength=len(scores.loadings))
    present = np.flatnonzero(sizes)
    # A group of n rows has n + lags windows. The one at `end` holds the rows from end - lags to end.
    windows = sizes[present] + lags
    group = present.repeat(windows)
    end = np.arange(len(group)) - (np.cumsum(windows) - windows).repeat(windows)
    first = (np.cumsum(sizes) - sizes)[group]
    # Running totals start afresh in each group, so that one on a large scale costs the others no digits.
    running = np.vstack(
        [np.cumsum(part, axis=0) for part in np.split(values, np.cumsum(sizes[present])[:-1])]
    )
    sums = running[first + np.minimum(end, sizes[group] - 1)]
    sums[end > lags] -= running[(first + end - lags - 1)[end > lags]]
    cut = (end < lags) | (end >= sizes[group])
    return _Tally.of(scores, sums / np.sqrt(lags + 1), group, everything.place[first] + end, cut)


def _newey_west(prepared: PreparedFit, scores: Scores, lags: int) -> Influence:
    tally = prepared.source.gather(partial(_window_tally, prepared.grouping, scores, lags), operator.add)
    places, window = np.unique(tally.places, axis=0, return_inverse=True)
    joined = sums_by_code(tally.values, window.ravel(), len(places))
    whole = _Tally.of(scores, joined, places[:, 0], places[:, 1], np.zeros(len(places), bool))
    tally = whole + replace(tally, values=whole.values, places=whole.places)
    return tally.influence(scores.loadings, np.maximum(prepared.sample.groups.counts // (lags + 1), 1))


def _totals(
    grouping: Grouping,
    code_of: Callable[[RowBlock], Array],
    of_rows: Callable[[RowBlock], Array],
    shape: tuple[int, int],
    data: Observations,
    layout: RowLayout,
) -> Array:
    found = np.zeros(shape)
    for block in row_blocks(grouped_rows(grouping, data, layout), shape[1]):
        codes = code_of(block)
        first = codes.min()
        sums = sums_by_code(of_rows(block), codes - first, np.ptp(codes) + 1)
        found[first : first + len(sums)] += sums
    return found


def totals(
    prepared: PreparedFit, units: SamplingUnits | None, of_rows: Callable[[RowBlock], Array], width: int
) -> Array:
    """The sums of `width` values of the rows in each cell; without `units`, in each group."""
    if units is None:
        code_of, count = operator.attrgetter("group"), len(prepared.labels)
        return prepared.source.gather(
            partial(_totals, prepared.grouping, code_of, of_rows, (count, width)), operator.add
        )
    require_memory(
        2.0 * len(units.group) * width,
        f"The scores of {len(units.group):,} clusters or blocks",
        "Use fewer groups, or coarser clusters.",
    )
    shape = (len(units.group), width)
    return prepared.source.gather(
        partial(_totals, prepared.grouping, units.cell_of, of_rows, shape), operator.add
    )


def _with_sizes(of_rows: Callable[[RowBlock], Array], block: RowBlock) -> Array:
    values = of_rows(block)
    return np.hstack([values, np.abs(values)])


def _by_unit(prepared: PreparedFit, units: SamplingUnits, scores: Scores, for_bootstrap: bool) -> Influence:
    sums, sizes = np.hsplit(
        totals(prepared, units, partial(_with_sizes, scores.of_rows), 2 * scores.width), 2
    )
    # An effect that is nested in clusters makes some sums zero. Rounding must not pass for noise there.
    sums = np.where(np.abs(sums) > _CANCELLED * sizes, sums, 0.0)
    counts = np.bincount(units.group)
    total = int(units.unit.max()) + 1
    if total == len(units.unit):  # no unit spans groups
        listed = (_bootstrapped_groups(counts) & for_bootstrap)[units.group]
        return _Tally.of(scores, sums, units.group, units.unit, listed).influence(scores.loadings, counts)
    influence = Influence(
        values=sums[:, : scores.size],
        group=units.group,
        unit=units.unit,
        common=sums_by_code(sums[:, scores.size :], units.unit, total),
        loadings=scores.loadings,
        real=np.ones(total, bool),
        counts=counts,
        total=total,
    )
    side = len(counts) * scores.size
    many = counts.min() > _MOST_BOOTSTRAPPED and side <= min(total, JOINT_SIDE)
    return influence.with_joint(influence.joint()) if many else influence


def sandwich(
    prepared: PreparedFit, dependence: RowDependence, scores: Scores, for_bootstrap: bool = False
) -> ScoreCovariance:
    """The covariance of the groups' sums of scores, without any small-sample correction.

    With `for_bootstrap` it serves a wild bootstrap: small groups keep their units, and those do not overlap.
    """
    if dependence.kind == "robust":
        counts = prepared.sample.groups.counts
        tally = partial(_row_tally, prepared.grouping, scores, _bootstrapped_groups(counts) & for_bootstrap)
        return ScoreCovariance(
            [prepared.source.gather(tally, operator.add).influence(scores.loadings, counts)]
        )
    if dependence.lags is not None and not for_bootstrap:
        return ScoreCovariance([_newey_west(prepared, scores, dependence.lags)])
    ways = [
        _by_unit(prepared, units, scores, for_bootstrap) for units in sampling_units(prepared, dependence)
    ]
    if len(ways) == 1 or for_bootstrap:
        return ScoreCovariance(ways)
    crossed = clusters(prepared, reduce(crossed_codes, dependence.clusters))
    return ScoreCovariance(ways, _by_unit(prepared, crossed, scores, False))
