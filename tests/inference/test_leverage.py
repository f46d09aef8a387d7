"""HC2 and CR2 beside absorbed effects equal those of the regression with dense dummies."""

import tracemalloc

import dask.dataframe as dd
import numpy as np
import pandas as pd
import peers
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import maximin as mm
from maximin._matrices import block_bases
from maximin._standard_errors import absorbed_leverage, bell_mccaffrey, hat_matrix


def trade(countries=6, years=3, sectors=2, seed=0):
    """Flows between countries of very different sizes, with a few missing."""
    rng = np.random.default_rng(seed)
    index = pd.MultiIndex.from_product([range(n) for n in (countries, countries, years, sectors)])
    data = index.set_names(["origin", "target", "year", "sector"]).to_frame(index=False)
    data = data.query("origin != target").sample(frac=0.92, random_state=seed).reset_index(drop=True)
    data["pair"] = data["origin"] * countries + data["target"]
    data["x"] = rng.normal(size=countries**2)[data["pair"]] + rng.normal(size=len(data)) / 2
    data["c"], data["w"] = rng.normal(size=len(data)), rng.uniform(0.5, 2, len(data))
    size = rng.normal(size=countries)
    mean = np.exp(size[data["origin"]] + size[data["target"]] - data["x"])
    return data.assign(flow=mean * rng.gamma(10, 0.1, len(data)))


def fitted(data, groups, effects, family, cluster, controls=None):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cluster else {}
    response = "flow" if family == "poisson" else "log(flow)"
    formula = f"{response} ~ x | {effects}"
    return mm.maximin(formula, data, groups, family=family, weights="w", controls=controls, **options)


def with_dummies(data, groups, effects, family, cluster, controls=None):
    """Each group's estimate, error and degrees of freedom."""
    own = peers.dummies(data, [groups])
    x = [own * data[[name]].to_numpy() for name in ("x", controls) if name]
    x = np.column_stack([*x, peers.independent(peers.dummies(data, [groups, *effects.split(" + ")]))])
    y = data["flow"] if family == "poisson" else np.log(data["flow"])
    fit = sm.GLM(y, x, getattr(sm.families, family.capitalize())(), var_weights=data["w"]).fit(tol=1e-13)
    root = np.sqrt(data["w"] * fit.family.variance(fit.mu)).to_numpy()
    units = data[cluster].to_numpy() if cluster else np.arange(len(data))
    residuals = np.asarray(fit.resid_working) * root
    errors = peers.bell_mccaffrey(x * root[:, None], residuals, units, np.arange(own.shape[1]))
    return np.asarray(fit.params)[: own.shape[1]], *errors


GRAVITY = "origin^sector^year + target^sector^year"
MODELS = [
    ("sector", GRAVITY, None),
    ("origin", GRAVITY, None),
    ("sector", f"{GRAVITY} + pair", None),
    ("year", "origin + target", "c"),
    ("origin", "pair + year", "c"),
]


@pytest.mark.parametrize("cluster", [None, "pair", "target"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(("groups", "effects", "controls"), MODELS)
def test_errors_are_exact_and_the_degrees_of_freedom_exact_or_a_stated_bound(
    groups, effects, controls, family, cluster, monkeypatch
):
    model = (trade(), groups, effects, family, cluster, controls)
    estimates, errors, df = with_dummies(*model)
    for columns, work in ((200, 1e9), (1, 0)):
        monkeypatch.setattr(hat_matrix, "MOST_NESTED_COLUMNS", columns)
        monkeypatch.setattr(absorbed_leverage, "MOST_EXACT_WORK", work)
        found = fitted(*model).replicability()
        own = found.groups
        assert_allclose(own[["estimate", "std_err"]].T, [estimates, errors], rtol=1e-5)
        assert ("lower bound." in str(found).replace("\n ", "")) == (not work)
        if not work:
            assert (own["df"] <= df * (1 + 1e-6)).all() and np.median(own["df"] / df) > 0.2
        else:
            assert_allclose(own["df"], df, rtol=1e-5)


@pytest.mark.parametrize("cluster", [None, "pair"])
def test_counts_of_trials_have_the_degrees_of_freedom_of_their_rows(cluster):
    data = trade(sectors=1).assign(hits=lambda d: 1 + d.index % 3, misses=lambda d: 1 + (d["x"] > 0))
    rows = pd.concat(
        [data.loc[data.index.repeat(data[n])].assign(y=y) for y, n in enumerate(["misses", "hits"])]
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if cluster else {}
    counted, expanded = (
        mm.maximin(f"{y} ~ x | target", table, "year", family="binomial", **options).replicability().groups
        for y, table in (("cbind(hits, misses)", data), ("y", rows))
    )
    assert_allclose(counted, expanded, rtol=1e-6)


def test_the_bound_is_attained_in_a_balanced_panel(monkeypatch):
    monkeypatch.setattr(absorbed_leverage, "MOST_EXACT_WORK", 0)
    unit, year = np.divmod(np.arange(24 * 4), 4)
    data = pd.DataFrame({"unit": unit, "year": year, "g": unit // 12, "x": 1.0 * (unit % 2) * (year > 1)})
    model = (
        data.assign(w=1.0, flow=np.exp(np.cos(unit * year + unit))),
        "g",
        "unit + year",
        "gaussian",
        "unit",
    )
    assert_allclose(fitted(*model).replicability().groups["df"], with_dummies(*model)[2], rtol=0.1)


@pytest.mark.parametrize("cluster", [None, "year"])
@pytest.mark.parametrize("limit", [(block_bases, "WIDEST_BLOCK", 3), (absorbed_leverage, "LARGEST_UNIT", 10)])
def test_beyond_the_limits_errors_are_near_and_a_note_says_so(limit, cluster, monkeypatch):
    model = (trade(countries=9, years=6), "sector", "origin^year + pair^sector", "gaussian", cluster)
    exact = fitted(*model).replicability()
    monkeypatch.setattr(*limit)
    found = fitted(*model).replicability()
    assert_allclose(found.groups["std_err"], exact.groups["std_err"], rtol=0.05)
    assert (found.status["status"] == "measured").all()
    approximate = bool(cluster) or limit[1] == "WIDEST_BLOCK"
    assert ("approximate" in str(found)) == approximate and "approximate" not in str(exact)


@pytest.mark.parametrize("widest", [2000, 1])
def test_a_slope_that_rests_on_one_cluster_has_no_error(widest, monkeypatch):
    monkeypatch.setattr(block_bases, "WIDEST_BLOCK", widest)
    unit, year = np.divmod(np.arange(40 * 6), 6)
    data = pd.DataFrame({"unit": unit, "year": year, "g": unit // 20, "w": 1.0})
    data = data.assign(x=1.0 * ((unit == 0) | (unit > 29)) * (year > 2), flow=np.exp(np.cos(unit * year)))
    found = fitted(data, "g", "unit + year", "gaussian", "unit").replicability()
    assert found.status["status"].tolist() == ["no error", "measured"]
    assert found.groups["std_err"].isna().tolist() == [True, False]


@pytest.mark.parametrize("effects", ["unit + year", "year", "unit"])
@pytest.mark.parametrize("clusters", ["unit", "pair", "everyone", ["unit", "year"], None])
def test_groups_that_each_lie_in_one_cluster_or_block_have_no_error(clusters, effects):
    unit, year = np.divmod(np.arange(20 * 6), 6)
    x, y = np.random.default_rng(0).normal(size=(2, len(unit)))
    data = pd.DataFrame({"unit": unit, "year": year, "pair": unit // 2, "everyone": 0, "x": x, "y": y})
    errors = ("cluster", {"groups": clusters}) if clusters else ("block", {"length": 6})
    found = mm.maximin(
        f"y ~ x | {effects}", data, "unit", cov_type=errors[0], cov_kwds=errors[1]
    ).replicability()
    assert (found.status["reason"] == "the slope rests on one row, cluster or block").all()
    assert found.groups[["std_err", "df"]].isna().all(axis=None) and np.isinf(found.groups["upper"]).all()


@pytest.mark.parametrize(
    "options", [{}, {"cov_type": "block"}, {"cov_type": "HAC", "cov_kwds": {"maxlags": 3}}]
)
def test_chunks_turns_and_partitions_change_nothing(options, monkeypatch):
    data = peers.frame(rows=300)
    expected = mm.maximin("y ~ x + z + f", data, "g", **options).replicability().groups
    monkeypatch.setattr(bell_mccaffrey, "_CHUNK_VALUES", 5 * 23)
    monkeypatch.setattr(bell_mccaffrey, "_HELD_VALUES", 100)
    for source in (data, dd.from_pandas(data, 4)):
        assert_allclose(mm.maximin("y ~ x + z + f", source, "g", **options).replicability().groups, expected)


def test_memory_does_not_grow_as_groups_times_columns_cubed():
    x = np.random.default_rng(0).normal(size=(2400, 101))
    res = mm.Maximin(x[:, 0] + x[:, 100], x[:, :100], np.arange(2400) % 20, center="group").fit()
    tracemalloc.start()
    res.replicability()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * x.nbytes
