"""The exact estimator against CVXPY with Clarabel."""

import cvxpy as cp
import numpy as np
import pandas as pd
import peers
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import maximin as mm

PENALTIES = [("lasso", 1), ("ridge", 2), ("lq", 1.5), ("lq", 1.1)]


def named(penalty, q):
    return {"penalty": penalty} | ({"q": q} if penalty == "lq" else {})


def hard_problem(kind, seed):
    if kind == "singular":
        return peers.problem(seed, sizes=(4, 6, 5, 30, 7), columns=10, spread=0.2)
    y, x, group = peers.problem(seed)
    if kind == "scales":
        return y * 1e3, x * np.geomspace(1e-4, 1e4, 5), group
    if kind == "near-vanishing":
        mirror = group == 0
        opposed = -y[mirror] + 1e-2 * x[mirror, 4]
        return np.append(y, opposed), np.vstack([x, x[mirror]]), np.append(group, np.full(mirror.sum(), 9))
    return y, x, group


@pytest.mark.parametrize("kind", ["unequal", "singular", "scales", "near-vanishing"])
@pytest.mark.parametrize(("seed", "center"), [(0, "group"), (1, "pooled"), (2, "none"), (3, "group")])
def test_reaches_the_conic_optimum(kind, seed, center):
    y, x, group = hard_problem(kind, seed)
    parts, model = peers.centred(y, x, group, center), mm.Maximin(y, x, group, center=center)
    res = model.fit()
    assert res.converged
    assert abs(peers.Conic(parts).excess(res.params)) < 1e-7
    assert_allclose(res.explained_variance, peers.explained(parts, res.params), atol=1e-10 * y.var())
    for penalty, q in PENALTIES:
        lam = 0.2 * model.fit(lam=1e30, **named(penalty, q)).lam_max
        res = model.fit(lam=lam, **named(penalty, q))
        assert res.converged
        assert abs(peers.Conic(parts, lam, q, peers.scales(parts)).excess(res.params)) < 1e-7


@pytest.mark.parametrize(("penalty", "q"), PENALTIES)
@pytest.mark.parametrize("kappa", [0.0, 0.7, 100.0])
def test_constrained_form(penalty, q, kappa):
    y, x, group = peers.problem(4)
    model = mm.Maximin(y, x, group, center="group")
    res = model.fit(kappa=kappa, standardize=False, **named(penalty, q))
    assert np.linalg.norm(res.params, q) <= kappa * (1 + 1e-12)
    assert abs(peers.Conic(peers.centred(y, x, group), q=q, kappa=kappa).excess(res.params)) < 1e-7
    assert_allclose(
        model.fit(lam=res.lam, standardize=False, **named(penalty, q)).params, res.params, atol=1e-7
    )


def test_lasso_zeros_are_exact():
    y, x, group = peers.problem(5, columns=25)
    parts = peers.centred(y, x, group)
    res = mm.Maximin(y, x, group, center="group").fit(penalty="lasso", lam=0.4)
    zero = np.abs(peers.Conic(parts, 0.4, 1, peers.scales(parts)).beta) < 1e-6
    assert zero.sum() > 10
    assert ((res.params == 0) == zero).all()


@pytest.mark.parametrize(("penalty", "q"), PENALTIES)
@pytest.mark.parametrize("rescale", ["maximin", "pooled"])
def test_maximal_penalty(penalty, q, rescale):
    y, x, group = peers.problem(6, columns=60)
    parts, b = peers.centred(y, x, group), cp.Variable(60)
    least = peers.solve(
        cp.pnorm(cp.multiply(peers.scales(parts), b), q), [(v @ m) @ b >= 1 for m, v in parts]
    )
    res = mm.Maximin(y, x, group, center="group").fit(lam="max", rescale=rescale, **named(penalty, q))
    assert res.converged
    assert res.lam == res.lam_max == pytest.approx(2 / least, rel=1e-7)
    assert_allclose(res.params / np.linalg.norm(res.params), b.value / np.linalg.norm(b.value), atol=1e-4)
    judge = np.min if rescale == "maximin" else lambda v: v @ np.bincount(group)
    scores = [judge(peers.explained(parts, t * res.params)) for t in (1, 1 - 1e-5, 1 + 1e-5)]
    assert scores[0] > max(scores[1:])


@pytest.mark.parametrize(("penalty", "q"), PENALTIES)
def test_path_is_certified_and_starts_in_the_maximal_direction(penalty, q):
    y, x, group = peers.problem(7, columns=12)
    model = mm.Maximin(y, x, group, center="group")
    path, top = model.fit_path(n_lams=12, **named(penalty, q)), model.fit(lam="max", **named(penalty, q))
    assert_allclose(path.lams[[0, -1]], [top.lam_max, 1e-3 * top.lam_max])
    assert path.converged.all()
    assert not path.params[0].any()
    for row in (1, 6, 11):
        res = model.fit(lam=path.lams[row], **named(penalty, q))
        assert_allclose(path.params[row], res.params, atol=1e-7)
        assert_allclose(path.explained_variance.iloc[row], res.explained_variance, atol=1e-7)
    near = model.fit(lam=top.lam_max * (1 - 1e-5), **named(penalty, q)).params
    assert_allclose(near / np.linalg.norm(near), top.params / np.linalg.norm(top.params), atol=1e-3)


def test_a_path_may_end_without_a_penalty():
    model = mm.Maximin(*peers.problem(8), center="group")
    path = model.fit_path(penalty="lasso", lams=[0, 0.5])
    assert list(path.lams) == [0.5, 0]
    assert_allclose(path.params[1], model.fit().params, atol=1e-9)


def test_a_thousand_groups():
    y, x, group = peers.problem(9, sizes=[30] * 1000, columns=3, spread=0.1)
    res = mm.Maximin(y, x, group, center="group").fit()
    parts = peers.centred(y, x, group)
    # The worst groups alone give a bound that all groups together cannot beat.
    worst = [parts[g] for g in np.argsort(res.explained_variance.to_numpy())[:30]]
    assert res.params.any()
    assert abs(peers.Conic(worst).excess(res.params)) < 1e-7
    assert res.group_weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(40))
def test_random_problems_are_certified(seed):
    rng = np.random.default_rng(seed)
    y, x, group = peers.problem(
        seed, rng.integers(3, 40, rng.integers(3, 15)), rng.integers(1, 9), rng.choice([0, 0.3, 1])
    )
    size = 10 ** rng.uniform(-1.5, 1.5, group.max() + 1)[group]
    model = mm.Maximin(y * size, x * size[:, None], group, center=rng.choice(["group", "pooled"]))
    options = named(*PENALTIES[seed % 4]) | {"criterion": ["explained", "r2", "mse"][seed % 3]}
    path = model.fit_path(n_lams=5, standardize=bool(seed % 5), **options)
    assert path.converged.all()
    res = model.fit()
    slack = res.explained_variance - res.explained_variance.min()
    assert res.group_weights @ slack <= 1e-9 * (y * size).var()


def test_the_gap_is_computed_and_not_reported_by_a_solver(monkeypatch):
    y, x, group = peers.problem(10)
    monkeypatch.setattr("maximin._solvers.newton._MAX_STEPS", 1)
    monkeypatch.setattr("maximin._solvers.newton_step._OSQP_COLUMNS", 0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = mm.Maximin(y, x, group, center="group").fit()
    parts = peers.centred(y, x, group)
    assert not res.converged
    assert res.duality_gap >= peers.Conic(parts).excess(res.params) * peers.variance(parts) > 1e-8


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "lasso", "lam": 0.01},
        {"penalty": "lasso", "lam": "max"},
        {"penalty": "ridge", "lam": "max"},
        {"penalty": "ridge"},
        {"penalty": "lasso", "kappa": 1},
        {"criterion": "r2"},
        {"method": "magging"},
    ],
)
def test_vanishing_effect(options):
    data, _ = mm.simulate.known_groups([(1, 1), (-1, 1), (0, -1)])
    res = mm.maximin("y ~ x1 + x2", data, "group", **options)
    assert res.vanishes
    assert res.converged
    assert res.lam_max == 0
    assert res.params.tolist() == [pytest.approx(data["y"].mean()), 0, 0]
    assert "pull against each other" in " ".join(str(res.summary()).split())


def test_a_vanishing_path_is_zero_and_a_strong_penalty_is_not_vanishing():
    data, _ = mm.simulate.known_groups([(1,), (-1,)])
    assert not mm.Maximin.from_formula("y ~ x1", data, "group").fit_path(penalty="lasso").params["x1"].any()
    res = mm.Maximin(*peers.problem(0), center="group").fit(penalty="lasso", lam=100)
    assert not res.params.any()
    assert not res.vanishes


def test_a_group_with_nothing_to_explain_is_named():
    data = peers.frame()
    data.loc[data["g"] == "north", "y"] = 0.1
    res = mm.maximin("y ~ x + z", data, "g")
    assert res.vanishes
    assert "'north' the predictors have nothing to explain" in res.notes[0]


@pytest.mark.parametrize("gain", [0.5, 6.0])
def test_a_tie_goes_to_the_best_pooled_fit(gain):
    """Group 0 binds and lacks the dummy. With a large gain, group 2 limits the dummy's coefficient."""
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2], [100, 400, 100])
    x = np.column_stack([rng.normal(size=600), (rng.random(600) < 0.5) & (group > 0)])
    y = (
        np.array([1, 2, 1.5])[group] * x[:, 0]
        + np.array([0, gain, -0.3])[group] * x[:, 1]
        + rng.normal(size=600) / 5
    )
    res, parts = mm.Maximin(y, x, group, center="group").fit(), peers.centred(y, x, group)
    slope = (parts[0][0][:, 0] @ parts[0][1]) / (parts[0][0][:, 0] @ parts[0][0][:, 0])
    level, dummy = peers.explained(parts, np.array([slope, 0]))[0], cp.Variable()
    errors = [cp.sum_squares(v - slope * m[:, 0] - dummy * m[:, 1]) for m, v in parts]
    peers.solve(4 * errors[1] + errors[2], [errors[g] <= parts[g][1] @ parts[g][1] - level for g in (1, 2)])
    assert_allclose(res.params, [slope, dummy.value], rtol=1e-6)
    assert res.converged
    assert any("tie" in note for note in res.notes)


def test_absorbed_and_collinear_columns_get_zero_and_a_warning():
    data = peers.frame().eval("both = x - 2 * z").assign(size=lambda d: d["g"].str.len() / 10)
    with pytest.warns(UserWarning) as caught:
        res = mm.maximin("y ~ x + size + z + both", data, "g")
    assert ["'size'" in str(caught[0].message), "'both'" in str(caught[1].message)] == [True, True]
    assert caught[0].filename == __file__
    assert res.params[["size", "both"]].tolist() == [0, 0]
    assert_allclose(res.params[["Intercept", "x", "z"]], mm.maximin("y ~ x + z", data, "g").params)


def test_a_timestamp_keeps_its_digits():
    data = peers.frame()
    shifted = mm.maximin("y ~ k + z", data.assign(k=data["k"] + 1.7e12), "g")
    assert_allclose(shifted.params.iloc[1:], mm.maximin("y ~ k + z", data, "g").params.iloc[1:], rtol=1e-10)


def test_the_default_centring_follows_the_constant():
    data = peers.frame()
    usual = mm.maximin("y ~ x + f", data, "g")
    with pytest.warns(UserWarning, match="collinear"):
        spanned = mm.maximin("y ~ 0 + f + x", data, "g")
    assert spanned.center == "group"
    assert_allclose(spanned.predict(data), usual.predict(data))
    exog = pd.get_dummies(data[["x", "f"]], drop_first=True).assign(two=2)
    assert mm.Maximin(data["y"], exog, data["g"]).fit().params["two"] == pytest.approx(usual.intercept / 2)
    with pytest.warns(UserWarning, match="mean .* is large beside its spread"):
        bare = mm.maximin("y ~ 0 + x", data, "g")
    assert (bare.center, bare.intercept) == ("none", 0)
