"""Values from a general conic solver on the bundled data, and identities with statsmodels."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from peers import WAGES

import maximin as mm

CPS = [
    ({}, [-0.98586, 0.082712, 0.051589, -0.00082899], 0.2030584, None),
    ({"center": "pooled"}, [-1.0059, 0.085326, 0.050528, -0.00079727], 0.2086538, None),
    ({"penalty": "lasso", "lam": 0.1}, [-1.0115, 0.065267, 0.009525, 0], 0.1732572, 0.618735),
    ({"penalty": "lasso", "lam": "max"}, [-1.0248, 0, 0, 0], 0.0968468, 0.618735),
    ({"penalty": "ridge", "lam": 0.1}, [-1.0331, 0.076660, 0.019116, -0.00016196], 0.1870196, 0.789317),
    ({"penalty": "ridge", "lam": "max"}, [-1.1972, 0.071791, 0.012435, 0.00010026], 0.1721102, 0.789317),
    ({"method": "reweighted"}, [-0.88754, 0.087705, 0.054825, -0.00085044], 0.2016596, None),
]


@pytest.mark.parametrize(("options", "slopes", "worst", "lam_max"), CPS)
def test_cps(cps, options, slopes, worst, lam_max, capfd):
    res = mm.maximin(WAGES, cps, groups="region", **options)
    assert list(res.params.index) == [
        "Intercept",
        "parttime[T.yes]",
        "education",
        "experience",
        "I(experience ** 2)",
    ]
    assert_allclose(res.params.iloc[1:], slopes, rtol=1e-4)
    assert res.explained_variance.min() == pytest.approx(worst, rel=1e-6)
    assert res.lam_max == (lam_max and pytest.approx(lam_max, rel=1e-6))
    assert res.converged
    assert capfd.readouterr() == ("", "")


def test_grunfeld(grunfeld):
    res = mm.maximin("invest ~ value + capital", grunfeld, "firm")
    assert_allclose(res.params.iloc[1:], [0.023985, 0.10899], rtol=1e-4)
    assert_allclose(res.pooled.params.iloc[1:], [0.11013, 0.31003], rtol=1e-4)
    assert_allclose(
        [res.explained_variance.min(), res.pooled.explained_variance.min()], [0.69477, -2780.57], rtol=1e-5
    )


@pytest.mark.parametrize("center", ["group", "pooled"])
def test_one_group_equals_ols(cps, center):
    res, ols = mm.maximin(WAGES, cps, np.zeros(len(cps)), center=center), smf.ols(WAGES, cps).fit()
    assert_allclose(res.params, ols.params, rtol=1e-9)
    assert_allclose(res.resid, ols.resid, atol=1e-9)
    assert res.group_table["r2"].item() == pytest.approx(ols.rsquared)


def test_one_weighted_group_equals_wls(cps):
    weights = 1.0 + cps["education"]
    res = mm.maximin(WAGES, cps, mm.Blocks(1), weights=weights)
    assert_allclose(res.params, smf.wls(WAGES, cps, weights=weights).fit().params, rtol=1e-9)


def test_one_group_lasso_lam_is_twice_statsmodels_alpha(gasoline):
    data = gasoline.drop(columns=["country", "year"])
    data = data - data.mean()
    formula = "lgaspcar ~ 0 + lincomep + lrpmg + lcarpcap"
    res = mm.maximin(formula, data, mm.Blocks(1), penalty="lasso", lam=0.1, standardize=False)
    peer = smf.ols(formula, data).fit_regularized(alpha=0.05, L1_wt=1, maxiter=5000, cnvrg_tol=1e-13)
    assert_allclose(res.params, peer.params, atol=1e-6)


def test_pooled_equals_fixed_effects(cps):
    pooled = mm.maximin(WAGES, cps, "region").pooled
    dummies = smf.ols(WAGES + " + region", cps).fit()
    assert_allclose(pooled.params.iloc[1:], dummies.params[pooled.params.index[1:]], rtol=1e-9)
    assert_allclose(pooled.predict(cps, groups="region"), dummies.fittedvalues, rtol=1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"penalty": "lasso", "lam": "max"}, {"penalty": "ridge", "lam": "max"}]
)
def test_row_order_group_names_and_units_change_nothing(gasoline, options):
    formula = "lgaspcar ~ lincomep + lrpmg + lcarpcap"
    other = gasoline.sample(frac=1, random_state=0)
    other = other.assign(
        country=other["country"].str[::-1], lrpmg=other["lrpmg"] * 1e8, lgaspcar=other["lgaspcar"] * 1e-6
    )
    first, second = (mm.maximin(formula, data, "country", **options).params for data in (gasoline, other))
    assert_allclose(second * [1e6, 1e6, 1e14, 1e6], first, rtol=1e-8)


def test_the_papers_two_dimensional_example():
    data, effect = mm.simulate.drift(200_000)
    res = mm.maximin("y ~ x1 + x2", data, mm.Blocks(10))
    assert_allclose(effect, [1, 0], atol=1e-12)
    assert_allclose(res.params.iloc[1:], [1, 0], atol=0.04)
    assert_allclose(res.pooled.params.iloc[1:], [1, 1], atol=0.04)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("cps1988", (28155, 7)),
        ("gasoline", (342, 6)),
        ("grunfeld", (220, 5)),
        ("eustockmarkets", (1860, 4)),
        ("star", (5748, 8)),
    ],
)
def test_data_sets_carry_their_description(name, shape):
    data, text = mm.datasets.load(name), mm.datasets.describe(name)
    assert data.shape == shape
    assert all(word in text for word in ["Source:", "Licence:", *(f"`{column}`" for column in data)])


def test_unknown_data_set():
    with pytest.raises(ValueError, match="grunfeld"):
        mm.datasets.load("iris")
