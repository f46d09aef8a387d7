"""The shrunk fit takes noise out, keeps what is real, and tends to the exact fit."""

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm
from maximin._regressions import posterior
from maximin._regressions.stacked import GroupRegressions


def fits(effects, size, seed, noise=1.0):
    data, truth = mm.simulate.known_groups(effects, size, noise=noise, seed=seed)
    model = mm.Maximin(data["y"], data.filter(like="x"), data["group"], center="group")
    return model.fit(), model.fit(method="shrunk"), np.asarray(truth)


def test_it_beats_the_exact_fit_on_equal_slopes_and_covers():
    errors, covered = [], []
    for seed in range(20):
        exact, shrunk, truth = fits([(1, 0.5)] * 30, 25, seed, noise=2)
        errors.append([np.linalg.norm(res.params - truth) for res in (exact, shrunk)])
        covered.append(
            [((res.conf_int()[0] <= truth) & (truth <= res.conf_int()[1])).mean() for res in (exact, shrunk)]
        )
    assert np.mean(errors, axis=0)[1] < 0.35 * np.mean(errors, axis=0)[0]
    assert np.mean(covered, axis=0).min() >= 0.9


def test_one_reversed_group_is_not_smoothed_away():
    assert np.linalg.norm(fits([(1, 0.5)] * 20 + [(-1, -0.5)], 40, 0)[1].params) < 0.1


def test_it_tends_to_the_exact_fit():
    exact, shrunk, _ = fits([(1, 1), (1, -1), (2, 0.5)], 50_000, 0)
    assert_allclose(shrunk.params, exact.params, atol=1e-3)
    assert_allclose(shrunk.bse, exact.bse, rtol=0.5)


def test_draws_at_a_known_spread_follow_the_normal_posterior(monkeypatch):
    monkeypatch.setattr(posterior, "_OUTLIER_CHANCE", 1e-12)
    monkeypatch.setattr(posterior, "_grid", lambda *_: (np.array([0.02]), np.zeros(1)))
    own, rows = np.array([0.5, 1.0, 2.0]), np.array([20.0, 50, 100])
    groups = GroupRegressions(np.ones((3, 1, 1)), own[:, None], own**2 + 1, rows, rows - 1, np.zeros(3, bool))
    draws = np.concatenate(
        list(posterior.posterior_slopes(groups, 1.0, None, 20_000, np.random.default_rng(0)))
    )[..., 0]
    data, spread = rows / groups.variances, 0.02 * groups.share @ groups.mean_square
    covariance = np.linalg.inv(np.diag(data) + (np.eye(3) - 1 / 3) / spread)  # a flat prior on the mean
    assert_allclose(draws.mean(axis=0), covariance @ (data * own), atol=0.005)
    assert_allclose(np.cov(draws.T), covariance, atol=1e-3)


@pytest.mark.parametrize("criterion", ["explained", "r2"])
def test_moments_units_and_seeds(criterion, tmp_path):
    data, options = peers.frame(), {"method": "shrunk", "criterion": criterion}
    data.loc[data["g"] == "east", "z"] = 1.0  # a singular Gram matrix
    res = mm.maximin("y ~ x + z", data, "g", **options)
    moments = mm.GroupMoments.from_data(data["y"], data[["x", "z"]], data["g"])
    assert_allclose(
        mm.Maximin.from_moments(moments, center="group").fit(**options).params, res.params.iloc[1:]
    )
    assert_allclose(
        mm.maximin("y ~ I(1000 * x) + z", data, "g", **options).params * [1, 1000, 1], res.params, rtol=1e-5
    )
    assert not mm.maximin("y ~ x + z", data, "g", seed=1, **options).params.equals(res.params)
    res.save(tmp_path / "fit")
    assert str(mm.load(tmp_path / "fit").summary(intervals=True)) == str(res.summary(intervals=True))


def test_clusters_count_as_noise():
    rng, group = np.random.default_rng(0), np.arange(4000) // 200
    x, cluster = rng.normal(size=4000), np.arange(4000) // 20
    model = mm.Maximin(
        x * (1 + 0.7 * rng.normal(size=200)[cluster]) + rng.normal(size=4000), x, group, center="group"
    )
    clustered = model.fit(method="shrunk", cov_type="cluster", cov_kwds={"groups": cluster})
    assert model.fit(method="shrunk").params[0] + 0.15 < clustered.params[0] < 1.1


@pytest.mark.parametrize("options", [{"penalty": "lasso"}, {"criterion": "mse"}])
def test_what_it_refuses(options):
    with pytest.raises(ValueError, match="method='shrunk' goes with"):
        mm.maximin("y ~ x", peers.frame(), "g", method="shrunk", **options)
