"""The model, which wires the stages together."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ._common import check_choice, check_count, counted
from ._compatibility import require_compatible, setting
from ._families import read_family
from ._fitting.fit import fit_once
from ._fitting.options import CV, Options, refuse_unknown
from ._fitting.path import follow
from ._fitting.preparation import FitPreparer
from ._formula.patsy_bridge import caller_variables
from ._group_moments import GroupMoments
from ._groups.rules import Rule
from ._inference.analysis import Analysis, measure_noise
from ._moments.base import CENTRINGS
from ._results.fit import MaximinResults
from ._results.path import MaximinPath
from ._sources import reading
from ._sources.arguments import ModelArguments
from ._sources.base import Source
from ._sources.responses import notes_on_family
from ._standard_errors.dependence import RowDependence


class Maximin:
    """A linear model whose coefficients maximise the explained variance in the worst group.

    With ``S_g = X_g'X_g / n_g`` and ``c_g = X_g'y_g / n_g`` from the centred rows of group g, the
    explained variance is ``V_g(b) = 2 c_g'b - b'S_g b``, and the estimator minimises
    ``max_g -V_g(b) + lam * ||s b||_q``, where s holds the columns' scales.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like, DataFrame or sparse matrix
        The predictors. No constant is added. A frame's columns that define the groups or the
        weights are not predictors.
    groups : str, list of str, array_like, pandas.Grouper, Blocks or RandomGroups
        A column or index level, several of them to cross, a label for each row, or a rule that
        forms groups.
    center : {"group", "pooled", "none"}, optional
        Subtract each group's means (fixed effects), the overall means, or nothing. The default is
        "group" if the columns have or span a constant, and otherwise "none".
    weights : str or array_like, optional
        Row weights, as in weighted least squares. A zero drops the row.
    missing : {"drop", "raise"}
        What to do with rows that lack a value, a label or a weight.
    controls : array_like, DataFrame or list of str, optional
        Columns for which each group has its own coefficients, as it has its own intercept; or their
        names in `exog`. The fit is then about what the predictors add to them.
    family : {"gaussian", "binomial", "poisson", "huber"} or a statsmodels family
        The loss. V_g is then the deviance per row that the predictors remove in group g, whose
        intercept is always its own. A binomial response is 0 and 1, booleans, shares, or two labels
        of which the second counts as 1; or two columns of successes and failures, which a formula
        writes as ``cbind(yes, no)``. "huber" bounds the pull of outlying responses.
    offset : str or array_like, optional
        A known part of the linear predictor, such as the logarithm of an exposure. With a formula
        it may be code, as in ``"log(n)"``, or a term ``offset(log(n))``.

    References
    ----------
    Meinshausen and Bühlmann (2015). Maximin effects in inhomogeneous large-scale data. Annals of
    Statistics 43(4), 1801-1830.

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> model = mm.Maximin(grunfeld["invest"], grunfeld[["capital"]], grunfeld["firm"], center="group")
    >>> model.fit().params.round(3).to_dict()
    {'capital': 0.045}
    """

    #: Whether an unpenalised fit may have more columns than rows, as scikit-learn expects.
    _interpolates = False

    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        *,
        center: str | None = None,
        weights: Any = None,
        missing: str = "drop",
        controls: Any = None,
        family: Any = "gaussian",
        offset: Any = None,
    ) -> None:
        arguments = ModelArguments(groups, weights, missing, controls, read_family(family), offset)
        self._bind(reading.from_arrays(endog, exog, arguments), groups, center, weights)

    def _bind(self, source: Source, groups: Any, center: str | None, weights: Any) -> "Maximin":
        check_choice("center", center, (None, *CENTRINGS))
        require_compatible({setting("center", center), *source.features})
        self._source = source
        self._center = center
        self._rule = groups if isinstance(groups, Rule) else None
        self._weight_column = weights if isinstance(weights, str) else None
        on_groups = [] if source.labels is None else source.check_groups()
        self._notes = [*source.notes, *on_groups, *notes_on_family(source, weights is not None)]
        return self

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        groups: Any,
        *,
        subset: Any = None,
        eval_env: Any = 0,
        center: str | None = None,
        weights: Any = None,
        missing: str = "drop",
        controls: str | Sequence[str] | None = None,
        family: Any = "gaussian",
        offset: Any = None,
    ) -> "Maximin":
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            A patsy formula such as ``"np.log(y) ~ x + C(kind)"``. R's ``.``, ``^``, ``log`` and
            backticks work too. It is run as Python code, so it must be trusted. Fixed effects that all
            groups share follow a bar: ``"y ~ x | firm + state^year"``.
        data : DataFrame, dict of arrays, Polars frame, Arrow table or Dask DataFrame
            The data, which are never changed.
        groups : str, list of str, array_like, pandas.Grouper, Blocks or RandomGroups
            As for `Maximin`.
        subset : str or array_like, optional
            A condition such as ``"year > 1980"``, a boolean mask or index labels. As in statsmodels,
            it is applied before the formula.
        eval_env : int, dict or patsy.EvalEnvironment, default 0
            Where the formula finds names that are not columns: 0 is the caller, 1 its caller.
        center, weights, missing, family, offset : optional
            As for `Maximin`.
        controls : str or list of str, optional
            The right side of a formula, or column names. Each group has its own coefficients for
            them, so the fit is about what the predictors add.

        Returns
        -------
        Maximin

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> model = mm.Maximin.from_formula("invest ~ value + capital", grunfeld, "firm")
        >>> model
        <Maximin: 220 rows, 3 columns, 11 groups>
        """
        arguments = ModelArguments(groups, weights, missing, controls, read_family(family), offset)
        source = reading.from_formula(formula, data, arguments, subset, caller_variables(eval_env, 1))
        return cls.__new__(cls)._bind(source, groups, center, weights)

    @classmethod
    def from_moments(cls, moments: GroupMoments, *, center: str | None = None) -> "Maximin":
        """Build the model from summaries, without rows.

        Its fits have no fitted values, tests or bounds, and only the shrunk fit has intervals. They
        cross-validate only with ``CV(scheme="groups")``.

        Parameters
        ----------
        moments : GroupMoments
            The merged summaries.
        center : {"group", "pooled", "none"}, optional
            As for `Maximin`.

        Returns
        -------
        Maximin

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> moments = mm.GroupMoments.from_data(grunfeld["invest"], grunfeld[["capital"]], grunfeld["firm"])
        >>> mm.Maximin.from_moments(moments, center="group").fit().params.round(3).to_dict()
        {'capital': 0.045}
        """
        if not isinstance(moments, GroupMoments):
            raise TypeError(f"moments must come from GroupMoments.from_data; got {type(moments).__name__}.")
        notes = []
        if moments._dropped:
            notes.append(f"Dropped {counted(moments._dropped, 'row')} with missing values or no weight.")
        source = Source.of_moments(moments._design, moments.groups, moments._moments, notes)
        return cls.__new__(cls)._bind(source, None, center, None)

    @property
    def endog_names(self) -> str:
        """The response's name."""
        return self._source.design.names.response

    @property
    def exog_names(self) -> list[Any]:
        """The columns' names."""
        names = self._source.design.names
        return names.of(np.arange(names.count))

    def __repr__(self) -> str:
        groups = self._rule or counted(len(self._source.sizes), "group")
        columns = counted(self._source.design.names.count, "column")
        return f"<Maximin: {counted(self._source.nobs, 'row')}, {columns}, {groups}>"

    def fit(
        self,
        *,
        penalty: str | None = None,
        lam: float | str | Sequence[float] | None = None,
        kappa: float | None = None,
        q: float | None = None,
        standardize: bool = True,
        rescale: str = "maximin",
        penalty_factor: Any = None,
        method: str = "exact",
        zeta: float | str | Sequence[float] | None = None,
        target: Any = None,
        criterion: str = "explained",
        worst_share: float | None = None,
        cv: CV | int | None = None,
        cov_type: str = "robust",
        cov_kwds: Mapping[str, Any] | None = None,
        seed: int | None = 0,
        tol: float = 1e-8,
        progress: bool | None = None,
        **unknown: Any,
    ) -> MaximinResults:
        """Estimate the maximin effects.

        Parameters
        ----------
        penalty : {None, "lasso", "ridge", "lq"}
            The norm of the coefficients to penalise: the 1-norm, the 2-norm (not its square), or
            the `q`-norm.
        lam : float, list of float, "max" or "cv", optional
            The penalty's strength; for one group, the lasso's is twice glmnet's lambda. "max" is the
            limit at the largest strength, rescaled, which is very fast on wide data. "cv", the
            default with a penalty, cross-validates a grid, and a wide lasso stops that search past
            the best; a list gives your own, and is run in full.
        kappa : float, optional
            A limit on the norm, in place of `lam`.
        q : float, optional
            The exponent, from 1 to 2, for ``penalty="lq"``.
        standardize : bool, default True
            Whether the penalty applies to columns of unit mean square. Coefficients are always
            reported in the data's units.
        rescale : {"maximin", "pooled"}
            For ``lam="max"``: take the length that is best for the worst group, or by least squares.
        penalty_factor : array_like or dict, optional
            A multiplier of the penalty for each column, or by column or term name with 1 for the
            others. A 0 leaves the column unpenalised.
        method : {"exact", "shrunk", "soft", "magging", "reweighted"}
            - "exact": the maximin estimator.
            - "shrunk": the posterior mean of the maximin effect of the groups' true slopes. Use it with many
              small groups.
            - "soft": a smooth maximum over the groups. Use it to predict new groups.
            - "magging": a convex combination of the groups' own fits.
            - "reweighted": the paper's approximate iteration.
        zeta : float, list of float or "cv", optional
            For "soft", the sharpness of the maximum, in one over units of variance; 0 is the pooled
            fit, infinity the exact one, and the default is "cv". For "reweighted", the exponent,
            by default 0.01.
        target : DataFrame or array_like, optional
            For "magging", predictors whose Gram matrix replaces the training data's.
        criterion : {"explained", "r2", "regret", "mse"}
            What is judged in the worst group.

            - "explained": its explained variance.
            - "r2": the share of its variance that is explained.
            - "regret": the shortfall from its own best fit.
            - "mse": its mean squared error.
        worst_share : float, optional
            Judge the mean over this share of the groups, the worst ones, in place of the single worst.
            With 15 groups and 0.3, the four worst count fully and the fifth counts half.
        cv : CV or int, optional
            How to cross-validate whatever is searched; a number means so many folds.
        cov_type : {"robust", "cluster", "block", "HAC"}
            How rows depend on each other, for intervals, tests and bounds.

            - "robust", or "HC1": not at all.
            - "cluster": within clusters.
            - "block": within blocks of consecutive rows of a group.
            - "HAC": over a few consecutive rows, as in Newey and West's estimate.
        cov_kwds : dict, optional
            - For "cluster", ``{"groups": name or labels}``, with two to cluster two ways.
            - For "block", ``{"length": rows}``; by default the square root of the group's size.
            - For "HAC", ``{"maxlags": lags}``.
        seed : int or None, default 0
            Fixes random groups, splits, draws and tests. None draws a fresh one.
        tol : float, default 1e-8
            The duality gap that counts as converged, relative to the response's variance in the
            groups that bind.
        progress : bool, optional
            Whether to show a progress bar; by default, for long runs in a terminal or notebook.
        **unknown
            Refused, with a pointer to the option that was probably meant.

        Returns
        -------
        MaximinResults

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> model = mm.Maximin.from_formula("invest ~ value + capital", grunfeld, "firm")
        >>> model.fit(criterion="r2").params.round(3).to_dict()
        {'Intercept': 57.971, 'value': 0.052, 'capital': 0.095}
        """
        refuse_unknown(unknown)
        options = Options(
            self._rule,
            penalty=penalty,
            lam=lam,
            kappa=kappa,
            q=q,
            standardize=standardize,
            rescale=rescale,
            penalty_factor=penalty_factor,
            method=method,
            zeta=zeta,
            target=target,
            criterion=criterion,
            cv=cv,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            seed=seed,
            tol=tol,
            progress=progress,
            worst_share=worst_share,
            model=self._source.features,
        )
        preparer = FitPreparer(self._source, self._center, options, self._interpolates)
        dependence = RowDependence.read(self._source, options)
        notes = [*self._notes, *dependence.notes]
        fit = fit_once(preparer, notes, self._weight_column, partial(measure_noise, dependence))
        return MaximinResults(Analysis.of(fit, dependence), self)

    def fit_path(
        self,
        *,
        penalty: str,
        lams: Sequence[float] | None = None,
        n_lams: int = 50,
        q: float | None = None,
        standardize: bool = True,
        penalty_factor: Any = None,
        method: str = "exact",
        zeta: float | None = None,
        target: Any = None,
        criterion: str = "explained",
        worst_share: float | None = None,
        seed: int | None = 0,
        tol: float = 1e-8,
        progress: bool | None = None,
        **unknown: Any,
    ) -> MaximinPath:
        """Fit along a sequence of penalties, each started from the one before and certified.

        Parameters
        ----------
        penalty : {"lasso", "ridge", "lq"}
            As for `fit`.
        lams : sequence of float, optional
            The strengths, which are taken from the largest down.
        n_lams : int, default 50
            Without `lams`, how many to take from ``lam_max`` down to a thousandth of it.
        q, standardize, penalty_factor, method, zeta, target, criterion, worst_share, seed, tol, progress
            As for `fit`, but nothing is cross-validated.
        **unknown
            Refused, as for `fit`.

        Returns
        -------
        MaximinPath

        Examples
        --------
        >>> import maximin as mm
        >>> grunfeld = mm.datasets.load("grunfeld")
        >>> model = mm.Maximin.from_formula("invest ~ value + capital", grunfeld, "firm")
        >>> path = model.fit_path(penalty="lasso", n_lams=3)
        >>> path.params["capital"].round(3).tolist()
        [0.0, 0.109, 0.109]
        """
        refuse_unknown(unknown, path=True)
        if penalty is None:
            raise ValueError("A path needs a penalty: 'lasso', 'ridge' or 'lq'.")
        options = Options(
            self._rule,
            penalty=penalty,
            lam=1.0,
            q=q,
            standardize=standardize,
            penalty_factor=penalty_factor,
            method=method,
            zeta=zeta,
            target=target,
            criterion=criterion,
            seed=seed,
            tol=tol,
            progress=progress,
            worst_share=worst_share,
            model=self._source.features,
        )
        if options.searched:
            raise ValueError(
                f"fit_path does not cross-validate: give {options.searched[0]} as one number, or use fit."
            )
        preparer = FitPreparer(self._source, self._center, options)
        return MaximinPath(follow(preparer, lams, check_count("n_lams", n_lams)))
