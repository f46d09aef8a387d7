"""The result of `replicability`, the function and the method."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common import CopyOnRead, as_list, check_flag, listing
from .._groups.status import DroppedGroups, Reason
from .._inference.findings import sentence
from .._inference.replicability import SlopeEvidence
from .._standard_errors.group_slopes import GroupSlopes
from .readable import Readable, table_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary

_TITLE = "In how many groups does each effect hold?"
_MOST_ROWS = 25
#: A summary lists the groups' estimates if they are at most so many.
_MOST_ESTIMATES = 200
_COLUMNS = ["groups", "positive", "negative", "lower", "upper", "pvalue", "conflict_pvalue"]


def _index(slopes: pd.Index, groups: pd.Index) -> pd.MultiIndex:
    codes = np.divmod(np.arange(len(slopes) * len(groups)), len(groups))
    return pd.MultiIndex([slopes, groups], codes, names=["slope", groups.name or "group"])


class Replicability(Readable):
    """In how many groups each effect holds, from the groups' own slopes or from given estimates.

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

    table = CopyOnRead[pd.DataFrame]()
    groups = CopyOnRead[pd.DataFrame]()
    status = CopyOnRead[pd.DataFrame]()

    def __init__(
        self,
        slopes: GroupSlopes,
        slope_names: Sequence[Any],
        subjects: Sequence[str],
        group_labels: pd.Index,
        dropped: DroppedGroups,
        alpha: float,
    ) -> None:
        names = pd.Index(slope_names, name="slope", tupleize_cols=False)
        evidence = [SlopeEvidence.of(slopes, place, dropped) for place in range(len(names))]
        rows = [
            (e.groups, e.count(1, alpha), e.count(-1, alpha), *e.span(alpha), e.pvalue, e.conflict_pvalue)
            for e in evidence
        ]
        limits = np.reshape([found.limits(alpha) for found in evidence], (-1, 2, len(group_labels)))
        labels = group_labels.to_flat_index()
        columns = {"estimate": slopes.estimates.T, "std_err": slopes.sandwich_errors.T, "df": slopes.df.T}
        columns |= {"lower": limits[:, 0], "upper": limits[:, 1]}
        self.alpha = alpha
        self.table = pd.DataFrame(rows, names, _COLUMNS)
        self.groups = pd.DataFrame(
            {name: values.ravel() for name, values in columns.items()}, _index(names, labels)
        )
        reasons = pd.Series(np.ravel([found.reasons for found in evidence]))
        everyone = pd.Index([*labels, *dropped.labels], name=labels.name, tupleize_cols=False)
        self.status = pd.DataFrame(
            {
                "status": reasons.map({reason: reason.status for reason in Reason}),
                "reason": reasons.map({reason: reason.text for reason in Reason}),
            }
        ).set_index(_index(names, everyone))
        self._subjects = subjects
        self._labels = labels
        self._on_method = slopes.notes
        self._sentences = [
            sentence(name, found, alpha) for name, found in zip(subjects, evidence, strict=True)
        ]
        self.verdict = "\n".join(self._sentences)

    def _counts(self) -> pd.DataFrame:
        return self.table.head(_MOST_ROWS).rename(
            columns={"conflict_pvalue": "conflict p", "pvalue": "same sign p"}
        )

    def _notes(self, on_groups: str) -> list[str]:
        notes = self._sentences[:_MOST_ROWS]
        if len(self.table) > _MOST_ROWS:
            notes.append(f"These are the first of {len(self.table):,} slopes. All are in .table.")
        return [
            *notes,
            f"The counts are lower bounds. They do not say which groups{on_groups}.",
            *self._on_method,
        ]

    def _report(self) -> "Summary":
        return table_report(_TITLE, self._counts(), self._notes("; .groups has each one's interval"), "Slope")

    def summary(self) -> "Summary":
        """The counts, and each group's estimate and interval, as tables for a paper.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_latex()``, ``as_html()`` or ``as_csv()``. Beyond 200 estimates it has the
            counts alone.

        Examples
        --------
        >>> import maximin as mm
        >>> found = mm.replicability({"a": 0.5, "b": 0.9}, {"a": 0.1, "b": 0.2})
        >>> found.summary().tables[1].data[1]
        ['a', '0.5', '0.1', '0.304', '0.696']
        """
        from .._report.tables import Report, TextTable, label, number

        groups = self.groups
        if not 0 < len(groups) <= _MOST_ESTIMATES:
            return self._report()
        counts = self._counts()
        rows = [
            [
                label(name, 40),
                *map(str, row[:3]),
                *(number(value, 4) for value in row[3:5]),
                *map(_p_cell, row[5:]),
            ]
            for name, *row in counts.itertuples()
        ]
        estimates = [
            [label(group, 40), *(number(value, 4) for value in values), label(slope, 40)]
            for (slope, group), *values in groups[["estimate", "std_err", "lower", "upper"]].itertuples()
        ]
        header = ["Group", "estimate", "std err", f"[{self.alpha / 2:g}", f"{1 - self.alpha / 2:g}]", "slope"]
        by_group = TextTable(estimates, header).only(range(len(header) - (len(counts) == 1)))
        return Report([TextTable(rows, ["Slope", *counts], _TITLE), by_group], self._notes(""))

    def plot(self, ax: "Axes | None" = None, *, slope: Any = None, exponentiate: bool = False) -> "Axes":
        """Draw the forest plot: each group's estimate, with its interval at the level `alpha`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        slope : str or list of str, optional
            The rows of `table` to show, each in its own panel; by default the first.
        exponentiate : bool, default False
            Whether to show odds, risk or hazard ratios, on a logarithmic axis.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for several slopes.

        Examples
        --------
        >>> import maximin as mm
        >>> mm.replicability([-0.5, -0.9], [0.1, 0.2]).plot(exponentiate=True).get_xlabel()
        'Ratio'
        """
        from .._report.forest import MOST_PANELS, ColumnSlopes, forest
        from .._report.tables import group_names

        known = self.table.index.tolist()
        wanted = known[:1] if slope is None else as_list(slope)
        if not 0 < len(wanted) <= MOST_PANELS or any(name not in known for name in wanted):
            raise ValueError(
                f"slope must name from 1 to {MOST_PANELS} of {listing(known, 8)}; got {slope!r}."
            )
        values = self.groups[["estimate", "lower", "upper"]].to_numpy().T.reshape(3, len(known), -1)
        columns = [
            ColumnSlopes(self._subjects[place], values[0, place], {}, values[1:, place])
            for place in map(known.index, wanted)
        ]
        if all(np.isnan(column.values).all() for column in columns):
            raise ValueError(f"No group has an estimate for {listing(wanted)}. Name another with slope=.")
        binds = np.zeros(len(self._labels), bool)
        ratios = check_flag("exponentiate", exponentiate)
        return forest(ax, group_names(self._labels, None), binds, columns, ratios, self.alpha)


def _p_cell(pvalue: float) -> str:
    return "" if np.isnan(pvalue) else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}"
