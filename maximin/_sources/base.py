"""Sources of moments. Everything later in the pipeline sees data only through a `Source`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from .._common import Array, Labelled, NotAvailable
from .._compatibility import ABSORBED, CONTROLS, MOMENTS, TRIALS, setting
from .._families import Family, Huber
from .._formula.formula import FormulaDesign
from .._frames.dropped_rows import note_on_missing_values
from .._frames.labels import CodedLabels, check_labels
from .._groups.ranges import CellPicker, RowLayout, RowRange, rows_by_code
from .._groups.rules import Blocks, Grouping
from .._groups.status import DroppedGroups
from .._matrices.observations import Observations
from .._matrices.predictor import LinearPredictor
from .._moments.accumulation import accumulate
from .._moments.base import Moments, Sample
from .._moments.controls import null_space_slopes
from .._moments.family_cells import FamilyCells, RowAccess
from .._moments.gram import GramMoments
from .._moments.row_moments import RowMoments
from .arrays import ArrayDesign
from .best_fits import best_from_rows
from .huber import estimated_threshold

Design: TypeAlias = FormulaDesign | ArrayDesign
T = TypeVar("T")
#: Reduces the rows of one partition. It must pickle.
Measure: TypeAlias = Callable[[Observations, RowLayout], T]


class NeedsRows(NotAvailable):
    """What was asked for cannot be had from moments or from saved results."""

    def __init__(self, what: str = "This") -> None:
        super().__init__(
            f"{what} needs the training rows, and these results do not have them: they come from moments or "
            "from a saved file. Fit the model on a data frame or on arrays."
        )


class Source:
    """The data of a model. This base class has no rows, only the moments of its known groups."""

    design: Design
    nobs: int
    #: The known groups and their sizes; None and empty where a rule forms the groups.
    labels: pd.Index | None
    sizes: Array
    notes: list[str]
    has_rows = False
    #: None for the Gaussian. Huber's threshold is estimated when it is first needed.
    family: Family | None = None
    #: The offset's column; True if it came as values, and False if there is none.
    offset: str | bool = False
    #: Beside absorbed effects: all complete rows as they were given, and their levels of each effect.
    as_given: "tuple[Source, Sequence[CodedLabels]] | None" = None
    #: How many observations each row stands for, if not one.
    frequency: Array | None = None
    #: The levels of each absorbed effect.
    absorbed_levels: Sequence[pd.Index] = ()
    #: For each of those that is nested in the groups, the group of each level.
    absorbed_parents: Sequence[Array | None] = ()

    def __init__(
        self, design: Design, labels: pd.Index | None, sizes: Array, nobs: int, notes: list[str]
    ) -> None:
        self.design = design
        self.labels = labels
        self.sizes = sizes
        self.nobs = nobs
        self.notes = notes
        self.dropped_groups = DroppedGroups()
        self._held: dict[tuple[int, int, bool], Moments] = {}

    @classmethod
    def of_moments(cls, design: Design, labels: pd.Index, moments: GramMoments, notes: list[str]) -> "Source":
        """A source that is no more than these moments."""
        source = cls(design, labels, moments.counts, int(moments.counts.sum()), notes)
        source._held[0, 0, True] = moments
        return source

    @property
    def partialled(self) -> bool:
        """Whether the model has controls or absorbed effects."""
        return self.design.names.controls is not None

    @property
    def features(self) -> set[str]:
        """What the table of conflicts knows this model by."""
        used = {
            setting("family", "gaussian" if self.family is None else self.family.name): True,
            ABSORBED: bool(self.absorbed_levels),
            CONTROLS: self.partialled,
            MOMENTS: not self.has_rows,
            TRIALS: self.frequency is not None,
        }
        return {name for name, present in used.items() if present}

    @property
    def observations(self) -> int:
        """How many observations the rows stand for."""
        return self.nobs if self.frequency is None else int(self.frequency.sum())

    @property
    def binary_response(self) -> bool:
        """Whether the response is known to hold only 0 and 1."""
        return False

    @property
    def width(self) -> int:
        """The columns that moments hold: predictors, controls and the response."""
        names = self.design.names
        return names.count + (0 if names.controls is None else names.controls.count) + 1

    def check_groups(self) -> list[str]:
        """Raise for known groups of one row, and give notes on labels that look mistyped."""
        assert self.labels is not None
        return check_labels(self.labels, self.sizes, note_on_missing_values(self.notes))

    @property
    def outline(self) -> RowLayout:
        """A layout with every total and no rows, on which pickers reveal their sizes."""
        none = np.zeros(0, int)
        return RowLayout(RowRange(none, 0, self.nobs), [RowRange(none, 0, int(size)) for size in self.sizes])

    def uses_grams(self, cells: int, wanted: bool = True) -> bool:
        """Whether this many cells get a Gram matrix each, given whether the fit has use for them."""
        return True

    @property
    def is_very_sparse(self) -> bool:
        """Whether sweeps over the rows cost less than steps with Gram matrices."""
        return False

    def for_fitting(self, sample: Sample, grams: bool) -> Sample:
        """A sample that was merged from cells too many for Gram matrices, with them if its groups are not."""
        groups = sample.groups
        cover = sample.cover
        if not isinstance(groups, RowMoments) or not self.uses_grams(len(groups.counts), grams):
            return sample
        if isinstance(cover, RowMoments):
            cover = accumulate(cover.data, cover.cells)
        return replace(sample, groups=accumulate(groups.data, groups.cells), cover=cover)

    def plain_moments(self, pickers: Sequence[CellPicker], grams: bool) -> Iterator[Moments]:
        """The least-squares moments of each picker's cells."""
        raise NeedsRows

    def _access(self, picker: CellPicker) -> RowAccess:
        return RowAccess(self.gather, picker, None)

    def _under(self, family: Family, picker: CellPicker, plain: Moments) -> FamilyCells:
        return FamilyCells(family, plain, self._access(picker), self.design.names)

    def _known_family(self, family: Family) -> Family:
        if isinstance(family, Huber) and np.isnan(family.threshold):
            # It is fixed beforehand, so groups that a rule forms have no part in it.
            grouping = Grouping() if self.labels is not None else Grouping(Blocks(1), 1)
            plain = next(self.plain_moments([grouping], self.uses_grams(max(len(self.sizes), 1))))
            family = self.family = Huber(estimated_threshold(self._under(family, grouping, plain)))
        return family

    def moments(self, pickers: Sequence[CellPicker], grams: bool) -> Iterator[Moments]:
        """The moments of each picker's cells, under the model's family."""
        for picker, plain in zip(pickers, self.plain_moments(pickers, grams), strict=True):
            yield (
                plain if self.family is None else self._under(self._known_family(self.family), picker, plain)
            )

    def gather(self, measure: Measure[T], join: Callable[[T, T], T]) -> T:
        """Measure each partition, and join the measurements."""
        raise NeedsRows

    def predictor(self, within: LinearPredictor, sample: Sample, pooled: bool) -> LinearPredictor:
        """What predicts the rows as they were given, from what predicts them as a fit sees them."""
        return within

    def null_direction(self, sample: Sample) -> LinearPredictor | None:
        """A random change of the intercepts, controls and effects that moves no training row's prediction.

        It moves a new row's prediction exactly if that is undetermined. None means that there is no such
        change.
        """
        controls = self.design.names.controls
        if controls is None or (sample.groups.control_ranks() == controls.count).all():
            return None
        parts = zip(sample.groups.control_moments(), sample.whole.control_moments(), strict=True)
        means, grams = (np.concatenate(part) for part in parts)
        slopes = null_space_slopes(means, grams)
        return LinearPredictor(np.zeros(self.design.names.count), -(slopes * means).sum(axis=1), slopes)

    def predict(self, grouping: Grouping | None, predictor: LinearPredictor, residual: bool) -> Labelled:
        """Fitted values or residuals of the rows used; with a `grouping`, by each group's own intercept."""
        raise NeedsRows("Computing fitted values or residuals")

    def sample(self, grouping: Grouping, center: str, grams: bool = True) -> Sample:
        """The groups of one fit. The latest moments are kept for the next fit."""
        count = grouping.count or len(self.sizes)
        key = (grouping.count, grouping.seed if grouping.rule else 0, self.uses_grams(count, grams))
        moments = self._held.get(key)
        if moments is None:
            moments = next(self.moments([grouping], key[2]))
            self._held = {key: moments}
        return self._as_sample(moments, grouping, center)

    def gram_sample(self, grouping: Grouping, center: str) -> Sample:
        """The groups with a Gram matrix each, whatever a fit would choose."""
        return self._as_sample(next(self.moments([grouping], True)), grouping, center)

    def _best_from_rows(self, grouping: Grouping, sample: Sample, columns: Array) -> Array:
        if not isinstance(sample.groups, GramMoments):
            sample = self.gram_sample(grouping, sample.center)
        return best_from_rows(self.gather, grouping, sample, columns)

    def _as_sample(self, moments: Moments, grouping: Grouping, center: str) -> Sample:
        best = partial(self._best_from_rows, grouping) if self.has_rows else None
        if not grouping.overlaps:
            return Sample(moments, center, None, best)
        count = grouping.count
        return Sample(
            moments.merge(list(np.arange(count)[:, None])), center, moments.merge([np.array([count])]), best
        )

    def order_values(self, places: Array) -> list[Any] | None:
        """What `Blocks` sorted by, at some places in the sorted rows; None if nothing."""
        return None


def local_layout(
    codes: Array | None, count: int, order: Array, start: int, total: int, starts: Array, sizes: Array
) -> RowLayout:
    """The layout of some rows, given where they start in the whole and in each known group."""
    members = [] if codes is None else rows_by_code(codes, count)
    ranges = [
        RowRange(rows, int(first), int(size))
        for rows, first, size in zip(members, starts, sizes, strict=True)
    ]
    return RowLayout(RowRange(order, start, total), ranges)


def fitted_rows(data: Observations, fitted: Array, family: Family | None, residual: bool) -> Array:
    """From each row's prediction without the offset: its fitted mean, or the response less that."""
    offset = 0.0 if data.offset is None else data.offset
    if family is None:  # the response is net of the offset
        return data.response - fitted if residual else fitted + offset
    mean = family.mean(fitted + offset)
    return data.response - mean if residual else mean
