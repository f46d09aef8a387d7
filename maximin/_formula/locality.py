"""Refusing terms that cannot be computed one partition at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._common import listing
from .._frames.labels import CodedLabels
from .._frames.table import Table
from .evaluation import Evaluation, States
from .expressions import LAGS, SUMMARIES, expression
from .formula import Formula


def _refuse_across(name: str, cause: str) -> ValueError:
    return ValueError(
        f"The term {name} {cause}, so it cannot be computed one partition at a time. Add it to the Dask "
        "frame as a column first; center() and scale() work across partitions."
    )


def refuse_reaching_terms(codes: Sequence[str]) -> None:
    """Raise for a term that names a lag or a summary of a column."""
    for code in codes:
        if words := expression(code).words & (LAGS | SUMMARIES | {"groupby"}):
            raise _refuse_across(
                expression(code).name, f"reaches other rows through {listing(sorted(words))}"
            )


def _agree(part: Any, whole: Any, rows: slice) -> bool:
    """Whether a factor's content on some rows alone is what it is there among all rows."""
    if isinstance(part, CodedLabels) and isinstance(whole, CodedLabels):
        return np.array_equal(part.into(whole.levels.tolist()), whole.codes[rows])
    if isinstance(part, CodedLabels) or isinstance(whole, CodedLabels):
        return True  # a stretch of missing values has no type
    return part.shape == whole[rows].shape and np.allclose(part, whole[rows], 1e-9, 1e-12, equal_nan=True)


def probe_rows(
    formula: Formula, states: States, frame: pd.DataFrame, codes: Sequence[str], whole: Evaluation
) -> None:
    """Raise for a term whose value changes with the rows around it, as a user's function may."""
    for code in codes:
        if expression(code).bare:
            continue
        for rows in (slice(1, 8), slice(8, 64)):
            few = frame.iloc[rows]
            if len(few) and not _agree(
                formula.on(Table(few), states)[code].content, whole[code].content, rows
            ):
                raise _refuse_across(expression(code).name, "depends on other rows")
