"""The results of cross-validation, bounds, left-out groups, and tests of equal slopes."""

from typing import TYPE_CHECKING

import pandas as pd

from .._common import CopyOnRead
from .._fitting.cv_scores import CVScores
from .._fitting.record import Effects, FitRecord
from .._inference.heterogeneity import SlopeTests
from .._inference.verdict import verdict
from .._standard_errors.group_slopes import GroupSlopes
from .readable import Readable, table_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class CVResults(Readable):
    """The cross-validation path.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each candidate: those of ``n_groups``, ``lam`` and ``zeta`` that were searched,
        the ``score``, and its standard error ``se`` over the splits. Both are NaN for a candidate
        that could not be fitted, or that a wide lasso's search did not reach.
    best : pandas.Series
        The row that was chosen.
    """

    table = CopyOnRead[pd.DataFrame]()
    best = CopyOnRead[pd.Series]()

    def __init__(self, selection: CVScores, measure: str) -> None:
        self._measure = measure
        self.table = selection.table.copy()
        self.best = selection.best.copy()
        self._title = f"Cross-validation, scheme {selection.scheme!r}"

    def _report(self) -> "Summary":
        shown = self.table if len(self.table) <= 25 else self.table.nlargest(15, "score")
        note = f"Candidate {self.best.name} was chosen. All {len(self.table):,} are in .table."
        return table_report(self._title, shown, [note], "Candidate")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the scores with their standard errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._report import plots

        return plots.cross_validation(ax, self.table, self.best, self._measure)


class Bounds(Readable):
    """What can be guaranteed of a fit.

    Attributes
    ----------
    worst_case_lower : float
        A lower confidence bound on the fitted coefficients' explained variance on new rows of the
        worst group.
    table : pandas.DataFrame
        A row for each of the paper's bounds that applies: the ``shortfall`` from the best
        attainable worst case, its ``level``, whether it is ``vacuous``, the implied bound
        ``coefficient_error`` on the Euclidean distance from the maximin effect, and the
        ingredients ``D``, ``kappa``, ``sigma`` and ``noise``.
    notes : list of str
        What the bounds mean, and which assumptions the data contradict.
    """

    table = CopyOnRead[pd.DataFrame]()
    notes = CopyOnRead[list[str]]()

    def __init__(self, worst_case_lower: float, table: pd.DataFrame, notes: list[str]) -> None:
        self.worst_case_lower = worst_case_lower
        self.table = table
        self.notes = notes

    def _report(self) -> "Summary":
        return table_report("Bounds", self.table.astype(object).T, self.notes, "")


class LeaveOneGroupOut(Readable):
    """How the maximin and the pooled fit do on groups that they have not seen.

    Attributes
    ----------
    table : pandas.DataFrame
        For each group, ``nobs``, and the ``explained_variance`` and ``pooled_explained_variance``
        of the fits without it, which are about the group's own mean. ``rmse`` and ``pooled_rmse`` are
        the errors of their predictions, which do not know that mean; NaN beside absorbed effects.
    verdict : str
        One sentence on the worst unseen group.
    """

    table = CopyOnRead[pd.DataFrame]()

    def __init__(self, table: pd.DataFrame, verdict: str) -> None:
        self.table = table
        self.verdict = verdict

    def _report(self) -> "Summary":
        shown = self.table.nsmallest(25, "explained_variance").dropna(axis=1, how="all")
        shown = shown.rename(
            columns={"explained_variance": "explained", "pooled_explained_variance": "pooled"}
        )
        more = []
        if len(shown) < len(self.table):
            more.append(f"These are the worst of {len(self.table):,} groups. All are in .table.")
        return table_report(
            "Leaving out one group at a time", shown, [*more, self.verdict], "Group (worst first)"
        )


class Heterogeneity(Readable):
    """Whether the groups' slopes differ, and whether noise alone explains the fit.

    The two p-values answer different questions: groups can differ while the fit's shrinkage is still
    mostly noise.

    Attributes
    ----------
    pvalue : float
        The test that all groups have the same slopes; NaN if no two groups determine the same one.
    noise_pvalue : float
        The chance that, with equal slopes, the fit would lie at least this far from the pooled fit.
        A large value means that noise alone can explain the shrinkage or the vanishing. For a shrunk
        fit it is that of the exact one. It comes from a bootstrap, and is never below 0.004.
    table : pandas.DataFrame
        A row for each slope: the ``pvalue`` of the test that it is the same in all groups that
        determine it, and ``sd``, its spread between groups with the sampling noise taken out.
    verdict : str
        What follows from both p-values.
    """

    table = CopyOnRead[pd.DataFrame]()

    def __init__(
        self, tests: SlopeTests, record: FitRecord, pooled: Effects | None, slopes: GroupSlopes | None
    ) -> None:
        self.pvalue = tests.pvalue
        self.noise_pvalue = tests.noise_pvalue
        advice, evidence = verdict(tests, record, pooled, slopes)
        self.verdict = f"{evidence or 'The slope has opposite signs in some groups.'} {advice}"
        columns = {"pvalue": tests.slope_pvalues, "sd": tests.slope_spreads}
        self.table = pd.DataFrame(columns, record.design.names.of(tests.columns))

    def _report(self) -> "Summary":
        shown = self.table if len(self.table) <= 25 else self.table.nsmallest(25, "pvalue")
        notes = [
            "sd is a slope's spread between the groups, with the sampling noise taken out.",
            self.verdict,
        ]
        if len(shown) < len(self.table):
            notes.insert(0, f"These differ most clearly among {len(self.table):,} slopes. All are in .table.")
        return table_report("Do the groups' slopes differ?", shown, notes, "Slope")
