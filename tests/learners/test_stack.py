import cvxpy as cp
import joblib
import numpy as np
import pandas as pd
import peers
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks

from maximin._learners.nonnegative import nonnegative_fit
from maximin._matrices.observations import Observations
from maximin._matrices.rows import DenseRows
from maximin._moments.accumulation import accumulate
from maximin._moments.base import Sample
from maximin.sklearn import MaximinStackingRegressor

TREE = DecisionTreeRegressor(min_samples_leaf=15)


def curved(seed, rows=400):
    """All groups share |x1|. The last has the other sign on x2."""
    rng, group = np.random.default_rng(seed), np.arange(4 * rows) % 4
    x = rng.normal(size=(4 * rows, 2))
    return (
        x,
        2 * np.abs(x[:, 0]) + np.where(group == 3, -1, 1) * x[:, 1] + group + rng.normal(size=len(x)) / 3,
        group,
    )


def worst(predictions, y, group):
    return (pd.Series(y).groupby(group).var() - pd.Series(y - predictions).groupby(group).var()).min()


@pytest.mark.filterwarnings("ignore:No groups were passed", "ignore:No learner", "ignore:Set to 0")
@parametrize_with_checks(
    [
        MaximinStackingRegressor(HistGradientBoostingRegressor(max_iter=10, learning_rate=0.4)),
        MaximinStackingRegressor(Ridge(tol=1e-12)),
    ]
)
def test_estimator_checks(estimator, check):
    if "weight_equivalence" in str(check) and not isinstance(estimator.estimator, Ridge):
        pytest.skip("Histogram boosting fails this check by itself: its leaves count rows, not weights.")
    check(estimator)


@pytest.mark.parametrize("criterion", ["explained", "r2", "mse"])
@pytest.mark.parametrize("seed", range(8))
def test_nonnegative_coefficients_equal_a_conic_solvers(seed, criterion):
    y, x, group = peers.problem(seed, columns=7, spread=0.8)
    x = (x + 0.7 * x[:, :1]) * np.random.default_rng(seed).choice([-1, 1], 7)
    sample = Sample(
        accumulate(Observations(DenseRows(x), y), [np.flatnonzero(group == g) for g in range(4)]), "group"
    )
    beta = cp.Variable(7, nonneg=True)
    losses = []
    for g in range(4):
        rows, response = (part[group == g] - part[group == g].mean(axis=0) for part in (x, y))
        error = cp.sum_squares(response - rows @ beta) / len(rows)
        losses.append(
            {"explained": error - response.var(), "r2": error / response.var(), "mse": error}[criterion]
        )
    objective = cp.max(cp.hstack(losses))
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    beta.value = nonnegative_fit(sample, criterion).beta
    assert objective.value == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("learner", [TREE, KNeighborsRegressor(15), make_pipeline(StandardScaler(), TREE)])
def test_the_worst_group_gains_on_new_rows_as_the_scores_say(learner):
    (x, y, group), (new, new_y, new_group) = curved(0), curved(1)
    stack = MaximinStackingRegressor(learner).fit(x, y, group)
    ours = worst(stack.predict(new), new_y, new_group)
    assert ours > worst(sklearn.clone(learner).fit(x, y).predict(new), new_y, new_group) + 0.5
    assert stack.scores_["explained_variance"].min() == pytest.approx(ours, abs=0.35)
    assert stack.results_.converged and (stack.coef_ > 0).all()
    parts = np.column_stack([learner.predict(new) for learner in stack.estimators_])
    assert_allclose(stack.predict(new), parts @ stack.coef_ + stack.intercept_)
    assert abs((new_y - stack.predict(new, new_group))[new_group == 3].mean()) < 0.3


def test_it_is_deterministic_also_in_parallel_and_in_other_units():
    x, y, group = curved(0, 60)
    forest = RandomForestRegressor(3, min_samples_leaf=5)
    first = MaximinStackingRegressor(forest, rounds=1).fit(x, y, group).predict(x)
    with joblib.parallel_config("threading"):
        assert_array_equal(
            MaximinStackingRegressor(forest, rounds=1, n_jobs=2).fit(x, y, group).predict(x), first
        )
    assert_allclose(
        MaximinStackingRegressor(forest, rounds=1).fit(x, 4 * y, group).predict(x),
        4 * first,
    )


def test_frames_with_categories_and_gaps_and_routed_groups():
    x, y, group = curved(0, 60)
    frame = pd.DataFrame(
        {"a": np.where(x[:, 1] > 2, np.nan, x[:, 0]), "b": pd.cut(x[:, 1], 3, labels=list("pqr"))}
    )
    stack = MaximinStackingRegressor(HistGradientBoostingRegressor(max_iter=5))
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(make_pipeline(stack), {"maximinstackingregressor__rounds": [0, 1]}, cv=KFold(2))
        search.set_params(error_score="raise").fit(frame, y, groups=np.array(list("wxyz"))[group])
    assert search.best_estimator_[-1].scores_.index.tolist() == list("wxyz")


def test_noise_gives_no_gain_and_says_so():
    x, _, group = curved(0, 60)
    with pytest.warns(UserWarning, match="the stack is a constant"):
        stack = MaximinStackingRegressor(LinearRegression()).fit(
            x, np.random.default_rng(5).normal(size=240), group
        )
    assert np.ptp(stack.predict(x)) == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": LogisticRegression()}, "regressor"),
        ({"cv": 1}, "cv"),
        ({"criterion": "regret"}, "criterion"),
    ],
)
def test_clear_messages(options, message):
    with pytest.raises(ValueError, match=message):
        MaximinStackingRegressor(**options).fit(*curved(0, 10))


def test_a_learner_that_cannot_fit_one_group_alone_is_left_out():
    x, y, group = curved(0, 120)
    for options in ({"estimator": KNeighborsRegressor(100)}, {"estimator": TREE, "cv": GroupKFold(2)}):
        stack = MaximinStackingRegressor(**options).fit(x, y, group)
        assert not stack.results_.params.index.str.startswith("group").any()
