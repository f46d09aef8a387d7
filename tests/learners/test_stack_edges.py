"""The stack takes what scikit-learn takes, and tells of what it cannot honour."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor, VotingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction import DictVectorizer
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LinearRegression, QuantileRegressor, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline

from maximin.sklearn import MaximinRegressor
from maximin.sklearn import MaximinStackingRegressor as Stack

RNG = np.random.default_rng(0)
X, GROUPS = RNG.normal(size=(240, 2)), np.arange(240) % 3
Y = 2 * X[:, 0] + RNG.normal(size=240)
TEXTS = ["good" if x > 0 else "bad" for x in X[:, 0]]


@pytest.mark.parametrize(
    ("learner", "x"),
    [
        (make_pipeline(CountVectorizer(), Ridge()), TEXTS),
        (make_pipeline(CountVectorizer(), Ridge()), pd.Series(TEXTS, np.arange(240)[::-1])),
        (make_pipeline(CountVectorizer(), Ridge()), pd.Index(TEXTS)),
        (make_pipeline(CountVectorizer(analyzer=list), Ridge()), [list(text) for text in TEXTS]),
        (make_pipeline(DictVectorizer(), Ridge()), [{"x": x} for x in X[:, 0]]),
        (IsotonicRegression(out_of_bounds="clip"), X[:, 0]),
        (VotingRegressor([("near", KNeighborsRegressor())]), X),
    ],
)
def test_any_input_and_wrapper_that_scikit_learn_takes(learner, x):
    assert Stack(learner, rounds=1).fit(x, Y, GROUPS).score(x, Y) > 0.4


def test_splits_may_be_masks_and_must_not_overlap():
    half = np.arange(240) < 120
    masks = [(half, ~half), (~half, half)]
    positions = [tuple(map(np.flatnonzero, split)) for split in masks]
    assert_allclose(*(Stack(Ridge(), cv=cv).fit(X, Y, GROUPS).predict(X) for cv in (masks, positions)))
    with pytest.raises(ValueError, match="trains on rows that it tests"):
        Stack(Ridge(), cv=[(np.arange(240), test) for _, test in positions]).fit(X, Y, GROUPS)


@pytest.mark.parametrize(
    "learner",
    [
        HistGradientBoostingRegressor(loss="quantile", quantile=0.9, max_iter=5),
        GradientBoostingRegressor(loss="quantile", n_estimators=5),
        make_pipeline(QuantileRegressor(quantile=0.1, alpha=0)),
    ],
)
def test_a_quantile_learner_gets_a_warning(learner):
    with pytest.warns(UserWarning, match="predicts a quantile"):
        Stack(learner, rounds=0, center="pooled").fit(X, Y, GROUPS)


def test_tiny_weights_change_nothing():
    stack = Stack(Ridge(), rounds=1)
    expected = stack.fit(X, Y, GROUPS).predict(X)
    assert_allclose(stack.fit(X, Y, GROUPS, np.full(240, 1e-6)).predict(X), expected, atol=1e-8)


def test_advice_survives_a_learners_own_class_of_error():
    class Counting(Ridge):
        def fit(self, X, y, sample_weight=None):
            if y.min() < 0:
                raise RuntimeError("negative label")
            return super().fit(X, y, sample_weight)

    with pytest.raises(RuntimeError) as caught:
        Stack(Counting()).fit(X, RNG.poisson(np.exp(GROUPS / 2)), GROUPS)
    assert "center='pooled'" in caught.value.__notes__[0]


def test_a_constant_stack_names_its_cause_and_scores_zero():
    with pytest.warns(UserWarning, match="does not vary in the group 2"):
        stack = Stack(LinearRegression()).fit(X, np.where(GROUPS == 2, 1.0, Y), GROUPS)
    assert not stack.scores_["r2"].any()


@pytest.mark.parametrize("estimator", [Stack(Ridge()), MaximinRegressor()])
def test_an_estimator_whose_fit_failed_is_not_fitted(estimator):
    with pytest.raises(ValueError, match="groups"):
        estimator.fit(X, Y, GROUPS).fit(X, Y, GROUPS[:5])
    with pytest.raises(NotFittedError):
        estimator.predict(X)
