"""The result of `MaximinResults.replicability`."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._common import Copied
from .._fitting.record import FitRecord
from .._groups.status import Reason
from .._inference.findings import sentence
from .._inference.replicability import SlopeEvidence
from .._inference.small_groups import GroupSlopes
from .diagnostics import Readable, table_report

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary

_MOST_ROWS = 25
_COLUMNS = ["groups", "positive", "negative", "lower", "upper", "pvalue", "conflict_pvalue"]


def _index(slopes: pd.Index, groups: pd.Index) -> pd.MultiIndex:
    codes = np.divmod(np.arange(len(slopes) * len(groups)), len(groups))
    return pd.MultiIndex([slopes, groups], codes, names=["slope", groups.name or "group"])


class Replicability(Readable):
    """In how many groups each effect holds, from the groups' own unpenalised slopes.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each slope. ``groups`` counts the groups that determine it. At least ``positive``
        of their true slopes are positive, and at least ``negative`` negative. All of them lie between
        ``lower`` and ``upper``. ``pvalue`` is small if all have one sign, and ``conflict_pvalue`` if
        two have opposite signs.
    groups : pandas.DataFrame
        A row for each slope and group, with the ``estimate``, its ``std_err`` (HC2, or CR2 for
        clusters and blocks), Bell and McCaffrey's ``df``, and the limits ``lower`` and ``upper``.
        The limits are infinite where the error cannot be measured, and NaN where there is no slope.
    status : pandas.DataFrame
        For each slope and group, the ``status`` and its ``reason``. The status is "measured"; "no error"
        for a group that counts, but shows nothing; "no slope"; or "set aside". Groups that lost all their
        rows are listed too.
    verdict : str
        The answer in words, with a line for each slope.
    alpha : float
        The level. Each slope's counts, and its limits, hold with a confidence of 1 - `alpha`.
    """

    table = Copied[pd.DataFrame]()
    groups = Copied[pd.DataFrame]()
    status = Copied[pd.DataFrame]()

    def __init__(self, slopes: GroupSlopes, record: FitRecord, alpha: float) -> None:
        names = pd.Index(record.design.names.of(slopes.columns), name="slope", tupleize_cols=False)
        evidence = [SlopeEvidence.of(slopes, place, record.dropped_groups) for place in range(len(names))]
        rows = [
            (e.groups, e.count(1, alpha), e.count(-1, alpha), *e.span(alpha), e.pvalue, e.conflict_pvalue)
            for e in evidence
        ]
        limits = np.reshape([found.limits(alpha) for found in evidence], (-1, 2, len(record.labels)))
        labels = record.labels.to_flat_index()
        columns = {"estimate": slopes.estimates.T, "std_err": slopes.sandwich_errors.T, "df": slopes.df.T}
        columns |= {"lower": limits[:, 0], "upper": limits[:, 1]}
        self.alpha = alpha
        self.table = pd.DataFrame(rows, names, _COLUMNS)
        self.groups = pd.DataFrame(
            {name: values.ravel() for name, values in columns.items()}, _index(names, labels)
        )
        reasons = pd.Series(np.ravel([found.reasons for found in evidence]))
        everyone = pd.Index([*labels, *record.dropped_groups.labels], name=labels.name, tupleize_cols=False)
        self.status = pd.DataFrame(
            {
                "status": reasons.map({reason: reason.status for reason in Reason}),
                "reason": reasons.map({reason: reason.text for reason in Reason}),
            }
        ).set_index(_index(names, everyone))
        self._on_method = slopes.notes
        self._sentences = [sentence(name, found, alpha) for name, found in zip(names, evidence, strict=True)]
        self.verdict = "\n".join(self._sentences)

    def _report(self) -> "Summary":
        notes = self._sentences[:_MOST_ROWS]
        if len(self.table) > _MOST_ROWS:
            notes.append(f"These are the first of {len(self.table):,} slopes. All are in .table.")
        notes.append(
            "The counts are lower bounds. They do not say which groups; .groups has each one's interval."
        )
        notes += self._on_method
        shown = self.table.head(_MOST_ROWS).rename(
            columns={"conflict_pvalue": "conflict p", "pvalue": "same sign p"}
        )
        return table_report("In how many groups does each effect hold?", shown, notes, "Slope")
