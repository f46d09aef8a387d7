"""Which rows a fit keeps, and what the user must be told of the others."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from .._common import Array, counted, listing, warn

#: How the note on rows without a group begins. Summaries put it first.
NO_GROUP = "The group label is missing in"
#: The key in a frame's `attrs` of a note on where its missing values came from.
EARLIER_GAPS = "maximin_gaps"
#: From this share of the rows on, it is a warning too.
_MANY_WITHOUT_GROUP = 0.05


def note_on_missing_values(notes: Sequence[str]) -> str | None:
    """Among a source's notes, the one on rows that were dropped for missing values."""
    return next((note for note in notes if note.startswith("Dropped") and "missing values" in note), None)


@dataclass(frozen=True)
class DroppedRows:
    """Row counts, which add up over partitions."""

    given: int = 0
    kept: int = 0
    unweighted: int = 0
    #: For each term or argument, the rows in which it is missing.
    gaps: Counter[str] = field(default_factory=Counter)

    @classmethod
    def take(cls, wanted: Array, missing: Mapping[str, Array | None]) -> tuple["DroppedRows", Array]:
        """Count the rows, and mark those that are `wanted` and complete."""
        keep = wanted.copy()
        gaps = Counter[str]()
        for name, mask in missing.items():
            if mask is not None and (count := int(np.count_nonzero(mask & wanted))):
                gaps[name] = count
                keep &= ~mask
        return cls(len(keep), int(np.count_nonzero(keep)), int(np.count_nonzero(~wanted)), gaps), keep

    def __add__(self, other: "DroppedRows") -> "DroppedRows":
        return DroppedRows(
            self.given + other.given,
            self.kept + other.kept,
            self.unweighted + other.unweighted,
            self.gaps + other.gaps,
        )

    def report(self, missing: str) -> list[str]:
        """Raise if no fit is possible or allowed, and else say what was dropped."""
        dropped = self.given - self.kept - self.unweighted
        where = listing(name for name, _ in self.gaps.most_common())
        if not self.given:
            raise ValueError("The data are empty: there are no rows to fit. Check the data and any subset.")
        if dropped and missing == "raise":
            raise ValueError(
                f"Values are missing in {counted(dropped, 'row')}, in {where}. Fill them or drop those "
                "rows. maximin() and Maximin drop them with missing='drop'."
            )
        if not self.kept:
            cause = f"a missing value, in {where}" if dropped else "a weight of zero"
            raise ValueError(f"No rows are left to fit: every row has {cause}.")
        notes = []
        if unlabelled := self.gaps["groups"]:
            note = (
                f"{NO_GROUP} {counted(unlabelled, 'row')}, which the fit leaves out. If that has a meaning, "
                "such as 'never treated', the results can change or reverse: give those rows a label of "
                "their own, with fillna."
            )
            notes.append(warn(note) if unlabelled >= _MANY_WITHOUT_GROUP * self.given else note)
        if dropped:
            notes.append(f"Dropped {counted(dropped, 'row')} with missing values in {where}.")
        if self.unweighted:
            notes.append(f"Dropped {counted(self.unweighted, 'row')} with a weight of zero.")
        return notes
