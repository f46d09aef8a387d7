"""Fitting a scikit-learn regressor: reproducibly, with weights, and once for each fold."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sklearn
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils import _safe_indexing
from sklearn.utils.validation import has_fit_parameter

from .._common import Array, warn


def require_regressor(estimator: Any, role: str) -> Any:
    """The estimator, unless it is no regressor."""
    usable = not isinstance(estimator, type) and all(hasattr(estimator, n) for n in ("fit", "get_params"))
    if not usable or is_classifier(estimator):
        raise ValueError(f"{role} must be a scikit-learn regressor, such as Ridge(); got {estimator!r}.")
    return estimator


def warn_of_quantile(estimator: Any, role: str, outcome: str) -> None:
    """Warn if a learner, or one inside it, is set to predict a quantile other than the median."""
    settings = {name.split("__")[-1]: value for name, value in estimator.get_params().items()}
    losses = [str(settings.get(name)).lower() for name in ("loss", "objective", "loss_function")]
    levels = [settings[name] for name in ("quantile", "quantile_alpha") if settings.get(name) is not None]
    is_quantile = any("quantile" in loss for loss in losses) or (levels and "squared_error" not in losses)
    if is_quantile and np.any(np.not_equal((levels or [settings.get("alpha")])[0], 0.5)):
        warn(f"{role} predicts a quantile, but {outcome}. Use a learner of the mean.")


def seeded(estimator: Any, seed: int) -> Any:
    """A fresh copy, with the seed for each random state that is None."""
    copy = clone(estimator)
    states = (name for name, value in copy.get_params().items() if value is None)
    return copy.set_params(**{name: seed for name in states if name.split("__")[-1] == "random_state"})


def _weight_argument(estimator: Any) -> str | None:
    """How `fit` takes weights, if it does; a pipeline hands them to its last step."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = _weight_argument(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def fit_fold(
    estimator: Any, seed: int, X: Any, y: Array, weights: Array, train: Array, test: Array
) -> tuple[Any, Array]:
    """The learner on the `train` rows that have weight, and its predictions for the `test` rows."""
    train = train[weights[train] > 0]
    if not len(train):
        raise ValueError("A split of cv has no training row with a positive weight. Use other splits.")
    weights = weights[train]

    def fitted_to(rows: Array, **options: Array) -> tuple[Any, Array]:
        with sklearn.config_context(enable_metadata_routing=False):
            fitted = seeded(estimator, seed).fit(_safe_indexing(X, rows), y[rows], **options)
            return fitted, np.ravel(fitted.predict(_safe_indexing(X, test)))

    if (weights == 1).all():
        return fitted_to(train)
    if argument := _weight_argument(estimator):
        try:
            return fitted_to(train, **{argument: weights})
        except (TypeError, ValueError) as error:  # a wrapper may take weights that its inner learner does not
            if not re.search("sample.weight", str(error)):
                raise
    # Systematic resampling: each row recurs as often as its weight says, give or take one.
    marks = np.random.default_rng(seed).random() + np.arange(len(train))
    return fitted_to(
        train[np.searchsorted(np.cumsum(weights / weights.mean()), marks).clip(max=len(train) - 1)]
    )


@dataclass(frozen=True)
class FoldMean:
    """One learner of a stack: its fit without each fold."""

    estimators: Sequence[Any]

    def predict(self, X: Any) -> Array:
        """The mean of those fits' predictions."""
        return np.mean([np.ravel(estimator.predict(X)) for estimator in self.estimators], axis=0)
