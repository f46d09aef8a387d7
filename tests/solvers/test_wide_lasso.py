"""Proportional columns, shortlists and warm starts change no optimum."""

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Lasso

import maximin as mm
from maximin._sources.memory import MemorySource


def words(seed, rows=150, columns=3000):
    """Like text: most columns have one entry, and so are proportional to many others."""
    rng = np.random.default_rng(seed)
    common = sparse.random_array((rows, 30), density=0.3, rng=rng)
    rare = sparse.random_array((rows, columns - 30), density=1.2 / rows, rng=rng)
    return (
        common @ rng.normal(size=30) + rng.normal(size=rows),
        sparse.hstack([common, rare], "csr"),
        np.arange(rows) % 3,
    )


def gap_from_rows(res, y, x, group):
    """The largest violation of the optimality conditions, relative to lam."""
    parts = peers.centred(y, x, group)
    weights, scales, beta = res.group_weights.to_numpy(), peers.scales(parts), np.asarray(res.params)
    pull = sum(
        2 * w * rows.T @ (values - rows @ beta) for w, (rows, values) in zip(weights, parts, strict=True)
    )
    pull, explained = pull[scales > 0] / scales[scales > 0] / res.lam, peers.explained(parts, beta)
    signs = np.sign(beta[scales > 0])
    return max(
        np.abs(pull).max() - 1, np.abs(pull - signs)[signs != 0].max(), weights @ explained - explained.min()
    )


@pytest.mark.parametrize("grams", [True, False])
def test_proportional_columns_share_their_effect_equally(grams, monkeypatch):
    monkeypatch.setattr(MemorySource, "uses_grams", lambda *_: grams)
    y, x, group = peers.problem(0, spread=0.1)
    wide = np.column_stack([x, -2 * x[:, 0], 7 + x[:, 0] / 3])
    alone, shared = (
        mm.Maximin(y, rows, group, center="group").fit(penalty="lasso", lam=0.05) for rows in (x, wide)
    )
    assert alone.params[0]
    assert_allclose(shared.params[[0, 5, 6]] * [1, -2, 1 / 3], alone.params[0] / 3, rtol=1e-6)
    assert_allclose(shared.params[1:5], alone.params[1:], atol=1e-7)


def test_without_standardising_the_longest_of_them_takes_it_all():
    y, x, group = peers.problem(0, spread=0.1)
    model = mm.Maximin(y, np.column_stack([x, -2 * x[:, 0], 2 * x[:, 0]]), group, center="group")
    params = model.fit(penalty="lasso", lam=0.05, standardize=False).params
    assert params[0] == 0
    assert params[5] == pytest.approx(-params[6]) != 0


def test_nearly_proportional_columns_are_kept_apart():
    y, x, group = peers.problem(0, spread=0.1)
    wide = np.column_stack([x, x[:, 0] + 1e-5 * y])
    res = mm.Maximin(y, wide, group, center="group").fit(penalty="lasso", lam=0.05)
    assert np.count_nonzero(res.params[[0, 5]]) == 1
    assert gap_from_rows(res, y, wide, group) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_a_text_like_fit_meets_the_optimality_conditions_on_every_column(seed):
    y, x, group = words(seed)
    model = mm.Maximin(y, x, group, center="group")
    res = model.fit(penalty="lasso", lam=0.03 * model.fit(penalty="lasso", lam="max").lam_max)
    assert gap_from_rows(res, y, x.toarray(), group) < 1e-6


@pytest.mark.parametrize("controls", [False, True])
def test_a_path_with_many_non_zeros_equals_separate_fits(controls):
    y, x, group = words(3, rows=750, columns=6000)
    model = mm.Maximin(
        y, x, group, center="group", controls=np.cos(np.arange(750.0))[:, None] if controls else None
    )
    lams = model.fit(penalty="lasso", lam="max").lam_max * np.geomspace(0.2, 0.02, 40)
    path, last = model.fit_path(penalty="lasso", lams=lams), model.fit(penalty="lasso", lam=lams[-1])
    assert path.converged.all()
    assert len(np.unique(np.abs(last.params * 1e9).round())) > 320
    assert_allclose(x @ np.asarray(path.params)[-1], x @ last.params, atol=1e-5)


def test_one_group_on_a_shortlist_is_scikit_learns_lasso():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60, 3000))
    y = x[:, :4].sum(axis=1) + rng.normal(size=60)
    res = mm.Maximin(y, x, np.zeros(60), center="group").fit(penalty="lasso", lam=0.2, standardize=False)
    assert_allclose(res.params, Lasso(0.1, tol=1e-12, max_iter=100_000).fit(x, y).coef_, atol=1e-6)


def wide_and_dense(rows=90, columns=2600):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, columns))
    return 2 * x[:, :3].sum(axis=1) + rng.normal(size=rows), x, np.arange(rows) % 3


def test_a_binomial_fit_on_a_shortlist_meets_the_optimality_conditions_on_every_column():
    signal, x, group = wide_and_dense()
    y = 1.0 * (signal > 0)
    model = mm.Maximin(y, x, group, family="binomial")
    options = {"penalty": "lasso", "standardize": False}
    res = model.fit(lam=0.3 * model.fit(lam="max", **options).lam_max, **options)
    row_weights = (res.group_weights.to_numpy() / np.bincount(group))[group]
    slopes, signs = 2 * (row_weights * res.resid) @ x / res.lam, np.sign(res.params)
    assert signs.any()
    assert np.abs(slopes).max() < 1 + 1e-4
    assert_allclose(slopes[signs != 0], signs[signs != 0], atol=1e-4)


def test_refits_on_a_shortlist_equal_fits_to_the_other_groups():
    y, x, group = wide_and_dense()
    options = {"penalty": "lasso", "lam": 1.0, "standardize": False}
    table = mm.Maximin(y, x, group, center="group").fit(**options).leave_one_group_out().table
    for left_out in range(3):
        kept = group != left_out
        beta = mm.Maximin(y[kept], x[kept], group[kept], center="group").fit(**options).params
        explained = y[~kept].var() - (y - x @ beta)[~kept].var()
        assert table["explained_variance"][left_out] == pytest.approx(explained, abs=1e-5)


def test_a_wide_default_search_stops_past_its_best_and_a_list_runs_in_full():
    y, x, group = words(0, rows=240)
    model = mm.Maximin(y, x, group, center="group")
    short = model.fit(penalty="lasso")
    full = model.fit(penalty="lasso", lam=short.cv.table["lam"].tolist())
    scored = short.cv.table["score"].notna()
    assert len(scored) == 50 > scored.sum()
    assert any("search stopped" in note for note in short.notes)
    assert full.cv.table["score"].notna().all()
    assert short.lam == full.lam
    assert_allclose(short.cv.table["score"][scored], full.cv.table["score"][scored], atol=1e-4 * y.var())
    assert len(short.cv.plot().lines)
