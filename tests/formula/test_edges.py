"""Ordinary formulas and labels that are easily misread."""

import unicodedata

import numpy as np
import pandas as pd
import peers
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import maximin as mm


@pytest.mark.parametrize(
    "term", ["center(x)", "standardize(x)", "bs(x, 4)", "z:center(x)", "center(center(x) ** 2)"]
)
def test_a_learnt_transform_may_stand_before_the_bar(term):
    data = peers.frame()
    res = mm.maximin(f"y ~ {term} | f", data, "g")
    expected = smf.ols(f"y ~ f + g + {term}", data).fit().params.filter(like="(x")
    assert_allclose(res.pooled.params, expected)


def test_a_bar_between_booleans_is_their_or_also_after_a_transform():
    data = peers.frame().eval("high = z > 1")
    with pytest.warns(UserWarning, match="logical or"):
        res = mm.maximin("y ~ I(center(x) > 0) | high", data, "g")
    assert_allclose(res.params, mm.maximin("y ~ I((x > x.mean()) | high)", data, "g").params)


@pytest.mark.parametrize(
    "right",
    ["x | f + offset(z)", "x + offset(z, 2)", "x + offset()", "x + offset(x=z)", "x + I(2 * offset(z))"],
)
def test_a_misplaced_offset_is_explained(right):
    with pytest.raises(ValueError, match=r"offset\(.*\) must"):
        mm.maximin(f"y ~ {right}", peers.frame(), "g")


@pytest.mark.parametrize("unused", ["w", "y"])
def test_an_infinite_offset_does_no_harm_in_a_row_that_is_dropped(unused):
    data = peers.frame().assign(w=1.0, o=0.0)
    data.loc[0, ["o", unused]] = -np.inf, 0 if unused == "w" else np.nan
    expected = mm.maximin("y ~ x", data[1:], "g").params["x"]
    assert mm.maximin("y ~ x", data, "g", offset="o", weights="w").params["x"] == pytest.approx(expected)
    res = mm.Maximin(
        data["y"], data[["x"]], data["g"], center="group", offset=data["o"], weights=data["w"]
    ).fit()
    assert res.params["x"] == pytest.approx(expected)


@pytest.mark.parametrize("twin", [unicodedata.normalize("NFD", "Zürich"), "\uff3aürich", "Zürich\u200b"])
@pytest.mark.parametrize(("formula", "column"), [("y ~ x", "g"), ("y ~ x + f", "f"), ("y ~ x | f", "f")])
def test_labels_that_look_the_same_get_a_warning(twin, formula, column):
    data = peers.frame().assign(**{column: np.resize(["Zürich", twin, "Bern"], 120)})
    with pytest.warns(UserWarning, match="Unicode"):
        mm.maximin(formula, data, "g")


@pytest.mark.skipif(not hasattr(pl, "Int128"), reason="needs a later Polars")
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ k"])
def test_polars_integers_of_128_bits(formula):
    data = peers.frame()
    wide = pl.from_pandas(data).cast({"k": pl.Int128})
    assert_allclose(mm.maximin(formula, wide, "g").params, mm.maximin(formula, data, "g").params)


@pytest.mark.parametrize(("right", "controls"), [("x + f", None), ("x", "f")])
def test_the_mean_for_an_unseen_level_is_over_trials(right, controls):
    rows = pd.MultiIndex.from_product([[0, 1], [0, 1], list("ab")], names=["g", "x", "f"]).to_frame(
        index=False
    )
    rows = rows.assign(n=[100, 10] * 4, yes=[10, 6, 20, 8, 12, 5, 25, 7])
    trials = rows.loc[rows.index.repeat(rows["n"])]
    trials = trials.assign(y=trials.groupby(level=0).cumcount() < trials["yes"]).reset_index(drop=True)
    counted, expanded = (
        mm.maximin(f"{left} ~ {right}", data, "g", family="binomial", controls=controls).predict(
            {"x": [0], "f": ["new"]}, unseen="mean"
        )
        for left, data in (("cbind(yes, n - yes)", rows), ("y", trials))
    )
    assert_allclose(counted, expanded, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_rows_that_two_effects_separate_are_dropped_and_named(family):
    rng, row = np.random.default_rng(0), np.arange(400)
    island = row >= 320
    data = pd.DataFrame({"g": row % 2, "x": rng.normal(size=400)})
    data = data.assign(a=np.where(island, 9, row // 2 % 4), b=np.where(island, 9, row // 8 % 3))
    data["y"] = 1 * (rng.logistic(size=400) < data["x"])
    bridge = data.head(2).assign(a=0, b=9, y=0).set_axis([7001, 7002])  # the island's only link
    res = mm.maximin("y ~ x | a + b", pd.concat([data, bridge]), "g", family=family)
    link = getattr(sm.families, family.capitalize())()
    peer = smf.glm("y ~ x + C(g) + C(a) + I(b == 1) + I(b == 2)", data, family=link).fit()
    assert res.pooled.params["x"] == pytest.approx(peer.params["x"])
    assert "index 7001, 7002" in " ".join(res.notes)
    assert res.nobs == len(res.fittedvalues) == 400


def test_an_unused_column_that_pandas_cannot_hold():
    data = peers.frame()
    clock = pl.Series(1_700_000_000_123_456_789 + np.arange(120)).cast(pl.Datetime("ns")).dt.time()
    union = pa.UnionArray.from_sparse(pa.array([0] * 120, pa.int8()), [pa.array([1] * 120)])
    coded = pa.array(["a", None] * 60).dictionary_encode(null_encoding="encode")
    tables = [pa.Table.from_pandas(data).append_column("unused", column) for column in (union, coded)]
    for frame in (pl.from_pandas(data).with_columns(clock=clock), *tables):
        assert_allclose(mm.maximin("y ~ x + f", frame, "g").params, mm.maximin("y ~ x + f", data, "g").params)


def test_a_name_with_combining_marks_needs_backticks():
    data = peers.frame().rename(columns={"x": "รายได้"})
    with pytest.raises(ValueError, match="in backticks"):
        mm.maximin("y ~ รายได้", data, "g")
    assert mm.maximin("y ~ `รายได้`", data, "g").params["รายได้"] > 0


def test_cbind_repeats_a_single_number():
    data = pd.DataFrame({"g": [0, 0, 1, 1], "x": [0, 1, 0, 1], "yes": [3, 9, 4, 12], "no": 20})
    found, expected = (mm.maximin(f"cbind(yes, {no}) ~ x", data, "g", family="binomial") for no in (20, "no"))
    assert found.params.equals(expected.params)


def test_a_division_by_zero_in_a_contrast_names_the_argument(grunfeld):
    with pytest.raises(ValueError, match="terms 'value / 0'"):
        mm.maximin("invest ~ value", grunfeld, "firm").pooled.wald_test("value / 0")


def test_partial_out_refuses_an_infinite_value(grunfeld):
    grunfeld.loc[0, "invest"] = -np.inf
    with pytest.raises(ValueError, match="'invest' is infinite in 1 row"):
        mm.partial_out(grunfeld, ["invest", "value"], "capital", "firm")
