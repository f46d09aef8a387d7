"""Criteria, penalty factors, soft maximin, magging and reweighting against CVXPY."""

import cvxpy as cp
import numpy as np
import peers
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import maximin as mm

Y, X, GROUP = peers.problem(0)
PARTS = peers.centred(Y, X, GROUP)
MODEL = mm.Maximin(Y, X, GROUP, center="group")
OWN = np.array([np.linalg.lstsq(x, y, rcond=None)[0] for x, y in PARTS])
TOTAL = np.array([y @ y for _, y in PARTS])
CRITERIA = {
    "explained": {},
    "r2": {"scale": 1 / TOTAL},
    "mse": {"offset": TOTAL},
    "regret": {"offset": np.array([y @ x @ beta for (x, y), beta in zip(PARTS, OWN, strict=True)])},
}
PENALTIES = [
    ({}, {}),
    ({"penalty": "lasso", "lam": 0.1}, {"lam": 0.1}),
    ({"penalty": "ridge", "lam": 0.1}, {"lam": 0.1, "q": 2}),
]


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("ours", "theirs"), PENALTIES)
@pytest.mark.parametrize("zeta", [None, 0.5, 50])
def test_criteria_exact_and_soft(criterion, ours, theirs, zeta):
    res = MODEL.fit(criterion=criterion, **ours, **({"method": "soft", "zeta": zeta} if zeta else {}))
    peer = peers.Conic(PARTS, s=peers.scales(PARTS), zeta=zeta, **theirs, **CRITERIA[criterion])
    assert res.converged
    assert abs(peer.excess(res.params)) < 1e-7


@pytest.mark.parametrize("criterion", CRITERIA)
@pytest.mark.parametrize(("penalty", "q"), [("lasso", 1), ("ridge", 2)])
@pytest.mark.parametrize("factors", [[0, 1, 2, 0.5, 0], [1, 3, 1, 1, 0.5]])
def test_penalty_factors_and_lam_max(criterion, penalty, q, factors):
    factors = np.array(factors)
    options = {"penalty": penalty, "criterion": criterion, "penalty_factor": factors}
    lam_max = MODEL.fit(lam=1e9, **options).lam_max
    for share in (1, 0.999, 0.3):
        res = MODEL.fit(lam=share * lam_max, **options)
        assert res.params[factors > 0].any() == (share < 1)
        peer = peers.Conic(PARTS, share * lam_max, q, factors * peers.scales(PARTS), **CRITERIA[criterion])
        assert abs(peer.excess(res.params)) < 1e-7


def test_penalty_factor_by_term():
    data = peers.frame()
    by_name = mm.maximin("y ~ f + x + z", data, "g", penalty="lasso", lam=50, penalty_factor={"f": 0, "z": 0})
    assert_allclose(by_name.params.drop("x"), mm.maximin("y ~ f + z", data, "g").params)
    with pytest.raises(ValueError, match="Did you mean 'f\\[T.b\\]'"):
        mm.maximin("y ~ f + x", data, "g", penalty="lasso", lam=1, penalty_factor={"f[b]": 0})


@pytest.mark.parametrize("zeta", [400, 3000, 1e5])
@pytest.mark.parametrize("family", ["Gaussian", "Binomial", "Poisson"])
def test_the_next_worst_group_sets_what_the_worst_leaves_open_in_a_soft_fit(family, zeta):
    rng, group = np.random.default_rng(0), np.repeat(np.arange(3), 400)
    x = rng.normal(size=(1200, 3)) * (np.arange(3) <= group[:, None])
    eta = x @ [0.3, 0.9, 1.3]
    draws = {
        "Gaussian": rng.normal(eta),
        "Binomial": 1.0 * (rng.logistic(size=1200) < eta),
        "Poisson": 1.0 * rng.poisson(np.exp(eta)),
    }
    y, expected = draws[family], np.zeros(3)
    for g in range(3):  # each group has one more predictor, and gains far more than the last
        rows = group == g
        glm = sm.GLM(y[rows], sm.add_constant(x[rows, g]), getattr(sm.families, family)(), x[rows] @ expected)
        expected[g] = glm.fit(tol=1e-12).params[1]
    res = mm.Maximin(y, x, group, family=family.lower(), center="group").fit(method="soft", zeta=zeta)
    assert res.converged
    assert "tie" not in " ".join(res.notes)
    assert_allclose(res.params, expected, rtol=5e-6)


def test_soft_runs_from_the_plain_average_to_maximin():
    average = np.linalg.lstsq(*map(np.concatenate, zip(*PARTS, strict=True)), rcond=None)[0]
    assert_allclose(MODEL.fit(method="soft", zeta=1e-9).params, average, atol=1e-7)
    assert_allclose(MODEL.fit(method="soft", zeta=1e7).params, MODEL.fit().params, atol=1e-5)
    assert_allclose(MODEL.fit(method="soft", zeta=np.inf).params, MODEL.fit().params)
    assert_allclose(MODEL.fit(method="soft", zeta=0).params, MODEL.fit().pooled.params)


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize("lam", [0, 0.3])
def test_magging(shifted, lam):
    target = np.random.default_rng(0).normal(size=(50, 5)) * [5, 1, 0.2, 1, 1]
    rows = target - target.mean(axis=0) if shifted else np.vstack([x * np.sqrt(len(x)) for x, _ in PARTS])
    own = np.array([peers.Conic([part], lam, 1, peers.scales(PARTS)).beta for part in PARTS]) if lam else OWN
    w = cp.Variable(4, nonneg=True)
    peers.solve(cp.sum_squares(rows @ own.T @ w) / len(rows), [cp.sum(w) == 1])
    res = MODEL.fit(
        method="magging",
        target=target if shifted else None,
        **({"penalty": "lasso", "lam": lam} if lam else {}),
    )
    assert res.converged
    assert_allclose(res.params, own.T @ w.value, atol=1e-4)
    assert_allclose(res.group_weights, w.value, atol=1e-4)


def test_magging_names_a_group_that_cannot_be_fitted_alone():
    with pytest.raises(ValueError, match="the group 1 .* Add a penalty"):
        mm.Maximin(*peers.problem(0, sizes=(30, 4)), center="group").fit(method="magging")


def test_reweighting_maximises_a_power_mean_and_reports_its_true_gap():
    res, b = MODEL.fit(method="reweighted", zeta=0.25), cp.Variable(5)
    peers.solve(-sum(len(y) / len(Y) * cp.power(y @ y - cp.sum_squares(y - x @ b), 0.25) for x, y in PARTS))
    assert res.converged
    assert_allclose(res.params, b.value, atol=1e-4)
    assert res.duality_gap == pytest.approx(
        peers.Conic(PARTS).excess(res.params) * peers.variance(PARTS), abs=1e-7
    )
    wanted = np.bincount(GROUP) * res.explained_variance**-0.75
    assert_allclose(res.group_weights, wanted / wanted.sum(), rtol=1e-8)


def test_penalised_reweighting_is_a_weighted_lasso():
    res, b = MODEL.fit(method="reweighted", penalty="lasso", lam=0.3, standardize=False), cp.Variable(5)
    peers.solve(
        sum(w * cp.sum_squares(y - x @ b) for w, (x, y) in zip(res.group_weights, PARTS, strict=True))
        + 0.3 * cp.norm1(b)
    )
    assert_allclose(res.params, b.value, atol=1e-6)


def test_reweighting_points_to_the_exact_method(grunfeld):
    with pytest.raises(ValueError, match="Atlantic Refining.*method='exact'"):
        mm.maximin("invest ~ value + capital", grunfeld, "firm", method="reweighted")


def test_the_constrained_form_of_the_other_methods():
    options = {"penalty": "lasso", "kappa": 1.5, "standardize": False}
    soft = MODEL.fit(method="soft", zeta=2, **options)
    assert abs(peers.Conic(PARTS, kappa=1.5, zeta=2).excess(soft.params)) < 1e-7
    magging = MODEL.fit(method="magging", **options)
    assert_allclose(
        magging.params,
        magging.group_weights @ np.array([peers.Conic([p], kappa=1.5).beta for p in PARTS]),
        atol=1e-5,
    )
    reweighted = MODEL.fit(method="reweighted", **options)
    assert reweighted.converged
    assert reweighted.duality_gap == pytest.approx(
        peers.Conic(PARTS, kappa=1.5).excess(reweighted.params) * peers.variance(PARTS), abs=1e-6
    )
