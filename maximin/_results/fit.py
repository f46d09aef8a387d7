"""The results of one maximin fit."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common import Array, Labelled, check_flag, check_probability
from .._families import Huber
from .._inference.analysis import Analysis
from .._inference.findings import findings, notes_on_tiny_group, notes_on_unseen_errors
from .._matrices.predictor import reported_intercepts
from .._sources.base import NeedsRows
from .._standard_errors.uncertainty import Uncertainty
from .._storage import results as _storage
from .diagnostics import Bounds, CVResults, Heterogeneity, LeaveOneGroupOut
from .linear import LinearFit
from .plotting import plot
from .pooled import PooledResults
from .replicability import Replicability
from .scoring import evaluate, group_table
from .worst_group import bounds_of, left_out_groups

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class MaximinResults(LinearFit):
    """A maximin fit, as `maximin`, `Maximin.fit` and `load` return it.

    Attributes
    ----------
    n_groups : int
        The number of groups.
    family : str
        The family's name.
    huber_threshold : float or None
        The size of residual beyond which Huber's loss is linear.
    center : str
        The centring that was used.
    lam : float
        The penalty's strength: as given or cross-validated, `lam_max` for ``lam="max"``, the
        multiplier of the constraint for `kappa`, and 0 without a penalty.
    lam_max : float or None
        The smallest `lam` at which every penalised coefficient is zero. It is 0 if the effect
        vanishes, and otherwise None without a penalty.
    kappa, zeta : float or None
        As given or cross-validated.
    vanishes : bool
        Whether no coefficients beat zero in every group at once, so that the estimate is zero.
    converged : bool
        Whether `duality_gap` is at most `tol` times the centred response's mean square in the
        groups that bind.
    duality_gap : float
        An upper bound on how far the objective is from its optimum. It is relative for
        ``lam="max"`` and ``criterion="r2"``.
    cv : CVResults or None
        The cross-validation path, if anything was searched.
    """

    def __init__(self, analysis: Analysis, model: Any = None) -> None:
        record = analysis.record
        super().__init__(analysis, record.effects, model)
        self.n_groups = len(record.labels)
        self.center = record.center
        self.lam = record.lam
        self.lam_max = record.lam_max
        self.kappa = record.kappa
        self.zeta = record.zeta
        self.vanishes = record.vanishes
        self.converged = record.converged
        self.duality_gap = record.gap
        self.cv = None if record.selection is None else CVResults(record.selection, record.measure)
        self.family = "gaussian" if record.family is None else record.family.name
        self.huber_threshold = record.family.threshold if isinstance(record.family, Huber) else None
        self._rows: dict[bool, Labelled] = {}

    def _uncertainty(self) -> Uncertainty:
        self._record.warn_if_known_wrong("intervals")
        return self._analysis.uncertainty()

    def _reliability_notes(self, contrasts: Array | None = None) -> list[str]:
        slopes = self._analysis.summary_slopes() if self._record.method == "shrunk" else None
        return notes_on_unseen_errors(self._record, slopes, contrasts)

    @property
    def notes(self) -> list[str]:
        """Plain sentences on anything that you should know about this fit."""
        record, slopes = self._record, self._analysis.summary_slopes()
        return [*record.notes, *notes_on_tiny_group(record, slopes), *findings(record, slopes)]

    @cached_property
    def pooled(self) -> PooledResults:
        """The pooled fit with the same centring, controls and penalty, computed on first use.

        Under ``center="group"`` it is the fixed-effects estimator.
        """
        return PooledResults(self._analysis, self._analysis.pooled(), self._model)

    @property
    def group_weights(self) -> pd.Series:
        """The least favourable mixture of the groups; those with a positive weight bind."""
        return pd.Series(self._record.weights, self._labels, name="weight", copy=True)

    @property
    def group_table(self) -> pd.DataFrame:
        """A row for each group.

        The columns are ``nobs``, ``explained_variance``, ``r2``, ``weight``, ``intercept``,
        ``pooled_explained_variance`` and ``pooled_r2``.
        """
        record = self._record
        effects = self._effects
        pooled = self.pooled._effects
        table = group_table(
            record.labels,
            record.counts,
            record.mean_square,
            effects.explained,
            reported_intercepts(effects.intercepts, record.absorbed_parents),
            pooled.explained,
        )
        table.insert(3, "weight", record.weights)
        return table

    def _in_sample(self, residual: bool) -> Labelled:
        if residual not in self._rows:
            self._rows[residual] = self._predict_rows(residual)
        return self._rows[residual].copy()

    def _predict_rows(self, residual: bool) -> Labelled:
        prepared = self._analysis.need("Computing fitted values or residuals")
        own = self.center == "group" and not self._record.overlaps
        return prepared.source.predict(prepared.grouping if own else None, self._effects.predictor, residual)

    @property
    def fittedvalues(self) -> Labelled:
        """The predictions for the rows used, with each group's own intercept where it has one."""
        return self._in_sample(residual=False)

    @property
    def resid(self) -> Labelled:
        """The response less `fittedvalues`."""
        return self._in_sample(residual=True)

    def evaluate(
        self, data: Any, groups: Any, *, weights: Any = None, offset: Any = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Score the maximin and the pooled fit in the groups of new data.

        Parameters
        ----------
        data : DataFrame or tuple
            New rows with the response; for a model on arrays, ``(endog, exog)`` or
            ``(endog, exog, controls)``. Controls and absorbed effects are fitted anew on these rows.
        groups : str, list of str, array_like, pandas.Grouper, Blocks or RandomGroups
            The groups to score in. They need not be those of the fit.
        weights : str or array_like, optional
            Row weights. By default, the column that weighted the fit, if `data` has it.
        offset : str or array_like, optional
            The rows' offset, in place of the fit's own column or terms.
        unseen : {"raise", "nan", "mean"}
            As for `predict`. Rows that get NaN are left out; for an absorbed level, of ``rmse`` only.

        Returns
        -------
        pandas.DataFrame
            As `group_table`, without ``weight``. Rows are centred about their own group's means under
            ``center="group"``, and about the training means under ``center="pooled"``. The last columns,
            ``rmse`` and ``pooled_rmse``, are the errors of `predict`, which takes nothing from the
            new responses.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> early, late = grunfeld.query("year < 1948"), grunfeld.query("year >= 1948")
        >>> res = mm.maximin("invest ~ value + capital", early, "firm")
        >>> res.evaluate(late, "firm").loc["IBM", ["rmse", "pooled_rmse"]].round(1).tolist()
        [58.7, 9.1]
        """
        return evaluate(self._analysis, data, groups, weights, offset, unseen)

    def _by_group(self, values: Array, columns: Array) -> pd.DataFrame:
        """Values for each group and some columns, with NaN in the other columns but the intercept's."""
        names = self._record.design.names
        table = np.full((self.n_groups, names.count), np.nan)
        table[:, columns] = values
        slopes = np.flatnonzero(np.arange(names.count) != self._record.constant_column)
        return pd.DataFrame(table[:, slopes], self._labels, names.of(slopes))

    @property
    def group_params(self) -> pd.DataFrame:
        """Each group's own unpenalised slopes, a row per group; NaN where a group does not determine one."""
        own = self._analysis.own(errors=False)
        return self._by_group(own.values, own.columns)

    @property
    def group_bse(self) -> pd.DataFrame:
        """The standard errors of `group_params` under the fit's `cov_type`.

        They are those of a regression on that group alone, and NaN where it has no rows or clusters to spare.
        Where few of them carry a slope they are too small, unlike those in ``replicability().groups``.
        """
        own = self._analysis.own(errors=True)
        if own.errors is None:
            raise NeedsRows("group_bse")
        return self._by_group(own.errors, own.columns)

    def replicability(self, alpha: float = 0.05) -> Replicability:
        """Count the groups in which each effect is shown to be positive, and to be negative.

        It rests on each group's own unpenalised slopes, so the fit's method, criterion and penalty
        do not matter. It follows the family, weights, controls, absorbed effects and `cov_type`.

        Parameters
        ----------
        alpha : float, default 0.05
            The level: 0.05 gives statements that hold with 95% confidence.

        Returns
        -------
        Replicability
            With a ``table`` by slope, each group's interval in ``groups``, and a ``verdict``.

        References
        ----------
        Benjamini and Heller (2008). Screening for partial conjunction hypotheses. Biometrics 64(4).

        Examples
        --------
        >>> import maximin as mm
        >>> gasoline = mm.datasets.load("gasoline")
        >>> res = mm.maximin("lgaspcar ~ lincomep + lrpmg + lcarpcap", gasoline, "country")
        >>> res.replicability().table["negative"].to_dict()
        {'lincomep': 0, 'lrpmg': 10, 'lcarpcap': 13}
        """
        check_probability("alpha", alpha)
        slopes = self._analysis.group_slopes()
        self._record.warn_if_known_wrong("counts")
        record = self._record
        names = record.design.names.of(slopes.columns)
        subjects = [f"slope of {name}" for name in names]
        return Replicability(slopes, names, subjects, record.labels, record.dropped_groups, alpha)

    def heterogeneity(self) -> Heterogeneity:
        """Test whether the groups' slopes differ, and whether noise alone explains this fit.

        The first is a score test, and the second a wild bootstrap under equal slopes. Both follow the
        fit's `cov_type` and weights.

        Returns
        -------
        Heterogeneity
            With ``pvalue``, ``noise_pvalue``, a ``table`` by slope and a ``verdict``.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
        >>> res.heterogeneity().pvalue < 0.05
        True
        """
        self._record.warn_if_known_wrong("tests")
        analysis = self._analysis
        return Heterogeneity(analysis.tests(), self._record, analysis.pooled(), analysis.available_slopes())

    def summary(self, intervals: bool | None = None, alpha: float = 0.05) -> "Summary":
        """Set the maximin beside the pooled fit, for coefficients and for groups.

        Parameters
        ----------
        intervals : bool, optional
            By default, both fits have confidence intervals, and with one predictor so has each group's own
            slope; a note says why if they are left out. True adds standard errors, and computes the
            intervals whatever the fit's size. False gives the estimates alone.
        alpha : float, default 0.05
            The level: 0.05 gives 95% intervals.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()`` or ``as_latex()``.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
        >>> latex = res.summary(intervals=True).as_latex()
        """
        from .._report.summary import summarise
        from .summary_intervals import summary_intervals

        check_probability("alpha", alpha)
        with_errors = check_flag("intervals", intervals)
        answers = self._analysis.for_summary()
        shown = (
            summary_intervals(self._analysis, alpha, with_errors)
            if with_errors or intervals is None
            else None
        )
        return summarise(self._record, answers, shown, alpha)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def bounds(self, alpha: float = 0.05) -> Bounds:
        """Bound the fit's worst-case explained variance.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability with which each bound may fail.

        Returns
        -------
        Bounds
            ``worst_case_lower``, which is sharp enough to act on, and the paper's bounds in
            ``table``, which often are not.

        Examples
        --------
        >>> import maximin as mm
        >>> res = mm.maximin("log(wage) ~ education", mm.datasets.load("cps1988"), "region")
        >>> round(float(res.bounds().worst_case_lower), 2)
        0.02
        """
        check_probability("alpha", alpha)
        return bounds_of(self._analysis, alpha)

    def leave_one_group_out(self) -> LeaveOneGroupOut:
        """Refit without each group in turn, and score the maximin and the pooled fit on it.

        Cross-validated choices are kept as they are, not made again. The verdict claims a gain or a
        loss only where noise does not explain it.

        Returns
        -------
        LeaveOneGroupOut
            With a ``table`` by group and a one-sentence ``verdict``.

        Examples
        --------
        >>> import maximin as mm
        >>> res = mm.maximin("log(wage) ~ education", mm.datasets.load("cps1988"), "region")
        >>> res.leave_one_group_out().verdict.split(":")[0]
        'On these unseen groups maximin does not help'
        """
        return left_out_groups(self._analysis)

    def plot(
        self,
        kind: str = "groups",
        ax: "Axes | None" = None,
        *,
        data: Any = None,
        groups: Any = None,
        size: int | None = None,
        columns: Any = None,
        offset: Any = None,
        exponentiate: bool = False,
    ) -> "Axes":
        """Plot the maximin against the pooled fit.

        Parameters
        ----------
        kind : {"groups", "effects", "cumulative", "histogram", "hull"}
            - "groups": the explained variance by group.
            - "effects": each group's own slope with its 95% interval, as a forest plot.
            - "cumulative": the running sum of the response times the standardised prediction.
            - "histogram": that sum over random subsets of the rows.
            - "hull": the groups' own coefficients in two columns, with their convex hull.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        data : DataFrame or tuple, optional
            New rows, as for `evaluate`, in place of the training rows. Not for "effects" or "hull".
        groups : optional
            The groups of `data`. "groups" needs them; the others then centre within them.
        size : int, optional
            For "histogram", the rows in a subset: by default 500, or a quarter of the rows if fewer.
        columns : str or list of str, optional
            For "effects", the columns or terms to show, each in its own panel; by default the first.
            For "hull", the two columns to show; by default the first two.
        offset : str, float or array_like, optional
            The offset of `data`, as for `evaluate`.
        exponentiate : bool, default False
            For "effects", whether to show odds or rate ratios, on a logarithmic axis.

        Returns
        -------
        matplotlib.axes.Axes
            Or an array of them, for the effects of several columns.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
        >>> res.plot("effects", columns="value").get_xlabel()
        'Slope of value'
        """
        given = {"data": data, "groups": groups, "size": size, "columns": columns, "offset": offset}
        return plot(self, kind, ax, exponentiate=check_flag("exponentiate", exponentiate) or None, **given)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `load` opens in this and every later release.

        The file holds no training rows. It is replaced whole or not at all.

        Parameters
        ----------
        path : str or path-like
            Where to write.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
        >>> res.save("firms.maximin")
        """
        _storage.save(path, self._record, self._analysis.for_saving(), self._analysis.prepared)

    @classmethod
    def _restore(cls, contents: Mapping[str, Any], variables: Mapping[str, Any]) -> "MaximinResults":
        analysis = _storage.restore(contents, variables)
        analysis.record.warn_if_known_wrong("estimates")
        return cls(analysis)
