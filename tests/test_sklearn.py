import numpy as np
import peers
import pytest
import sklearn
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import maximin as mm
from maximin.sklearn import MaximinClassifier, MaximinRegressor


@pytest.mark.filterwarnings(
    "ignore:No groups were passed", "ignore:Set to 0", "ignore:The classes are separated"
)
@parametrize_with_checks(
    [MaximinRegressor(), MaximinRegressor(penalty="ridge", lam=0.01), MaximinClassifier()]
)
def test_estimator_checks(estimator, check):
    if (
        sklearn.__version__.startswith("1.6.")
        and is_classifier(estimator)
        and "weight_equivalence" in str(check)
    ):
        pytest.skip("This version's check gives the weighted and the repeated rows different classes.")
    check(estimator)


def test_groups_are_routed_through_a_search_and_a_pipeline():
    y, x, group = peers.problem(0)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), MaximinRegressor(penalty="lasso"))
        search = GridSearchCV(
            pipeline, {"maximinregressor__lam": [0.01, 0.3]}, cv=GroupKFold(4), error_score="raise"
        )
        search.fit(x, y, groups=group)
    direct = mm.Maximin(y, x, group, center="group").fit(
        penalty="lasso", lam=search.best_params_["maximinregressor__lam"]
    )
    assert_allclose(search.predict(x), direct.predict(x), atol=1e-8)


def test_without_groups_the_rule_applies_or_the_fit_warns():
    y, x, _ = peers.problem(0)
    assert MaximinRegressor(rule=mm.Blocks(3)).fit(x, y).results_.n_groups == 3
    with pytest.warns(UserWarning, match="pooled fit"):
        pooled = MaximinRegressor().fit(x, y)
    assert_allclose(pooled.coef_, np.linalg.lstsq(x - x.mean(axis=0), y, rcond=None)[0])


def test_column_names_and_weights_reach_the_fit():
    data, options = (
        peers.frame().sample(frac=1, random_state=0),
        {"penalty": "lasso", "lam": 0.3, "penalty_factor": {"z": 0}},
    )
    fitted = MaximinRegressor(**options).fit(data[["x", "z"]], data["y"], data["g"], sample_weight=data["k"])
    assert_series_equal(
        fitted.results_.params, mm.maximin("y ~ x + z", data, "g", weights="k", **options).params.iloc[1:]
    )


def test_the_classifier_is_the_binomial_fit():
    y, x, group = peers.problem(0)
    fitted = MaximinClassifier().fit(x, np.where(y > 0, "up", "down"), group)
    assert_allclose(
        fitted.predict_proba(x)[:, 1], mm.Maximin(y > 0, x, group, family="binomial").fit().predict(x)
    )
