"""A criterion and a family that are added by the recipes in docs/architecture.md work throughout."""

import importlib

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm
from maximin import _compatibility
from maximin._criteria import CRITERIA, Criterion
from maximin._families import FAMILIES, Family, RowLoss


class SquaredError(Family):
    name = "squares"

    def mean(self, eta):
        return eta

    def link(self, mean):
        return mean

    def terms(self, y, eta, damping):
        return RowLoss((y - eta) ** 2, y - eta, np.ones(len(y)))

    def conjugate(self, y, residual):
        return residual * (2 * y - residual)


@pytest.fixture
def fit():
    """Fits with the additions. The table of conflicts is built on import, so it is loaded again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(CRITERIA, "half_r2", Criterion(denominator=lambda mean_square: 2 * mean_square))
        patch.setitem(CRITERIA, "mse_plus_one", Criterion(offset=lambda mean_square: mean_square + 1))
        patch.setitem(FAMILIES, "squares", SquaredError)
        importlib.reload(_compatibility)
        data = peers.frame()
        data["y"] *= 1 + data["g"].factorize()[0]
        yield lambda **options: mm.maximin("y ~ x + z", data, "g", **options)
    importlib.reload(_compatibility)


@pytest.mark.parametrize(("added", "twin"), [("half_r2", "r2"), ("mse_plus_one", "mse")])
def test_an_added_criterion_has_the_estimates_and_errors_of_its_equivalent(fit, added, twin):
    found, expected = fit(criterion=added), fit(criterion=twin)
    assert not np.allclose(expected.bse, fit().bse, rtol=0.02)
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert_allclose(found.conf_int(), expected.conf_int(), atol=1e-3)
    assert found.heterogeneity().noise_pvalue == pytest.approx(expected.heterogeneity().noise_pvalue)
    with pytest.raises(mm.NotAvailable, match=f"criterion='{added}' does not go with"):
        fit(criterion=added, method="magging")


def test_an_added_family_has_the_estimates_and_errors_of_its_equivalent(fit):
    found, expected = fit(family="squares"), fit()
    assert_allclose(found.params, expected.params, atol=1e-6)
    assert_allclose(found.explained_variance, expected.explained_variance, atol=1e-6)
    assert_allclose(found.replicability().groups, expected.replicability().groups, rtol=1e-6)
    with pytest.raises(mm.NotAvailable, match="does not go with family='squares'"):
        fit(family="squares", penalty="lasso", kappa=1.0)
