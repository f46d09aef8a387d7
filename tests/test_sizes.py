"""Requests that could not finish are refused before they allocate; large ones take a cheap route."""

import cvxpy as cp
import numpy as np
import pandas as pd
import patsy
import peers
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import maximin as mm
from maximin import _memory
from maximin._fitting import preparation
from maximin._matrices.sparse_rows import SparseRows
from maximin._sources import memory


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(_memory, "usable_bytes", lambda: 1e9)


def test_the_machine_reports_a_plausible_memory():
    assert 1e8 < _memory.usable_bytes() < 1e15


def test_moments_of_a_continuous_group_column_are_refused(little_memory):
    x = np.random.default_rng(0).normal(size=(10_000, 100))
    with pytest.raises(ValueError, match=r"10,000 groups would take about 2\.4 GB.*bins"):
        mm.GroupMoments.from_data(x[:, 1], x, x[:, 0])


@pytest.mark.parametrize(
    ("count", "message"), [(21_883_993, "can draw 1,000,000"), (900_000, "GB of memory")]
)
def test_too_many_random_groups_are_refused(count, message, little_memory):
    y, x, _ = peers.problem(0)
    with pytest.raises(ValueError, match=message):
        mm.Maximin(y, x, mm.RandomGroups(count, 150)).fit()


@pytest.mark.parametrize("joined", ["({})**5", "({0}):({0}):({0}):({0})"])
def test_a_huge_expansion_of_terms_is_refused(joined):
    names = list("abcdefghijklmnopqrstuvwxyz")
    data = pd.DataFrame(np.ones((4, 28)), columns=[*names, "Y", "G"])
    with pytest.raises(ValueError, match="interactions expand"):
        mm.maximin("Y ~ " + joined.format("+".join(names)), data, "G")


def test_too_many_fits_are_refused():
    model = mm.Maximin(*peers.problem(0), center="group")
    with pytest.raises(ValueError, match="Cross-validation would make"):
        model.fit(penalty="lasso", cv=mm.CV(scheme="halves", splits=10**9))
    with pytest.raises(ValueError, match="The path would make"):
        model.fit_path(penalty="lasso", n_lams=10**9)


def test_a_ridge_search_whose_last_fit_is_too_large_is_refused_first():
    x = sparse.eye_array(10_001, format="csr")
    with pytest.raises(ValueError, match="square matrix"):
        mm.Maximin(np.cos(np.arange(10_001.0)), x, np.arange(10_001) % 3).fit(penalty="ridge")


def panel(units=300, years=6):
    rng = np.random.default_rng(0)
    unit, year = np.divmod(np.arange(units * years), years)
    x = rng.normal(size=len(unit))
    return pd.DataFrame({"y": x + rng.normal(size=len(unit)), "x": x, "unit": unit, "year": year})


def test_too_many_controls_point_to_the_bar(little_memory):
    with pytest.raises(ValueError, match=r"1,999 controls would take.*\| firm"):
        mm.maximin("y ~ x", panel(units=2000), "year", controls="C(unit)")


def test_many_dummies_point_to_the_bar_unless_the_groups_absorb_them(monkeypatch):
    monkeypatch.setattr(preparation, "_MOST_DUMMIES", 200)
    data = panel()
    with pytest.raises(ValueError, match=r"C\(unit\) has 299 columns.*\| firm"):
        mm.maximin("y ~ x + C(unit)", data, "year")
    with pytest.warns(UserWarning, match="absorbed by the centring"):
        res = mm.maximin("y ~ x + C(unit)", data, "unit")
    assert res.params["x"] == pytest.approx(mm.maximin("y ~ x", data, "unit").params["x"])


@pytest.mark.parametrize(
    "terms", ["x + C(unit, Sum)", "C(unit):x + C(year)", "0 + bs(x, df=3):C(unit):C(year > 2)"]
)
def test_sparse_dummies_are_patsys_design(terms):
    data = panel()
    rows = mm.Maximin.from_formula(f"y ~ {terms}", data, "year")._source.data.rows
    assert isinstance(rows, SparseRows)
    assert_allclose(rows.matrix.toarray(), patsy.dmatrix(terms, data), atol=1e-12)


def test_folds_get_gram_matrices_when_their_cells_cannot(monkeypatch):
    data = peers.problem(0, columns=40)
    expected = mm.Maximin(*data, center="group").fit(penalty="lasso", lam=[0.1, 0.3]).cv.table
    monkeypatch.setattr(memory, "_FEW_GRAM_VALUES", 4 * 41**2)
    found = mm.Maximin(*data, center="group").fit(penalty="lasso", lam=[0.1, 0.3]).cv.table
    assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("scale", [0.05, 1e-2, 1e-3])
def test_a_tie_is_broken_beside_much_larger_losses(scale):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(20_000, 40)), np.arange(20_000) // 20
    y = x[:, :10].sum(axis=1) + 2 * rng.normal(size=20_000)
    y[group == 0] *= scale
    res = mm.Maximin(y, x, group, center="group").fit()
    assert res.explained_variance.min() == pytest.approx(y[group == 0].var(), rel=1e-7)
    assert res.explained_variance.mean() > 1


def test_a_tie_among_many_small_groups_has_the_best_pooled_fit():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(1200, 30)), np.arange(1200) // 20
    y = x[:, :5].sum(axis=1) + rng.normal(size=1200)
    y[group == 0] *= 0.05
    res, parts = mm.Maximin(y, x, group, center="group").fit(), peers.centred(y, x, group)
    assert any("tie" in note for note in res.notes)
    # The first group is fitted perfectly, and no other may then do worse than it.
    (own, values), beta = parts[0], cp.Variable(30)
    losses = [cp.sum_squares(rows @ beta - response) for rows, response in parts]
    limits = [
        loss <= part[1] @ part[1] - values @ values for loss, part in zip(losses[1:], parts[1:], strict=True)
    ]
    peers.solve(sum(losses) / 60, [own[1:] @ beta == values[1:], *limits])
    assert max(limit.dual_value.item() for limit in limits) > 1e-4
    assert_allclose(res.params, beta.value, atol=1e-4)
