"""Binomial, Poisson and Huber fits against CVXPY and statsmodels."""

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse, special

import maximin as mm
from maximin._methods.family_loop import FamilyLoop
from maximin._sources.memory import MemorySource

FAMILIES = ["binomial", "poisson", "huber"]


def example(family, seed=0, sizes=(90, 120, 70), columns=4):
    """y, X, labels, controls, an offset and weights."""
    rng, (signal, x, group) = np.random.default_rng(seed), peers.problem(seed, sizes, columns, spread=0.3)
    z, offset = rng.normal(size=(len(x), 1)) + 0.3 * x[:, :1], 0.3 * rng.normal(size=len(x))
    eta = 0.35 * signal + 0.3 * z[:, 0] * (group - 1) + offset
    draws = {
        "binomial": lambda: 1.0 * (rng.logistic(size=len(x)) < eta),
        "poisson": lambda: rng.poisson(np.exp(eta)) * 1.0,
        "huber": lambda: eta + rng.standard_t(2, len(x)),
    }
    return draws[family](), x, group, z, offset, rng.uniform(0.5, 2, len(x))


def conic(
    res, y, x, group, z, offset, weights, lam=0.0, q=1, zeta=None, relative=False, pooled=False, worst=1
):
    """The estimator for CVXPY, without standardising: its optimum, and its coefficients."""

    def deviance(rows, slopes):
        eta = slopes + cp.Variable() + offset[rows] + (0 if z is None else z[rows] @ cp.Variable(z.shape[1]))
        losses = {
            "binomial": lambda: 2 * (cp.logistic(eta) - cp.multiply(y[rows], eta)),
            "poisson": lambda: (
                2 * (cp.exp(eta) - cp.multiply(y[rows], eta) + special.xlogy(y[rows], y[rows]) - y[rows])
            ),
            "huber": lambda: cp.huber(y[rows] - eta, res.huber_threshold),
        }
        return weights[rows] @ losses[res.family]() / weights[rows].sum()

    beta, groups = cp.Variable(x.shape[1]), [group == g for g in np.unique(group)]
    nulls = np.array([peers.solve(deviance(rows, 0)) for rows in groups])
    losses = (cp.hstack([deviance(rows, x[rows] @ beta) for rows in groups]) - nulls) / (
        nulls if relative else 1
    )
    largest = cp.max(losses) if worst == 1 else cp.sum_largest(losses, worst) / worst
    joined = largest if zeta is None else cp.log_sum_exp(zeta * losses) / zeta
    if pooled:
        joined = np.bincount(group, weights) @ losses / weights.sum()
    return peers.solve(joined + lam * cp.norm(beta, q) if lam else joined), beta.value


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("seed", "options", "peer"),
    [
        (0, {}, {}),
        (1, {"penalty": "lasso", "lam": 0.05}, {"lam": 0.05}),
        (2, {"penalty": "ridge", "lam": 0.05}, {"lam": 0.05, "q": 2}),
        (3, {"criterion": "r2"}, {"relative": True}),
        (4, {"method": "soft", "zeta": 20.0, "penalty": "lasso", "lam": 0.02}, {"zeta": 20, "lam": 0.02}),
        (5, {"penalty": "lq", "q": 1.5, "lam": 0.05}, {"lam": 0.05, "q": 1.5}),
        (6, {"worst_share": 2 / 3}, {"worst": 2}),
    ],
)
def test_equal_to_a_conic_solver(family, seed, options, peer):
    y, x, group, z, offset, weights = example(family, seed)
    z = z if seed % 2 == 0 else None
    res = mm.Maximin(y, x, group, family=family, controls=z, offset=offset, weights=weights).fit(
        standardize=False, **options
    )
    best, beta = conic(res, y, x, group, z, offset, weights, **peer)
    assert res.converged
    assert_allclose(res.params, beta, atol=2e-4)
    if set(peer) <= {"lam", "q"}:
        ours = (
            peer.get("lam", 0) * np.linalg.norm(res.params, peer.get("q", 1)) - res.explained_variance.min()
        )
        assert ours == pytest.approx(best, abs=1e-7)
        assert_allclose(
            res.pooled.params, conic(res, y, x, group, z, offset, weights, pooled=True, **peer)[1], atol=2e-4
        )


def test_the_reference_values(cps):
    model = mm.Maximin.from_formula(
        "I(parttime == 'yes') ~ education + experience + I(experience^2)", cps, "region", family="binomial"
    )
    res, lasso = model.fit(), model.fit(penalty="lasso", lam=0.01)
    found = [
        [*res.params.iloc[1:], res.explained_variance.min()],
        [*lasso.params.iloc[1:], lasso.explained_variance.min()],
    ]
    assert_allclose(
        found,
        [[0.049589, -0.243142, 0.004920, 0.093402], [0.002755, -0.159200, 0.003097, 0.081971]],
        atol=1e-6,
    )
    assert_allclose(res.pooled.params.iloc[1:], [0.035729, -0.279299, 0.005680], atol=1e-6)
    assert "variance" not in str(res.summary(intervals=True))


@pytest.mark.parametrize("family", [sm.families.Binomial(), sm.families.Poisson()])
@pytest.mark.parametrize("clustered", [False, True])
def test_each_group_alone_is_statsmodels_glm(family, clustered):
    y, x, group, _, offset, _ = example(type(family).__name__.lower())
    data = pd.DataFrame(x[:, :2], columns=["a", "b"]).assign(y=y, o=offset, g=group, c=np.arange(len(y)) % 25)

    def peer(formula, rows):
        kind = (
            {"cov_type": "cluster", "cov_kwds": {"groups": rows["c"]}} if clustered else {"cov_type": "HC0"}
        )
        return smf.glm(formula, rows, family=family, offset=rows["o"]).fit(tol=1e-13, **kind)

    options = {"family": family, "offset": "o"} | (
        {"cov_type": "cluster", "cov_kwds": {"groups": "c"}} if clustered else {}
    )
    one, expected = mm.maximin("y ~ a + b", data, mm.Blocks(1), **options), peer("y ~ a + b", data)
    for fit in (one, one.pooled):
        assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-5)
    assert_allclose(
        [one.predict(data), one.fittedvalues, data["y"] - one.resid], [expected.fittedvalues] * 3, rtol=1e-5
    )
    assert_allclose(one.predict(data, which="linear"), family.link(expected.fittedvalues), atol=1e-5)
    res, own = mm.maximin("y ~ a + b", data, "g", **options), peer("y ~ a + b", data[group == 1])
    assert_allclose([res.group_params.loc[1], res.group_bse.loc[1]], [own.params[1:], own.bse[1:]], rtol=1e-5)
    assert_allclose(res.pooled.bse[1:], peer("y ~ a + b + C(g)", data).bse[-2:], rtol=1e-5)


def test_hubers_threshold_is_the_pooled_robust_fits():
    y, x, group, *_ = example("huber")
    res = mm.Maximin(y, x, group, family="huber").fit()
    peer = sm.RLM(y, np.column_stack([x, np.eye(3)[group]])).fit(tol=1e-12, conv="coefs", maxiter=200)
    assert res.huber_threshold == pytest.approx(1.345 * sm.robust.mad(peer.resid, center=0), rel=1e-3)
    assert_allclose(res.pooled.params, peer.params[:4], atol=1e-3)


def test_huber_mends_outliers_in_the_noise():
    effects, rng = np.array([(1, 1), (1, -1), (2, 0.5)]), np.random.default_rng(0)
    x, group, noise = rng.normal(size=(9000, 2)), np.arange(9000) % 3, rng.normal(size=9000)
    signal = (x * effects[group]).sum(axis=1)
    clean = mm.Maximin(signal + noise, x, group, center="group").fit().params
    dirty = signal + noise * np.where(rng.random(9000) < 0.03, 1000, 1)
    robust = mm.Maximin(dirty, x, group, family="huber").fit()
    assert robust.converged
    assert np.linalg.norm(robust.params - clean) < 0.1 * np.linalg.norm(clean)
    assert np.linalg.norm(mm.Maximin(dirty, x, group, center="group").fit().params - clean) > 0.5


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_paths_and_the_maximal_penalty(family, penalty):
    y, x, group, *_ = example(family, columns=30)
    model = mm.Maximin(y, x, group, family=family)
    path, maximal = model.fit_path(penalty=penalty, n_lams=12), model.fit(penalty=penalty, lam="max")
    assert path.converged.all()
    assert not path.params[0].any()
    assert_allclose(path.params[5], model.fit(penalty=penalty, lam=path.lams[5]).params, atol=1e-4)
    first = model.fit(penalty=penalty, lam=0.9999 * path.lam_max).params
    assert_allclose(maximal.params / np.linalg.norm(maximal.params), first / np.linalg.norm(first), atol=5e-3)
    along = mm.Maximin(y, x @ maximal.params, group, family=family) if family != "huber" else None
    if along is not None:
        assert along.fit().params[0] == pytest.approx(1, abs=1e-5)
        assert path.lam_max == pytest.approx(
            mm.Maximin(y, x, group, center="group").fit(penalty=penalty, lam="max").lam_max
        )


def test_unpenalised_columns_stay_in_from_the_start():
    y, x, group, *_ = example("binomial")
    path = mm.Maximin(y, x, group, family="binomial").fit_path(
        penalty="lasso", penalty_factor=[0, 1, 1, 1], n_lams=30
    )
    assert_allclose(
        path.params[0], [mm.Maximin(y, x[:, 0], group, family="binomial").fit().params[0], 0, 0, 0], atol=1e-6
    )
    assert path.params[1, 1:].any()
    assert path.converged.all()


@pytest.mark.parametrize(
    "options",
    [{"penalty": "lasso", "lam": 0.1}, {"penalty": "ridge", "lam": 0.1}, {"penalty": "ridge", "lam": "max"}],
)
def test_sparse_and_wide_equal_gram_matrices(options, monkeypatch):
    y, x, group = peers.thin(0, columns=120)
    fits = []
    for grams in (True, False):
        monkeypatch.setattr(MemorySource, "uses_grams", lambda *_, grams=grams: grams)
        fits.append(
            mm.Maximin(y > 0, x if grams else sparse.csr_array(x), group, family="binomial").fit(**options)
        )
    assert all(res.converged for res in fits)
    assert_allclose(fits[1].params, fits[0].params, atol=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ("g", {"controls": "z"}),
        (mm.Blocks(2), {"penalty": "lasso", "lam": [0.02, 0.2], "cv": 2}),
    ],
)
def test_dask_and_files_give_the_same(family, groups, options, tmp_path):
    y, x, group, z, offset, _ = example(family)
    data = pd.DataFrame(x[:, :2], columns=["a", "b"]).assign(y=y, z=z, o=offset, g=group)
    res, lazy = (
        mm.maximin("y ~ a + b", rows, groups, family=family, offset="o", **options)
        for rows in (data, dd.from_pandas(data, 2))
    )
    assert_frame_equal(lazy.group_table, res.group_table, atol=1e-6)
    assert_allclose(lazy.resid.compute(), res.resid, atol=1e-5)
    res.save(tmp_path / "fit")
    loaded = mm.load(tmp_path / "fit")
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(dd.from_pandas(data, 2)).compute(), res.predict(data))
    assert_frame_equal(
        loaded.evaluate(data, groups).iloc[:, :-2], res.group_table.drop(columns="weight"), atol=1e-7
    )


@pytest.mark.parametrize(
    ("groups", "options"),
    [
        (mm.RandomGroups(4, 150), {}),
        (mm.Blocks([1, 2]), {"cv": mm.CV(splits=3)}),
        ("g", {"method": "soft"}),
        ("g", {"penalty": "lasso"}),
    ],
)
def test_rules_and_cross_validation(groups, options):
    y, x, group, *_ = example("binomial", sizes=(400, 500, 300))
    res = mm.Maximin(y, x, group if groups == "g" else groups, family="binomial").fit(**options)
    assert res.converged
    assert res.pooled.params @ res.params > 0
    assert res.cv is None or np.isfinite(res.cv.table["score"]).all()


def test_left_out_groups_are_scored_by_deviance():
    y, x, group, *_ = example("poisson")
    table = mm.Maximin(y, x, group, family="poisson").fit().leave_one_group_out().table
    held = group == 0
    expected = (
        mm.Maximin(y[~held], x[~held], group[~held], family="poisson")
        .fit()
        .evaluate((y[held], x[held]), group[held])
    )
    assert_allclose(table.loc[0], expected.loc[0, table.columns], atol=1e-4)


@pytest.mark.parametrize(("slopes", "rejected"), [((1, 1, 1), (0, 0.1)), ((1, 0.2, 1), (0.8, 1))])
def test_tests_and_intervals(slopes, rejected):
    pvalues, covered = [], []
    for seed in range(30):
        rng, group = np.random.default_rng(seed), np.arange(900) % 3
        x = rng.normal(size=900)
        res = mm.Maximin(
            rng.logistic(size=900) < np.array(slopes)[group] * x + 0.3 * group, x, group, family="binomial"
        ).fit()
        pvalues.append(res.heterogeneity().pvalue)
        covered.append(res.conf_int()[0, 0] <= min(slopes) <= res.conf_int()[0, 1])
    assert rejected[0] <= np.mean(np.array(pvalues) < 0.05) <= rejected[1]
    assert np.mean(covered) >= 0.9


def test_forms_of_a_binary_response():
    data = peers.frame().eval("high = y > 5")
    data["word"] = np.where(data["high"], "yes", "no")
    expected = mm.maximin("high ~ x", data, "g", family="binomial")
    for formula in ("word ~ x", "I(1 * high) ~ x"):
        res = mm.maximin(formula, data, "g", family="binomial")
        assert_allclose(res.params, expected.params)
        assert_frame_equal(res.evaluate(data, "g"), expected.evaluate(data, "g"))
    assert_allclose(
        mm.Maximin(data["word"], data[["x"]], data["g"], family="binomial").fit().params, expected.params[1:]
    )
    assert "family='binomial'" in " ".join(mm.maximin("high ~ x", data, "g").notes)


def test_a_gaussian_offset_is_taken_from_the_response():
    data = peers.frame()[["y", "x", "z", "g"]]
    res, expected = mm.maximin("y ~ .", data, "g", offset="z"), mm.maximin("I(y - z) ~ x", data, "g")
    assert_series_equal(res.params, expected.params)
    assert_allclose([res.fittedvalues, res.predict(data, "g")], [expected.fittedvalues + data["z"]] * 2)
    with pytest.raises(ValueError, match="Pass offset="):
        mm.maximin("y ~ x", data, "g", offset=data["z"].to_numpy()).predict(data)


DATA = peers.frame().eval("high = y > 5").eval("rare = high & (k > 30)").eval("count = k * (f != 'a')")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "high ~ I(y - 5)"}, "separated: 'I.y - 5.'"),
        ({"formula": "high ~ x + rare"}, r"separated: 'rare\[T.True\]' can"),
        ({"formula": "high ~ x + rare", "groups": mm.Blocks(1)}, "separated"),
        ({"formula": "high ~ I(y - 5)", "penalty": "lasso", "lam": "max"}, "separated"),
        ({"formula": "count ~ x + f", "family": "poisson"}, "separated"),
        ({"formula": "I(g != 'west') ~ x"}, "only one outcome in each group"),
        ({"formula": "f ~ x"}, "two outcomes"),
        ({"formula": "k ~ x"}, "runs from 1 to 39"),
        ({"formula": "z ~ x", "family": "poisson"}, "negative value"),
        ({"formula": "k ~ x", "family": "poisson", "offset": 1000 * DATA["k"]}, "overflow"),
        ({"family": sm.families.Binomial(sm.families.links.Probit())}, "probit link"),
        ({"family": "gamma"}, "family must be one of"),
        ({"formula": "high ~ x | f", "family": "huber"}, "Absorbed effects go with"),
        ({"center": "none"}, "center='none'"),
        ({"method": "magging"}, "method='magging' goes with the Gaussian"),
        ({"penalty": "lasso", "kappa": 1}, "kappa goes with"),
    ],
)
def test_clear_messages(options, message):
    with pytest.raises(ValueError, match=message):
        mm.maximin(**{"formula": "high ~ x", "data": DATA, "groups": "g", "family": "binomial"} | options)


def test_the_remedy_for_separation_runs():
    assert mm.maximin("high ~ x + rare", DATA, "g", family="binomial", penalty="ridge", lam=0.01).converged


def test_separation_in_one_group_leaves_only_its_own_slope_open():
    data = DATA.assign(high=DATA["high"].where(DATA["g"] != "east", DATA["x"] > 3))
    res = mm.maximin("high ~ x", data, "g", family="binomial")
    assert res.converged
    assert res.group_params["x"].isna().tolist() == [True, False, False]
    assert np.isfinite(res.conf_int().to_numpy()).all()


def test_a_group_with_one_outcome_is_set_aside():
    data = DATA.assign(high=DATA["high"] & (DATA["g"] != "west"))
    res, rest = (
        mm.maximin("high ~ x", rows, "g", family="binomial") for rows in (data, data.query("g != 'west'"))
    )
    assert "only one outcome there: 1 group ('west')" in " ".join(res.notes)
    assert np.isnan(res.explained_variance["west"])
    for measure in (lambda r: r.params, lambda r: r.pooled.bse, lambda r: r.pvalues):
        assert measure(res)["x"] == pytest.approx(measure(rest)["x"], rel=1e-6)
    assert_frame_equal(res.replicability().table, rest.replicability().table)
    assert (res.predict(data, "g")[data["g"] == "west"] == 0).all()


def centres(family, slopes, rows, seed=0):
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(slopes)), rows)
    x = rng.normal(size=len(group))
    eta = np.array(slopes)[group] * x + 0.5 * rng.normal(size=len(slopes))[group]
    draws = {"binomial": 1.0 * (rng.logistic(size=len(x)) < eta), "poisson": rng.poisson(np.exp(eta))}
    return pd.DataFrame({"y": draws.get(family, eta + rng.standard_t(3, len(x))), "x": x, "g": group})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_shrunk_fit_recovers_equal_slopes_and_tends_to_the_exact_one(family):
    small = centres(family, [0.6] * 40, 25)
    exact, shrunk = (mm.maximin("y ~ x", small, "g", family=family, method=m) for m in ("exact", "shrunk"))
    assert abs(shrunk.params["x"] - 0.6) < abs(exact.params["x"] - 0.6) / 2
    assert np.prod(shrunk.conf_int().loc["x"] - 0.6) < 0
    large = centres(family, [0.5, 1.5, 1], 10_000)
    exact, shrunk = (mm.maximin("y ~ x", large, "g", family=family, method=m) for m in ("exact", "shrunk"))
    assert shrunk.params["x"] == pytest.approx(exact.params["x"], abs=0.3 * exact.bse["x"])
    assert shrunk.bse.to_numpy() == pytest.approx(exact.bse.to_numpy(), rel=0.3)


@pytest.mark.parametrize("options", [{}, {"method": "soft", "zeta": 2.0}, {"penalty": "lasso", "lam": 0.02}])
@pytest.mark.parametrize("family", FAMILIES)
def test_leaving_out_many_groups_equals_refitting_with_few_refits(family, options, monkeypatch):
    data = centres(family, np.linspace(0.6, 0.9, 120), 80)
    res = mm.maximin("y ~ x", data, "g", family=family, standardize=False, **options)
    solve, solved = FamilyLoop.solve, []
    monkeypatch.setattr(FamilyLoop, "solve", lambda *args: solved.append(1) or solve(*args))
    table = res.leave_one_group_out().table
    assert len(solved) < 40
    if family != "huber":  # whose threshold a refit would estimate anew
        for g in (res.group_weights.idxmax(), 7):
            refit = mm.maximin(
                "y ~ x", data[data["g"] != g], "g", family=family, standardize=False, **options
            )
            scores = ["explained_variance", "pooled_explained_variance"]
            assert_allclose(table.loc[g, scores], refit.evaluate(data, "g").loc[g, scores], atol=1e-5)


@pytest.mark.parametrize("method", ["exact", "shrunk"])
def test_a_vanishing_fit_names_a_group_only_if_nothing_varies_there(method):
    data = centres("poisson", [0.5] * 5, 40)
    flat = mm.maximin(
        "y ~ x", data.assign(x=data["x"] * (data["g"] > 0)), "g", family="poisson", method=method
    )
    assert "In the group 0 the predictors have nothing" in " ".join(flat.notes)
    level = pd.concat([data, pd.DataFrame({"y": [5, 6, 6, 5], "x": [1, 2, 3, 4], "g": 9})])
    assert "Drop such a group" not in " ".join(
        mm.maximin("y ~ x", level, "g", family="poisson", method=method).notes
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("seed", range(6))
def test_a_response_without_noise_is_fitted_exactly(family, seed):
    x = np.random.default_rng(seed).normal(size=(90, 2))
    y = (special.expit if family == "binomial" else np.exp)(0.5 + x @ [0.3, 0.15])
    assert_allclose(mm.Maximin(y, x, np.arange(90) % 3, family=family).fit().params, [0.3, 0.15], atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("criterion", ["explained", "r2"])
def test_a_tie_is_broken_alike_far_from_the_origin(family, criterion):
    ties = 0
    for seed in range(9):
        y, x, group, *_ = example(family, seed, columns=3)
        dose = np.random.default_rng(seed).normal(size=len(y)) + 0.7 * (y - y.mean()) / y.std()
        x = np.column_stack([x, dose * (group > 0)])
        near, far = (
            mm.Maximin(y, x + origin, group, family=family, center="group").fit(criterion=criterion)
            for origin in (0, 1e6 * np.arange(1, 5))
        )
        assert far.converged
        assert_allclose(far.params, near.params, rtol=0, atol=5e-6)
        ties += "There is a tie" in " ".join(near.notes)
    assert ties >= 3
