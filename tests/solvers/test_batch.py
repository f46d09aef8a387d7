"""Draws that are solved side by side get the main solver's answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from maximin._solvers.batch import LossDraws, solve_all
from maximin._solvers.penalty import Penalty
from maximin._solvers.solver import MaximinSolver


@pytest.mark.parametrize("criterion", ["explained", "r2", "mse", "regret"])
@pytest.mark.parametrize(("groups", "size", "spread"), [(1, 3, 0.1), (4, 5, 0.3), (60, 2, 1.0), (3, 45, 0.1)])
def test_equal_to_the_main_solver(criterion, groups, size, spread):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(groups, 3 * size, size)) * rng.uniform(0.1, 10, size)
    grams, slopes = rows.swapaxes(1, 2) @ rows, 1 + spread * rng.normal(size=(8, groups, size))
    cross = np.einsum("gij,bgj->bgi", grams, slopes)
    draws = LossDraws.under(
        criterion, grams, np.full(groups, 1 / groups), cross, 2 * (cross * slopes).sum(axis=2)
    )
    for draw, beta in enumerate(solve_all(draws).betas):
        expected = MaximinSolver(draws.losses(draw), Penalty.none(size), 1e-8).solve(0.0)
        assert_allclose(beta, expected.beta, atol=2e-3)
        assert beta.any() == expected.beta.any()
