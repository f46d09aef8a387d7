"""Sparse and wide designs, whose moments stay with the rows."""

import tracemalloc

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse

import maximin as mm
from maximin._sources.memory import MemorySource


@pytest.mark.parametrize("center", ["group", "pooled", "none"])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_array, sparse.csc_array])
@pytest.mark.parametrize("groups", [None, mm.RandomGroups(6, size=40)])
def test_implicit_moments_equal_gram_matrices(center, form, groups, monkeypatch):
    y, x, labels = peers.thin(0, columns=120)
    factors = np.append(0, np.ones(119))
    cases = [
        {"penalty": "lasso", "lam": 0.1},
        {"penalty": "ridge", "lam": 0.3, "penalty_factor": factors},
        {"penalty": "lasso", "lam": "max", "standardize": False},
        {"penalty": "ridge", "lam": "max"},
    ]
    for options in cases:
        fits = []
        for grams in (True, False):
            monkeypatch.setattr(MemorySource, "uses_grams", lambda *_, grams=grams: grams)
            model = mm.Maximin(
                y, x if grams else form(x), groups or labels, center=center, weights=1 + x[:, 1]
            )
            fits.append(model.fit(**options))
        assert_allclose(fits[1].params, fits[0].params, atol=1e-7)
        assert_frame_equal(fits[1].group_table, fits[0].group_table, atol=1e-6)


@pytest.mark.parametrize(("penalty", "q"), [("lasso", 1), ("ridge", 2), ("lq", 1.5)])
def test_wide_fits_reach_the_conic_optimum(penalty, q):
    y, x, group = peers.thin(1, rows=45)
    x = x[:, x.any(axis=0)]
    parts = peers.centred(y, x, group)
    res = mm.Maximin(y, sparse.csr_array(x), group, center="group").fit(
        penalty=penalty, lam=0.2, q=q if penalty == "lq" else None
    )
    assert res.converged
    assert abs(peers.Conic(parts, 0.2, q, peers.scales(parts)).excess(res.params)) < 1e-7


def test_regret_is_mean_squared_error_where_groups_interpolate():
    y, x, group = peers.thin(2, rows=45, columns=1100)
    model = mm.Maximin(y, sparse.csr_array(x), group, center="group")
    regret, mse = (model.fit(penalty="ridge", lam=1, criterion=criterion) for criterion in ("regret", "mse"))
    assert_allclose(regret.params, mse.params, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "lasso", "lam": "max"},
        {"penalty": "ridge", "lam": "max"},
        {"penalty": "ridge", "lam": 5.0},
    ],
)
def test_a_million_columns_are_never_dense(options):
    rng = np.random.default_rng(0)
    x = sparse.random_array((400, 10**6), density=5e-5, rng=rng, format="csr")
    y = rng.normal(size=400)
    tracemalloc.start()
    res = mm.Maximin(y, x, mm.Blocks([2, 3]), center="group").fit(cv=mm.CV(splits=1), **options)
    text, predictions = str(res.summary()), res.predict(x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400e6  # the dense matrix takes 3.2 GB
    assert res.converged
    assert len(text.splitlines()) < 90
    assert_allclose(predictions, x @ res.params + res.intercept)


@pytest.mark.parametrize("center", ["group", "pooled", "none"])
def test_the_rows_inner_products_give_the_same_cross_validation(center, monkeypatch):
    y, x, _ = peers.thin(6, rows=120, columns=900)
    model = mm.Maximin(y, sparse.csr_array(x), mm.Blocks([1, 2, 4]), center=center)
    options = {"penalty": "ridge", "lam": "max", "cv": mm.CV(splits=3), "standardize": False}
    fast = model.fit(**options).cv.table
    monkeypatch.setattr("maximin._fitting.selection._CandidateSearch._row_products", lambda self: None)
    assert_frame_equal(fast, model.fit(**options).cv.table, rtol=1e-8)


@pytest.mark.parametrize("groups", [mm.Blocks(3), mm.RandomGroups(3)])
@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_the_maximal_penalty_with_many_non_zeros(groups, index_type):
    y, x, _ = peers.thin(7, rows=300, columns=3000)
    matrix = sparse.csr_array(x)
    matrix.indices, matrix.indptr = matrix.indices.astype(index_type), matrix.indptr.astype(index_type)
    for penalty in ("lasso", "ridge"):
        fits = [mm.Maximin(y, m, groups, center="group").fit(penalty=penalty, lam="max") for m in (matrix, x)]
        assert_allclose(fits[0].params, fits[1].params, atol=1e-10)


@pytest.mark.parametrize("lean", [0, 1e-5])
def test_a_wide_effect_that_vanishes_or_nearly_does(lean):
    rng = np.random.default_rng(0)
    x, y, other = sparse.random_array((40, 300_000), density=1e-3, rng=rng), *rng.normal(size=(2, 40))
    response = np.append(y + lean * other, -y + lean * other)
    res = mm.Maximin(response, sparse.vstack([x, x]), mm.Blocks(2), center="none").fit(
        penalty="ridge", lam="max", standardize=False
    )
    # The hull is the line of the points t * a + lean * b.
    a, b = x.T @ y / 40, x.T @ other / 40
    assert (res.vanishes, res.converged) == (not lean, True)
    assert res.lam_max == pytest.approx(2 * lean * np.linalg.norm(b - a * (a @ b) / (a @ a)), rel=1e-7)


def test_a_lasso_path_with_hundreds_of_non_zeros_meets_its_optimality_conditions():
    y, x, group = peers.problem(0, sizes=(250, 250), columns=900)
    path = mm.Maximin(y, x, group, center="group").fit_path(penalty="lasso", n_lams=25, standardize=False)
    beta, lam, parts = path.params[-1], path.lams[-1], peers.centred(y, x, group)
    pulls, used = np.array([2 * m.T @ (v - m @ beta) for m, v in parts]), beta != 0
    weights = np.linalg.lstsq(pulls[:, used].T, lam * np.sign(beta[used]), rcond=None)[0]
    assert used.sum() > 300
    assert weights.sum() == pytest.approx(1)
    assert weights.min() > 0
    assert np.ptp(peers.explained(parts, beta)) < 1e-8
    assert_allclose(weights @ pulls[:, used], lam * np.sign(beta[used]), rtol=1e-6)
    assert np.abs(weights @ pulls[:, ~used]).max() <= lam


def test_wide_magging_is_the_shortest_mixture_of_the_groups_fits():
    y, x, group = peers.thin(8, rows=60, columns=1300)
    options = {"penalty": "ridge", "lam": 0.5, "standardize": False}
    res = mm.Maximin(y, x, group, center="none").fit(method="magging", **options)
    own = np.array(
        [
            mm.Maximin(y[group == g], sparse.csr_array(x[group == g]), mm.Blocks(1), center="none")
            .fit(**options)
            .params
            for g in range(3)
        ]
    )
    assert_allclose(res.params, res.group_weights @ own, atol=1e-8)
    assert (own @ x.T @ (x @ res.params)).min() == pytest.approx(np.sum((x @ res.params) ** 2))
