"""What each group can tell about each slope: one status, with its reason.

The fit, the counts, the notes, the plots and the predictions all go by these.
"""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
import pandas as pd

from .._common import Array


class Reason(IntEnum):
    """Why a group has its status. Saved files hold these numbers."""

    MEASURED = 0
    EXACT_TEST = 1
    CONSTANT_RESPONSE = 10
    EXACT_FIT = 11
    ONE_UNIT = 12
    SEPARATED = 13
    UNRECORDED = 14
    FEW_INLIERS = 15
    NO_ERROR_GIVEN = 16
    UNDETERMINED = 20
    NO_ESTIMATE = 21
    NOTHING_VARIES = 30
    ONE_OUTCOME = 31
    NO_ROWS = 32

    @property
    def status(self) -> str:
        """The tens say which status it is."""
        return ("measured", "no error", "no slope", "set aside")[self // 10]

    @property
    def text(self) -> str:
        """The reason as a clause about the group."""
        return _TEXTS[self]


_TEXTS = {
    Reason.MEASURED: "",
    Reason.EXACT_TEST: "the outcomes are separated, and the test is exact",
    Reason.CONSTANT_RESPONSE: "the response does not vary",
    Reason.EXACT_FIT: "the rows that set the slope are fitted exactly",
    Reason.ONE_UNIT: "the slope rests on one row, cluster or block",
    Reason.SEPARATED: "the outcomes are separated",
    Reason.UNRECORDED: "the saved file does not say why",
    Reason.FEW_INLIERS: "too few rows lie within Huber's threshold",
    Reason.UNDETERMINED: "the predictor does not vary apart from the other terms",
    Reason.NO_ERROR_GIVEN: "the standard error is missing or infinite",
    Reason.NO_ESTIMATE: "the estimate is missing",
    Reason.NOTHING_VARIES: "no predictor is left varying",
    Reason.ONE_OUTCOME: "the response has only one outcome",
    Reason.NO_ROWS: "no row is left",
}


def has_slope(reasons: Array) -> Array:
    """Where the predictors determine a slope, whether or not its error is measured."""
    return reasons < Reason.UNDETERMINED


def is_set_aside(reasons: Array) -> Array:
    """Where a group has no part in the worst case."""
    return reasons >= Reason.NOTHING_VARIES


def tally(reasons: Array) -> dict[Reason, int]:
    """How often each reason occurs."""
    values, counts = np.unique(reasons, return_counts=True)
    return {Reason(value): int(count) for value, count in zip(values, counts, strict=True)}


@dataclass(frozen=True)
class DroppedGroups:
    """The groups that are set aside with all their rows, and so have no place in a fit's arrays."""

    labels: pd.Index = field(default_factory=lambda: pd.Index([]))
    reasons: Array = field(default_factory=lambda: np.zeros(0, np.int8))

    def because(self, reason: Reason) -> pd.Index:
        """The labels of those with one reason."""
        return self.labels[self.reasons == reason]
