import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.ensemble import RandomForestRegressor
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import maximin as mm


def confounded(seed=0, rows=200, controls=300):
    rng, group = np.random.default_rng(seed), np.arange(3 * rows) % 3
    c = rng.normal(size=(3 * rows, controls))
    d = c[:, :5].sum(axis=1) + rng.normal(size=len(c))
    y = (1 + group) * d + 2 * c[:, :5].sum(axis=1) + rng.normal(size=len(c))
    return pd.DataFrame(c).add_prefix("c").assign(y=y, d=d, g=group)


def test_more_controls_than_rows_give_the_fit_that_knows_which_matter():
    data = confounded()
    given = data.copy()
    res = mm.maximin("y ~ d", mm.partial_out(data, ["y", "d"], ".", "g"), "g")
    oracle = mm.maximin("y ~ d", data, "g", controls="c0 + c1 + c2 + c3 + c4")
    assert_allclose(res.group_params, oracle.group_params, atol=0.08)
    assert_allclose(res.group_bse, oracle.group_bse, rtol=0.25)
    assert_frame_equal(data, given)


def test_with_a_fold_for_each_row_the_residuals_are_those_left_out():
    data = confounded(rows=12, controls=5)
    left = mm.partial_out(data, "y", "c0 + c1", "g", learner=LinearRegression(), folds=12)
    rows = data[data["g"] == 1]
    x = np.column_stack([np.ones(12), rows[["c0", "c1"]]])
    hat = x @ np.linalg.pinv(x)
    assert_allclose(left.loc[rows.index, "y"], (rows["y"] - hat @ rows["y"]) / (1 - hat.diagonal()))


@pytest.mark.filterwarnings("ignore:The learner has missed")
@pytest.mark.parametrize("clusters", [None, "firm"])
def test_order_units_and_labels_change_nothing_and_gaps_get_nan(clusters):
    data = confounded(rows=60, controls=20).assign(firm=np.arange(180) // 9)
    data.loc[3, "c7"] = np.nan
    other = (
        data.sample(frac=1, random_state=0).eval("y = 1000 * y + 5").eval("c0 = c0 / 50 - 7").eval("g = -g")
    )
    first, second = (
        mm.partial_out(rows, ["y", "d"], ". - firm", "g", clusters=clusters) for rows in (data, other)
    )
    assert_allclose(second.sort_index()[["y", "d"]] / [1000, 1], first[["y", "d"]], atol=1e-8)
    assert first[["y", "d"]].isna().sum().tolist() == [1, 1]


def test_folds_keep_clusters_whole_and_learners_are_seeded():
    twice = pd.concat([confounded(rows=30, controls=5)] * 2).reset_index()
    options = {"columns": "y", "controls": "c0 + c1", "groups": "g"}
    whole = mm.partial_out(twice, learner=KNeighborsRegressor(1), clusters="index", **options)
    assert (whole["y"] != 0).all()
    assert_frame_equal(
        *(mm.partial_out(twice, learner=RandomForestRegressor(2), **options) for _ in range(2))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "c0 + I(d**2)"}, "'d' is in both"),
        ({"columns": ["y", "e"]}, "'e' is not in the data"),
        ({"learner": "ridge"}, "learner must be"),
        ({"clusters": "g"}, "1 cluster, which is too few"),
        ({"controls": None}, "controls has no column"),
    ],
)
def test_clear_messages(options, message):
    with pytest.raises(ValueError, match=message):
        mm.partial_out(
            confounded(rows=10, controls=5),
            **{"columns": ["y", "d"], "controls": "c0", "groups": "g"} | options,
        )


def test_a_group_that_is_never_treated_is_named():
    data = confounded(rows=30, controls=5).eval("d = d * (g > 0)")
    with pytest.warns(UserWarning, match="Nothing is left of 'd' in the group 0"):
        left = mm.partial_out(data, ["y", "d"], ".", "g")
    assert mm.maximin("y ~ d", left, "g", controls="1").params["d"] > 1


def with_controls(count, shared, seed=0):
    rng, group = np.random.default_rng(seed), np.arange(600) % 3
    controls = rng.normal(size=(600, count))
    dose = shared(controls) + rng.normal(size=600)
    y = (1 + group / 2) * dose + shared(controls) + rng.normal(size=600)
    return pd.DataFrame(controls).add_prefix("c").assign(dose=dose, y=y, g=group)


@pytest.mark.parametrize("clusters", [None, np.arange(600) // 6])
@pytest.mark.parametrize(
    ("count", "shared"),
    [(40, lambda c: 0.15 * c[:, :30].sum(axis=1)), (5, lambda c: np.abs(c[:, :3]).sum(axis=1))],
)
def test_confounding_that_the_learner_misses_gets_a_warning(count, shared, clusters):
    with pytest.warns(UserWarning, match="missed part of what the controls do.*'y' on 'dose'"):
        mm.partial_out(with_controls(count, shared), ["y", "dose"], ".", "g", clusters=clusters)


@pytest.mark.parametrize(
    ("dose", "controls"),
    [
        (lambda rows: 1.0 * (rows["k"] % 2), "C(k) + c0"),
        (lambda rows: (rows["c0"] + rows["c1"]).astype("float32"), "c0 + c1"),
    ],
)
def test_a_predictor_that_the_controls_determine_is_left_with_nothing(dose, controls):
    data = with_controls(2, lambda c: c[:, 0]).assign(k=np.arange(600) // 3 % 40, dose=dose)
    with pytest.warns(UserWarning, match="Nothing is left of 'dose'"):
        assert not mm.partial_out(data, ["y", "dose"], controls, "g")["dose"].any()


def test_under_two_ways_of_clustering_a_learner_sees_neither_of_a_rows_clusters():
    class Spy(LinearRegression):
        def fit(self, X, y):
            self.seen_ = X
            return self

        def predict(self, X):
            return 1.0 * (np.isin(X[:, 0], self.seen_[:, 0]) | np.isin(X[:, 1], self.seen_[:, 1]))

    data = pd.MultiIndex.from_product([range(20), range(10)], names=["firm", "year"]).to_frame(index=False)
    data["y"] = np.random.default_rng(0).normal(size=200)
    ways = ["firm", "year"]
    left = mm.partial_out(
        data.eval("site = firm % 2"), "y", ways, "site", learner=Spy(), clusters=["site", *ways]
    )
    assert_allclose(left["y"], data["y"])


def test_the_fit_names_the_control_that_had_gaps():
    data = confounded(rows=60, controls=5)
    data.loc[::7, "c3"] = np.nan
    res = mm.maximin("y ~ d", mm.partial_out(data, ["y", "d"], ".", "g"), "g")
    assert "partial_out left NaN in 26 rows with missing values in 'c3'." in res.notes


def test_a_replaced_order_and_a_learners_nan_are_told():
    data = confounded(rows=60, controls=5)
    with pytest.warns(UserWarning, match="groups are formed from 'd'"):
        mm.partial_out(data, "d", "c0", mm.Blocks(2, order_by="d"))
    with pytest.raises(ValueError, match="learner predicts NaN"):
        mm.partial_out(data, "d", "c0", "g", learner=IsotonicRegression())
