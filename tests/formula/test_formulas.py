"""Formulas: the design equals patsy's, R's habits work, and transforms keep their state."""

import numpy as np
import pandas as pd
import patsy
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm


def fit(formula, data, **options):
    return mm.maximin(formula, data, "g", eval_env=1, **options)


def matrix(model):
    rows = model._source.data.rows
    return np.vstack([rows.block(part) for part in np.array_split(np.arange(rows.shape[0]), 3)])


@pytest.mark.parametrize(
    "terms",
    [
        "x + f + z",
        "0 + f * x",
        "f:C(k % 3) + x:f - 1",
        "(x + z + f) ** 2 - x:z",
        "x + 0 + z + 1 - z",
        "f / x + I(z > 0)",
        "C(f, Sum) + C(k // 10, Poly):z",
        "C(f, Treatment('b')) + C(k > 9, Helmert) + C(f, Diff):x",
        "C(f, levels=['c', 'a', 'b']) + C(f, [[1], [2], [5]]):z",
        "center(x) + standardize(z, ddof=1) + scale(k, center=False) + center(center(x) ** 2)",
        "bs(x, df=6) + bs(z, knots=[0.1], degree=2, include_intercept=True):f",
        "cr(x, df=4) + cc(z, df=3) + cr(k, df=3, constraints='center')",
        "te(cr(x, df=3), cc(z, df=3), constraints='center')",
        "x.shift(1) + Q('z') + np.column_stack([x, k]) + pd.cut(x, [0, 2, 9])",
    ],
)
def test_the_design_equals_patsys(terms):
    data = peers.frame()
    model, expected = mm.Maximin.from_formula(f"y ~ {terms}", data, "g"), patsy.dmatrix(terms, data)
    assert model._source.design.names.columns == expected.design_info.column_names
    assert_allclose(matrix(model), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("habit", "plain"),
    [
        ("y ~ .", "y ~ x + z + k + f"),
        ("log(y + 9) ~ . - k - f", "np.log(y + 9) ~ x + z"),
        ("y ~ (. - f - k)^2", "y ~ x * z"),
        ("y ~ I(k^2 + 1) + I(-z^2) + I(2^x^.5)", "y ~ I(k * k + 1) + I(-(z * z)) + I(2 ** np.sqrt(x))"),
        (
            "y ~ exp(z) + sqrt(x) + log(k, 10) + factor(k > 9)",
            "y ~ np.exp(z) + np.sqrt(x) + np.log10(k) + C(k > 9)",
        ),
        ("y ~ as.factor(f) + I(f == 'a^.`') : z + x", "y ~ f + I(f == '?') : z + x"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*one level")
def test_r_habits(habit, plain):
    data = peers.frame()
    assert_allclose(fit(habit, data).params, fit(plain, data).params)


def test_the_dot_leaves_out_what_defines_groups_and_weights():
    data = peers.frame().drop(columns="f")
    for groups in ("g", data["g"], ["g"], mm.Blocks(2, order_by=data["g"].astype("category").rename(None))):
        frame = data.drop(columns="g") if isinstance(groups, mm.Blocks) else data
        assert list(mm.maximin("y ~ .", frame, groups, weights="k").params.index) == ["Intercept", "x", "z"]


def test_names_that_python_cannot_spell():
    data = peers.frame()
    odd = data.rename(
        columns={"x": "Sepal.Length", "z": "net `%` sales", "k": "lambda", "f": "class", "y": "y.1"}
    )
    res = fit("y.1 ~ class + log(Sepal.Length) + `net ``%`` sales` + lambda + Sepal.Length.shift(1)", odd)
    assert_allclose(res.params, fit("y ~ f + log(x) + z + k + x.shift(1)", data).params)
    assert list(res.params.index[2:5]) == ["class[T.c]", "log(Sepal.Length)", "net `%` sales"]
    assert_allclose(fit("y.1 ~ .", odd).params, fit("y ~ .", data).params)
    with pytest.raises(ValueError, match="Did you mean 'Sepal.Length'"):
        fit("y.1 ~ Sepal.Lenght", odd)


def test_columns_and_variables_named_c_or_i():
    data = peers.frame()
    expected = fit("y ~ C(f) + x + I(z**2)", data).params
    assert_allclose(fit("y ~ C(f) + C + I(I**2)", data.rename(columns={"x": "C", "z": "I"})).params, expected)
    variables = {"C": data["x"].to_numpy(), "I": 2}
    assert_allclose(mm.maximin("y ~ C(f) + C + I(z**I)", data, "g", eval_env=variables).params, expected)


def test_the_formula_sees_the_callers_variables():
    data, power = peers.frame(), 3

    def bend(x):
        return x**power

    expected = fit("y ~ I(x**3)", data).params
    assert_allclose(mm.maximin("y ~ bend(x)", data, "g").params, expected)
    assert_allclose(mm.Maximin.from_formula("y ~ I(x**power)", data, "g").fit().params, expected)


def test_five_thousand_terms():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(30, 5000))).add_prefix("v")
    terms = " + ".join(data.columns)
    exog, data = data, data.assign(y=data["v7"] + rng.normal(size=30) / 10, g=np.arange(30) % 2)
    res = fit(f"y ~ {terms}", data, penalty="lasso", lam="max")
    direct = mm.Maximin(data["y"], exog, data["g"], center="group").fit(penalty="lasso", lam="max")
    assert_allclose(res.params.iloc[1:], direct.params)


@pytest.mark.parametrize(
    "term",
    [
        "center(x)",
        "bs(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "I(x > 3)",
        "np.where(x > 3, 1, 0)",
        "C(x > 3)",
    ],
)
def test_a_gap_drops_only_its_row_and_has_no_part_in_a_transform(term):
    data = peers.frame()
    data.loc[4, "x"] = np.nan
    data.loc[data["x"].idxmax(), "z"] = np.nan
    data.loc[data["x"].idxmin(), "g"] = None
    res = fit(f"y ~ {term} + z", data)
    assert res.nobs == 117
    assert_allclose(res.params, fit(f"y ~ {term} + z", data.dropna()).params)


def test_gaps_move_with_a_lag():
    data = peers.frame()
    data.loc[4, "x"] = np.nan
    for term in ("x.shift(1)", "I(x.shift(1) > 3)", "I((x > 3).shift(1))"):
        assert data.index.difference(fit(f"y ~ {term}", data).resid.index).tolist() == [0, 5]
    data.loc[9, "x"] = -1
    with pytest.warns(UserWarning, match="undefined .* in 1 row"):
        fit("y ~ log(x).diff()", data)


def test_a_term_may_fill_its_own_gaps():
    data = peers.frame()
    data.loc[4, "x"] = np.nan
    assert fit("y ~ x.fillna(0)", data).nobs == 120


def test_logs_of_zero_and_of_negative_numbers():
    data = peers.frame()
    data.loc[[1, 2], "x"] = 0
    for term in ("np.log(x)", "center(np.log(x))"):
        with pytest.raises(ValueError, match=r"np.log\(x\).* is infinite in 2 rows"):
            fit(f"y ~ {term}", data)
    data.loc[[1, 2], "x"] = -1
    with pytest.warns(UserWarning, match=r"np.log\(x\) is undefined \(NaN\) in 2 rows"):
        assert fit("y ~ np.log(x)", data).nobs == 118


def test_an_identifier_is_refused_before_it_is_allocated():
    rows = np.arange(300_000)
    data = pd.DataFrame({"y": rows % 7, "person": rows, "g": rows % 2})
    with pytest.raises(ValueError, match=r"C\(person\) has 300,000 levels"):
        fit("y ~ C(person)", data)


def test_predict_uses_training_knots_and_levels():
    data = peers.frame()
    res = fit("y ~ bs(x, df=4) + center(z) + f", data)
    new = data[data["f"] != "a"].iloc[:6].set_axis(list("aabcde")).drop(columns=["y", "g"])
    expected = res.predict(data)[data["f"] != "a"].iloc[:6].to_numpy(copy=True)
    new.iloc[1, 0], new.iloc[2, 3], expected[1:3] = np.nan, None, np.nan
    assert list(res.predict(new).index) == list("aabcde")
    assert_allclose(res.predict(new), expected)
    assert res.predict(new.iloc[:0]).empty
    assert res.predict(
        {"x": new["x"].iloc[0], "z": new["z"].iloc[0], "f": new["f"].iloc[0]}
    ).item() == pytest.approx(expected[0])
    assert res.predict(new.iloc[0].to_frame().T).item() == pytest.approx(expected[0])
    for bad, message in [
        (new.assign(f="q"), "f has the level 'q'"),
        (new.rename(columns={"z": "Z "}), "Did you mean 'Z '"),
        (new.assign(x=99), "outside the range"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.predict(bad)


def test_predict_warns_of_a_mean_taken_from_new_rows():
    data = peers.frame()
    with pytest.warns(UserWarning, match="from the new rows"):
        fit("y ~ I(x - x.mean())", data).predict(data.iloc[:5])


def test_a_users_stateful_transform():
    class FromLeast:
        least = np.inf

        def memorize_chunk(self, x):
            self.least = min(self.least, x.min())

        def memorize_finish(self):
            pass

        def transform(self, x):
            return np.sqrt(x - self.least)

    data = peers.frame()
    res = mm.maximin("y ~ root(x)", data, "g", eval_env={"root": patsy.stateful_transform(FromLeast)})
    assert_allclose(
        res.predict(data.iloc[:3]),
        res.intercept + res.params.iloc[1] * np.sqrt(data["x"] - data["x"].min())[:3],
    )


def test_a_column_named_intercept_is_a_column_like_any_other():
    data = peers.frame().assign(Intercept=1.0)
    expected = fit("y ~ x + z", data).params
    assert_allclose(fit("y ~ 0 + x + z + Intercept", data).params[expected.index], expected)


def test_the_callers_narrow_arrays_are_widened():
    data = peers.frame()
    res = mm.maximin("y ~ x + np.log(small)", data, "g", eval_env={"small": data["k"].to_numpy(np.int8)})
    assert_allclose(res.params, fit("y ~ x + np.log(k)", data).params)
