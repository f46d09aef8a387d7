"""Inference for the pooled fit, p-values, and tables for a paper."""

import dask.dataframe as dd
import maketables
import numpy as np
import pandas as pd
import peers
import pyfixest
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.iolib.summary2 import summary_col

import maximin as mm

DATA = peers.frame(rows=300).eval("w = 1 + x").eval("y = y + x * z * z / 4").eval("run = index // 10")


@pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:statsmodels"
)  # some dummies' two-way variances are negative
@pytest.mark.parametrize("clusters", [None, ["k"], ["g"], ["k", "run"]])
@pytest.mark.parametrize(
    ("model", "rest"), [({}, "+ g"), ({"center": "pooled"}, ""), ({"controls": "k"}, "+ g * k")]
)
def test_pooled_inference_equals_statsmodels(clusters, model, rest):
    ours, theirs = {"cov_type": "HC1"}, {"cov_type": "HC1"}
    if clusters:
        codes = DATA[clusters].apply(lambda column: pd.factorize(column)[0]).to_numpy().squeeze()
        ours, theirs = (
            {"cov_type": "cluster", "cov_kwds": {"groups": labels}} for labels in (clusters, codes)
        )
    res = mm.maximin("y ~ x + z", DATA, "g", weights="w", **model, **ours).pooled
    peer = smf.wls(f"y ~ x + z {rest}", DATA, weights=DATA["w"]).fit(use_t=True, **theirs)
    names = ["x", "z"] if rest else ["Intercept", "x", "z"]
    assert_allclose(res.cov_params().loc[names, names], peer.cov_params().loc[names, names])
    assert_allclose(res.conf_int(0.1).loc[names], peer.conf_int(0.1).loc[names])
    assert_allclose(res.pvalues[names], peer.pvalues[names])
    assert_allclose(res.conf_int(contrast="x - 2 * z = 1") + 1, peer.t_test("x - 2 * z").conf_int())
    assert f"{peer.bse['x']:.5g}" in str(res.summary())


def test_newey_and_west():
    options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4}}
    res, peer = (
        mm.maximin("y ~ x + z", DATA, mm.Blocks(1), **options),
        smf.ols("y ~ x + z", DATA).fit(**options),
    )
    for errors in (res.bse, res.pooled.bse):
        assert_allclose(errors, peer.bse, rtol=1e-6)


def test_overlapping_groups_pool_all_rows():
    res = mm.maximin("y ~ x + z", DATA, mm.RandomGroups(4, 50)).pooled
    assert_allclose(res.bse, smf.ols("y ~ x + z", DATA).fit(cov_type="HC1").bse)


def test_clustering_by_the_groups_says_what_can_be_done():
    res = mm.maximin("y ~ x", DATA, "g", cov_type="cluster", cov_kwds={"groups": "g"})
    for ask in (res.conf_int, res.heterogeneity):
        with pytest.raises(ValueError, match=r"clusters within it.*see \.pooled"):
            ask()
    assert res.group_bse.isna().all().all()


@pytest.mark.parametrize("method", ["exact", "shrunk"])
def test_pvalues_never_contradict_intervals(method):
    res = mm.maximin("y ~ x + z + f", DATA.iloc[:150], "g", method=method)
    for name, pvalue in res.pvalues[res.pvalues.between(1e-50, 0.98)].items():
        (low, high), (lower, higher) = (res.conf_int(pvalue * factor).loc[name] for factor in (1.01, 0.99))
        assert not low <= 0 <= high
        assert lower <= 0 <= higher
    assert_allclose(np.sqrt(np.diag(res.cov_params())), res.bse)
    assert list(res.tidy()) == [
        "term",
        "estimate",
        "std.error",
        "statistic",
        "p.value",
        "conf.low",
        "conf.high",
    ]


def test_other_packages_tables(tmp_path):
    res = mm.maximin("y ~ x + z", DATA, "g", controls="f")
    lasso, ols, fixest = (
        res.model.fit(penalty="lasso", lam=0.1),
        smf.ols("y ~ x + z", DATA).fit(),
        pyfixest.feols("y ~ x | g", DATA),
    )
    res.conf_int()
    res.save(tmp_path / "fit")
    fits = [res, res.pooled, mm.load(tmp_path / "fit"), ols]
    text = str(summary_col(fits, stars=True, info_dict={"N": lambda fit: int(fit.nobs)}))
    table = maketables.ETable([*fits, fixest, lasso]).df.to_string()
    for fit in fits:
        assert f"{fit.params['x']:.4f}***" in text
        assert f"({fit.bse['x']:.4f})" in text
        assert f"({fit.bse['x']:.3f})" in table
    assert f"{lasso.params['x']:.3f}" in table


def test_compare_options():
    res, ols = mm.maximin("y ~ x + z + f", DATA, "g"), smf.ols("y ~ x + z + k", DATA).fit()
    rows = (
        mm.compare([res, res.pooled, ols], keep=["x", "f"], digits=2, stars=True, intervals=True)
        .tables[0]
        .data
    )
    assert [row[0] for row in rows[1:7]] == ["f[T.b]", "", "f[T.c]", "", "x", ""]
    assert rows[5][1:] == [f"{fit.params['x']:.2f}***" for fit in (res, res.pooled, ols)]
    assert rows[6][1:] == [
        "[{:.2f}, {:.2f}]".format(*fit.conf_int().loc["x"]) for fit in (res, res.pooled, ols)
    ]
    with pytest.raises(ValueError, match="keep names 'xx'"):
        mm.compare([res], keep="xx")


def test_dummies_never_push_out_a_treatment():
    data = peers.frame(rows=3000).eval("t = z / 1e-3").eval("m = k + 40 * (x > 3)")
    res = mm.maximin("y ~ C(m) + f + t", data, "g")
    assert {"t", "f[T.b]", "f[T.c]"} <= {row[0] for row in res.summary().tables[1].data}


def test_reflexes():
    least = 9
    expected = mm.maximin("y ~ x", DATA[(DATA["k"] > least) & (DATA["f"] != "a")], "g").params
    for rows in (DATA, dd.from_pandas(DATA, 3)):
        assert_allclose(mm.maximin("y ~ x", rows, "g", subset="k > @least and f != 'a'").params, expected)
    folds = [mm.maximin("y ~ x", DATA, "g", penalty="lasso", cv=cv).cv.table for cv in (4, mm.CV("folds", 4))]
    assert_frame_equal(*folds)
    for name, way in (("cluster", "cov_kwds"), ("vcov", "cov_type"), ("absorb", "after a bar")):
        with pytest.raises(TypeError, match=way):
            mm.maximin("y ~ x", DATA, "g", **{name: "k"})
    for name, way in (("rsquared", "group_table"), ("t_test", "contrast=")):
        with pytest.raises(AttributeError, match=way):
            getattr(mm.maximin("y ~ x", DATA, "g"), name)


def test_poly_is_rs(tmp_path):
    data = pd.DataFrame({"x": np.tile([1.0, 2, 3, 4, 5], 2), "y": np.arange(10.0) ** 1.5})
    model = mm.Maximin.from_formula("y ~ poly(x, 2)", data, mm.Blocks(1))
    expected = np.column_stack(
        [np.array([-2, -1, 0, 1, 2]) / np.sqrt(20), np.array([2, -1, -2, -1, 2]) / np.sqrt(28)]
    )
    assert_allclose(model._source.data.rows.block(np.arange(5))[:, 1:], expected, atol=1e-12)
    model.fit().save(tmp_path / "fit")
    raw, new = mm.maximin("y ~ poly(x, 2, raw=TRUE)", data, mm.Blocks(1)), pd.DataFrame({"x": [0.5, 9]})
    assert_allclose(raw.params, smf.ols("y ~ x + I(x**2)", data).fit().params)
    assert_allclose(mm.load(tmp_path / "fit").predict(new), raw.predict(new))


def test_tables_of_fits_without_intervals_give_their_options_and_say_why(grunfeld):
    model = mm.Maximin.from_formula("invest ~ value + capital", grunfeld, "firm")
    fits = {"a": model.fit(penalty="ridge", lam=0.01), "b": model.fit(penalty="lasso", kappa=0.5)}
    fits |= {"c": model.fit(worst_share=0.25), "d": model.fit(method="soft", zeta=2.0)}
    comparison = mm.compare(fits, standard_errors=True)
    rows = {row[0]: row[1:] for row in comparison.tables[0].data}
    options = [rows[name] for name in ("lam", "kappa", "Worst share", "zeta")]
    assert np.diagonal(options).tolist() == ["0.01", "0.5", "0.25", "2"]
    assert all(f"- {name}: conf_int() does not go with" in str(comparison) for name in fits)
    assert "does not go with a penalty" in str(fits["a"].pooled.summary())
    with pytest.warns(UserWarning, match="does not go with a penalty"):
        tidy = fits["a"].tidy()
    assert_allclose(tidy["estimate"], fits["a"].params)
    assert tidy["std.error"].isna().all()
