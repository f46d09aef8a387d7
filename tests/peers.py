"""Independent statements of the definitions, in plain NumPy and CVXPY, and data to try them on."""

import warnings

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import linalg

WAGES = "np.log(wage) ~ education + experience + I(experience**2) + parttime"


def problem(seed, sizes=(40, 60, 25, 80), columns=5, spread=0.5):
    """y, X and labels, with effects, means and scales that differ between the groups."""
    rng = np.random.default_rng(seed)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    shape = (len(sizes), columns)
    x = rng.normal(size=(len(group), columns)) * rng.uniform(0.7, 1.4, shape)[group]
    x += 0.2 * rng.normal(size=shape)[group]
    effects = np.where(np.arange(columns) < 4, 1.0, 0.0) + spread * rng.normal(size=shape) / np.sqrt(
        columns / 5
    )
    return (x * effects[group]).sum(axis=1) + rng.normal(size=len(group)), x, group


def thin(seed, rows=90, columns=260):
    """y, a mostly empty X, and labels."""
    rng = np.random.default_rng(seed)
    x = rng.exponential(size=(rows, columns)) * (rng.random((rows, columns)) < 0.15)
    x[:, 0] = rng.normal(size=rows)
    return x[:, :4].sum(axis=1) + rng.normal(size=rows) / 2 - 0.5, x, np.arange(rows) % 3


def frame(seed=0, rows=120):
    """A clean frame with two numbers, a whole number, a factor and three groups."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "x": rng.uniform(1, 5, rows),
            "z": rng.normal(size=rows),
            "k": rng.integers(1, 40, rows),
            "f": rng.choice(["a", "b", "c"], rows),
            "g": rng.choice(["east", "north", "west"], rows),
        }
    )
    signal = data["x"] * (1 + 0.3 * (data["g"] == "east")) + data["z"] + (data["f"] == "b") + data["k"] / 20
    return data.assign(y=signal + rng.normal(size=rows))


def dummies(data, factors):
    """A dense column for each level of each factor; "a^b" crosses two."""
    codes = [data.groupby(factor.split("^"), observed=True).ngroup().to_numpy() for factor in factors]
    return np.column_stack([np.eye(code.max() + 1)[code] for code in codes])


def independent(columns):
    """An orthonormal basis of some columns."""
    return linalg.orth(columns, 1e-10)


def bell_mccaffrey(x, residuals, clusters, columns):
    """CR2 errors of some coefficients, and their degrees of freedom, from the whole hat matrix."""
    inverse = np.linalg.pinv(x, rcond=1e-11)
    left, variances, vectors = np.eye(len(x)) - x @ inverse, 0.0, []
    for cluster in np.unique(clusters):
        rows = np.flatnonzero(clusters == cluster)
        values, axes = np.linalg.eigh(left[np.ix_(rows, rows)])
        adjusted = (axes[:, values > 1e-9] / np.sqrt(values[values > 1e-9])) @ axes[:, values > 1e-9].T
        weights = inverse[np.ix_(columns, rows)] @ adjusted
        variances += (weights @ residuals[rows]) ** 2
        vectors.append(weights @ left[rows])
    vectors = np.swapaxes(vectors, 0, 1)
    forms = vectors @ vectors.swapaxes(1, 2)
    return np.sqrt(variances), np.einsum("jcc->j", forms) ** 2 / np.maximum(
        (forms**2).sum(axis=(1, 2)), 1e-300
    )


def centred(y, x, group, center="group"):
    """Each group's centred (X, y), over the root of its size."""
    parts = []
    for label in np.unique(group):
        rows = group == label
        among = {"group": rows, "pooled": slice(None), "none": None}[center]
        mx, my = (0, 0) if among is None else (x[among].mean(axis=0), y[among].mean())
        parts.append(((x[rows] - mx) / np.sqrt(rows.sum()), (y[rows] - my) / np.sqrt(rows.sum())))
    return parts


def explained(parts, beta):
    return np.array([y @ y - (y - x @ beta) @ (y - x @ beta) for x, y in parts])


def scales(parts):
    return np.sqrt(
        np.average([(x**2).sum(axis=0) for x, _ in parts], axis=0, weights=[len(y) for _, y in parts])
    )


def variance(parts):
    return np.average([y @ y for _, y in parts], weights=[len(y) for _, y in parts])


def solve(objective, constraints=(), **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # at these tolerances Clarabel may call its answer inaccurate
        task = cp.Problem(cp.Minimize(objective), list(constraints))
        task.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10, **settings)
    return task.value


class Conic:
    """The estimator for CVXPY: the worst of `scale * -V + offset`, or a soft maximum, plus a penalty."""

    def __init__(self, parts, lam=0.0, q=1, s=1.0, kappa=None, scale=1.0, offset=0.0, zeta=None):
        # Clarabel works in units where the columns and the response have mean square one.
        self.units = np.sqrt(variance(parts)) / scales(parts)
        self.size = variance(parts) * np.mean(scale)
        self.b = cp.Variable(len(self.units))
        root = np.sqrt(variance(parts))
        raw = [
            cp.sum_squares(x * self.units / root @ self.b) - 2 * (y @ x * self.units / root**2) @ self.b
            for x, y in parts
        ]
        losses = cp.multiply(scale / np.mean(scale), cp.hstack(raw)) + offset / self.size
        joined = (
            cp.max(losses) if zeta is None else cp.log_sum_exp(zeta * self.size * losses) / (zeta * self.size)
        )
        weights = s * self.units
        top = np.max(weights)
        norm = cp.pnorm(cp.multiply(weights / top, self.b), q)
        self.objective = joined + lam * top / self.size * norm if lam else joined
        self.best = solve(self.objective, [] if kappa is None else [norm <= kappa / top])
        self.beta = self.b.value * self.units

    def excess(self, beta):
        """How far `beta` is from the optimum, as a share of the response's variance."""
        self.b.value = np.asarray(beta) / self.units
        return self.objective.value - self.best
