"""Each group has its own coefficients for the controls, in every kind of fit."""

import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import maximin as mm
from maximin._sources.memory import MemorySource


def residualised(y, x, z, group, weights=None):
    """y and X less each group's regression on a constant and z."""
    joint, root = np.column_stack([x, y]), np.sqrt(np.ones(len(y)) if weights is None else weights)[:, None]
    for g in np.unique(group):
        rows = group == g
        controls = np.column_stack([np.ones(rows.sum()), z[rows]])
        joint[rows] -= (
            controls @ np.linalg.lstsq(controls * root[rows], joint[rows] * root[rows], rcond=None)[0]
        )
    return joint[:, -1], joint[:, :-1]


def example(seed=0, columns=6):
    y, x, group = peers.problem(seed, sizes=(60, 80, 70), columns=columns, spread=0.3)
    z = x[:, -2:] + 0.5 * x[:, :2]
    return y + z[:, 0] * group, x[:, :-2], z, group


def test_the_reference_value(cps):
    res = mm.maximin(
        "log(wage) ~ education", cps, "region", controls="experience + I(experience^2) + parttime"
    )
    assert res.params.index.tolist() == ["education"]
    assert_allclose([res.params.iloc[0], res.pooled.params.iloc[0]], [0.084028, 0.087815], atol=5e-7)
    assert res.explained_variance.min() == pytest.approx(0.0409652, abs=5e-8)


def test_a_treatment_that_harms_one_site():
    rng, site = np.random.default_rng(0), np.arange(8000) // 2000
    data = pd.DataFrame({"t": rng.integers(2, size=8000), "x": rng.normal(size=8000), "site": site})
    data["y"] = np.where(site == 3, 3 * data["x"] - data["t"], 2 * data["x"] + data["t"]) + rng.normal(
        size=8000
    )
    plain = mm.maximin("y ~ t + x", data, "site")
    assert plain.params["t"] > 0.8
    for said in (plain.notes[-1], " ".join(str(plain.summary()).split())):
        assert re.search("coefficient of t is .* opposite sign in the group 3 .*controls=", said)
    assert mm.maximin("y ~ t", data, "site", controls="x").params["t"] == 0
    assert not any("opposite" in note for note in mm.maximin("y ~ t + x", data[site < 3], "site").notes)


@pytest.mark.parametrize("form", ["gram", "dense", "sparse"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "lasso", "lam": 0.2},
        {"penalty": "ridge", "lam": "max"},
        {"penalty": "lq", "q": 1.5, "kappa": 0.5},
        {"method": "soft", "zeta": 2.0, "criterion": "r2"},
        {"method": "magging"},
        {"method": "reweighted"},
        {"criterion": "regret"},
        {"penalty": "lasso", "lam": [0.05, 0.5], "cv": mm.CV("groups")},
    ],
)
def test_equal_to_a_fit_of_residuals(options, form, monkeypatch):
    (y, x, z, group), weights = example(), np.linspace(1, 3, 210)
    expected = mm.Maximin(*residualised(y, x, z, group, weights), group, center="group", weights=weights).fit(
        **options
    )
    monkeypatch.setattr(MemorySource, "uses_grams", lambda *_: form == "gram")
    res = mm.Maximin(
        y, sparse.csr_array(x) if form == "sparse" else x, group, weights=weights, controls=z
    ).fit(**options)
    assert_allclose(res.params, expected.params, atol=1e-7)
    assert_frame_equal(
        res.group_table.drop(columns="intercept"), expected.group_table.drop(columns="intercept"), atol=1e-6
    )
    assert_allclose(res.resid, expected.resid, atol=1e-6)


@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_wide_fits(penalty):
    y, x, z, group = example(columns=400)
    options = {"penalty": penalty, "lam": 0.5}
    expected = mm.Maximin(*residualised(y, x, z, group), group, center="group").fit(**options)
    assert_allclose(mm.Maximin(y, x, group, controls=z).fit(**options).params, expected.params, atol=1e-6)


def test_held_out_rows_are_partialled_on_their_own():
    y, x, z, group = example()
    later = np.zeros(210, bool)
    for g in range(3):
        later[np.array_split(np.flatnonzero(group == g), 2)[1]] = True
    options = {"penalty": "lasso", "standardize": False}
    searched = mm.Maximin(y, x, group, controls=z).fit(lam=[0.1], cv=mm.CV("forward", 1), **options)
    first = mm.Maximin(y[~later], x[~later], group[~later], controls=z[~later]).fit(lam=0.1, **options)
    expected = peers.explained(
        peers.centred(*residualised(y[later], x[later], z[later], group[later]), group[later]), first.params
    )
    assert searched.cv.best["score"] == pytest.approx(expected.min())
    assert_allclose(
        first.evaluate((y[later], x[later], z[later]), group[later])["explained_variance"], expected
    )


def test_predictions_use_a_known_groups_own_coefficients(tmp_path):
    data = peers.frame()
    res = mm.maximin("y ~ x", data, "g", controls=["z", "f"])
    res.save(tmp_path / "fit")
    left = data.assign(left=data["y"] - res.params["x"] * data["x"])
    for fit in (res, mm.load(tmp_path / "fit")):
        assert_allclose(
            data["y"] - fit.predict(data, "g"), smf.ols("left ~ g * (z + f)", left).fit().resid, atol=1e-10
        )
        assert_allclose(data["y"] - fit.predict(data), smf.ols("left ~ z + f", left).fit().resid, atol=1e-10)
        assert_allclose(
            fit.pooled.predict(data, "g"), smf.ols("y ~ x + g * (z + f)", data).fit().fittedvalues
        )
    assert str(mm.load(tmp_path / "fit").summary()) == str(res.summary())


def test_formulas_arrays_dask_and_moments_agree(tmp_path):
    data = peers.frame(rows=300)[["y", "x", "z", "k", "g"]]
    res, lazy = (mm.maximin("y ~ .", rows, "g", controls="z + k") for rows in (data, dd.from_pandas(data, 4)))
    named = mm.Maximin("y", data, "g", controls=["z", "k"]).fit()
    for other in (lazy, named, mm.maximin("y ~ x", data, "g", controls=".")):
        assert_frame_equal(other.tidy(), res.tidy(), rtol=1e-5)
        assert str(other.heterogeneity()) == str(res.heterogeneity())
        assert other.bounds().worst_case_lower == pytest.approx(res.bounds().worst_case_lower)
    assert_allclose(lazy.resid.compute(), res.resid)
    assert_allclose(named.predict(data[["x"]], data["g"], controls=data[["k", "z"]]), res.fittedvalues)
    parts = [
        mm.GroupMoments.from_data(rows["y"], rows[["x"]], rows["g"], controls=rows[order])
        for rows, order in ((data[:99], ["z", "k"]), (data[99:], ["k", "z"]))
    ]
    sum(parts).save(tmp_path / "moments")
    merged = mm.Maximin.from_moments(mm.load(tmp_path / "moments"))
    assert_allclose(merged.fit().predict(data, "g"), res.fittedvalues)
    assert_allclose(merged.fit(method="shrunk").params, res.model.fit(method="shrunk").params)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "shrunk"}, {"criterion": "r2"}, {"penalty": "lasso", "lam": "max", "standardize": False}],
)
def test_a_group_without_variation_is_set_aside(options):
    data = peers.frame(rows=300)
    data.loc[data["g"] == "east", "x"] = 2 * data["z"]
    res, expected = (
        mm.maximin("y ~ x", rows, "g", controls="z", **options) for rows in (data, data.query("g != 'east'"))
    )
    assert_allclose(res.params, expected.params)
    assert "Set aside from the worst case" in " ".join(res.notes)
    assert res.explained_variance.isna().tolist() == [True, False, False]
    assert "nan" not in str(res.summary(intervals=True))
    assert res.leave_one_group_out().table.index.tolist() == ["north", "west"]
    assert res.bounds().worst_case_lower > 0
    assert res.heterogeneity().pvalue == pytest.approx(expected.heterogeneity().pvalue, abs=0.1)


def test_without_controls_such_a_group_makes_the_effect_vanish():
    data = peers.frame()
    data.loc[data["g"] == "east", "x"] = 2.0
    assert "controls=" in mm.maximin("y ~ x", data, "g").notes[0]
    assert not mm.maximin("y ~ x", data, "g", controls=[]).vanishes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": "x"}, "both a predictor and a control"),
        ({"controls": "I(2 * x)"}, "No predictor is left"),
        ({"controls": "zz"}, "'zz' is not in the data"),
        ({"controls": np.ones(120)}, "right side of one"),
        ({"controls": "z", "center": "none"}, "center='none' does not go"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        mm.maximin("y ~ x", peers.frame(), "g", **options)
