import cvxpy as cp
import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm
from maximin import simulate, theory
from maximin._groups.rules import Grouping


@pytest.mark.parametrize("seed", range(5))
def test_population_effects_solve_their_definitions(seed):
    rng = np.random.default_rng(seed)
    effects, root = rng.normal(size=(6, 3)) + 1, rng.normal(size=(8, 3))
    gram, b = root.T @ root, cp.Variable(3)
    peers.solve(cp.sum_squares(root @ b) - 2 * cp.min(effects @ gram @ b))
    assert_allclose(theory.maximin_effect(effects, gram), b.value, atol=1e-5)
    peers.solve(
        cp.sum_squares(root @ b) + cp.max((effects @ gram * effects).sum(axis=1) - 2 * effects @ gram @ b)
    )
    assert_allclose(theory.pred_maximin_effect(effects, gram), b.value, atol=1e-5)


def test_closed_forms():
    assert_allclose(theory.maximin_effect([(1, -4), (1, 6)]), [1, 0], atol=1e-14)
    assert not theory.maximin_effect([(1, 2), (-2, -4)]).any()
    assert_allclose(theory.pred_maximin_effect([(1, -4), (1, 6), (1, 5)]), [1, 1])
    assert_allclose(theory.pooled_effect([(1, -4), (1, 6)], weights=[3, 1]), [1, -1.5])
    with pytest.raises(ValueError, match="positive definite"):
        theory.maximin_effect([(1, 2)], np.ones((2, 2)))


def test_group_counts():
    assert theory.groups_for_contamination(0.05, 20, 0.05) == 7
    assert theory.groups_for_jumps(10_000, 0.001, 2, 0.1) == 800
    with pytest.warns(UserWarning, match="second condition"):
        theory.groups_for_jumps(1000, 0.001, 2, 0.1)


def test_the_contamination_count_is_the_least_that_meets_the_pareto_condition():
    data, _ = simulate.contamination([1], [2], 20_000, 0.05)
    rule, outlier = mm.RandomGroups(7, 20), data["outlier"].to_numpy()
    layout = mm.Maximin.from_formula("y ~ x1", data, rule)._source.layout
    clean = np.array(
        [
            [not outlier[run.rows].any() for run in Grouping(rule, 7, seed).ranges(layout)]
            for seed in range(1500)
        ]
    )
    assert clean.any(axis=1).mean() == pytest.approx(1 - (1 - 0.95**20) ** 7, abs=0.015)
    assert clean[:, :6].any(axis=1).mean() < 0.95


def test_the_jump_count_meets_the_pareto_condition():
    met = []
    for seed in range(100):
        regime = simulate.jump_process([(1,), (2,)], 10_000, 0.001, seed=seed).data["regime"].to_numpy()
        pure = {block[0] for block in np.array_split(regime, 800) if block[0] == block.min() == block.max()}
        met.append(pure == {0, 1})
    assert np.mean(met) >= 0.9


def test_simulated_groups_have_their_effects():
    gram = [[2, 0.5], [0.5, 1]]
    data, effect = simulate.known_groups([(1, 1), (1, -2)], [30_000, 20_000], gram=gram)
    assert_allclose(mm.maximin("y ~ x1 + x2", data, "group").params.iloc[1:], effect, atol=0.03)


def contaminated_fit(outlier_effect, spikes=0.0):
    data, _ = simulate.contamination([1, -0.5], outlier_effect, 20_000, 0.01, noise=0.2)
    data["y"] += spikes * data["outlier"] * np.random.default_rng(1).normal(size=len(data))
    return mm.maximin(
        "y ~ x1 + x2", data, mm.RandomGroups(theory.groups_for_contamination(0.01, 200, 0.01), 200)
    )


def test_random_groups_recover_the_clean_effect():
    res = contaminated_fit([50, -25])
    assert_allclose(res.params.iloc[1:], [1, -0.5], atol=0.1)
    assert res.pooled.params["x1"] > 1.3


@pytest.mark.parametrize(("outlier_effect", "spikes"), [([-50, 25], 0), ([1, -0.5], 50)])
def test_opposed_outliers_and_outliers_in_the_noise_shrink_the_estimate(outlier_effect, spikes):
    shrunk, clean = contaminated_fit(outlier_effect, spikes), contaminated_fit([1, -0.5])
    assert 0 <= shrunk.params["x1"] < clean.params["x1"] - 0.1  # beyond the error of a recovery
