"""Absorbed effects give the regressions with explicit dummies."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import maximin as mm


def panel(seed, units=30, years=8):
    """Unbalanced, with units nested in three groups, and a factor `k` that is not."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(units * years), years)
    data = pd.DataFrame({"unit": unit, "year": year, "g": unit % 3, "k": rng.integers(4, size=len(unit))})
    data["x"] = rng.normal(size=len(unit)) + 0.3 * year + rng.normal(size=units)[unit]
    data["v"], data["z"], data["w"] = *rng.normal(size=(2, len(unit))), rng.uniform(1, 3, len(unit))
    effects = rng.normal(size=units)[unit] + rng.normal(size=years)[year] + data["k"]
    data["y"] = (
        (1 + 0.3 * data["g"]) * data["x"]
        + data["v"]
        + data["g"] * data["z"]
        + effects
        + rng.normal(size=len(unit))
    )
    return data.sample(frac=0.85, random_state=seed).sort_index()


def test_the_reference_values(gasoline):
    res = mm.maximin("lgaspcar ~ lincomep + lrpmg + lcarpcap | country + year", gasoline, "country")
    assert_allclose(res.params, [-0.16518, -0.10765, -0.14953], atol=5e-6)
    assert_allclose(res.pooled.params, [0.051369, -0.192850, -0.593448], atol=5e-7)
    assert res.explained_variance.min() == pytest.approx(0.00391833, abs=5e-9)


@pytest.mark.filterwarnings("ignore::UserWarning:statsmodels", "ignore:The design matrix")
@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize(
    ("seed", "effects", "nested", "shared", "controls"),
    [
        (0, "unit + year", "C(unit)", "C(year)", None),
        (1, "year + k", "C(g)", "C(year) + C(k)", None),
        (2, "unit + g^year + k", "C(unit) + C(g):C(year)", "C(k)", "z"),
        (3, "unit + k:year", "C(unit)", "C(k):C(year)", "z"),
    ],
)
def test_equal_to_explicit_dummies(seed, effects, nested, shared, controls, direct, monkeypatch, tmp_path):
    monkeypatch.setattr("maximin._matrices.effects._DIRECT_LEVELS", 2000 * direct)
    data, rest = panel(seed), f"{nested} + {shared}" + (" + C(g):z" if controls else "")
    res = mm.maximin(f"y ~ x + v | {effects}", data, "g", weights="w", controls=controls)
    pooled, own = (
        smf.wls(f"y ~ {slopes} + {rest}", data, weights=data["w"]).fit(cov_type="HC1")
        for slopes in ("x + v", "C(g):x + C(g):v")
    )
    assert_allclose(res.pooled.params, pooled.params[["x", "v"]])
    assert_allclose(res.pooled.predict(data, "g"), pooled.fittedvalues, atol=1e-8)
    names = [f"C(g)[{g}]:{column}" for g in range(3) for column in "xv"]
    assert_allclose(res.group_params.to_numpy().ravel(), own.params[names])
    assert_allclose(res.pooled.bse, pooled.bse[["x", "v"]])
    assert_allclose(res.group_bse.to_numpy().ravel(), own.bse[names])

    def within(values):
        formula = f"values ~ {nested}" + (" + C(g):z" if controls else "")
        return smf.wls(formula, data.assign(values=values), weights=data["w"]).fit().resid.to_numpy()

    x = np.column_stack([within(data["x"]), within(data["v"])])
    y = (x * res.group_params.to_numpy()[data["g"]]).sum(axis=1) + own.resid.to_numpy()
    expected = mm.Maximin(y, x, data["g"].to_numpy(), weights=data["w"].to_numpy(), center="group").fit()
    assert_allclose(res.params, expected.params, atol=1e-7)
    assert_allclose(res.resid, expected.resid, atol=1e-7)
    res.save(tmp_path / "fit")
    assert_allclose(mm.load(tmp_path / "fit").predict(data, "g"), res.fittedvalues)
    assert_frame_equal(res.evaluate(data, "g").iloc[:, :3], res.group_table.iloc[:, :3])


@pytest.mark.parametrize("clusters", [None, ["unit"], ["g"], ["unit", "year"]])
def test_pooled_inference_equals_pyfixests(clusters):
    data = panel(0)
    options = {} if clusters is None else {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    ours = mm.maximin("y ~ x + v | unit + year", data, "g", **options).pooled
    peer = pyfixest.feols(
        "y ~ x + v | unit + year", data, vcov="HC1" if clusters is None else {"CRV1": "+".join(clusters)}
    )
    assert_allclose(ours.tidy().iloc[:, 1:], peer.tidy(), rtol=1e-5, atol=1e-9)


def staggered(seed, effects=(1.0, 2.0, 1.5)):
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(800), 10)
    cohort = unit % 4
    data = pd.DataFrame(
        {"unit": unit, "year": year, "cohort": cohort, "law": 1 * (year >= np.array([3, 5, 7, 99])[cohort])}
    )
    return data.assign(
        y=np.append(effects, 0)[cohort] * data["law"]
        + rng.normal(size=80)[unit]
        + year**0.5
        + rng.normal(size=800)
    )


def test_staggered_adoption_with_never_treated_units():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    fits = [mm.maximin("y ~ law | unit + year", staggered(seed), "cohort", **options) for seed in range(40)]
    assert fits[0].group_params["law"].isna().tolist() == [False, False, False, True]
    assert "Set aside" in " ".join(fits[0].notes)
    assert np.mean([res.conf_int().loc["law", 0] <= 1 <= res.conf_int().loc["law", 1] for res in fits]) >= 0.9
    assert np.mean([res.bse["law"] for res in fits]) == pytest.approx(
        np.std([res.params["law"] for res in fits]), rel=0.3
    )
    assert np.mean([res.heterogeneity().pvalue < 0.05 for res in fits[:10]]) >= 0.7


@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}])
def test_the_test_of_equal_slopes_holds_its_level(options):
    fits = (
        mm.maximin("y ~ law | unit + year", staggered(seed, (1, 1, 1)), "cohort", **options)
        for seed in range(60)
    )
    pvalues = np.array([res.heterogeneity().pvalue for res in fits])
    assert (pvalues < 0.05).mean() <= 0.1
    assert 0.4 < pvalues.mean() < 0.65


def test_penalties_methods_and_blocks():
    data = panel(0, units=60)
    model = mm.Maximin.from_formula("y ~ x + v | unit + year", data, "g")
    exact = model.fit()
    assert "'groups'" in str(model.fit(penalty="lasso").cv)
    assert_allclose(model.fit(penalty="ridge", lam=1e-7).pooled.params, exact.pooled.params, atol=1e-6)
    assert_allclose(model.fit(method="shrunk").params, exact.params, atol=0.15)
    assert np.isfinite(
        model.fit(cov_type="HAC", cov_kwds={"maxlags": 2}, criterion="r2").conf_int().to_numpy()
    ).all()
    by_rule = mm.maximin("y ~ x | year", data, mm.Blocks(2))
    assert_allclose(
        by_rule.params, mm.maximin("y ~ x | year", data, np.arange(len(data)) >= len(data) / 2).params
    )


def test_a_predictor_that_the_effects_explain():
    data = panel(0).eval("price = year ** 2").eval("sum = x + year")
    with pytest.warns(UserWarning, match="Set to 0.*'sum', 'price'"):
        res = mm.maximin("y ~ x + sum + price | unit + year", data, "g")
    assert_allclose(res.params, [mm.maximin("y ~ x | unit + year", data, "g").params["x"], 0, 0])


def test_new_levels_get_no_prediction():
    data = panel(0)
    with pytest.warns(UserWarning, match="absorbed level 99"):
        assert mm.maximin("y ~ x | unit", data, "g").predict(data.assign(unit=99)).isna().all()


def test_a_bar_between_booleans_stays_their_logical_or():
    data = panel(0).eval("a = x > 2").eval("b = v > 1")
    with pytest.warns(UserWarning, match="logical or"):
        assert_allclose(
            mm.maximin("y ~ x + a | b", data, "g").params, mm.maximin("y ~ x + I(a | b)", data, "g").params
        )
    assert mm.maximin("y ~ a | year", data, "g").params.index.tolist() == ["a[T.True]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": mm.RandomGroups(3)}, "fixed beforehand"),
        ({"penalty": "lasso", "cv": 5}, "scheme='groups'"),
        ({"center": "pooled"}, "does not go with"),
        ({"formula": "y ~ x | unit[year]"}, "controls="),
        ({"formula": "y ~ x | unit | z"}, "one bar"),
        ({"formula": "y ~ x | yeer"}, "Did you mean 'year'"),
        ({"formula": "y ~ I((g + 1) * year) | unit + year"}, "cannot be told from the absorbed"),
        ({"data": dd.from_pandas(panel(0), 2)}, "Dask"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mm.maximin(**{"formula": "y ~ x | unit + year", "data": panel(0), "groups": "g"} | options)
