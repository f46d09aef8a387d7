"""Claims hold with skewed noise, a zero cell is evidence, and what cannot be trusted gets a warning."""

import itertools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, special, stats

import maximin as mm
from maximin._inference.equal_slopes import ScoreTest
from maximin._standard_errors import guard

GROUP, PLACE = np.divmod(np.arange(80 * 50), 50)


def text(printed):
    return " ".join(str(printed).split())


def clustered(by):
    return {"cov_type": "cluster", "cov_kwds": {"groups": by}}


def test_halls_transformation_is_inverted():
    t = np.linspace(-9, 9, 19)
    for skewness in (-0.8, 0.0, 1e-9, 0.3):
        assert_allclose(guard.inverse_hall(guard.hall(t, skewness), skewness), t, atol=1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_skewed_response_without_an_effect_shows_neither_a_count_nor_a_difference(family):
    claims = 0
    for seed in range(20):
        y = np.random.default_rng(seed).lognormal(size=len(GROUP))
        res = mm.Maximin(y, 1.0 * (PLACE < 10), GROUP, center="group", family=family).fit()
        claims += res.replicability().table[["positive", "negative"]].to_numpy().any()
        claims += ScoreTest(res._analysis.model).pvalue < 0.05
    assert claims <= 3


def test_four_clusters_with_errors_of_one_size_show_no_count():
    cluster, claims = np.arange(40 * 4 * 6) // 6, 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        y = rng.choice([-1.0, 1.0], 160)[cluster] + rng.normal(size=len(cluster)) / 2
        res = mm.Maximin(y, 1.0 * (cluster % 2), cluster // 4, center="group").fit(**clustered(cluster))
        claims += res.replicability().table[["positive", "negative"]].to_numpy().any()
    assert claims <= 2


def test_the_counts_follow_their_definition():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": GROUP, "x": 1.0 * (PLACE < 15)}).query("g < 20")
    data["y"] = rng.lognormal(size=len(data)) + data["x"] * np.where(data["g"] < 13, 1.5, -1.5)
    found = mm.maximin("y ~ x", data, "g").replicability()
    own, classical, skewness = found.groups.loc["x"], [], []
    for _, rows in data.groupby("g"):
        fit = smf.ols("y ~ x", rows).fit()
        scores = fit.model.pinv_wexog[1] * fit.resid / np.sqrt(1 - fit.get_influence().hat_matrix_diag)
        classical.append(fit.bse["x"] ** 2)
        skewness.append((scores**3).sum() / (scores**2).sum() ** 1.5)
    robust, k = own["std_err"] ** 2, np.mean(skewness)
    t = own["estimate"] / np.sqrt(np.maximum(robust, np.multiply(classical, (robust / classical).mean())))
    versions = np.array([own["estimate"] / own["std_err"], t, t + k * t**2 / 3 + k**2 * t**3 / 27 + k / 6])
    plus, minus = (stats.t.sf(sign * versions, own["df"]).max(axis=0) for sign in (1, -1))
    counts = [
        next(k for k in range(20) if stats.combine_pvalues(np.sort(p)[k:]).pvalue > 0.025)
        for p in (plus, minus)
    ]
    least = min((stats.norm.isf(p[p < 0.5]) ** 2).sum() for p in (plus, minus))
    conflict = stats.binom.pmf(range(1, 20), 19, 0.5) @ stats.chi2.sf(least, range(1, 20))
    assert min(counts) > 0
    assert_allclose(found.table.loc["x", ["positive", "negative", "conflict_pvalue"]], [*counts, conflict])


@pytest.mark.parametrize("options", [clustered("k"), clustered(["k", "f"])])
@pytest.mark.parametrize("bar", ["", "| f"])
def test_the_traces_of_a_projected_covariance(bar, options):
    covariance = ScoreTest(
        mm.maximin(f"y ~ x + z {bar}", peers.frame(), "g", **options)._analysis.model
    ).covariance
    basis = linalg.orth(np.random.default_rng(0).normal(size=(6, 2)))
    left = np.eye(6) - basis @ basis.T
    matrix = left @ sum(way.joint() for way in covariance.ways) @ left
    assert_allclose(covariance.traces(basis), [matrix.trace(), (matrix**2).sum()])


def test_in_large_groups_the_test_of_equal_slopes_is_walds():
    data, _ = mm.simulate.known_groups([(1, 1), (1.04, 1), (1, 0.97)], 4000, seed=1)
    peer = smf.ols("y ~ C(group) * (x1 + x2)", data).fit(cov_type="HC1")
    crossed = np.eye(len(peer.params))[[":" in name for name in peer.params.index]]
    pvalue = mm.maximin("y ~ x1 + x2", data, "group").heterogeneity().pvalue
    assert pvalue == pytest.approx(peer.wald_test(crossed, scalar=True).pvalue / 0.9, rel=0.25)


def test_one_odd_group_among_very_many_is_found():
    data, _ = mm.simulate.known_groups([(-1,)] + [(1,)] * 999, 120, seed=0)
    assert ScoreTest(mm.maximin("y ~ x1", data, "group")._analysis.model).pvalue < 0.05


def test_rounding_error_shows_no_difference():
    res = mm.maximin("y ~ x + z", peers.frame().eval("y = 2 * x + 0.3 * z + 1"), "g")
    assert res.heterogeneity().pvalue == 1 and "slopes differ (" not in text(res.summary())


def arms(treated, control, size=200):
    events = np.column_stack([treated, control]).ravel()
    return pd.DataFrame(
        {"study": np.arange(len(events)) // 2, "trt": [1, 0] * len(treated), "events": events, "n": size}
    )


@pytest.mark.parametrize(
    ("treated", "control", "size"), [(0, 25, 200), (7, 0, 9), (9, 0, 9), (0, 1, 30), (0, 40_000, 10**6)]
)
def test_a_zero_cell_gets_fishers_test_and_its_limit(treated, control, size, tmp_path):
    data = pd.concat([arms([treated], [control], size), arms([60], [40]).assign(study=1)])
    mm.maximin("cbind(events, n - events) ~ trt", data, "study", family="binomial").save(tmp_path / "fit")
    table = [[treated, size - treated], [control, size - control]]
    for alpha in (0.05, 0.3, 1e-3):
        found = mm.load(tmp_path / "fit").replicability(alpha)
        limits = found.groups.loc[("trt", 0), ["lower", "upper"]]
        if size > 1000:  # SciPy's limits are too slow here
            k = np.arange(control + 1)
            logs = stats.hypergeom.logpmf(k, 2 * size, size, control) + k * limits["upper"]
            assert np.exp(logs[0] - special.logsumexp(logs)) == pytest.approx(alpha / 2, rel=0.01)
            continue
        with np.errstate(divide="ignore"):
            expected = np.log(stats.contingency.odds_ratio(table).confidence_interval(1 - alpha))
        assert_allclose(limits, expected, atol=2e-3)
    assert found.status.loc[("trt", 0), "status"] == "measured"


def test_trials_without_a_treated_event_count():
    res = mm.maximin(
        "cbind(events, n - events) ~ trt",
        arms([0] * 5, [25, 25, 25, 25, 8]),
        "study",
        family="binomial",
        penalty="ridge",
        lam=0.01,
    )
    row = res.replicability().table.loc["trt"]
    assert row["negative"] == 5 and row["upper"] < 0
    assert row["pvalue"] == pytest.approx(2 * stats.fisher_exact([[0, 200], [8, 192]], "less").pvalue)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_exact_test_is_the_chance_of_the_arrangement(family):
    x, y = np.array([0.1, 0.5, 0.6, 1.4, 2, 2, 2.5, 4]), np.array([0, 0, 0, 0, 0, 1, 1, 1])
    if family == "poisson":
        x, y = np.minimum(x, 2), 9 * y
    other = pd.DataFrame({"x": np.tile([0, 1], 100), "y": np.resize([0, 1, 0, 1, 0, 1, 1, 0], 200), "g": 1})
    data = pd.concat([pd.DataFrame({"x": x, "y": y, "g": 0}), other], ignore_index=True)
    found = mm.maximin("y ~ x", data, "g", family=family).replicability(0.2)
    lower = found.groups.loc[("x", 0), "lower"]
    choices = itertools.combinations(x, 3) if family == "binomial" else itertools.product(x, repeat=3)
    sums = np.array([sum(chosen) for chosen in choices])
    chances = np.exp(lower * sums)
    assert chances[sums > sums.max() - 1e-9].sum() / chances.sum() == pytest.approx(0.1, rel=5e-3)
    lazy = mm.maximin("y ~ x", dd.from_pandas(data.sample(frac=1, random_state=0), 3), "g", family=family)
    assert_frame_equal(lazy.replicability(0.2).table, found.table)


def test_when_one_sign_is_shown_the_count_is_all_groups():
    data = pd.DataFrame(
        {"g": np.arange(8).repeat(400), "x": np.tile([0, 1], 1600), "row": np.tile(np.arange(400), 8)}
    )
    data["y"] = 0.22 * data["x"] + np.tile([1, 1, -1, -1], 800)
    found = mm.maximin("y ~ x", data, "g", **clustered("row")).replicability()
    assert found.table.loc["x", "positive"] == 8 and "in all 8 groups" in found.verdict


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x1 + x2"])
def test_a_vanishing_fit_names_the_groups_that_conflict(formula):
    effects = [(-1, -1), *[(0, 0)] * 6, (1, 0.6), (0.6, 1)]
    note = mm.maximin(formula, mm.simulate.known_groups(effects, 400, seed=0)[0], "group").notes[0]
    named = set(note.split("of the groups ")[1].split(" pull")[0].split(", "))
    assert "0" in named and len(named) > 1 and named <= {"0", "7", "8"}


def event_study(units, treated, leads, seed=0):
    unit, year = np.divmod(np.arange(units * (leads + 2)), leads + 2)
    dummies = {f"lead{j}": 1 * ((unit < treated) & (year == j)) for j in range(leads)}
    data = pd.DataFrame(dummies).assign(
        y=np.random.default_rng(seed).normal(size=len(unit)), unit=unit, year=year
    )
    return mm.maximin(f"y ~ {' + '.join(dummies)} | unit + year", data, unit % 2, **clustered("unit")), list(
        dummies
    )


@pytest.mark.parametrize(
    ("design", "warns"), [((20, 10, 8), True), ((50, 6, 5), True), ((60, 30, 4), False), ((20, 10, 1), False)]
)
def test_a_joint_test_warns_of_too_few_clusters(design, warns):
    res, leads = event_study(*design)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        test = res.pooled.wald_test(leads)
    assert bool(warned) == ("too small" in str(test)) == warns


def test_the_foreseen_level_of_a_joint_test_is_the_simulated_one():
    with warnings.catch_warnings(action="ignore"):
        fits = [event_study(20, 10, 8, seed) for seed in range(100)]
        level = np.mean([res.pooled.wald_test(leads).pvalue < 0.05 for res, leads in fits])
    errors = fits[0][0]._analysis.pooled_covariance()
    assert errors.reliability.true_level(np.arange(8), 8, errors.df) == pytest.approx(level, abs=0.1)


def test_the_pooled_interval_warns_with_two_rows_a_trial(tmp_path):
    data = arms([12, 20, 9, 14, 30, 11], [25, 31, 18, 19, 41, 22])
    mm.maximin("events ~ trt", data, "study", family="poisson").save(tmp_path / "fit")
    pooled = mm.load(tmp_path / "fit").pooled
    for ask in (pooled.conf_int, pooled.tidy, lambda: pooled.pvalues):
        with pytest.warns(UserWarning, match="for '(trt|Intercept)' are too confident") as warned:
            ask()
        assert "for 'trt'" in str(warned[0].message)
    assert "too confident" in text(pooled.summary()) and "too confident" in text(
        mm.compare([pooled], stars=True)
    )
    assert (
        mm.maximin("cbind(events, n - events) ~ trt", data, "study", family="binomial").pooled.pvalues["trt"]
        < 0.01
    )
