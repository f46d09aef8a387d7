"""Labels stay text, every estimate is shown, and a joint test takes what users write."""

import csv
import io

import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.formula.api as smf

import maximin as mm


@pytest.mark.parametrize("label", ["=1+1", "@SUM(A1)", "+44", "-1+A1", "<b>x</b>"])
def test_a_label_stays_text_and_a_negative_number_a_number(label):
    data = peers.frame().eval("y = -y").rename(columns={"x": label}).replace("east", label)
    res = mm.maximin(f"y ~ `{label}`", data, "g")
    summary = res.summary()
    for report in (summary, summary.tables[1], summary.tables[2], mm.compare({label: res})):
        cells = [cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row]
        assert any(cell.startswith(label if label[0] == "<" else f"'{label}") for cell in cells)
        assert not any(cell.startswith(label) and label[0] != "<" for cell in cells)
        assert "<b>" not in report.as_html()
    assert f"{res.params.iloc[1]:.5g}" in next(csv.reader(summary.tables[1].as_csv().splitlines()[2:]))


@pytest.mark.parametrize("groups", [7, 60, 3000])
def test_the_forest_plot_shows_or_prints_every_estimate(groups):
    rng, group = np.random.default_rng(0), np.arange(groups).repeat(8)
    x = rng.normal(size=len(group)) * np.where(group == 0, 1e-4, 1)
    res = mm.Maximin(x + rng.normal(size=len(x)), x, group, center="group").fit()
    ax = res.plot("effects")
    slopes = res.group_params["x1"]
    printed = " ".join(text.get_text() for text in ax.texts).replace("−", "-")
    off_axis = slopes[~slopes.between(*ax.get_xlim())]
    assert 0 in off_axis.index
    assert all(f"{slope:.1f}"[:-2] in printed for slope in off_axis)


def test_the_forest_plot_shows_an_infinite_estimate():
    trials = pd.DataFrame({"site": list("aabb"), "drug": [0, 1] * 2, "ill": [25, 0, 20, 10]})
    ax = mm.maximin("cbind(ill, 200 - ill) ~ drug", trials, "site", family="binomial").plot("effects")
    assert ax.texts[0].get_text().startswith("−∞ [−∞, −")


def test_ratios_too_extreme_to_draw_are_explained():
    res = mm.maximin("I(y > 5) ~ I(x / 1000)", peers.frame(), "g", family="binomial")
    with pytest.raises(ValueError, match="exponentiate"):
        res.plot("effects", exponentiate=True)


def test_a_joint_test_takes_statsmodels_pair_and_an_interaction_in_any_order():
    data = peers.frame()
    pooled = mm.maximin("y ~ x + z", data, "g").pooled
    peer = smf.ols("y ~ x + z + g", data).fit(cov_type="HC1").f_test("x = 1, z = 0.5")
    assert pooled.wald_test((np.eye(3)[1:], [1, 0.5])).pvalue == pytest.approx(peer.pvalue)
    pooled = mm.maximin("y ~ f * x", data, "g").pooled
    assert pooled.wald_test("x:f").statistic == pooled.wald_test("f:x").statistic


def test_a_negative_two_way_variance_is_explained():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"g": np.arange(90) % 3, "x": rng.normal(size=90), "y": rng.normal(size=90)})
    data["a"], data["b"] = rng.integers(0, 4, 90), rng.integers(0, 4, 90)
    res = mm.maximin("y ~ x", data, "g", cov_type="cluster", cov_kwds={"groups": ["a", "b"]})
    with pytest.warns(UserWarning, match="negative variance"):
        assert np.isnan(res.pooled.bse["x"])


def test_an_error_names_only_what_is_unknown_and_suggests_only_what_exists():
    with pytest.raises(ValueError, match=r"cov_kwds \['strata'\]"):
        mm.maximin("y ~ x", peers.frame(), "g", cov_type="cluster", cov_kwds={"groups": "k", "strata": "f"})
    with pytest.raises(TypeError, match=r"'one_of_man'\.$"):
        mm.maximin("y ~ x", peers.frame(), "g", one_of_man=True)
