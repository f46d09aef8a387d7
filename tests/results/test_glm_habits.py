"""cbind(), offset(), ratios and joint tests."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import maximin as mm

SITES = pd.DataFrame(
    {"site": np.repeat(list("abcd"), 2), "x": [0, 1] * 4, "yes": [250, 750] * 2 + [750, 250] * 2}
)
SITES["no"] = 1000 - SITES["yes"]


def counts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(240) % 3, "x": rng.normal(size=240), "n": rng.integers(5, 60, 240)})
    data["kind"] = rng.choice(list("pqr"), 240)
    return data.assign(y=rng.poisson(data["n"] * np.exp(0.4 * data["x"] - 2)), logged=np.log(data["n"]))


def test_counted_trials_show_a_conflict_that_shares_cannot():
    res = mm.maximin("cbind(yes, no) ~ x", SITES, "site", family="binomial")
    assert res.nobs == 8000
    assert res.heterogeneity().pvalue <= 0.001
    assert res.replicability().table.loc["x", ["positive", "negative"]].tolist() == [2, 2]
    shares = mm.maximin("I(yes / 1000) ~ x", SITES, "site", family="binomial", weights=SITES.eval("yes + no"))
    assert "cbind(yes, no)" in shares.heterogeneity().verdict
    assert str(shares.summary()).count("cbind") == 1


def test_counts_are_statsmodels_rows_of_trials(tmp_path):
    data = counts().eval("no = n - y").query("no >= 0")
    res = mm.maximin("cbind(y, no) ~ x", data, "g", family="binomial")
    trials = data.loc[data.index.repeat(data["n"])]
    trials = trials.assign(hit=1 * (trials.groupby(level=0).cumcount() < trials["y"]))
    glm = smf.glm("hit ~ x + C(g)", trials.reset_index(), family=sm.families.Binomial()).fit(cov_type="HC0")
    assert_allclose([res.pooled.params["x"], res.pooled.bse["x"]], [glm.params["x"], glm.bse["x"]], rtol=1e-6)
    assert_allclose(res.resid + res.predict(data, "g"), data["y"] / data["n"], atol=1e-12)
    assert_allclose(
        res.conf_int(), mm.maximin("hit ~ x", trials, "g", family="binomial").conf_int(), atol=1e-6
    )
    arrays = mm.Maximin(data[["y", "no"]].to_numpy(), data[["x"]], data["g"], family="binomial").fit()
    assert arrays.conf_int().loc["x"].tolist() == pytest.approx(res.conf_int().loc["x"].tolist())
    res.save(tmp_path / "fit")
    assert_allclose(mm.load(tmp_path / "fit").evaluate(data, "g")["r2"], res.group_table["r2"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("cbind(yes, no - 500) ~ x", {}, "has the value -250"),
        ("cbind(yes / 1000, no) ~ x", {}, "must hold counts"),
        ("yes + no ~ x", {}, "cbind"),
        ("cbind(yes, no) ~ x", {"family": "poisson"}, "must have one"),
        ("cbind(yes, no) ~ x", {"cov_type": "block"}, "position of each trial"),
        ("cbind(yes, no) ~ x", {"groups": mm.Blocks(2)}, "position of each trial"),
        ("cbind(yes, no) ~ x", {"penalty": "lasso", "cv": 2}, "position of each trial"),
        ("cbind(yes, no) ~ x:offset(yes)", {}, "term of its own"),
        ("cbind(yes, no) ~ x - offset(yes)", {}, "term of its own"),
        ("cbind(yes, no) ~ x + offset(site)", {}, "The offset 'site' must be numeric"),
    ],
)
def test_clear_messages(formula, options, message):
    with pytest.raises(ValueError, match=message):
        mm.maximin(formula, SITES, **{"groups": "site", "family": "binomial"} | options)


@pytest.mark.parametrize(
    ("formula", "offset"),
    [("y ~ x + offset(log(n))", None), ("y ~ x", "log(n)"), ("y ~ offset(log(n) / 2) + x", "logged / 2")],
)
def test_an_offset_as_code_is_that_column(formula, offset, tmp_path):
    data = counts()
    column = mm.maximin("y ~ x", data, "g", family="poisson", offset="logged")
    mm.maximin(formula, data, "g", family="poisson", offset=offset).save(tmp_path / "fit")
    res = mm.load(tmp_path / "fit")
    assert_allclose(res.params, column.params)
    assert_allclose(res.predict(data), column.predict(data))
    assert_allclose(res.evaluate(data, "g"), column.evaluate(data, "g"))
    assert_allclose(res.predict(data[["x"]], offset=0), column.predict(data) / data["n"])
    assert_allclose(column.predict(data, offset="log(2 * n)"), 2 * column.predict(data))
    assert "log(n)" in str(res.summary())


def test_ratios_are_exponentiated_with_their_limits():
    res = mm.maximin("y ~ x", counts(), "g", family="poisson", offset="logged")
    ratios = res.tidy(exponentiate=True).set_index("term").loc["x"]
    expected = np.exp([res.params["x"], *res.conf_int().loc["x"]])
    assert_allclose(ratios[["estimate", "conf.low", "conf.high"]], expected)
    table = str(mm.compare([res], intervals=True, exponentiate=True, digits=3))
    assert "[{1:.3f}, {2:.3f}]".format(*expected) in table
    assert res.plot("effects", exponentiate=True).get_xscale() == "log"


@pytest.mark.parametrize("terms", ["kind", ["kind[T.q]", "kind[T.r]"], ["kind", "kind[T.q] - kind[T.r]"]])
def test_a_joint_test_is_statsmodels(terms):
    data = counts()
    test = mm.maximin("y ~ x + kind", data, "g").pooled.wald_test(terms)
    peer = smf.ols("y ~ x + kind + C(g)", data).fit(cov_type="HC1").f_test("kind[T.q], kind[T.r]")
    assert (test.statistic / 2, test.df, test.pvalue) == pytest.approx((peer.fvalue, 2, peer.pvalue))


def test_a_joint_test_refuses_more_restrictions_than_clusters_measure():
    res = mm.maximin("y ~ x + kind", counts(), "g", cov_type="cluster", cov_kwds={"groups": "g"})
    assert res.pooled.wald_test("x").pvalue == pytest.approx(res.pooled.pvalues["x"])
    with pytest.raises(ValueError, match="too few clusters"):
        res.pooled.wald_test(["x", "kind"])
