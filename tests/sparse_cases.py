"""Seeded random sparse problems, solved by the kernel, by Newton's method and by CVXPY.

As a script it checks many; ``python3 run.py kernel`` runs it with the kernel's bounds checks on.
"""

import sys
import warnings
from collections import Counter
from unittest import mock

import cvxpy as cp
import numpy as np
import peers
from numpy.testing import assert_allclose
from scipy import sparse

import maximin as mm
from maximin._solvers import coordinate_descent
from maximin._sources.memory import MemorySource


def untidy(x, rng):
    """The same matrix with unsorted and repeated entries, perhaps with 64-bit indices, and read-only."""
    entries = sparse.coo_array(x)
    order = rng.permutation(2 * entries.nnz)
    by_column = rng.random() < 0.5
    outer, inner = (
        np.tile(part, 2)[order] for part in (entries.coords[::-1] if by_column else entries.coords)
    )
    order = np.argsort(outer, kind="stable"), order
    matrix = (sparse.csc_array if by_column else sparse.csr_array)(x.shape)
    kind = rng.choice([np.int32, np.int64])
    matrix.data, matrix.indices = (
        np.tile(entries.data / 2, 2)[order[1]][order[0]],
        inner[order[0]].astype(kind),
    )
    matrix.indptr = np.searchsorted(outer[order[0]], np.arange(len(matrix.indptr))).astype(kind)
    for values in (matrix.data, matrix.indices, matrix.indptr):
        values.flags.writeable = False
    return matrix


def case(seed):
    """The response, dense predictors, groups, and the options of the model and of the fit."""
    rng = np.random.default_rng(seed)
    count, columns = rng.choice([1, 2, 3, 8]), rng.integers(20, 120)
    group = rng.permutation(np.arange(count).repeat(rng.integers(12, 50, count)))
    x = rng.exponential(size=(len(group), columns)) * (
        rng.random((len(group), columns)) < rng.uniform(0.03, 0.2)
    )
    x[:, :2] = rng.normal([0, rng.choice([0, 30])], size=(len(group), 2))
    x[:, 3], x[:, 4], x[:, 5] = 0.0, -2 * x[:, 6], x[:, 7] + x[:, 8]  # empty, proportional and dependent
    x[group == 0, 9] = 0.0
    signal = x[:, 0] * rng.uniform(0.8, 1.3, count)[group] + x[:, 6:10].sum(axis=1) / 3
    family = rng.choice(["gaussian", "gaussian", "binomial", "poisson"])
    y = {
        "gaussian": 10.0 ** rng.integers(-3, 4) * (signal + rng.normal(size=len(group))),
        "binomial": 1.0 * (rng.logistic(size=len(group)) < 2 * signal),
        "poisson": 1.0 * rng.poisson(np.exp(0.5 + signal / 2)),
    }[family]
    model = {"family": str(family), "center": "group"}
    if family == "gaussian":
        model["center"] = str(rng.choice(["group", "group", "pooled", "none"]))
    if rng.random() < 0.4:
        model["weights"] = rng.uniform(0.2, 3, len(group))
    if family != "gaussian" and rng.random() < 0.3:
        model["offset"] = rng.normal(size=len(group)) / 4
    fit = {"penalty": str(rng.choice(["lasso", "lasso", "ridge"])), "standardize": bool(rng.random() < 0.7)}
    fit["criterion"] = str(
        rng.choice(["explained", "explained", "r2", "mse" if family == "gaussian" else "r2"])
    )
    if rng.random() < 0.4:
        fit["penalty_factor"] = rng.uniform(0.5, 2, columns) * (np.arange(columns) != rng.choice([1, -1]))
    if rng.random() < 0.15:
        fit |= {"method": "soft", "zeta": 0, "criterion": "explained"}
    return y, x, group, model, fit


def by_cvxpy(y, x, group, model, fit, lam):
    """The optimum, and a function that gives the objective of any coefficients; for least squares."""
    weights = model.get("weights", np.ones(len(y)))
    parts = []
    for rows in group == np.unique(group)[:, None]:
        among = {"group": rows, "pooled": group >= 0, "none": None}[model["center"]]
        both = np.column_stack([x, y / y.std()])
        both -= 0 if among is None else np.average(both[among], 0, weights[among])
        parts.append(both[rows] * np.sqrt(weights[rows] / weights[rows].sum())[:, None])
    shares = np.bincount(group, weights) / weights.sum()
    spreads = np.sqrt(shares @ [(part[:, :-1] ** 2).sum(axis=0) for part in parts])
    costs = (spreads if fit["standardize"] else 1.0) * fit.get("penalty_factor", np.ones(x.shape[1]))
    b = cp.Variable(x.shape[1])
    null = np.array([part[:, -1] @ part[:, -1] for part in parts])
    losses = cp.hstack([cp.sum_squares(part[:, :-1] @ b - part[:, -1]) for part in parts])
    losses = {"explained": losses - null, "r2": (losses - null) / null, "mse": losses}[fit["criterion"]]
    norm = cp.norm(cp.multiply(costs, b), 1 if fit["penalty"] == "lasso" else 2)
    strength = lam * (y.std() if fit["criterion"] == "r2" else 1 / y.std())
    objective = (shares @ losses if "zeta" in fit else cp.max(losses)) + strength * norm

    def value(beta):
        b.value = beta / y.std()
        return objective.value

    return peers.solve(objective), value


def check(seed):
    """Solve one case in all ways. Returns how often the kernel certified an answer, and how often not."""
    y, x, group, model, fit = case(seed)
    rng, outcomes = np.random.default_rng(seed), Counter()
    solved = coordinate_descent.CoordinateDescent._solved

    def counted(*arguments):
        point, certified = solved(*arguments)
        outcomes[certified] += 1
        return point, certified

    with (
        warnings.catch_warnings(),
        mock.patch.object(MemorySource, "uses_grams", lambda *_: False),
        mock.patch.object(coordinate_descent, "FEWEST_COLUMNS", 1),
        mock.patch.object(coordinate_descent.CoordinateDescent, "_solved", counted),
    ):
        warnings.filterwarnings("ignore", "Set to 0|The response's mean")
        problem = mm.Maximin(y, untidy(x, rng), group, **model)
        lam_max = problem.fit_path(lams=[1e12], **fit).lam_max
        if not lam_max:
            return outcomes
        lams = lam_max * np.array([1.1, 0.999, 0.8, 0.5, 0.3, 0.05])
        ours = problem.fit_path(lams=lams, **fit)
        with mock.patch.object(coordinate_descent, "FEWEST_COLUMNS", 10**9):
            newton = problem.fit_path(lams=lams, **fit)
    assert ours.converged.all()
    scale = np.abs(newton.explained_variance).max(axis=None)
    worst = [path.explained_variance.min(axis=1) for path in (ours, newton)]
    if fit["criterion"] == "explained":
        assert_allclose(*worst, atol=1e-3 * scale + 1e-12)
    # Where the two have the same coefficients, they must report the same of them.
    same = np.isclose(ours.params, newton.params, rtol=0, atol=1e-6 * np.abs(newton.params).max()).all(axis=1)
    assert_allclose(ours.explained_variance[same], newton.explained_variance[same], atol=1e-3 * scale + 1e-12)
    assert_allclose(ours.intercept[same], newton.intercept[same], atol=1e-3 * y.std())
    if model["family"] == "gaussian":
        best, value = by_cvxpy(y, x, group, model, fit, lams[-1])
        assert value(ours.params[-1]) <= best + 1e-7 * max(abs(best), 1)
    else:
        assert_allclose(
            *(family_objective(path, problem, x, group, model, fit) for path in (ours, newton)), atol=3e-8
        )
    return outcomes


def family_objective(path, problem, x, group, model, fit):
    """That of the path's last point, with deviances from the package's general code."""
    weights = model.get("weights", np.ones(len(x)))
    means = np.array([np.average(x[rows], 0, weights[rows]) for rows in group == np.unique(group)[:, None]])
    spreads = np.sqrt(np.average((x - means[group]) ** 2, 0, weights))
    costs = (spreads if fit["standardize"] else 1.0) * fit.get("penalty_factor", 1.0)
    beta = np.asarray(path.params)[-1]
    with warnings.catch_warnings(action="ignore"):  # of the empty columns
        sample = problem.fit(lam=1e12, **fit)._analysis.prepared.sample
    explained = sample.score(beta, sample.groups) / (sample.mean_square if fit["criterion"] == "r2" else 1)
    joined = (
        np.average(explained, weights=np.bincount(group, weights)) if "zeta" in fit else np.nanmin(explained)
    )
    return path.lams[-1] * np.linalg.norm(costs * beta, 1 if fit["penalty"] == "lasso" else 2) - joined


if __name__ == "__main__":
    assert coordinate_descent.has_kernel()
    total, failures = Counter(), 0
    for number in range(int(sys.argv[1]) if len(sys.argv) > 1 else 500):
        try:
            total += check(number)
        except Exception as error:
            failures += 1
            print(f"Case {number}: {type(error).__name__} {' '.join(str(error).split())[:150]}", flush=True)
    print(
        f"{failures} failures. The kernel certified {total[True]:,} points, and handed over {total[False]:,}."
    )
    sys.exit(bool(failures))
