"""The short cuts for leaving out a group give what plain refits give."""

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm
from maximin._solvers.solver import MaximinSolver

LASSO = {"penalty": "lasso", "lam": 0.1, "standardize": False}


def refitted(y, x, group, center, options):
    """Each group's explained variance under both fits without it."""
    scores = []
    for g in np.unique(group):
        held = group == g
        res = mm.Maximin(y[~held], x[~held], group[~held], center=center).fit(**options)
        parts = peers.centred(y[held], x[held], 0 * group[held], center)
        scores.append([peers.explained(parts, fit.params)[0] for fit in (res, res.pooled)])
    return np.array(scores)


@pytest.mark.parametrize("center", ["group", "none"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        LASSO,
        LASSO | {"penalty": "ridge"},
        LASSO | {"lam": "max"},
        {"criterion": "r2"},
        {"method": "soft", "zeta": 2.0},
        {"method": "soft", "zeta": 30.0, "criterion": "regret"},
        {"method": "soft", "zeta": 5.0, "criterion": "r2", "penalty_factor": [0, 1, 1, 2, 1]} | LASSO,
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The response's mean")
def test_left_out_scores_equal_those_of_plain_refits(options, center):
    y, x, group = peers.problem(1, sizes=(30, 45) * 6, spread=0.3)
    table = mm.Maximin(y, x, group, center=center).fit(**options).leave_one_group_out().table
    found = table.sort_index().filter(like="explained").to_numpy()
    assert_allclose(found, refitted(y, x, group, center, options), atol=2e-5)


def test_the_pooled_fit_keeps_its_digits_without_a_huge_group():
    y, x, group = peers.problem(2, sizes=(40,) * 5, spread=0.2)
    y[group == 0] *= 1e7
    x[group == 0] *= 1e7
    table = mm.Maximin(y, x, group, center="group").fit().leave_one_group_out().table
    found = table.sort_index().filter(like="explained").to_numpy()
    assert_allclose(found[0], refitted(y, x, group, "group", {})[0], rtol=1e-6)


def test_only_binding_groups_need_a_refit_on_the_others(monkeypatch):
    res = mm.Maximin(*peers.problem(3, sizes=(30,) * 60, spread=0.1), center="group").fit()
    sizes, solve = [], MaximinSolver.solve

    def counting(solver, *arguments):
        sizes.append(len(solver.losses.quadratics.share))
        return solve(solver, *arguments)

    monkeypatch.setattr(MaximinSolver, "solve", counting)
    res.leave_one_group_out()
    assert sizes.count(59) == np.count_nonzero(res.group_weights > 1e-9) < 7
