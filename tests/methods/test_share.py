"""The mean over the worst share of the groups, against CVXPY."""

import cvxpy as cp
import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maximin as mm


def example(seed, groups=23, spread=0.6):
    return peers.problem(seed, sizes=[30] * groups, columns=5, spread=spread)


def conic(parts, share, lam=0.0, q=1, kappa=None, scale=1.0, offset=0.0):
    beta, level = cp.Variable(5), cp.Variable()
    losses = (
        cp.multiply(scale, cp.hstack([cp.sum_squares(x @ beta) - 2 * (y @ x) @ beta for x, y in parts]))
        + offset
    )
    objective = level + cp.sum(cp.pos(losses - level)) / (share * len(parts)) + lam * cp.norm(beta, q)
    peers.solve(objective, [] if kappa is None else [cp.norm(beta, q) <= kappa])
    return beta.value


@pytest.mark.parametrize("share", [0.1, 0.37, 1.0])
@pytest.mark.parametrize(
    ("seed", "options", "peer"),
    [
        (0, {}, {}),
        (1, {"penalty": "lasso", "lam": 0.3}, {"lam": 0.3}),
        (2, {"penalty": "ridge", "lam": 0.3}, {"lam": 0.3, "q": 2}),
        (3, {"penalty": "lasso", "kappa": 0.8}, {"kappa": 0.8}),
        (4, {"criterion": "r2"}, {}),
        (5, {"criterion": "mse", "penalty": "lasso", "lam": 0.3}, {"lam": 0.3}),
    ],
)
def test_equal_to_a_conic_solver(share, seed, options, peer):
    y, x, group = example(seed)
    parts = peers.centred(y, x, group)
    squares = np.array([values @ values for _, values in parts])
    peer = peer | {"r2": {"scale": 1 / squares}, "mse": {"offset": squares}}.get(options.get("criterion"), {})
    res = mm.Maximin(y, x, group, center="group").fit(worst_share=share, standardize=False, **options)
    assert res.converged
    assert_allclose(res.params, conic(parts, share, **peer), atol=1e-4)
    assert res.group_weights.max() <= 1 / (share * 23) + 1e-9


def test_a_share_of_one_group_is_the_exact_fit():
    model = mm.Maximin(*example(0), center="group")
    assert_array_equal(model.fit(worst_share=1 / 23).conf_int(), model.fit().conf_int())
    with pytest.raises(ValueError, match="worst_share"):
        model.fit(worst_share=0.5).conf_int()


def test_it_vanishes_exactly():
    y, x, group = example(0)
    res = mm.Maximin(y * np.where(group < 8, -1, 1), x, group, center="group").fit(worst_share=0.3)
    assert res.vanishes
    assert not res.params.any()
    assert "worst 30% of the groups" in res.notes[0]


@pytest.mark.parametrize(
    "options",
    [{"penalty": "lasso"}, {"penalty": "ridge"}, {"penalty": "lasso", "penalty_factor": [0, 1, 1, 1, 1]}],
)
def test_the_path_starts_at_lam_max(options):
    model, options = mm.Maximin(*example(1), center="group"), options | {"worst_share": 0.2}
    lam_max = model.fit(lam=1.0, **options).lam_max
    above, below = model.fit_path(lams=lam_max * np.array([1.001, 0.999]), **options).params
    assert not above[1:].any()
    assert below[1:].any()
    if "penalty_factor" not in options:
        maximal = model.fit(lam="max", **options)
        assert maximal.converged
        assert_allclose(
            maximal.params / np.linalg.norm(maximal.params), below / np.linalg.norm(below), atol=1e-2
        )


def test_cross_validation_scores_the_same_share(tmp_path):
    model = mm.Maximin(*example(2, groups=10), center="group")
    res = model.fit(worst_share=0.3, penalty="lasso", lam=[0.2], standardize=False, cv=mm.CV("groups"))
    res.save(tmp_path / "fit")
    held_out = mm.load(tmp_path / "fit").leave_one_group_out().table["explained_variance"]
    assert res.cv.best["score"] == pytest.approx(held_out.nsmallest(3).mean(), abs=1e-5)


@pytest.mark.parametrize(
    "options", [{"worst_share": 0}, {"worst_share": 10}, {"worst_share": 0.5, "method": "soft"}]
)
def test_refusals(options):
    with pytest.raises(ValueError, match="worst_share"):
        mm.Maximin(*example(0)).fit(**options)


def test_rescaling_to_the_pooled_fit_keeps_the_direction_and_has_the_least_squares_length():
    y, x, group = example(0)
    model = mm.Maximin(y, x, group, center="group")
    options = {"penalty": "ridge", "lam": "max", "worst_share": 0.5}
    ours, pooled = (model.fit(rescale=rescale, **options).params for rescale in ("maximin", "pooled"))
    fitted, response = np.hstack([(rows @ ours, values) for rows, values in peers.centred(y, x, group)])
    assert_allclose(pooled, ours * (fitted @ response) / (fitted @ fitted), rtol=1e-6)
