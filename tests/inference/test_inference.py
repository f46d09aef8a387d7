import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import signal

import maximin as mm

REGULAR = [(1, 1, 0.3), (1, -1, 0.3), (2, 0.5, 1)]


@pytest.mark.parametrize("center", ["group", "pooled"])
def test_one_group_has_the_sandwich_standard_errors(center):
    data = peers.frame(rows=300).eval("y = y + x * z * z").eval("w = 1 + x")
    for ours, theirs in [({}, "HC1"), ({"cov_type": "cluster", "cov_kwds": {"groups": "k"}}, "cluster")]:
        res = mm.maximin("y ~ x + z + f", data, mm.Blocks(1), weights="w", center=center, **ours)
        peer = smf.wls("y ~ x + z + f", data, weights=data["w"]).fit(
            cov_type=theirs, cov_kwds={"groups": data["k"]} if ours else None
        )
        assert_allclose(res.bse, peer.bse, rtol=1e-6)


def test_blocks_allow_for_serial_dependence():
    x, e = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(2, 4000)))
    data = pd.DataFrame({"x": x, "y": x + e})
    res = mm.maximin("y ~ x", data, mm.Blocks(1), cov_type="block", cov_kwds={"length": 50})
    peer = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": np.arange(4000) // 50})
    assert_allclose(res.bse, peer.bse, rtol=1e-6)
    assert res.bse["x"] > 1.7 * mm.maximin("y ~ x", data, mm.Blocks(1)).bse["x"]


@pytest.mark.parametrize(
    ("center", "criterion"),
    [("group", "explained"), ("pooled", "explained"), ("group", "r2"), ("pooled", "mse")],
)
def test_standard_errors_match_the_spread_over_samples(center, criterion):
    def fit(seed):
        data, _ = mm.simulate.known_groups(REGULAR[:2], 400, seed=seed)
        data = data.eval("x1 = x1 + group + 3").eval("y = y + 2 * group")
        return mm.Maximin(data["y"], data.filter(like="x").assign(one=1), data["group"], center=center).fit(
            criterion=criterion
        )

    spread = np.std([fit(seed).params for seed in range(250)], axis=0)
    assert_allclose(np.mean([fit(seed).bse for seed in range(3)], axis=0), spread, rtol=0.15)


def test_intervals_allow_for_the_bias_near_a_tie():
    covered = []
    for seed in range(40):
        data, effect = mm.simulate.known_groups(
            [(1, 0.5, 0), (1, 0.4, 0.1), (0.95, 0.6, -0.1)], 300, seed=seed
        )
        limits = mm.maximin("y ~ x1 + x2 + x3", data, "group").conf_int().iloc[1:]
        covered.append((limits[0] <= effect) & (effect <= limits[1]))
    assert np.mean(covered) >= 0.93


def test_contrasts():
    data = peers.frame(rows=300)
    res = mm.maximin("y ~ x + z", data, "g")
    assert_allclose(res.conf_int(0.1, np.eye(3)), res.conf_int(0.1))
    # After this change of columns, the difference is a coefficient.
    one, other = (mm.maximin(formula, data, mm.Blocks(1)) for formula in ("y ~ x + z", "y ~ x + I(x + z)"))
    assert_allclose(one.conf_int(contrast={"x": 1, "z": -1}), other.conf_int().loc[["x"]], rtol=1e-6)
    with pytest.raises(ValueError, match="each of the 3 parameters"):
        res.conf_int(contrast=[1, -1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "lasso", "lam": 0.1}, "penalty"),
        ({"method": "magging"}, "method='magging'"),
        ({"groups": mm.Blocks(30)}, "too few rows"),
        ({"groups": mm.RandomGroups(3, 50)}, "overlap"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, "too few clusters"),
    ],
)
def test_invalid_intervals_are_refused_and_not_printed(options, message):
    res = mm.maximin("y ~ x + z", peers.frame(), **{"groups": "g"} | options)
    with pytest.raises(ValueError, match=message):
        res.conf_int()
    text = " ".join(str(res.summary(intervals=True)).split())
    assert message in text
    assert "std err" not in text


@pytest.mark.parametrize(
    ("name", "formula", "groups", "words"),
    [
        ("grunfeld", "invest ~ value + capital", "firm", ["helps", "-0.027", "-0.315"]),
        ("gasoline", "lgaspcar ~ lincomep + lrpmg + lcarpcap", "country", ["helps", "-0.010", "-0.211"]),
        ("cps1988", "log(wage) ~ . + I(experience^2)", "region", ["does not help", "0.405", "0.407"]),
    ],
)
def test_leave_one_group_out(name, formula, groups, words):
    data = mm.datasets.load(name)
    found = mm.maximin(formula, data, groups).leave_one_group_out()
    assert all(word in found.verdict for word in words)
    for label in found.table.index[:4]:
        held = data[groups] == label
        expected = mm.maximin(formula, data[~held], groups).evaluate(data[held], groups)
        assert_allclose(found.table.loc[label], expected.loc[label, found.table.columns], rtol=1e-7)


def test_leaving_out_the_only_group_with_a_level():
    data = peers.frame()
    data.loc[data["g"] != "east", "f"] = data["f"].replace("c", "a")
    found = mm.maximin("y ~ x + z + f", data, "g").leave_one_group_out()
    rest, held = data[data["g"] != "east"], data[data["g"] == "east"].replace({"f": {"c": "a"}})
    expected = mm.maximin("y ~ x + z + f", rest, "g").evaluate(held, "g")
    assert_allclose(found.table.loc["east"], expected.loc["east", found.table.columns])


def test_worst_case_lower_holds_and_is_sharp():
    ratios = []
    for seed in range(40):
        data, _ = mm.simulate.known_groups(REGULAR, 1000, seed=seed)
        res = mm.maximin("y ~ x1 + x2 + x3", data, "group")
        beta = res.params.to_numpy()[1:]
        ratios.append(res.bounds().worst_case_lower / (2 * np.array(REGULAR) @ beta - beta @ beta).min())
    assert np.mean(np.array(ratios) <= 1) >= 0.95
    assert np.median(ratios) > 0.75


def test_worst_case_lower_allows_for_optimism():
    rng = np.random.default_rng(0)
    res = mm.Maximin(rng.normal(size=120), rng.normal(size=(120, 400)), np.arange(120) % 2).fit(
        penalty="ridge", lam=0.1
    )
    bounds = res.bounds()
    assert res.explained_variance.min() > 0.5
    assert bounds.worst_case_lower < -res.params @ res.params
    assert bounds.table["vacuous"].all()


def test_the_papers_bounds_follow_their_formulas():
    data, _ = mm.simulate.known_groups(REGULAR, 500)
    y, x, group = data["y"].to_numpy(), data.filter(like="x").to_numpy(), data["group"].to_numpy()
    parts = peers.centred(y, x, group)
    half_widths = np.abs(np.vstack([m for m, _ in parts])).max(axis=0) * np.sqrt(500)
    grams = np.array([(m / half_widths).T @ (m / half_widths) for m, _ in parts])
    fits = [np.linalg.lstsq(m / half_widths, v, rcond=None) for m, v in parts]
    kappa, sigma = max(np.abs(f[0]).sum() for f in fits), np.sqrt(max(f[1][0] for f in fits) * 500 / 496)

    def corollary(alpha):
        gram, noise = np.sqrt(2 * np.log([2 * 9 * 3 / alpha, 2 * 3 * 3 / np.sqrt(2 * np.pi) / alpha]))
        return (6 * gram * kappa**2 + 4 * sigma * noise * kappa) / np.sqrt(500)

    known = mm.Maximin(y, x, group, center="group").fit().bounds(0.06)
    first = known.table.loc["Theorem 2"]
    assert_allclose(
        first[["D", "kappa", "sigma"]].tolist(), [np.abs(grams - grams.mean(axis=0)).max(), kappa, sigma]
    )
    assert first["shortfall"] == pytest.approx(6 * first["D"] * kappa**2 + 4 * first["noise"] * kappa)
    assert known.table.loc["Corollary 1", "shortfall"] == pytest.approx(corollary(0.03))
    assert "Vacuous" in str(known)
    assert "contradict" not in str(known)
    sampled = mm.Maximin(y, x, mm.Blocks(3), center="group").fit().bounds(0.06)
    assert sampled.table.loc["Corollary 2", "shortfall"] == pytest.approx(corollary(0.02))
    assert "Pareto condition" in " ".join(sampled.notes)
    lasso = mm.Maximin(y, x, group, center="group").fit(penalty="lasso", lam=1)
    lost = (
        mm.Maximin(y, x, group, center="group").fit().explained_variance.min()
        - lasso.explained_variance.min()
    )
    assert_allclose(lasso.bounds(0.06).table["shortfall"], known.table["shortfall"] + lost)


def test_bounds_name_contradicted_assumptions(grunfeld):
    notes = " ".join(mm.maximin("invest ~ value + capital", grunfeld, "firm").bounds().notes)
    assert "one Gram matrix" in notes
    assert "one noise level" in notes


def test_bounds_for_overlapping_groups():
    data, _ = mm.simulate.known_groups(REGULAR[:1], 3000)
    res = mm.maximin("y ~ x1 + x2 + x3", data, mm.RandomGroups(8, size=400))
    assert 0 < res.bounds().worst_case_lower < res.explained_variance.min()


def test_two_cluster_variables_cluster_two_ways():
    rng, (unit, time) = np.random.default_rng(0), np.divmod(np.arange(1500), 30)
    data = pd.DataFrame({"unit": unit, "time": time})
    data["x"] = rng.normal(size=50)[unit] + rng.normal(size=30)[time]
    data["y"] = data["x"] + rng.normal(size=50)[unit] + rng.normal(size=30)[time]
    both = data[["unit", "time"]]
    peer = smf.ols("y ~ x", data).fit(cov_type="cluster", cov_kwds={"groups": both.to_numpy()})
    for clusters in (both.to_numpy(), both, ["unit", "time"]):
        res = mm.maximin("y ~ x", data, mm.Blocks(1), cov_type="cluster", cov_kwds={"groups": clusters})
        assert_allclose(res.bse, peer.bse, rtol=1e-6)
    assert "by unit (50 clusters) and by time (30 clusters)" in " ".join(str(res.summary()).split())
    assert res.bounds().worst_case_lower < mm.maximin("y ~ x", data, mm.Blocks(1)).bounds().worst_case_lower
    with pytest.raises(ValueError, match="one or two"):
        mm.maximin(
            "y ~ x", data, mm.Blocks(1), cov_type="cluster", cov_kwds={"groups": ["unit", "time", "x"]}
        )


def test_large_groups_have_exact_standard_errors():
    data = peers.frame(rows=5000).eval("y = y + x * z * z")
    peer = smf.ols("y ~ x + z", data).fit(cov_type="HC1")
    assert_allclose(mm.maximin("y ~ x + z", data, mm.Blocks(1)).bse, peer.bse, rtol=1e-6)
