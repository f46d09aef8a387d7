"""A fit that is marked as converged is right, whatever the scales of the groups and columns."""

import numpy as np
import pandas as pd
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm

UNSCALED = {"standardize": False}


@pytest.mark.parametrize("factor", [1e4, 1e8])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "soft", "zeta": 5.0},
        UNSCALED | {"penalty": "lasso", "lam": 0.5},
        UNSCALED | {"penalty": "ridge", "lam": 0.5},
        UNSCALED | {"penalty": "lasso", "kappa": 0.05},
        UNSCALED | {"penalty": "lasso", "lam": 0.5, "penalty_factor": {"value": 0}},
    ],
)
def test_a_huge_group_that_does_not_bind_changes_nothing(grunfeld, factor, options):
    expected = mm.maximin("invest ~ value + capital", grunfeld, "firm", **options).params.iloc[1:]
    grunfeld.loc[grunfeld["firm"] == "General Motors", ["invest", "value", "capital"]] *= factor
    res = mm.maximin("invest ~ value + capital", grunfeld, "firm", **options)
    assert res.converged
    assert_allclose(res.params.iloc[1:], expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_scaling_up_any_slack_groups_changes_nothing(seed):
    y, x, group = peers.problem(seed, sizes=[30] * 8, columns=4, spread=0.3)
    expected = mm.Maximin(y, x, group, center="group").fit()
    factors = 10 ** np.random.default_rng(seed).uniform(0, 6, 8)
    size = np.where(expected.group_weights > 0, 1, factors)[group]
    assert_allclose(
        mm.Maximin(y * size, x * size[:, None], group, center="group").fit().params, expected.params
    )


def cubic_trends():
    """Six groups with calendar years, and the explained variance of each group's own cubic."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"year": np.tile(np.arange(1970.0, 1987), 30), "g": np.arange(510) // 85})
    time = (data["year"] - 1978) / 8
    data["y"] = time * (1 + data["g"]) + 0.3 * time**3 * (1 + data["g"] % 2) + rng.normal(size=510)
    fits = [np.polynomial.Polynomial.fit(rows["year"], rows["y"], 3) for _, rows in data.groupby("g")]
    return data, np.array([fit(data["year"]).var(ddof=0) for fit in fits])


def test_regret_takes_the_groups_best_fits_from_the_rows():
    data, best = cubic_trends()
    res = mm.maximin(
        "y ~ year + I(year**2) + I(year**3)", data, "g", criterion="regret", penalty="lasso", lam=0.01
    )
    rows = data[["year"]].eval("square = year**2").eval("cube = year**3").to_numpy()
    parts = peers.centred(data["y"].to_numpy(), rows, data["g"].to_numpy())
    optimum = peers.Conic(parts, lam=0.01, s=peers.scales(parts), offset=best)
    assert res.converged
    assert optimum.excess(res.params.iloc[1:]) < 1e-8


def test_digits_lost_in_the_moments_count_towards_the_gap():
    data, _ = cubic_trends()
    formula = "y ~ year + I(year**2) + I(year**3)"
    exact = mm.maximin(formula, data.eval("year = year - 1978"), "g", criterion="mse")
    with pytest.warns(UserWarning) as told:
        rough = mm.maximin(formula, data, "g", criterion="mse")
    assert any("did not converge" in str(warning.message) for warning in told)
    worst, best = ((res.resid**2).groupby(data["g"]).mean().max() for res in (rough, exact))
    assert worst - best <= rough.duality_gap
