import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.iolib.summary import Summary

import maximin as mm


@pytest.fixture
def firms(grunfeld):
    return mm.maximin("invest ~ value + capital", grunfeld, "firm")


@pytest.fixture
def marked():
    data = (
        peers.frame()
        .replace({"east": "<b>R&D</b>", "north": "$5_% $x^$", "west": "_w\\"})
        .rename(columns={"x": "_a$<i>$"})
    )
    return mm.Maximin.from_formula("y ~ `_a$<i>$` + z", data, "g")


def test_group_table_and_predictions(firms, grunfeld):
    table, by_firm = firms.group_table, grunfeld["firm"]
    assert list(table) == [
        "nobs",
        "explained_variance",
        "r2",
        "weight",
        "intercept",
        "pooled_explained_variance",
        "pooled_r2",
    ]
    total = grunfeld["invest"].groupby(by_firm).var(ddof=0)
    assert_allclose(table["r2"], 1 - (firms.resid**2).groupby(by_firm).mean() / total)
    assert_allclose(firms.fittedvalues + firms.resid, grunfeld["invest"])
    assert_allclose(firms.predict(grunfeld, "firm"), firms.fittedvalues)
    assert firms.predict(grunfeld).mean() == pytest.approx(grunfeld["invest"].mean())
    assert_frame_equal(firms.evaluate(grunfeld, "firm").iloc[:, :-2], table.drop(columns="weight"))
    with pytest.warns(UserWarning, match="has not seen the group 'Acme'"):
        assert_allclose(firms.predict(grunfeld.assign(firm="Acme"), "firm"), firms.predict(grunfeld))


def test_new_rows_are_scored_about_the_training_means_under_pooled_centring():
    train, new = peers.frame(0), peers.frame(1).eval("y = y + 3")
    res = mm.maximin("y ~ x + z", train, "g", center="pooled")
    gain = (new["y"] - train["y"].mean()) ** 2 - (new["y"] - res.predict(new)) ** 2
    assert_allclose(res.evaluate(new, "f")["explained_variance"], gain.groupby(new["f"]).mean())


def test_changing_what_results_return_changes_nothing(firms, grunfeld):
    before = str(firms.summary())
    for values in (firms.params, firms.explained_variance, firms.group_weights, firms.group_table):
        values.iloc[:] = 0
    grunfeld["value"] = 0.0
    assert str(firms.summary()) == before


def test_summary(firms):
    summary = firms.summary(intervals=False)
    assert isinstance(summary, Summary)
    coefficients, groups = summary.tables[1].data, summary.tables[2].data
    assert coefficients[0][1:] == ["Maximin", "Pooled (within)"]
    assert coefficients[3] == ["capital", "0.10899", "0.31003"]
    assert [row[0] for row in groups[1:5]] == [
        "Diamond Match *",
        "American Steel *",
        "Atlantic Refining *",
        "Goodyear",
    ]
    assert "least variance" in " ".join(str(summary).split())
    assert firms.summary(intervals=True, alpha=0.1).tables[1].data[0][2:5] == ["std err", "[0.05", "0.95]"]
    assert "capital,0.10899,0.31003" in summary.as_csv()


def test_summary_stays_short_with_500_groups():
    res = mm.Maximin(*peers.problem(0, sizes=[40] * 500, columns=2, spread=0.05), center="group").fit()
    lines = str(res.summary()).splitlines()
    assert len(lines) < 50
    assert any("worst of 500 groups" in line for line in lines)


def test_labels_stay_text(marked):
    res = marked.fit()
    for report in (res.summary(), mm.compare({"<b>R&D</b>": res})):
        page, latex = report.as_html(), report.as_latex()
        assert "&lt;b&gt;R&amp;D" in page
        assert "<b>" not in page
        assert "<i>" not in page
        assert r"\textless{}b\textgreater{}R\&D" in latex
        assert r"\_a\textdollar{}" in latex
        assert "$" not in latex
        assert latex.count(r"\begin{tabular}") == len(report.tables)  # headers stay in their tables
    assert "<b>" not in res.leave_one_group_out()._repr_html_()
    for ax in (res.plot(), res.plot("hull"), marked.fit_path(penalty="lasso", n_lams=4).plot()):
        ax.figure.canvas.draw()  # mathtext would raise on these labels
    assert r"_a\$<i>\$" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_compare(firms, grunfeld):
    ols = smf.ols("invest ~ capital + year", grunfeld).fit()
    rows = {row[0]: row[1:] for row in mm.compare([firms, firms.pooled, ols]).tables[0].data}
    assert rows["capital"] == ["0.10899", "0.31003", f"{ols.params['capital']:.5g}"]
    assert rows["year"][:2] == ["", ""]
    assert rows["Method"] == ["exact", "pooled", "OLS"]
    text = str(mm.compare({"ours": firms, "ols": ols}, standard_errors=True))
    assert f"({ols.bse['year']:.5g})" in text
    assert f"({firms.bse['value']:.5g})" in text


def test_plots_show_the_results(firms):
    _, ax = plt.subplots()
    assert firms.plot(ax=ax) is ax
    assert_allclose(ax.collections[2].get_offsets()[:, 0], np.sort(firms.explained_variance))
    points = {
        c.get_label(): c.get_offsets() for c in firms.plot("hull", columns=["capital", "value"]).collections
    }
    assert_allclose(points["maximin"][0], firms.params[["capital", "value"]])
    assert len(points["groups"]) == 11


def test_cross_product_plots():
    train, new = (mm.simulate.drift(600, seed=seed).data for seed in (0, 1))
    res = mm.maximin("y ~ x1 + x2", train.sample(frac=1, random_state=0), mm.Blocks(3, order_by="time"))
    for data, ax in [(train, res.plot("cumulative")), (new, res.plot("cumulative", data=new))]:
        fitted = res.predict(data)
        expected = ((data["y"] - data["y"].mean()) * (fitted - fitted.mean()) / fitted.std(ddof=0)).cumsum()
        assert_allclose(
            next(line for line in ax.lines if line.get_label() == "maximin").get_ydata(), expected, atol=1e-9
        )
    bars = res.plot("histogram", size=100).containers[1]
    centre = np.average([bar.get_center()[0] for bar in bars], weights=[bar.get_height() for bar in bars])
    assert centre == pytest.approx(100 * train["y"].corr(res.predict(train)), rel=0.05)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "lasso", "lam": [0, 0.1, 1]},
        {"method": "soft"},
        {"groups": mm.Blocks([1, 2]), "cv": mm.CV(splits=2)},
    ],
)
def test_cv_plots_mark_the_choice(options):
    cv = mm.maximin("y ~ x + z", peers.frame(), **{"groups": "g"} | options).cv
    ax = cv.plot()
    assert ax.collections[-1].get_offsets()[0, 1] == cv.best["score"]
    assert ax.get_xlabel()
    assert isinstance(cv.table, pd.DataFrame)


@pytest.mark.parametrize("criterion", ["r2", "mse", "regret"])
def test_summary_ranks_groups_by_the_criterion(criterion):
    y, x, group = peers.problem(0, sizes=[40] * 60, columns=2, spread=0.1)
    size = np.geomspace(1, 5, 60)[group]
    res = mm.Maximin(y * size, x * size[:, None], group, center="group").fit(criterion=criterion)
    shown = [int(row[0].rstrip(" *")) for row in res.summary().tables[2].data[1:]]
    table, binding = res.group_table, set(np.flatnonzero(res.group_weights))
    assert set(shown[: len(binding)]) == binding
    if criterion != "regret":
        merit = table["r2"] if criterion == "r2" else -(res.resid**2) @ np.eye(60)[group]
        assert set(shown) == set(np.argsort(merit)[:15])


def test_edits_of_a_summary_reach_every_format(firms):
    summary = firms.summary()
    summary.add_extra_txt(["Source: my survey"])
    summary.tables[1][2][0].data = "market value"
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert all(
            words in " ".join(text.split()) for words in ("my survey", "market value", "least variance")
        )


@pytest.mark.filterwarnings("ignore")
def test_compare_takes_results_with_extra_parameters(firms, grunfeld):
    y, x = grunfeld["invest"].to_numpy(), sm.add_constant(grunfeld[["value"]].to_numpy())
    for other in (
        sm.MixedLM(y, x, grunfeld["firm"]).fit(),
        sm.NegativeBinomial(y.round(), np.log1p(x)).fit(disp=0),
    ):
        text = str(mm.compare([firms, other], standard_errors=True))
        assert all(f"{value:.5g}" in text for value in other.params)
