"""Messages name the true cause, and tables show what matters."""

import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import maximin as mm
from maximin.sklearn import MaximinClassifier

DATA = peers.frame(rows=400)


def text(printed):
    return " ".join(str(printed).split())


def rows(table):
    return {row[0]: row[1:] for row in table.tables[0].data}


def claims(most):
    rng = np.random.default_rng(2)
    months = rng.integers(1, most + 1, len(DATA))
    return DATA.assign(
        months=months, log_months=np.log(months), claims=rng.poisson(months * np.exp(DATA["x"]))
    )


def test_an_exposure_that_was_not_logged():
    with pytest.raises(ValueError, match="offset runs from 1 to 60.*logarithm of an exposure"):
        mm.maximin("claims ~ x", claims(60), "g", family="poisson", offset="months")
    with pytest.warns(UserWarning, match="offset runs from 1 to 12"):
        mm.maximin("claims ~ x", claims(12), "g", family="poisson", offset="months")
    unexposed = claims(60).assign(months=lambda d: d["months"] - 1)
    with pytest.raises(ValueError, match="offset runs from 0 to 59"):
        mm.maximin("claims ~ x", unexposed, "g", family="poisson", offset="months")
    logged = claims(60).eval("log_months = log_months + 1")
    assert mm.maximin("claims ~ x", logged, "g", family="poisson", offset="log_months").converged


def test_missing_values_are_blamed_only_where_they_are_the_cause():
    data = DATA.assign(gappy=DATA["z"].mask((DATA["g"] == "east") & DATA["g"].duplicated()))
    with pytest.raises(ValueError, match="only one row is in 'east'. Dropped .* in 'gappy'"):
        mm.maximin("y ~ x + gappy", data, "g")
    data = DATA.assign(g=DATA["g"].mask(DATA.index == 0, "eest"), z=DATA["z"].mask(DATA.index == 9))
    with pytest.raises(ValueError, match="mistyped"):
        mm.maximin("y ~ x + z", data, "g")
    res = mm.maximin("y ~ x + z", DATA.assign(z=DATA["z"].mask(DATA["g"] == "east")), "g")
    assert "No row is left of the group 'east'" in text(res.summary())


def test_an_open_class_is_not_called_missing():
    data = DATA.assign(children=np.array(["0", "1", "2", "3+"])[DATA["k"] % 4])
    with pytest.raises(
        ValueError, match=r"'3\+'. To treat each value as a level, write C\(children\)"
    ) as error:
        mm.maximin("y ~ x + children", data, "g")
    assert "na_values" not in str(error.value)


def test_rows_without_a_group_come_first():
    with pytest.warns(UserWarning, match="group label is missing in 1.. rows.*never treated"):
        res = mm.maximin("y ~ x", DATA.assign(g=DATA["g"].replace("east", None)), "g")
    for fit in (res, res.pooled):
        assert "Notes: - The group label is missing" in text(fit.summary())


def test_the_pooled_fit_is_not_said_to_lie_far_from_itself(grunfeld):
    said = text(mm.maximin("invest ~ value + capital", grunfeld, "firm", method="soft", zeta=0).summary())
    assert "same as the pooled one" in said
    assert "far from" not in said


def test_a_wide_summary_shows_what_was_selected():
    rng = np.random.default_rng(0)
    data = DATA.assign(**{f"n{j}": rng.normal(size=len(DATA)) for j in range(30)})
    data["y"] += 30 * (data["k"] == 7)
    res = mm.maximin("y ~ . - k + C(k)", data, "g", penalty="lasso", lam=0.5)
    shown = [row[0] for row in res.summary().tables[1].data[1:]]
    assert shown == res.params.index[res.params != 0].tolist()
    assert "C(k)[T.7]" in shown


def test_the_left_out_verdict_gives_the_tables_numbers(grunfeld):
    found = mm.maximin("invest ~ value + capital", grunfeld, "firm").leave_one_group_out()
    for column in ("explained_variance", "pooled_explained_variance"):
        assert f"{found.table[column].min():.5g}" in found.verdict


def test_no_search_is_reported_where_there_was_none():
    data = DATA.assign(y=np.where(DATA["g"] == "east", -1, 1) * DATA["x"])
    said = text(mm.maximin("y ~ x", data, "g", penalty="lasso").summary())
    assert "vanishes at every lam" in said
    assert "candidate" not in said


@pytest.mark.parametrize("value", [1e7, 1e12, 1e20])
def test_huber_withstands_a_huge_value_or_says_why_not(value):
    def slope(wild):
        return mm.maximin("y ~ x", DATA.assign(y=DATA["y"].mask(DATA.index == 3, wild)), "g", family="huber")

    if value < 1e8:
        assert slope(value).params["x"] == pytest.approx(slope(1e3).params["x"], rel=1e-3)
    else:
        with pytest.raises(ValueError, match="'y' has a value about 1e\\+.. from its fit"):
            slope(value)


def test_the_classifier_falls_back_on_a_ridge_in_a_search_too():
    data = DATA.iloc[:40]
    with pytest.warns(UserWarning, match="separated"):
        fit = MaximinClassifier(method="soft", zeta=[1.0, 2.0]).fit(data[["z"]], data["z"] > 0, data["g"])
    assert fit.coef_[0, 0] > 0


@pytest.mark.parametrize("place", [0, 1, 2])
def test_compare_aligns_arrays_that_have_a_constant(place):
    x, y = np.insert(DATA[["x", "z"]].to_numpy(), place, 1.0, axis=1), DATA["y"].to_numpy()
    table = rows(mm.compare([mm.Maximin(y, x, np.zeros(len(y))).fit(), sm.OLS(y, x).fit()], digits=3))
    assert all(table[name][0] == table[name][1] != "" for name in ("const", "x1", "x2"))


def test_compare_matches_intercepts_and_takes_a_name_as_a_name():
    data = pd.DataFrame({"y": DATA["y"], "a.b": DATA["x"], "a_b": DATA["z"]})
    fits = [smf.ols("y ~ a_b", data).fit(), sm.OLS(data["y"], sm.add_constant(data[["a.b", "a_b"]])).fit()]
    assert all(rows(mm.compare(fits))["Intercept"])
    assert "a_b" not in rows(mm.compare(fits, keep="a.b"))


def test_compare_tells_a_predictor_named_const_from_an_intercept():
    data = DATA.eval("const = x + 1")
    fits = [mm.maximin("y ~ const + log(k) | f", data, "g"), smf.ols("y ~ np.log(k)", data).fit()]
    table = rows(mm.compare(fits))
    assert [[bool(cell) for cell in table[name]] for name in ("const", "Intercept", "log(k)")] == [
        [True, False],
        [False, True],
        [True, True],
    ]


def test_huber_converges_under_a_large_origin():
    assert mm.maximin("I(y + 1e7) ~ x", DATA, "g", family="huber").converged


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x | poly(k, 2)", "several columns"),
        ("y ~ x | C(k^k)", "would be a power"),
        ("y ~ x | f + cluster(k)", "cov_type='cluster'"),
        ("y ~ x | interaction(f, k)", r"a\^b"),
    ],
)
def test_habits_from_r_get_our_way_to_say_the_same(formula, message):
    with pytest.raises(ValueError, match=message):
        mm.maximin(formula, DATA, "g")
