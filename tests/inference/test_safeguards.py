"""Each safeguard of the intervals is needed: without it, its test fails."""

import numpy as np
import pytest
from scipy import special

import maximin as mm
from maximin._standard_errors.uncertainty import PerturbedFits


def test_intervals_cover_the_pooled_fits_unless_the_slopes_differ():
    """In many groups of five rows, the posterior alone lies too near zero."""
    data, _ = mm.simulate.known_groups([(0.3, 0.15)] * 80, 5, seed=1)
    for method in ("exact", "shrunk"):
        res = mm.maximin("y ~ x1 + x2", data, "group", method=method)
        assert res.heterogeneity().pvalue > 0.05
        assert (res.conf_int()[1] >= res.pooled.conf_int()[1] - 1e-12).all()


def test_a_shrunk_fits_95_percent_interval_is_the_posteriors_central_98():
    draws = special.ndtri((np.arange(1000) + 0.5) / 1000)[:, None]
    below, above = PerturbedFits(None, np.inf, draws).half_widths(0.05)
    assert [*below, *above] == pytest.approx([special.ndtri(0.99)] * 2, abs=0.02)


def covered(effects, column, truth, seeds):
    fits = (
        mm.maximin("y ~ . - group", mm.simulate.known_groups(effects, 150, seed=seed)[0], "group")
        for seed in seeds
    )
    return np.mean([np.prod(res.conf_int().loc[column] - truth) <= 0 for res in fits])


def test_groups_that_may_tie_get_a_stricter_level():
    """The second group is the worst alone, but the estimate blends all four."""
    effects = [(1, 0.3), (0.9, 0.45), (1.1, 0.2), (1, 0.35)]
    assert covered(effects, "x2", 0.45, range(50)) >= 0.92


def test_a_group_that_may_be_worst_alone_must_show_the_sign_itself():
    effects = [(0, 0.29, 0.29), *[(0.29, 0.29, 0.29)] * 3]
    assert covered(effects, "x1", 0, range(50)) >= 0.92


def test_an_exact_fits_interval_reaches_to_the_posterior():
    draws = special.ndtri((np.arange(1000) + 0.5) / 1000)[:, None]
    below, above = PerturbedFits(0.1 * draws, np.inf, 3 + draws).half_widths(0.05)
    assert [*below, *above] == pytest.approx([0.196, 3 + 1.96], abs=0.02)


def test_many_equal_groups_beside_a_few_strong_ones_are_covered():
    """Their noise shrinks the fit, while the strong groups show that the slopes differ."""
    effects = [(0.6, 0.3)] * 34 + [(3, 3)] * 6
    fits = (
        mm.maximin("y ~ x1 + x2", mm.simulate.known_groups(effects, 12, seed=s)[0], "group") for s in range(5)
    )
    assert sum(res.conf_int().loc["x1", 1] > 0.6 for res in fits) >= 4
