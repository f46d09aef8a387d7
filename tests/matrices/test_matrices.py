"""Every form of a predictor matrix gives the same fit."""

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse

import maximin as mm
from maximin._sources.memory import MemorySource

FORMATS = [
    sparse.csr_array,
    sparse.csc_array,
    sparse.coo_array,
    sparse.csr_matrix,
    sparse.csc_matrix,
    sparse.coo_matrix,
]


@pytest.mark.parametrize("form", FORMATS)
def test_sparse_formats_equal_dense(form):
    y, x, group = peers.thin(3, rows=300, columns=40)
    x[:, 5] += 1e9  # a large mean must not cost digits
    x[7, 3] = np.nan
    dense, res = (mm.Maximin(y, m, group, center="group").fit() for m in (x, form(x)))
    assert_allclose(res.params, dense.params, atol=1e-7)
    assert_allclose(res.predict(form(x)), dense.predict(x), atol=1e-5)
    assert_frame_equal(
        res.evaluate((y, form(x)), group).iloc[:, :-2], dense.group_table.drop(columns="weight"), rtol=1e-4
    )


def test_repeated_sparse_entries_add_up_and_stay_untouched():
    y, x, group = peers.thin(4)
    half = sparse.csr_array(x / 2)
    doubled = sparse.csr_array(
        (np.repeat(half.data, 2), np.repeat(half.indices, 2), 2 * half.indptr), x.shape
    )
    before = doubled.data.copy()
    for lam in ("max", 0.3):
        fits = [mm.Maximin(y, m, group, center="group").fit(penalty="ridge", lam=lam) for m in (doubled, x)]
        assert_allclose(fits[0].params, fits[1].params, atol=1e-10)
    assert_array_equal(doubled.data, before)


def test_constants_in_a_wide_sparse_design():
    y, x, group = peers.thin(5)
    x[:, 9], x[:, 10] = 1, group * 0.1
    with pytest.warns(UserWarning, match="absorbed.*'x11'"):
        res = mm.Maximin(y, sparse.csr_array(x), group).fit(penalty="ridge", lam="max", standardize=False)
    assert (res.center, res.params[9], res.params[10]) == ("group", res.intercept, 0)
    dummies = sparse.csr_array(np.hstack([peers.thin(5)[1], np.eye(5)[np.arange(90) % 5]]))
    assert mm.Maximin(y, dummies, group).fit(penalty="lasso", lam="max").center == "group"


def test_a_formula_too_large_to_hold_is_read_in_blocks(monkeypatch):
    data, formula = peers.frame(rows=400), "y ~ C(k) * z + f"
    for options in ({"penalty": "lasso", "lam": 0.1}, {"penalty": "ridge", "lam": "max"}):
        expected = mm.maximin(formula, data, "g", **options)
        with monkeypatch.context() as patch:
            patch.setattr("maximin._formula.formula_rows._KEPT_VALUES", 0)
            patch.setattr(MemorySource, "uses_grams", lambda *_: False)
            assert_allclose(mm.maximin(formula, data, "g", **options).params, expected.params, atol=1e-8)
