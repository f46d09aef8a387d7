"""A column passes the same checks in every role, and by every entry."""

import numpy as np
import pandas as pd
import peers
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import maximin as mm
from maximin.sklearn import MaximinClassifier, MaximinRegressor

DATA = peers.frame(rows=240).eval("won = y > y.median()").eval("v = 1 + k % 4 + z * z / 10")


def cluster(labels):
    return {"cov_type": "cluster", "cov_kwds": {"groups": labels}}


#: Each uses the column v in one role, by one entry.
NUMBERS = {
    "formula response": lambda d: mm.maximin("v ~ x", d, "g"),
    "formula predictor": lambda d: mm.maximin("y ~ x + v", d, "g"),
    "formula control": lambda d: mm.maximin("y ~ x", d, "g", controls="v"),
    "formula weight": lambda d: mm.maximin("y ~ x", d, "g", weights="v"),
    "formula offset": lambda d: mm.maximin("y ~ x", d, "g", offset="v"),
    "arrays response": lambda d: mm.Maximin(d["v"], d[["x"]], d["g"], center="group").fit(),
    "arrays predictor": lambda d: mm.Maximin(d["y"], d[["x", "v"]], d["g"], center="group").fit(),
    "arrays control": lambda d: mm.Maximin(d["y"], d[["x"]], d["g"], controls=d[["v"]]).fit(),
    "arrays weight": lambda d: mm.Maximin(d["y"], d[["x"]], d["g"], center="group", weights=d["v"]).fit(),
    "arrays offset": lambda d: mm.Maximin(d["y"], d[["x"]], d["g"], center="group", offset=d["v"]).fit(),
    "graph": lambda d: mm.graph(d[["g", "x", "v"]], "g", lam=0.1),
}
LEARNERS = {
    "sklearn response": lambda d: MaximinRegressor().fit(d[["x"]], d["v"], d["g"]).results_,
    "sklearn predictor": lambda d: MaximinRegressor().fit(d[["x", "v"]], d["y"], d["g"]).results_,
    "sklearn weight": lambda d: MaximinRegressor().fit(d[["x"]], d["y"], d["g"], d["v"]).results_,
}
LABELS = {
    "formula predictor": lambda d: mm.maximin("y ~ x + v", d, "g"),
    "formula control": lambda d: mm.maximin("y ~ x", d, "g", controls="v"),
    "formula effect": lambda d: mm.maximin("y ~ x | v", d, "g"),
    "formula crossed effect": lambda d: mm.maximin("y ~ x | v^won", d, "g"),
    "formula group": lambda d: mm.maximin("y ~ x", d, "v"),
    "formula cluster": lambda d: mm.maximin("y ~ x", d, "g", **cluster("v")),
    "arrays group": lambda d: mm.Maximin(d["y"], d[["x"]], d["v"], center="group").fit(),
    "arrays cluster": lambda d: mm.Maximin(d["y"], d[["x"]], d["g"], center="group").fit(**cluster(d["v"])),
    "sklearn group": lambda d: MaximinRegressor().fit(d[["x"]], d["y"], d["v"]).results_,
    "graph group": lambda d: mm.graph(d[["v", "x", "y"]], "v", lam=0.1),
}


def with_value(value):
    return DATA.assign(
        v=DATA["v"].astype(type(value) if value == value else float).mask(DATA.index < 2, value)
    )


@pytest.mark.parametrize("role", NUMBERS | LEARNERS)
def test_a_code_for_missing_values_is_noticed(role):
    with pytest.warns(UserWarning, match="hold 9999, far from all other values"):
        (NUMBERS | LEARNERS)[role](with_value(9999.0))


def test_such_a_code_in_a_sparse_matrix():
    with pytest.warns(UserWarning, match="x2 hold -999"):
        mm.Maximin(DATA["y"], sparse.csr_array(with_value(-999.0)[["x", "v"]]), DATA["g"], center="group")


@pytest.mark.parametrize("role", NUMBERS | LEARNERS)
def test_infinite_values_are_refused(role):
    with pytest.raises(ValueError, match="infinit"):
        (NUMBERS | LEARNERS)[role](with_value(np.inf))


@pytest.mark.parametrize("role", NUMBERS)
def test_numbers_as_text_are_refused(role):
    with pytest.raises(ValueError, match="'v' holds numbers as text.*decimal=','"):
        NUMBERS[role](DATA.assign(v=DATA["v"].map(lambda value: f"{value:.2f}".replace(".", ","))))


@pytest.mark.parametrize("role", NUMBERS)
def test_missing_values_are_dropped_with_a_note(role):
    assert any(
        "Dropped 2 rows with missing values" in note for note in NUMBERS[role](with_value(np.nan)).notes
    )


@pytest.mark.parametrize("role", NUMBERS | LEARNERS)
def test_booleans_count_as_0_and_1(role):
    found = [
        (NUMBERS | LEARNERS)[role](DATA.assign(v=(DATA["y"] > 2).astype(kind))) for kind in (bool, float)
    ]
    assert_allclose(*(res.adjacency if role == "graph" else np.sort(res.params) for res in found), atol=1e-12)


@pytest.mark.parametrize("label", ["a ", "A", "."])
@pytest.mark.parametrize("role", LABELS)
def test_doubtful_labels_are_noticed(role, label):
    with pytest.warns(UserWarning, match="differ only in case|label of its own"):
        res = LABELS[role](DATA.assign(v=DATA["f"].mask(DATA.index < 30, label)))
    assert any(repr(label) in note for note in res.notes)


@pytest.mark.parametrize("estimator", [MaximinRegressor, MaximinClassifier])
def test_a_feature_may_also_be_the_sample_weight(estimator):
    features, keywords = DATA[["x", "v", "z"]], {"groups": DATA["g"], "sample_weight": DATA["v"]}
    named, bare = (estimator().fit(x, DATA["won"], **keywords) for x in (features, features.to_numpy()))
    assert_allclose(named.coef_, bare.coef_)


def test_the_response_is_no_predictor_in_a_frame():
    with pytest.raises(ValueError, match="'y' is also a column of exog"):
        mm.Maximin(DATA["y"], DATA[["x", "y"]], DATA["g"])


def test_graph_names_the_columns_that_it_passes_over():
    assert "Passed over, as they hold no numbers: 'f'." in mm.graph(DATA, "g", lam=0.1).notes


@pytest.mark.parametrize(
    ("response", "sign"),
    [
        ("status", -1),
        ("C(status, levels=['control', 'case'])", 1),
        ("C(status, Treatment('control'))", 1),
        ("declared", 1),
        ("C(won, levels=[True, False])", -1),
        ("C(1 * won, levels=[1, 0])", -1),
        ("C(won)", 1),
    ],
)
def test_a_binomial_response_follows_its_declared_order(response, sign):
    data = DATA.assign(status=np.where(DATA["won"], "case", "control"))
    data["declared"] = pd.Categorical(data["status"], ["control", "case"])
    expected = sign * mm.maximin("won ~ x", data, "g", family="binomial").params
    assert_allclose(mm.maximin(f"{response} ~ x", data, "g", family="binomial").params, expected)
