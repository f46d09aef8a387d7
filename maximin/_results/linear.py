"""Coefficients that predict and have a sampling error: what the maximin and the pooled fit share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from .._common import Array, Labelled, NotAvailable, check_choice, check_flag, check_probability, warn
from .._fitting.record import Effects
from .._frames.table import is_dask
from .._inference.analysis import Analysis
from .._matrices.predictor import reported_intercepts
from .._report.ratios import as_ratios
from .._standard_errors.uncertainty import Uncertainty
from .contrasts import contrast_matrix
from .prediction import for_new_rows, predict_rows

if TYPE_CHECKING:
    pass

#: Other packages' attributes, and our way to get the same.
_ELSEWHERE = {
    **dict.fromkeys(
        ("rsquared", "rsquared_adj", "rsquared_within", "r2", "prsquared"),
        "Each group has its own R2: see group_table['r2'] and group_table['pooled_r2'].",
    ),
    **dict.fromkeys(
        ("t_test", "wald_test", "f_test", "linear_hypothesis"),
        "Use conf_int(contrast='a - b') for a combination of coefficients, pooled.wald_test() for a joint "
        "test, and heterogeneity() to compare the groups.",
    ),
    **dict.fromkeys(
        ("aic", "bic", "llf", "fvalue", "f_pvalue"),
        "The fit maximises no likelihood. Compare fits with evaluate() or leave_one_group_out().",
    ),
    **dict.fromkeys(("coef", "coef_", "coefficients"), "Use params."),
    **dict.fromkeys(("se", "std_errors"), "Use bse."),
    **dict.fromkeys(("vcov", "cov", "get_robustcov_results"), "Use cov_params(), and cov_type= in the fit."),
    **dict.fromkeys(("confint", "get_prediction"), "Use conf_int(); its contrast= takes rows of the design."),
    **dict.fromkeys(("residuals", "resids"), "Use resid."),
}


@dataclass(frozen=True)
class ModelNames:
    """What a loaded fit knows of its model."""

    endog_names: str
    exog_names: list[Any]


class LinearFit(ABC):
    """Coefficients, their sampling error, their explained variance in each group, and predictions.

    Attributes
    ----------
    nobs : int
        The rows used.
    cov_type : str
        How rows are taken to depend on each other.
    """

    def __init__(self, analysis: Analysis, effects: Effects, model: Any) -> None:
        self._analysis = analysis
        self._record = analysis.record
        self._effects = effects
        self._model = model
        self.nobs = self._record.nobs
        self.cov_type = self._record.cov_type

    @abstractmethod
    def _uncertainty(self) -> Uncertainty:
        """The sampling error; NotAvailable says why there is none."""

    def _reliability_notes(self, contrasts: Array | None = None) -> list[str]:
        """Sentences on tests and intervals that cannot be trusted, of the parameters or of some contrasts."""
        return []

    def _warn_if_unreliable(self, contrasts: Array | None = None) -> None:
        for doubt in self._reliability_notes(contrasts):
            warn(doubt)

    if not TYPE_CHECKING:  # so that type checkers still notice a misspelt name

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"{type(self).__name__} has no attribute {name!r}. {_ELSEWHERE.get(name, '')}".strip()
            )

    def _by_column(self, values: Array) -> Labelled:
        columns = self._record.design.names.columns
        return values if columns is None else pd.Series(values, pd.Index(columns))

    @property
    def _labels(self) -> pd.Index:
        """The groups' labels, as an index whose name the user may change."""
        return self._record.labels.copy()

    @property
    def _parameters(self) -> Array:
        return self._effects.parameters(self._record.constant)

    @property
    def model(self) -> Any:
        """The `Maximin` that was fitted. After `load`, only its ``endog_names`` and ``exog_names``."""
        names = self._record.design.names
        return self._model or ModelNames(names.response, names.of(np.arange(names.count)))

    @property
    def params(self) -> Labelled:
        """The coefficients in the data's units: a Series, or an array if the columns have no names."""
        return self._by_column(self._parameters)

    @property
    def intercept(self) -> float:
        """The one intercept that fits all rows best, given the slopes; 0 without centring.

        It is 0 too beside an absorbed factor that is nested in the groups, whose effects hold it.
        """
        return float(reported_intercepts(np.array(self._effects.intercept), self._record.absorbed_parents))

    @property
    def explained_variance(self) -> pd.Series:
        """How much the fit lowers each group's mean squared error, or deviance; NaN if it is set aside."""
        return pd.Series(self._effects.explained, self._labels, name="explained_variance", copy=True)

    @property
    def bse(self) -> Labelled:
        """The standard errors of `params`, for the fits that `conf_int` covers."""
        errors = self._uncertainty().standard_errors()
        negative = np.diagonal(self._uncertainty().covariance()) < 0
        self._warn_if_unreliable(np.eye(len(errors))[negative])
        return self._by_column(errors)

    @property
    def tvalues(self) -> Labelled:
        """`params` over `bse`. A maximin fit's are not t-distributed, so judge it by `pvalues`."""
        errors = self._uncertainty().standard_errors()
        return self._by_column(self._parameters / np.where(errors > 0, errors, np.nan))

    @property
    def pvalues(self) -> Labelled:
        """For each parameter, the `alpha` at which `conf_int` first excludes zero."""
        self._warn_if_unreliable()
        return self._by_column(self._uncertainty().pvalues(self._parameters))

    def cov_params(self) -> pd.DataFrame | Array:
        """The covariance of `params`, whose diagonal is the square of `bse`.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray

        Examples
        --------
        >>> import maximin as mm
        >>> res = mm.maximin("log(wage) ~ education", mm.datasets.load("cps1988"), "region")
        >>> res.cov_params().shape
        (2, 2)
        """
        matrix = self._uncertainty().covariance()
        columns = self._record.design.names.columns
        return matrix if columns is None else pd.DataFrame(matrix, columns, columns)

    def conf_int(self, alpha: float = 0.05, contrast: Any = None) -> pd.DataFrame | Array:
        """Confidence intervals for an unpenalised exact, shrunk or pooled fit.

        The pooled fit's are t intervals. The exact fit's allow for groups that may tie, and reach to what
        is plausible without the groups' noise; with many small groups they are wide and lopsided. With
        one predictor they exclude zero just if `replicability` shows one sign in all groups. `cov_type`
        says how rows may depend on each other.

        Parameters
        ----------
        alpha : float, default 0.05
            The level: 0.05 gives 95% intervals.
        contrast : str, list of str, array_like, dict, Series or DataFrame, optional
            A linear combination of `params`: as text such as ``"a - b"``, as a number for each, or by
            name; or several, one in each row.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            The lower and the upper limit, in columns 0 and 1, for each parameter or contrast. A
            column that the data leave undetermined has NaN.

        Raises
        ------
        ValueError
            If no valid intervals exist, as for a penalised fit or too few rows.

        Examples
        --------
        >>> import maximin as mm
        >>> res = mm.maximin("log(wage) ~ education", mm.datasets.load("cps1988"), "region")
        >>> res.conf_int().loc["education"].round(2).tolist()
        [0.06, 0.08]
        """
        check_probability("alpha", alpha)
        names = self._record.design.names
        centres = self._parameters
        matrix = None
        index = names.columns
        if contrast is not None:
            matrix, constants, index = contrast_matrix(contrast, names)
            centres = matrix @ centres - constants
        self._warn_if_unreliable(matrix)
        below, above = self._uncertainty().half_widths(alpha, matrix)
        limits = centres[:, None] + np.column_stack([-below, above])
        return limits if names.columns is None else pd.DataFrame(limits, index)

    def _inference(self, alpha: float) -> dict[str, Array]:
        """The columns of `tidy` that need a sampling error."""
        uncertainty = self._uncertainty()
        below, above = uncertainty.half_widths(alpha)
        return {
            "std.error": uncertainty.standard_errors(),
            "statistic": np.asarray(self.tvalues),
            "p.value": uncertainty.pvalues(self._parameters),
            "conf.low": self._parameters - below,
            "conf.high": self._parameters + above,
        }

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        """The coefficients as a frame with the columns of R's broom.

        Parameters
        ----------
        alpha : float, default 0.05
            The level: 0.05 gives 95% intervals.
        exponentiate : bool, default False
            Whether to give odds or rate ratios, with their limits. As in broom, ``std.error`` and
            ``statistic`` stay those of the logarithm.

        Returns
        -------
        pandas.DataFrame
            With ``term``, ``estimate``, ``std.error``, ``statistic``, ``p.value``, ``conf.low`` and
            ``conf.high``. For a fit without intervals the last five are NaN, and a warning says why.

        Examples
        --------
        >>> import maximin as mm
        >>> res = mm.maximin("log(wage) ~ education", mm.datasets.load("cps1988"), "region")
        >>> res.tidy()[["term", "estimate"]].round(3)
                term  estimate
        0  Intercept     5.315
        1  education     0.066
        """
        check_probability("alpha", alpha)
        table = pd.DataFrame({"term": self.model.exog_names, "estimate": self._parameters})
        try:
            table = table.assign(**self._inference(alpha))
            self._warn_if_unreliable()
        except NotAvailable as error:
            warn(str(error))
            table = table.reindex(
                columns=[*table, "std.error", "statistic", "p.value", "conf.low", "conf.high"]
            )
        return as_ratios(table) if check_flag("exponentiate", exponentiate) else table

    # maketables reads a fit with standard errors as it reads statsmodels', and any other by these hooks.
    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        index = pd.Index(self.model.exog_names, name="Coefficient")
        return pd.DataFrame({"b": self._parameters, "se": np.nan, "t": np.nan, "p": np.nan}, index)

    @property
    def __maketables_depvar__(self) -> str:
        return self._record.design.names.response

    def __maketables_stat__(self, key: str) -> int | None:
        return self.nobs if key == "N" else None

    def predict(
        self,
        data: Any,
        groups: Any = None,
        *,
        controls: Any = None,
        offset: Any = None,
        which: str = "mean",
        unseen: str = "raise",
    ) -> Labelled:
        """Predict the response in new rows.

        Parameters
        ----------
        data : DataFrame, array_like or sparse matrix
            The predictors, in any form that the model takes. Levels and knots are the training data's.
        groups : str, list of str or array_like, optional
            The rows' groups. Under ``center="group"`` a row of a training group then gets that
            group's own intercept and coefficients of the controls. Other rows, and all rows by
            default, get those that fit all training rows. An absorbed level that lies within one
            group stands for that group.
        controls : array_like or DataFrame, optional
            For a model on arrays, its controls, unless they are columns of `data`.
        offset : str, float or array_like, optional
            The rows' offset, in place of the fit's own column or terms; 0 gives rates.
        which : {"mean", "linear"}
            The response's mean, such as a probability, or the linear predictor.
        unseen : {"raise", "nan", "mean"}
            What a row gets for a factor's level that the fit has not seen: an error, NaN, or the
            training rows' average of that factor's effect. Under "raise", an absorbed level gets NaN
            and a warning.

        Returns
        -------
        pandas.Series or numpy.ndarray
            A value for each row, NaN where a predictor is missing, an absorbed level is new, or the
            training data do not determine it. A frame gives a Series under its index, an array gives
            an array, and a Dask frame a lazy Dask series.

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
        >>> res.predict(grunfeld.head(2), groups="firm").round(1).tolist()
        [507.5, 550.9]
        """
        check_choice("which", which, ("mean", "linear"))
        design, offset = for_new_rows(self._record, offset, data, unseen)
        predict = partial(
            predict_rows,
            replace(self._record, design=design),
            self._effects,
            self._analysis.null_direction(),
            which == "linear",
            unseen,
            controls,
        )
        if is_dask(data):
            from .._sources.dask_source import predict_lazily

            return predict_lazily(predict, design, data, groups, offset)
        return predict(data, groups, offset)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self._record.labels):,} groups, worst expl. "
            f"{self._record.measure} {self._effects.worst:.5g}>"
        )
