"""Without the kernel, large sparse ridges by conjugate gradients equal those by dense factors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import maximin as mm
from maximin._solvers import conjugate_gradients, coordinate_descent, newton


def words(seed, family):
    """Sparse columns, of which some are sums of others."""
    rng = np.random.default_rng(seed)
    x = sparse.random_array((900, 1100), density=0.006, rng=rng, format="csc")
    x = sparse.hstack([x, x[:, :50] + x[:, 50:100]], "csr")
    group = np.arange(900) % 3
    y = x @ rng.normal(size=1150) * np.array([1, 1.1, 1.2])[group] + rng.normal(size=900) / 2
    return (1.0 * (y > 0) if family == "binomial" else y), x, group, rng.uniform(0.5, 2, 900)


@pytest.fixture(autouse=True)
def without_coordinate_descent(monkeypatch):
    monkeypatch.setattr(coordinate_descent, "FEWEST_COLUMNS", 10**9)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    "options",
    [{"penalty": "ridge"}, {"penalty": "ridge", "criterion": "r2", "penalty_factor": [0] * 3 + [1] * 1147}],
)
def test_iterative_steps_reach_the_same_fit(family, options, monkeypatch):
    y, x, group, weights = words(0, family)
    model = mm.Maximin(y, x, group, center="group", family=family, weights=weights)
    lam = 0.03 * model.fit(lam=1e6, **options).lam_max
    solve, solved = conjugate_gradients.IterativeSubproblem.solve, []
    monkeypatch.setattr(
        conjugate_gradients.IterativeSubproblem, "solve", lambda *a: solved.append(1) or solve(*a)
    )
    iterated = model.fit(lam=lam, **options)
    assert solved and iterated.converged
    monkeypatch.setattr(newton, "_MOST_ITERATED_LOSSES", 0)
    factored = model.fit(lam=lam, **options)
    assert_allclose(x @ iterated.params, x @ factored.params, atol=1e-4)


def test_a_stall_falls_back_on_a_factor(monkeypatch):
    def stall(*arguments):
        raise conjugate_gradients.StalledError

    monkeypatch.setattr(conjugate_gradients.IterativeSubproblem, "solve", stall)
    assert mm.Maximin(*words(1, "gaussian")[:3], center="group").fit(penalty="ridge", lam=0.005).converged


def test_a_loose_tolerance_saves_steps_and_is_kept(monkeypatch):
    model, step, steps = (
        mm.Maximin(*words(2, "gaussian")[:3], center="group"),
        newton.NewtonIteration.step,
        [],
    )
    monkeypatch.setattr(newton.NewtonIteration, "step", lambda self: steps.append(1) or step(self))
    counts = []
    for tol in (1e-8, 1e-3):
        assert model.fit_path(penalty="lasso", lams=np.geomspace(0.1, 0.02, 20), tol=tol).converged.all()
        counts.append(len(steps) - sum(counts))
    assert counts[1] < 0.7 * counts[0]
