"""What follows the bar is absorbed as written, or refused."""

import numpy as np
import patsy
import peers
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import maximin as mm

DATA = peers.frame(rows=400).eval("a = k % 5").eval("b = k // 8")


@pytest.mark.parametrize(
    ("written", "dummies"),
    [
        ("(a + b)", "C(a) + C(b)"),
        ("((a) + (b))", "C(a) + C(b)"),
        ("(a^b)", "C(a):C(b)"),
        ("(a + b)^f", "C(a):f + C(b):f"),
        ("(k // 10)", "C(k // 10)"),
        ("k > 20", "C(k > 20)"),
        ("C(a + b)", "C(a + b)"),
        ("f.str.upper()", "f"),
    ],
)
@pytest.mark.filterwarnings("ignore:The design matrix")
def test_effects_equal_their_dummies(written, dummies):
    expected = smf.ols(f"y ~ x + g + {dummies}", DATA).fit().params["x"]
    assert mm.maximin(f"y ~ x | {written}", DATA, "g").pooled.params["x"] == pytest.approx(expected)


@pytest.mark.parametrize(
    "written",
    [
        "a, b",
        "(a, b)",
        "[a, b]",
        "C(a, b)",
        "a * b",
        "(a * b)",
        "(a - b)",
        "a & b",
        "a#b",
        "a b",
        "a ** b",
        "-a",
    ],
)
def test_anything_else_is_refused(written):
    with pytest.raises(ValueError, match="is no factor. Add factors with +"):
        mm.maximin(f"y ~ x | {written}", DATA, "g")


def test_an_instrument_is_not_absorbed_in_silence():
    data = DATA.assign(z=DATA["z"].round(1))
    with pytest.warns(UserWarning, match=f"factor of {data['z'].nunique()} levels.*Instruments"):
        mm.maximin("y ~ x | z", data, "g")
    assert mm.maximin("y ~ x | C(z)", data, "g").converged
    with pytest.raises(ValueError, match="Instruments are not offered"):
        mm.maximin("y ~ 1 + k | x ~ z", data, "g")


def test_a_function_may_return_patsys_own_categorical():
    def coded(column):
        return patsy.builtins.C(column, patsy.Sum, levels=[4, 3, 2, 1, 0])

    res, peer = mm.maximin("y ~ x + coded(a)", DATA, mm.Blocks(1)), smf.ols("y ~ x + coded(a)", DATA).fit()
    assert res.params.index.tolist() == peer.params.index.tolist()
    assert_allclose(res.params, peer.params)
    assert_allclose(res.predict(DATA.iloc[:3]), np.asarray(peer.fittedvalues)[:3])
