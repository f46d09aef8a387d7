"""The estimator for scikit-learn's pipelines and searches. It needs the ``sklearn`` extra."""

from typing import Any, ClassVar

import numpy as np
import pandas as _pd
from scipy import sparse as _sparse

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "maximin.sklearn needs scikit-learn 1.6 or later: install the 'sklearn' extra."
    ) from error

from . import _common
from ._fitting.options import Options as _Options
from ._groups.rules import Blocks as _Blocks
from ._model import Maximin as _Maximin

__all__ = ["MaximinRegressor"]


def _named(X: Any, names: Any) -> _pd.DataFrame:
    if _sparse.issparse(X):
        columns = _sparse.csc_matrix(X)
        return _pd.DataFrame(
            {name: _pd.arrays.SparseArray.from_spmatrix(columns[:, j]) for j, name in enumerate(names)}
        )
    return _pd.DataFrame(X, columns=names, copy=False)


def _by_position(values: Any) -> Any:
    if isinstance(values, _pd.Series | _pd.DataFrame):
        return values.reset_index(drop=True)
    return values


class MaximinRegressor(RegressorMixin, BaseEstimator):
    """The maximin estimator as a scikit-learn regressor.

    With metadata routing enabled, it asks for ``groups`` by itself in a ``Pipeline`` or
    ``GridSearchCV``.

    Parameters
    ----------
    penalty, lam, kappa, q, standardize, rescale, penalty_factor : optional
        The penalty, as for `maximin.Maximin.fit`.
    method, zeta, criterion, cv, seed, tol : optional
        As for `maximin.Maximin.fit`.
    center : {"group", "pooled", "none"}, default "group"
        As for `maximin.Maximin`. All but "none" fit an intercept.
    rule : Blocks or RandomGroups, optional
        Forms the groups when `fit` gets none.

    Attributes
    ----------
    coef_ : numpy.ndarray
        The slopes.
    intercept_ : float
        The overall intercept.
    results_ : MaximinResults
        The whole fit.
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        *,
        penalty: str | None = None,
        lam: Any = None,
        kappa: float | None = None,
        q: float | None = None,
        standardize: bool = True,
        rescale: str = "maximin",
        penalty_factor: Any = None,
        method: str = "exact",
        zeta: Any = None,
        criterion: str = "explained",
        cv: Any = None,
        seed: int | None = 0,
        tol: float = 1e-8,
        center: str = "group",
        rule: Any = None,
    ) -> None:
        self.penalty = penalty
        self.lam = lam
        self.kappa = kappa
        self.q = q
        self.standardize = standardize
        self.rescale = rescale
        self.penalty_factor = penalty_factor
        self.method = method
        self.zeta = zeta
        self.criterion = criterion
        self.cv = cv
        self.seed = seed
        self.tol = tol
        self.center = center
        self.rule = rule

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> "MaximinRegressor":
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix
            The predictors.
        y : array_like
            The response.
        groups : array_like, optional
            Each row's group. With neither these nor a `rule`, the fit is the pooled one, and warns.
        sample_weight : array_like, optional
            Row weights, as in weighted least squares.

        Returns
        -------
        MaximinRegressor
            This estimator.
        """
        X, y = validate_data(self, X, y, accept_sparse=("csr", "csc"), y_numeric=True, ensure_min_samples=2)
        if hasattr(self, "feature_names_in_"):
            X = _named(X, self.feature_names_in_)
        # scikit-learn matches rows by position, whatever their index.
        groups, sample_weight = (_by_position(values) for values in (groups, sample_weight))
        options = self.get_params(deep=False)
        center, rule = options.pop("center"), options.pop("rule")
        if groups is None and rule is None:
            _common.warn(
                "No groups were passed to fit, so all rows form one group and this is the pooled fit."
            )
            rule = _Blocks(1)
        model = _Maximin(
            y, X, rule if groups is None else groups, center=center, weights=sample_weight, missing="raise"
        )
        model._interpolates = True
        if isinstance(options["cv"], list) and not _Options(model._rule, **options | {"cv": None}).searched:
            options["cv"] = None  # scikit-learn's tools may set explicit splits, and nothing needs them
        self.results_ = model.fit(**options)
        self.coef_, self.intercept_ = self.results_._effects.beta.copy(), self.results_.intercept
        return self

    def predict(self, X: Any) -> _common.Array:
        """Predict with the overall intercept.

        Parameters
        ----------
        X : array_like or sparse matrix
            The predictors.

        Returns
        -------
        numpy.ndarray
        """
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        return X @ self.coef_ + self.intercept_
