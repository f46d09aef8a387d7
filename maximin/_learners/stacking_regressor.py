"""The stack as a scikit-learn estimator."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_consistent_length, column_or_1d, get_tags
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, validate_data

from .._common import Array, check_choice, check_count, renamed_in_errors, the_groups, warn
from .._fitting.preparation import naming_groups
from .._fitting.progress import progress_bar
from .._frames.attributes import RowAttributes
from .._frames.conversion import check_indices
from .._frames.labels import CodedLabels, check_labels
from .._frames.table import Table
from .._groups.rules import Rule
from .._model import Maximin
from .._moments.base import CENTRINGS
from .fitting import FoldMean, fit_fold, require_regressor, warn_of_quantile
from .stack import Column, Stack, folds_within, scaled_up

NO_GROUPS = "No groups were passed to fit, so all rows form one group and this is the pooled fit."


def by_position(values: Any) -> Any:
    """Values without their index, since scikit-learn matches rows by position."""
    return values.reset_index(drop=True) if isinstance(values, pd.Series | pd.DataFrame) else values


def _groups_and_weights(count: int, groups: Any, weights: Any) -> tuple[CodedLabels, Array]:
    if isinstance(groups, Rule):
        raise ValueError("groups must hold a label for each row, not a rule. Form the groups first.")
    if groups is None:
        warn(NO_GROUPS)
        groups = np.zeros(count, int)
    with renamed_in_errors("sample_weight", "weights"):
        given = RowAttributes(Table.of_length(count), by_position(groups), by_position(weights))
    for role, gaps in given.missing.items():
        if gaps.any():
            raise ValueError(f"{role} is missing in {gaps.sum():,} of the rows. Fill it, or drop those rows.")
    if not given.wanted.any():
        raise ValueError("sample_weight is zero in every row. Give some rows a positive weight.")
    assert given.labels is not None
    labels = given.labels.among(given.wanted)
    check_labels(labels.levels, np.bincount(labels.codes[given.wanted]))
    return labels, np.ones(count) if given.weights is None else scaled_up(given.weights)


def _is_not_a_matrix(X: Any) -> bool:
    """Whether each row is an item that only a learner can read: a text, a dict, or a list of any length."""
    if not isinstance(X, list | tuple) and len(getattr(X, "shape", ())) != 1:
        return False
    lengths = {len(row) for row in X if isinstance(row, list | tuple)}
    return len(lengths) > 1 or isinstance(next(iter(X), None), str | bytes | Mapping)


def _positions(rows: Any, count: int) -> Array:
    """One side of a split, which may be a boolean mask."""
    try:
        return np.arange(count)[np.asarray(rows)].reshape(-1)
    except IndexError as error:
        raise ValueError(f"cv must give positions of rows, or boolean masks: {error}.") from None


def _note_on_constant(stack: Stack) -> str:
    opening = "No learner predicts better than a constant in every group, so the stack is a constant."
    if len(groups := stack.constant_groups) and stack.center == "group":
        return f"{opening} The response does not vary in {the_groups(groups)}. Drop such a group."
    return f"{opening} See the pooled columns of scores_; with small groups, noise alone can do that."


class MaximinStackingRegressor(RegressorMixin, BaseEstimator):
    """Any regressor, made to predict well in the worst group.

    It fits the learner several times: pooled, with more weight on the groups that do worst, and on
    single groups. The exact maximin fit then combines their out-of-fold predictions, with coefficients
    of at least zero. With metadata routing enabled, it asks for ``groups`` by itself.

    Parameters
    ----------
    estimator : a scikit-learn regressor, optional
        By default histogram boosting, which takes categorical columns and missing values. If it takes
        no ``sample_weight``, rows are resampled.
    criterion : {"explained", "r2", "mse"}
        What is judged in the worst group, as for `maximin.Maximin.fit`.
    center : {"group", "pooled", "none"}
        As for `maximin.Maximin`. Under "group", a group's level has no part in its score.
    cv : int or splitter, default 3
        The number of folds within each group; or splits that test each row once.
    rounds : int, default 4
        How many learners are fitted with more weight on the worst groups.
    n_jobs : int, optional
        How many of a learner's folds are fitted at once, as in scikit-learn.
    seed : int or None, default 0
        Fixes the folds, and the learner's ``random_state`` if that is None.

    Attributes
    ----------
    estimators_ : list
        The learners that the stack uses. Each has ``predict``, the mean over its folds' fits.
    coef_ : numpy.ndarray
        Their coefficients.
    intercept_ : float
        The overall intercept.
    results_ : MaximinResults
        The maximin fit to their out-of-fold predictions. Its intervals ignore how those were chosen.
    scores_ : pandas.DataFrame
        For each group, the out-of-fold ``explained_variance`` and ``r2`` of the stack, beside those of
        the pooled learner.

    Examples
    --------
    >>> import numpy as np
    >>> from maximin.sklearn import MaximinStackingRegressor
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> x, groups = np.random.default_rng(0).normal(size=(2000, 2)), np.arange(2000) % 4
    >>> y = np.abs(x[:, 0]) + np.where(groups == 0, -1, 1) * x[:, 1]
    >>> stack = MaximinStackingRegressor(DecisionTreeRegressor(min_samples_leaf=20)).fit(x, y, groups)
    >>> bool(stack.scores_["pooled_r2"].min() < 0 < stack.scores_["r2"].min())
    True
    """

    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}
    __metadata_request__predict: ClassVar[dict[str, bool]] = {"groups": True}

    def __init__(
        self,
        estimator: Any = None,
        *,
        criterion: str = "explained",
        center: str = "group",
        cv: Any = 3,
        rounds: int = 4,
        n_jobs: int | None = None,
        seed: int | None = 0,
    ) -> None:
        self.estimator = estimator
        self.criterion = criterion
        self.center = center
        self.cv = cv
        self.rounds = rounds
        self.n_jobs = n_jobs
        self.seed = seed

    def _learner(self) -> Any:
        return (
            HistGradientBoostingRegressor()
            if self.estimator is None
            else require_regressor(self.estimator, "estimator")
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        inputs = get_tags(self._learner()).input_tags
        tags.input_tags.allow_nan = inputs.allow_nan
        tags.input_tags.sparse = inputs.sparse
        return tags

    def _features(self, X: Any, reset: bool) -> Any:
        """A frame, texts or dicts as they are, for the learner to read; else an array or a sparse matrix."""
        if sparse.issparse(X):
            check_indices(X)
        if not sparse.issparse(X) and _is_not_a_matrix(X):
            X = X if isinstance(X, pd.Series) else list(X)
        elif not hasattr(X, "columns"):
            takes = get_tags(self._learner()).input_tags
            X = check_array(
                X,
                "csr",
                dtype=None,
                ensure_all_finite=False,
                ensure_min_samples=1 + reset,
                ensure_2d=not takes.one_d_array,
                input_name="X",
            )
        return validate_data(self, X, reset=reset, skip_check_array=True) if not reset else X

    def _splits(self, X: Any, y: Array, group: Array, seed: int) -> list[tuple[Array, Array]]:
        if isinstance(self.cv, int | np.integer):
            return folds_within(group, check_count("cv", self.cv, 2), seed)
        try:
            given = list(check_cv(self.cv).split(X, y, group))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"cv must be a number of folds, a splitter or a list of splits: {error}"
            ) from error
        splits = [(_positions(train, len(y)), _positions(test, len(y))) for train, test in given]
        if not splits or not np.array_equal(
            np.sort(np.concatenate([test for _, test in splits])), np.arange(len(y))
        ):
            raise ValueError("cv must test each row exactly once. Pass a number of folds, or a KFold.")
        if any(np.isin(test, train).any() for train, test in splits):
            raise ValueError(
                "A split of cv trains on rows that it tests. Leave them out of its training rows."
            )
        return splits

    def _grow(self, stack: Stack, X: Any, splits: Sequence[tuple[Array, Array]], seed: int) -> None:
        learner = self._learner()
        rounds = check_count("rounds", self.rounds, 0)
        tested = np.concatenate([test for _, test in splits])

        def cross_fit(target: Array, weights: Array) -> Column:
            fits = (delayed(fit_fold)(learner, seed, X, target, weights, *rows) for rows in splits)
            try:
                estimators, parts = zip(*Parallel(self.n_jobs)(fits), strict=True)
            except Exception as error:
                if target.min() < 0 <= stack.y.min():
                    error.add_note(
                        "The groups' intercepts were subtracted from y. If the learner needs y to be "
                        "positive, use center='pooled'."
                    )
                raise
            finally:
                bar.update(len(splits))
            predictions = np.empty(len(tested))
            predictions[tested] = np.concatenate(parts)
            if not np.isfinite(predictions).all():
                raise ValueError("estimator predicts NaN or infinity in some rows. Use another learner.")
            return Column(FoldMean(estimators), predictions)

        with progress_bar(stack.learners(rounds) * len(splits), "Stacking", None) as bar:
            stack.grow(cross_fit, rounds)

    def fit(
        self, X: Any, y: Any, groups: Any = None, sample_weight: Any = None
    ) -> "MaximinStackingRegressor":
        """Fit the learners, and combine them.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors, in any form that the learner takes.
        y : array_like
            The response.
        groups : array_like, optional
            Each row's group. Without them the fit is the pooled one, and warns.
        sample_weight : array_like, optional
            Row weights, as in weighted least squares.

        Returns
        -------
        MaximinStackingRegressor
            This estimator.
        """
        self.__dict__.pop("coef_", None)
        warn_of_quantile(
            self._learner(), "estimator", "the stack is fitted by least squares, and predicts the mean"
        )
        check_choice("criterion", self.criterion, ("explained", "r2", "mse"))
        check_choice("center", self.center, CENTRINGS)
        X, y = validate_data(self, self._features(X, reset=True), y, skip_check_array=True)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"), warn=True)
        check_consistent_length(X, y)
        labels, weights = _groups_and_weights(len(y), groups, sample_weight)
        seed = int(np.random.default_rng().integers(2**31)) if self.seed is None else self.seed
        stack = Stack(y, weights, labels.codes.clip(min=0), labels.levels, self.criterion, self.center)
        splits = self._splits(X, y, stack.group, check_count("seed", seed, 0))
        with naming_groups(labels.levels):
            self._grow(stack, X, splits, seed)
            used = [name for name, value in zip(stack.columns, stack.solve().beta, strict=True) if value]
            self.scores_ = stack.scores(splits)
        options: dict[str, Any] = {"criterion": self.criterion}
        if not used:
            warn(_note_on_constant(stack))
            self.scores_[["explained_variance", "r2"]] = 0.0
            used = [stack.baseline]
            options |= {"penalty": "lasso", "lam": 1e100}
        predictions = pd.DataFrame({name: stack.columns[name].predictions for name in used})
        group = labels.levels[stack.group]
        self.results_ = Maximin(y, predictions, group, center=self.center, weights=weights).fit(**options)
        self.estimators_ = [stack.columns[name].learner for name in used]
        self.coef_ = np.array(self.results_.params)
        self.intercept_ = self.results_.intercept
        return self

    def predict(self, X: Any, groups: Any = None) -> Array:
        """Predict with the overall intercept, or with the rows' groups' own.

        Parameters
        ----------
        X : array_like, DataFrame or sparse matrix
            The predictors.
        groups : array_like, optional
            Each row's group. A row of a training group then gets that group's intercept.

        Returns
        -------
        numpy.ndarray
        """
        check_is_fitted(self)
        X = self._features(X, reset=False)
        predictions = np.column_stack([learner.predict(X) for learner in self.estimators_])
        return np.asarray(self.results_.predict(predictions, by_position(groups)))
