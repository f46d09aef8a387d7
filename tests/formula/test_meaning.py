"""A formula means what it means to patsy, or is refused; and means the same on new rows."""

import numpy as np
import pandas as pd
import patsy
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm

FACTORS = [
    "x", "z", "f", "C(k % 3)", "C(f, Sum)", "C(f, Treatment('c'))", "C(f, Treatment(1))", "C(k // 14, Poly)",
    "C(C(f, Sum), levels=['c', 'a', 'b'])", "C(C(f, levels=['b', 'c', 'a']), Helmert)", "I(C(f, Diff))",
    "Q('z')", "Q(name)", "np.log(Q(name))", "I(z > 0)", "center(x=z)", "standardize(x, ddof=1)",
    "bs(x, df=4, degree=2)", "about(z, w=x)", "np.column_stack([x**2, x**3])",
    "x.where(z > 0, 1)", "I(k | 1)", "o", "I(o > 'c')", "I(q > 0.2)",
]  # fmt: skip


class WeightedCentre:
    total = weight_sum = 0.0

    def memorize_chunk(self, x, w):
        self.total, self.weight_sum = self.total + (x * w).sum(), self.weight_sum + w.sum()

    def memorize_finish(self):
        pass

    def transform(self, x, w):
        return x - self.total / self.weight_sum


VARIABLES = {"name": "x", "about": patsy.stateful_transform(WeightedCentre), "np": np}


def fit(formula, data, **variables):
    return mm.maximin(formula, data, "g", eval_env=VARIABLES | variables)


@pytest.fixture
def data():
    data = peers.frame()
    return data.assign(
        o=pd.Categorical(data["f"][::-1].tolist(), list("cab"), ordered=True),
        q=(data["k"] % 4 / 10).astype("float32"),
    )


@pytest.mark.parametrize("seed", range(80))
def test_random_formulas_give_patsys_design(data, seed):
    rng = np.random.default_rng(seed)
    first, *rest = rng.choice(FACTORS, 4, replace=False)
    terms = first + "".join(f" {rng.choice(['+', '+', ':', '*', '/'])} {factor}" for factor in rest)
    terms += rng.choice(["", " - 1"])
    expected = patsy.dmatrix(terms, data, eval_env=patsy.EvalEnvironment([VARIABLES]))
    source = mm.Maximin.from_formula(f"y ~ {terms}", data, "g", eval_env=VARIABLES)._source
    assert source.design.names.columns == expected.design_info.column_names
    assert_allclose(source.data.rows.block(np.arange(120)), expected, atol=1e-11)
    assert_allclose(source.design.new_rows(data.iloc[:3]).rows.block(np.arange(3)), expected[:3], atol=1e-11)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | k)", "Random effects"),
        ("y ~ x + (x | f)", "Random effects"),
        ("y ~ k & k", "bitwise"),
        ("y ~ x + x^2", r"Write I\(x\^2\)"),
        ("y ~ log(x)**3", r"Write I\(log\(x\)\^3\)"),
        ("y ~ x * x", "times itself"),
        ("y - x ~ z", "one term"),
        ("y^2 ~ z", "one term"),
        ("y ~ x / 100", r"I\(...\)"),
        ("y ~ x + %share", "backticks"),
        ("y ~ x + 'z", "cannot be parsed"),
        ("y ~ np.column_stack([center(v) for v in (x, z)])", "in a loop"),
        ("y ~ np.column_stack([Q(v) for v in 'xz'])", "backticks"),
        ("y ~ np.asarray(C(f, Sum))", "contrast is lost"),
        ("y ~ C(f, Treatment('q'))", "no level 'q'"),
    ],
)
def test_formulas_that_would_mean_something_else(data, formula, message):
    with pytest.raises(ValueError, match=message):
        fit(formula, data)


def test_lambdas_and_comprehensions_which_patsy_refuses(data):
    found = fit("y ~ np.column_stack([x**n for n in (2, 3)]) + z.map(lambda v: v.real**2)", data)
    assert_allclose(found.params, fit("y ~ I(x**2) + I(x**3) + I(z**2)", data).params)


def test_a_minus_that_removes_nothing(data):
    with pytest.warns(UserWarning, match=r"I\(... - z\)"):
        fit("y ~ x - z", data)


def test_the_dot_leaves_out_a_quoted_response():
    assert "x" not in fit("Q(name) ~ .", peers.frame()).params


def test_contrasts_keep_their_meaning_without_a_level(data):
    data["m"] = data["k"] % 4 + 1
    data.loc[data["m"] == 2, "x"] = np.nan
    for contrast in ("Treatment(2)", "Sum(2)"):
        with pytest.raises(ValueError, match="2, has no complete rows"):
            fit(f"y ~ x + C(m, {contrast})", data)
    with pytest.warns(UserWarning, match="reference level is 4"):
        fit("y ~ C(m, Treatment(2))", data.dropna())
    assert_allclose(
        fit("y ~ x + C(m, Poly)", data).params, fit("y ~ x + C(m, Poly([1, 3, 4]))", data.dropna()).params
    )
    data.loc[data["f"] == "a", "z"] = np.nan
    assert "C(f, Treatment(1))[T.c]" in fit("y ~ z + C(f, Treatment(1))", data).params


def test_a_transforms_keyword_column_loses_the_dropped_rows(data):
    data.loc[0, "y"] = np.nan
    assert_allclose(fit("y ~ about(z, w=x)", data).params, fit("y ~ about(z, x)", data.dropna()).params)


@pytest.mark.parametrize(
    "name",
    ["dose_\u00b5g", "\ufb01t", "आयु", "a\nb", "a#b", "it's", 'a"b', "a\\", "", " ", "1", "None", "_rows_",
     "_quoted_0_", "a~b", "a|b", "x^2", "%share", "Q", "C", "np", "x.y.", "`", "\uff58", "Intercept2"],
)  # fmt: skip
def test_any_name_works_in_backticks_and_under_the_dot(name):
    data = peers.frame()[["y", "x", "z", "g"]]
    expected, odd, quoted = (
        fit("y ~ .", data),
        data.rename(columns={"z": name}),
        f"`{name.replace('`', '``')}`",
    )
    for formula in ("y ~ .", f"y ~ x + {quoted}", f"y ~ x + I({quoted} + 0)"):
        assert_allclose(fit(formula, odd).predict(odd), expected.predict(data))


def test_a_rolling_mean_within_groups(data):
    by_hand = data.assign(m=data.groupby("g")["x"].transform(lambda x: x.rolling(3).mean()))
    res = fit("y ~ x.groupby(g).rolling(3).mean()", data)
    assert_allclose(res.predict(data), fit("y ~ m", by_hand).predict(by_hand))


@pytest.mark.parametrize(
    "term",
    [
        "pd.cut(x, 3, labels=list('lmh'))",
        "own(x)",
        "trimmed(z)",
        "filled(gappy)",
        "I(x - x.to_numpy()[0])",
        "I(x / (x @ x))",
    ],
)
def test_predict_warns_of_any_term_that_depends_on_other_rows(data, term):
    data["gappy"] = data["z"].mask(data.index == 77)
    res = fit(
        f"y ~ {term}",
        data,
        own=lambda v: v / v.std(ddof=0) if len(v) > 1 else v,
        trimmed=lambda v: v.clip(upper=v.quantile(0.995)),
        filled=lambda v: v.fillna(v.median()),
    )
    for use in (lambda: res.predict(data.iloc[:5]), lambda: res.evaluate(data, "g")):
        with pytest.warns(UserWarning, match="afresh from the new rows"):
            use()


@pytest.mark.parametrize(
    "term", ["pd.cut(x, [0, 2, 9])", "np.column_stack([x, z]).max(axis=1)", "f.str.upper()"]
)
def test_predict_is_silent_on_terms_that_go_row_by_row(data, term):
    res = fit(f"y ~ {term}", data)
    assert_allclose(res.predict(data.iloc[:1], "g"), res.fittedvalues.iloc[:1])


def test_levels_compare_as_they_did_in_training(data):
    res = fit("y ~ I(o > 'a') + I(f > 'a')", data)
    new = data.assign(o=data["o"].astype(str), f=pd.Categorical(data["f"], list("cba"), ordered=True))
    assert_allclose(res.predict(new, "g"), res.fittedvalues)
    with pytest.raises(ValueError, match="o has the level 'q'"):
        res.predict(new.assign(o="q"))


def test_variables_edited_after_the_fit(data):
    limits = {"z": 0.0}
    direct = fit("y ~ I(z > limits['z'])", data, limits=limits)
    through = fit("y ~ above(z)", data, above=lambda z: z > limits["z"])
    limits["z"] = 1.0
    assert_allclose(direct.predict(data, "g"), direct.fittedvalues)
    with pytest.warns(UserWarning, match="no longer gives"):
        through.predict(data)
