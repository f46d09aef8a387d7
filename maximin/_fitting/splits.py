"""Cross-validation splits, as cells of rows from which every training and test group is merged."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from .._common import Array, Stream, counted, listing
from .._groups.ranges import CellPicker, RowLayout, RowRange, Seed, even_bounds
from .._groups.rules import Grouping, Rule
from .._moments.base import Moments, Sample
from .._sources.base import Source
from .options import CV, Options

_DEFAULT_SPLITS = {"halves": 100, "folds": 5, "forward": 5}
_TEST_GROUPS = 5
_TEST_ROWS = 25  # a smaller test group's explained variance is mostly noise


@dataclass(frozen=True)
class Split:
    """Which cells form each candidate's training groups, the test groups, and all training rows."""

    train: dict[int, Sequence[Array]]
    test: Sequence[Array]
    cover: Array | None = None

    @property
    def training_cells(self) -> Array:
        """The cells that some training sample uses."""
        used = [cells for groups in self.train.values() for cells in groups]
        return np.unique(np.concatenate(used if self.cover is None else [*used, self.cover]))

    def sample(self, cells: Moments, count: int, center: str) -> Sample:
        """The training sample for one group count."""
        cover = None if self.cover is None else cells.merge([self.cover])
        return Sample(cells.merge(self.train[count]), center, cover)


@dataclass
class SplitSchedule:
    """Cell pickers, and the splits that each picker's cells serve."""

    pickers: list[CellPicker]
    splits: list[Sequence[Split]]
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(map(len, self.splits))

    def over(self, source: Source, grams: bool) -> Iterator[tuple[Moments, Split]]:
        """Each split with the moments of its cells."""
        grams = source.uses_grams(len(self.pickers[0](source.outline)), grams)
        for cells, splits in zip(source.moments(self.pickers, grams), self.splits, strict=True):
            for split in splits:
                yield cells, split


def _parts(row_range: RowRange, parts: int, seed: Seed | None) -> list[RowRange]:
    """Random parts of a range, or without a seed consecutive ones."""
    bounds = even_bounds(row_range.total, parts)
    return row_range.cut(bounds) if seed is None else row_range.random_parts(bounds, seed)


def _within_groups(grouping: Grouping, parts: int, seed: Seed | None, layout: RowLayout) -> list[Array]:
    """Each group in `parts` cells."""
    if not grouping.overlaps:
        cells = []
        for g, row_range in enumerate(grouping.ranges(layout)):
            cells += [part.rows for part in _parts(row_range, parts, None if seed is None else (*seed, g))]
        return cells
    # A row is held out of all its groups at once.
    folds = _parts(layout.everything, parts, seed)
    return grouping.crossed(layout, folds) + [fold.rows for fold in folds]


def _keeping_groups(source: Source, grouping: Grouping, scheme: str, cv: CV, seed: int) -> SplitSchedule:
    sizes = np.array([row_range.total for row_range in grouping.ranges(source.outline)])
    splits = cv.splits or _DEFAULT_SPLITS[scheme]
    notes = []
    parts = {"halves": 2, "folds": splits, "forward": splits + 1}[scheme]
    if (most := int(sizes.min()) // 2) < parts:
        small = np.flatnonzero(sizes < 2 * (parts if cv.splits else 2))
        if len(small):
            raise ValueError(
                f"scheme={scheme!r} holds out rows within each group, and the group "
                f"{listing(small if source.labels is None else source.labels[small])} has too few for that. "
                "Use fewer splits or larger groups, or cv=CV(scheme='groups')."
            )
        splits = splits - (parts - most)
        parts = most
        notes.append(
            f"Cross-validation used {counted(splits, 'split')}, as the smallest group has {sizes.min()} rows."
        )
    cells = np.arange((len(sizes) + grouping.overlaps) * parts).reshape(-1, parts)

    def split(train: Array, test: int | np.integer) -> Split:
        groups = cells[: len(sizes)]
        cover = cells[-1, train] if grouping.overlaps else None
        return Split({grouping.count: list(groups[:, train])}, list(groups[:, test : test + 1]), cover)

    picker = partial(_within_groups, grouping, parts)
    order = np.arange(parts)
    if scheme == "halves":
        return SplitSchedule(
            [partial(picker, (seed, Stream.SPLITS, s)) for s in range(splits)],
            [[split(order[:1], 1)]] * splits,
        )
    if scheme == "folds":
        return SplitSchedule(
            [partial(picker, (seed, Stream.SPLITS, 0))], [[split(order[order != k], k) for k in order]], notes
        )
    return SplitSchedule([partial(picker, None)], [[split(order[:k], k) for k in order[1:]]], notes)


def _hold_out(
    scheme: str, splits: int, seed: int, number: int, row_range: RowRange
) -> tuple[RowRange, RowRange]:
    """The training and the test rows of one split."""
    if scheme == "halves":
        train, test = _parts(row_range, 2, (seed, Stream.SPLITS, number))
    elif scheme == "folds":
        test = _parts(row_range, splits, (seed, Stream.SPLITS, 0))[number]
        train = row_range.without(test)
    else:
        train, test = row_range.cut(even_bounds(row_range.total, splits + 1)[[0, number + 1, number + 2]])
    return train, test


def _regrouped(
    rule: Rule,
    counts: Sequence[int],
    hold_out: Callable[[RowRange], tuple[RowRange, RowRange]],
    tests: int,
    seed: Seed,
    layout: RowLayout,
) -> list[Array]:
    """The test groups, all training rows if groups overlap, and the training cells."""
    train, test = hold_out(layout.everything)
    ranges = rule._divide(test, even_bounds(test.total, tests), (*seed, 0))
    if rule._overlaps:
        ranges.append(train)
    return [row_range.rows for row_range in ranges + rule._cells(train, counts, (*seed, 1))]


def _row_splits(options: Options) -> int:
    """How many splits a scheme that holds out rows is asked for."""
    return (options.cv or CV()).splits or _DEFAULT_SPLITS[str(options.scheme)]


def _hold_outs(options: Options) -> list[Callable[[RowRange], tuple[RowRange, RowRange]]]:
    scheme = str(options.scheme)
    splits = _row_splits(options)
    return [partial(_hold_out, scheme, splits, options.seed, number) for number in range(splits)]


def split_count(source: Source, options: Options) -> int:
    """How many splits are asked for."""
    if options.scheme == "groups":
        count = None if options.rule is None else options.rule.count
        return count if isinstance(count, int) else len(source.sizes)
    return _row_splits(options)


def training_rows(source: Source, options: Options) -> int:
    """The fewest rows that a split trains on, where the rule forms groups anew."""
    return _hold_outs(options)[0](source.outline.everything)[0].total


def _forming_groups(source: Source, rule: Rule, counts: Sequence[int], options: Options) -> SplitSchedule:
    hold_outs = _hold_outs(options)
    everything = source.outline.everything
    totals = [[row_range.total for row_range in hold_out(everything)] for hold_out in hold_outs]
    fewest_train, fewest_test = np.min(totals, axis=0).tolist()
    rule._check(fewest_train, max(counts), "training rows of a split")
    if fewest_test < 2:
        raise ValueError(f"{counted(source.nobs, 'row')} are too few for {counted(len(totals), 'split')}.")
    wanted = (options.cv or CV()).test_groups or _TEST_GROUPS
    tests = min(wanted, max(fewest_test // _TEST_ROWS, 1))
    splitting = SplitSchedule([], [])
    first = tests + rule._overlaps
    if tests < wanted:
        splitting.notes.append(
            f"Cross-validation used {counted(tests, 'test group')} in place of {wanted}, as more would have "
            f"under {_TEST_ROWS} rows each."
        )
    by_total = {}
    for number, (hold_out, (total, _)) in enumerate(zip(hold_outs, totals, strict=True)):
        if total not in by_total:
            train = {
                count: [first + cells for cells in rule._members(total, counts, count)] for count in counts
            }
            by_total[total] = Split(
                dict(train), list(np.arange(tests)[:, None]), np.array([tests]) if rule._overlaps else None
            )
        splitting.pickers.append(
            partial(
                _regrouped, rule, counts, hold_out, tests, (options.seed, Stream.GROUPS_IN_SPLITS, number)
            )
        )
        splitting.splits.append([by_total[total]])
    return splitting


def splitting(source: Source, counts: Sequence[int], options: Options) -> SplitSchedule:
    """The splits of any scheme that holds out rows."""
    if options.regroups:
        assert options.rule is not None
        return _forming_groups(source, options.rule, counts, options)
    grouping = Grouping(options.rule, counts[0], options.seed)
    return _keeping_groups(source, grouping, str(options.scheme), options.cv or CV(), options.seed)
