"""The results of one maximin fit."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._common import Array, Copied, Labelled, check_probability
from .._fitting.preparation import PreparedFit, group_labels
from .._fitting.record import Effects, FitRecord, group_intercepts, warn_unconverged
from .._groups.rules import Grouping, Rule
from .._inference import intervals as _intervals
from .._inference.bounds import paper_bounds
from .._inference.holdout import leave_one_group_out
from .._inference.units import RowDependence
from .._inference.worst_case import worst_case_lower
from .._moments.implicit import RowMoments
from .._solvers.certificate import Solution
from .._sources.base import NeedsRows
from .._sources.reading import like_training
from .._storage import results as _storage
from .contrasts import contrast_matrix
from .diagnostics import Bounds, CVResults, LeaveOneGroupOut
from .linear import LinearFit
from .plotting import plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from statsmodels.iolib.summary import Summary


class MaximinResults(LinearFit):
    """A maximin fit, as `maximin`, `Maximin.fit` and `load` return it.

    Attributes
    ----------
    nobs : int
        The rows used.
    n_groups : int
        The number of groups.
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
    notes : list of str
        Plain sentences on anything that you should know about this fit.
    cv : CVResults or None
        The cross-validation path, if anything was searched.
    """

    notes = Copied[list[str]]()

    def __init__(
        self, record: FitRecord, prepared: PreparedFit | None, dependence: RowDependence | None
    ) -> None:
        super().__init__(record, record.effects)
        self._prepared, self._dependence = prepared, dependence
        self.nobs, self.n_groups, self.center = record.nobs, len(record.labels), record.center
        self.lam, self.lam_max, self.kappa, self.zeta = record.lam, record.lam_max, record.kappa, record.zeta
        self.vanishes, self.converged, self.duality_gap = record.vanishes, record.converged, record.gap
        self.notes = list(record.notes)
        self.cv = None if record.selection is None else CVResults(record.selection)
        self._pooled: Effects | None = None
        self._rows: dict[bool, Labelled] = {}
        self._draws: _intervals.PerturbedFits | None = None

    def _need(self, what: str) -> PreparedFit:
        if self._prepared is None:
            raise NeedsRows(what)
        return self._prepared

    @property
    def _solution(self) -> Solution:
        return Solution(self._effects.beta, self._record.weights, self._record.gap, self._record.variance)

    @property
    def _pooled_is_cheap(self) -> bool:
        """False where the fit stopped at zero at once, and the pooled one would be a full wide solve."""
        record, prepared = self._record, self._prepared
        if self._pooled is not None or prepared is None:
            return self._pooled is not None
        wide = isinstance(prepared.sample.groups, RowMoments) and record.design.names.count > 10_000
        return not wide or record.maximal or bool(record.effects.beta.any())

    @cached_property
    def pooled(self) -> LinearFit:
        """The pooled fit with the same centring and penalty, computed on first use.

        It has ``params``, ``intercept``, ``explained_variance`` and ``predict``. Under
        ``center="group"`` it is the fixed-effects estimator.
        """
        if self._pooled is None:
            prepared = self._need("The pooled fit")
            estimator = prepared.estimator.pooled
            solution = estimator.fit(prepared.sample)
            if not solution.converged(estimator.tol):
                warn_unconverged(solution, "The pooled fit")
            self._pooled = Effects.of(prepared, solution.beta)
        return LinearFit(self._record, self._pooled)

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
        record, effects, pooled = self._record, self._effects, self.pooled._effects
        table = _group_table(
            record.labels,
            record.counts,
            record.mean_square,
            effects.explained,
            effects.intercepts,
            pooled.explained,
        )
        table.insert(3, "weight", record.weights)
        return table

    def _in_sample(self, residual: bool) -> Labelled:
        if residual not in self._rows:
            self._rows[residual] = self._predict_rows(residual)
        return self._rows[residual].copy()

    def _predict_rows(self, residual: bool) -> Labelled:
        prepared = self._need("Computing fitted values or residuals")
        own = self.center == "group" and not self._record.overlaps
        intercepts = self._effects.intercepts if own else np.array([self.intercept])
        return prepared.source.predict(prepared.grouping, self._effects.beta, intercepts, residual)

    @property
    def fittedvalues(self) -> Labelled:
        """The predictions for the rows used, with each group's own intercept where it has one."""
        return self._in_sample(residual=False)

    @property
    def resid(self) -> Labelled:
        """The response less `fittedvalues`."""
        return self._in_sample(residual=True)

    def evaluate(self, data: Any, groups: Any, *, weights: Any = None) -> pd.DataFrame:
        """Score the maximin and the pooled fit in the groups of new data.

        Parameters
        ----------
        data : DataFrame or tuple
            New rows with the response; for a model on arrays, ``(endog, exog)``.
        groups : str, list of str, array_like, pandas.Grouper, Blocks or RandomGroups
            The groups to score in. They need not be those of the fit.
        weights : str or array_like, optional
            Row weights. By default, the column that weighted the fit, if `data` has it.

        Returns
        -------
        pandas.DataFrame
            As `group_table`, without ``weight``. Rows are centred about their own group's means under
            ``center="group"``, and about the training means under ``center="pooled"``.
        """
        record, rule = self._record, groups if isinstance(groups, Rule) else None
        count = 0 if rule is None else rule.count
        if not isinstance(count, int):
            raise ValueError("evaluate needs one number of groups, not candidates.")
        source = like_training(record.design, data, groups, weights, record.weight_column)
        if rule is not None:
            rule._check(source.nobs, count)
        grouping = Grouping(rule, count)
        moments = source.sample(grouping, self.center, grams=False).groups
        ours, pooled = self._effects, self.pooled._effects
        projection = moments.project(ours.beta)
        explained, mean_square = projection.score(self.center, ours.means)
        return _group_table(
            group_labels(source, grouping),
            moments.counts,
            mean_square,
            explained,
            group_intercepts(projection.mean_y - projection.mean_f, self.center, ours.means),
            moments.project(pooled.beta).score(self.center, pooled.means)[0],
        )

    def _perturbed(self) -> _intervals.PerturbedFits:
        if self._draws is None:
            prepared = self._need("Computing intervals")
            self._draws = _intervals.draw(prepared, self._solution, self._dependence)
        return self._draws

    @property
    def bse(self) -> Labelled:
        """The standard errors of `params`, for the fits that `conf_int` covers."""
        return self._by_column(self._perturbed().spread()[0])

    def conf_int(self, alpha: float = 0.05, contrast: Any = None) -> pd.DataFrame | Array:
        """Confidence intervals for the unpenalised exact fit.

        They are Wald intervals widened by an estimate of the bias, which matters when groups nearly
        tie or the effect nearly vanishes. The fit's `cov_type` says how rows may depend on each other.

        Parameters
        ----------
        alpha : float, default 0.05
            One less the coverage.
        contrast : array_like, dict, Series or DataFrame, optional
            A linear combination of `params`, as a number for each or by name; or a matrix with
            one in each row.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            The lower and the upper limit, in columns 0 and 1, for each parameter or contrast. A
            column that the data leave undetermined has NaN.

        Raises
        ------
        ValueError
            If no valid intervals exist, as for a penalised fit or too few rows.
        """
        check_probability("alpha", alpha)
        names, centres = self._record.design.names, self._effects.parameters(self._record.constant)
        matrix, index = (None, names.columns) if contrast is None else contrast_matrix(contrast, names)
        half = self._perturbed().half_widths(alpha, matrix)
        limits = (centres if matrix is None else matrix @ centres)[:, None] + np.outer(half, [-1, 1])
        return limits if names.columns is None else pd.DataFrame(limits, index)

    def summary(self, intervals: bool = False, alpha: float = 0.05) -> "Summary":
        """Set the maximin beside the pooled fit, for coefficients and for groups.

        Parameters
        ----------
        intervals : bool, default False
            Whether to add standard errors and confidence intervals, or a note on why there are none.
        alpha : float, default 0.05
            One less their coverage.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()`` or ``as_latex()``.
        """
        from .._report.summary import summarise

        check_probability("alpha", alpha)
        limits: Array | str | None = None
        if intervals:
            try:
                limits = np.vstack([np.asarray(self.bse), np.asarray(self.conf_int(alpha)).T])
            except ValueError as error:
                limits = str(error)
        return summarise(self._record, self.pooled._effects if self._pooled_is_cheap else None, limits, alpha)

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
        """
        check_probability("alpha", alpha)
        prepared = self._need("bounds()")
        if self._dependence is None or not prepared.source.has_rows:
            raise NeedsRows("bounds()")
        lower = worst_case_lower(prepared, self._solution, self._dependence, alpha)
        table, notes = paper_bounds(prepared, self._effects.beta, alpha)
        headline = (
            f"With {100 * (1 - alpha):g}% confidence, these coefficients explain a variance of at least "
            f"{lower:.4g} (worst_case_lower) on new rows of every group; in-sample the least is "
            f"{self._effects.explained.min():.4g}."
        )
        if lower <= 0:
            headline += " So no gain is assured."
        return Bounds(lower, table, [headline, *notes])

    def leave_one_group_out(self) -> LeaveOneGroupOut:
        """Refit without each group in turn, and score the maximin and the pooled fit on it.

        Cross-validated choices are kept as they are, not made again.

        Returns
        -------
        LeaveOneGroupOut
            With a ``table`` by group and a one-sentence ``verdict``.
        """
        return LeaveOneGroupOut(*leave_one_group_out(self._need("leave_one_group_out()"), self._solution))

    def plot(
        self,
        kind: str = "groups",
        ax: "Axes | None" = None,
        *,
        data: Any = None,
        groups: Any = None,
        size: int | None = None,
        columns: Any = None,
    ) -> "Axes":
        """Plot the maximin against the pooled fit.

        Parameters
        ----------
        kind : {"groups", "cumulative", "histogram", "hull"}
            The explained variance by group; the running sum of response times standardised
            prediction; that sum's histogram over random subsets of rows; or the groups' own
            coefficients with their convex hull.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        data : DataFrame or tuple, optional
            New rows, as for `evaluate`, in place of the training rows. Not for "hull".
        groups : optional
            The groups of `data`. "groups" needs them; the others then centre within them.
        size : int, optional
            For "histogram", the rows in a subset: by default 500, or a quarter of the rows if fewer.
        columns : pair, optional
            For "hull", the two columns to show; by default the first two.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot(self, kind, ax, data, groups, size, columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `load` opens in this and every later release.

        The file holds no training rows. It is replaced whole or not at all.

        Parameters
        ----------
        path : str or path-like
            Where to write.
        """
        pooled = self.pooled._effects if self._pooled_is_cheap else None
        _storage.save(path, _storage.SavedFit(self._record, pooled, self._draws, self._prepared))

    @classmethod
    def _restore(cls, contents: Mapping[str, Any], variables: Mapping[str, Any]) -> "MaximinResults":
        saved = _storage.restore(contents, variables)
        results = cls(saved.record, saved.prepared, None)
        results._pooled, results._draws = saved.pooled, saved.draws
        return results


def _group_table(
    labels: pd.Index, counts: Array, mean_square: Array, explained: Array, intercepts: Array, pooled: Array
) -> pd.DataFrame:
    variance = np.where(mean_square > 0, mean_square, np.nan)
    columns = {
        "nobs": counts,
        "explained_variance": explained,
        "r2": explained / variance,
        "intercept": intercepts,
        "pooled_explained_variance": pooled,
        "pooled_r2": pooled / variance,
    }
    return pd.DataFrame(columns, labels.copy())
