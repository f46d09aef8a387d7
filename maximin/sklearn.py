"""The estimators for scikit-learn's pipelines and searches. They need the ``sklearn`` extra."""

from typing import Any, ClassVar

import numpy as np
import pandas as _pd
from scipy import sparse as _sparse
from scipy import special as _special

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets, type_of_target
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "maximin.sklearn needs scikit-learn 1.6 or later: install the 'sklearn' extra."
    ) from error

from . import _common
from ._families import FAMILIES as _FAMILIES
from ._fitting.options import Options as _Options
from ._frames.conversion import check_indices as _check_indices
from ._groups.rules import Blocks as _Blocks
from ._learners.stacking_regressor import NO_GROUPS as _NO_GROUPS
from ._learners.stacking_regressor import MaximinStackingRegressor
from ._learners.stacking_regressor import by_position as _by_position
from ._methods.separation import SeparationError as _SeparationError
from ._model import Maximin as _Maximin
from ._results.fit import MaximinResults as _MaximinResults
from ._sources.arguments import ModelArguments as _ModelArguments
from ._sources.reading import from_arrays as _from_arrays

__all__ = ["MaximinClassifier", "MaximinRegressor", "MaximinStackingRegressor"]

#: The ridge that keeps a classifier finite where the classes are separated.
_SEPARATED_LAM = 1e-3


def _checked(X: Any) -> Any:
    if _sparse.issparse(X):
        _check_indices(X)
    return X


def _named(X: Any, names: Any) -> _pd.DataFrame:
    if _sparse.issparse(X):
        columns = _sparse.csc_matrix(X)
        return _pd.DataFrame(
            {name: _pd.arrays.SparseArray.from_spmatrix(columns[:, j]) for j, name in enumerate(names)}
        )
    return _pd.DataFrame(X, columns=names, copy=False)


def _model(y: Any, X: Any, groups: Any, center: str, weights: Any, family: str) -> _Maximin:
    """The model that scikit-learn expects: every feature gets a coefficient, and no row is dropped."""
    arguments = _ModelArguments(groups, weights, "raise", family=_FAMILIES[family](), all_predictors=True)
    model = _Maximin.__new__(_Maximin)._bind(_from_arrays(y, X, arguments), groups, center, weights)
    model._interpolates = True
    return model


class _MaximinEstimator(BaseEstimator):
    """What the regressor and the classifier share."""

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _model_and_options(
        self, X: Any, y: Any, groups: Any, sample_weight: Any, family: str
    ) -> tuple[_Maximin, dict[str, Any]]:
        if hasattr(self, "feature_names_in_"):
            X = _named(X, self.feature_names_in_)
        groups, sample_weight = (_by_position(values) for values in (groups, sample_weight))
        options = self.get_params(deep=False)
        center = options.pop("center", "group")
        rule = options.pop("rule")
        if groups is None and rule is None:
            _common.warn(_NO_GROUPS)
            rule = _Blocks(1)
        groups = rule if groups is None else groups
        with _common.renamed_in_errors("sample_weight", "weights"):
            model = _model(y, X, groups, center, sample_weight, family)
        if isinstance(options["cv"], list) and not _Options(model._rule, **options | {"cv": None}).searched:
            options["cv"] = None  # scikit-learn's tools may set explicit splits, and nothing needs them
        return model, options

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _linear(self, X: Any) -> _common.Array:
        check_is_fitted(self)
        X = validate_data(self, _checked(X), accept_sparse=("csr", "csc"), dtype=np.float64, reset=False)
        return X @ self.coef_.ravel() + self.intercept_


class MaximinRegressor(RegressorMixin, _MaximinEstimator):
    """The maximin estimator as a scikit-learn regressor.

    With metadata routing enabled, it asks for ``groups`` by itself in a ``Pipeline`` or
    ``GridSearchCV``.

    Parameters
    ----------
    penalty, lam, kappa, q, standardize, rescale, penalty_factor : optional
        The penalty, as for `maximin.Maximin.fit`.
    method, zeta, criterion, worst_share, cv, seed, tol : optional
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

    Examples
    --------
    >>> import maximin as mm
    >>> grunfeld = mm.datasets.load("grunfeld")
    >>> from maximin.sklearn import MaximinRegressor
    >>> X, y = grunfeld[["value", "capital"]], grunfeld["invest"]
    >>> MaximinRegressor().fit(X, y, groups=grunfeld["firm"]).coef_.round(3).tolist()
    [0.024, 0.109]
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
        worst_share: float | None = None,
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
        self.worst_share = worst_share
        self.cv = cv
        self.seed = seed
        self.tol = tol
        self.center = center
        self.rule = rule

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
        self.__dict__.pop("coef_", None)
        X, y = validate_data(
            self, _checked(X), y, accept_sparse=("csr", "csc"), y_numeric=True, ensure_min_samples=2
        )
        model, options = self._model_and_options(X, y, groups, sample_weight, "gaussian")
        self.results_: _MaximinResults = model.fit(**options)
        self.coef_ = self.results_._effects.beta.copy()
        self.intercept_ = self.results_.intercept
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
        return self._linear(X)


class MaximinClassifier(ClassifierMixin, _MaximinEstimator):
    """Maximin logistic regression as a scikit-learn classifier of two classes.

    Where the classes are separated and there is no penalty, it warns and fits a light ridge.

    Parameters
    ----------
    penalty, lam, standardize, penalty_factor, method, zeta, criterion, cv, seed, tol : optional
        As for `maximin.Maximin.fit` with ``family="binomial"``.
    rule : Blocks or RandomGroups, optional
        Forms the groups when `fit` gets none.

    Attributes
    ----------
    classes_ : numpy.ndarray
        The two classes. The model is for the chance of the second.
    coef_, intercept_ : numpy.ndarray
        The slopes, in one row, and the overall intercept.
    results_ : MaximinResults
        The whole fit.

    Examples
    --------
    >>> import maximin as mm
    >>> from maximin.sklearn import MaximinClassifier
    >>> cps = mm.datasets.load("cps1988")
    >>> fitted = MaximinClassifier().fit(cps[["education"]], cps["wage"] > 500, groups=cps["region"])
    >>> fitted.coef_.round(2).tolist()
    [[0.17]]
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        *,
        penalty: str | None = None,
        lam: Any = None,
        standardize: bool = True,
        penalty_factor: Any = None,
        method: str = "exact",
        zeta: Any = None,
        criterion: str = "explained",
        cv: Any = None,
        seed: int | None = 0,
        tol: float = 1e-8,
        rule: Any = None,
    ) -> None:
        self.penalty = penalty
        self.lam = lam
        self.standardize = standardize
        self.penalty_factor = penalty_factor
        self.method = method
        self.zeta = zeta
        self.criterion = criterion
        self.cv = cv
        self.seed = seed
        self.tol = tol
        self.rule = rule

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None) -> "MaximinClassifier":
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix
            The predictors.
        y : array_like
            Each row's class.
        groups, sample_weight : array_like, optional
            As for `MaximinRegressor.fit`.

        Returns
        -------
        MaximinClassifier
            This estimator.
        """
        self.__dict__.pop("coef_", None)
        X, y = validate_data(self, _checked(X), y, accept_sparse=("csr", "csc"), ensure_min_samples=2)
        check_classification_targets(y)
        if (kind := type_of_target(y, input_name="y")) != "binary":
            raise ValueError(f"Only binary classification is supported. The type of the target is {kind}.")
        self.classes_, outcomes = np.unique(y, return_inverse=True)
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)
        if weights.shape == y.shape and len(np.unique(outcomes[weights != 0])) == 1:
            raise ValueError("y has only one class, and a classifier needs two.")
        model, options = self._model_and_options(X, outcomes, groups, sample_weight, "binomial")
        try:
            self.results_: _MaximinResults = model.fit(**options)
        except _SeparationError:
            if self.penalty is not None:
                raise
            _common.warn(
                f"The classes are separated, so the fit uses penalty='ridge' with lam={_SEPARATED_LAM}."
            )
            options.update(penalty="ridge", lam=_SEPARATED_LAM)
            self.results_ = model.fit(**options)
        self.coef_ = self.results_._effects.beta[None].copy()
        self.intercept_ = np.array([self.results_.intercept])
        return self

    def decision_function(self, X: Any) -> _common.Array:
        """The log odds of the second class, with the overall intercept.

        Parameters
        ----------
        X : array_like or sparse matrix
            The predictors.

        Returns
        -------
        numpy.ndarray
        """
        return self._linear(X)

    def predict_proba(self, X: Any) -> _common.Array:
        """The chance of each class.

        Parameters
        ----------
        X : array_like or sparse matrix
            The predictors.

        Returns
        -------
        numpy.ndarray
            A column for each of `classes_`.
        """
        return _special.expit(np.outer(self._linear(X), [-1, 1]))

    def predict(self, X: Any) -> _common.Array:
        """The likelier class.

        Parameters
        ----------
        X : array_like or sparse matrix
            The predictors.

        Returns
        -------
        numpy.ndarray
        """
        second = self._linear(X) > 0
        return self.classes_[second.astype(int)]
