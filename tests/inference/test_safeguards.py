"""Each safeguard of the intervals is needed: without it, its test fails."""

import numpy as np
import pytest
from scipy import special

import maximin as mm
from maximin._inference.uncertainty import PerturbedFits


def test_intervals_cover_the_pooled_fits_unless_the_slopes_differ():
    """In many groups of five rows, the posterior alone lies too near zero."""
    data, _ = mm.simulate.known_groups([(0.3, 0.15)] * 80, 5, seed=1)
    for method in ("exact", "shrunk"):
        res = mm.maximin("y ~ x1 + x2", data, "group", method=method)
        assert res.heterogeneity().pvalue > 0.05
        assert (res.conf_int()[1] >= res.pooled.conf_int()[1] - 1e-12).all()


def test_a_shrunk_fits_95_percent_interval_is_the_posteriors_central_98():
    draws = special.ndtri((np.arange(1000) + 0.5) / 1000)[:, None]
    below, above = PerturbedFits(None, np.inf, draws).reach(0.05)
    assert [*below, *above] == pytest.approx([special.ndtri(0.99)] * 2, abs=0.02)


def test_an_exact_fits_interval_overshoots_a_distant_posterior():
    normal = special.ndtri((np.arange(1000) + 0.5) / 1000)[:, None]
    below, above = PerturbedFits(normal, np.inf, 10 + normal).reach(0.05)
    assert [*below, *above] == pytest.approx([1.96, 10 + 1.96 + 2], abs=0.02)
