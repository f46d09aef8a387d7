"""Coverage of conf_int() and of worst_case_lower, by simulation.

Run ``python benchmarks/intervals.py``; it prints the tables in docs/inference.md.
"""

import argparse
import itertools
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import signal, special
from threadpoolctl import threadpool_limits

import maximin as mm

REGULAR = [(1, 1, 0.3), (1, -1, 0.3), (2, 0.5, 1)]
#: The groups' effects, how the rows depend on each other, and the rows in a group if not 300.
LAYOUTS = {
    "regular": (REGULAR, "robust"),
    "boundary": ([(1, 0, 0), (1, 1, 0), (2, 0, 1)], "robust"),
    "equal": ([(1, 0.5, 0)] * 3, "robust"),
    "nearly equal": ([(1, 0.5, 0), (1, 0.4, 0.1), (0.95, 0.6, -0.1)], "robust"),
    "vanishing, on an edge": ([(1, 0.5, 0), (-1, -0.5, 0), (0, 1, 1)], "robust"),
    "vanishing, at a corner": ([(0, 0, 0), (1, 0.5, 0), (0.5, 1, 1)], "robust"),
    "vanishing, inside": ([(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)], "robust"),
    "regular, heteroscedastic": (REGULAR, "heteroscedastic"),
    "regular, 50 clusters": (REGULAR, "cluster"),
    "regular, AR(1) rows": (REGULAR, "block"),
    "18 equal groups of 20 rows": ([(1, 0.5, 0)] * 18, "robust", 20),
}
BINOMIALS = {
    f"binomial, {name}": (LAYOUTS[name][0],)
    for name in (
        "regular",
        "boundary",
        "equal",
        "nearly equal",
        "vanishing, on an edge",
        "vanishing, at a corner",
    )
} | {"binomial, 18 equal groups of 60 rows": ([(1, 0.5, 0)] * 18, 60)}
#: The groups' effects, the year in which each adopts (all 0 for a trending dose), and the units in each.
PANELS = {
    "panel, a trending dose": ((1, 1.5, 2, 1.2), (0, 0, 0, 0), 20),
    "panel, staggered adoption": ((1, 2, 1.5), (3, 6, 9), 30),
    "panel, staggered, some never treated": ((1, 2, 1.5, 0), (3, 6, 9, 99), 20),
    "panel, the same with equal effects": ((1, 1, 1, 0), (3, 6, 9, 99), 20),
    "panel, the same with a reversed effect": ((1, -0.2, 1, 0), (3, 6, 9, 99), 20),
    "panel, 8 cohorts of 6 units": ((1,) * 7 + (0,), (2, 3, 4, 5, 6, 7, 8, 99), 6),
}
#: The groups' effects, the rows in each, and the options of the fit.
BOUND_LAYOUTS = {
    "regular, 1,000 rows a group": (REGULAR, 1000, {}),
    "10 equal groups of 1,000": ([(1, 0.5, 0)] * 10, 1000, {}),
    "10 groups that all bind": (np.column_stack([np.full(10, 2), np.eye(10)]), 1000, {}),
    "20 groups that tie on a circle": (
        [(2, np.sin(a), np.cos(a)) for a in np.arange(20) * np.pi / 10],
        1000,
        {},
    ),
    "30 columns, 100 rows a group": ([(1, 0.5, *[0] * 28)] * 3, 100, {}),
    "lasso, 200 columns, 60 rows a group": ([(1, 1, *[0] * 198)] * 3, 60, {"penalty": "lasso", "lam": 0.4}),
}


def interval(effects, dependence, rows=300, *, seed):
    """One repeat: the errors, and the intervals' limits about the truth."""
    rng, effects = np.random.default_rng(seed), np.array(effects, float)
    group = np.repeat(np.arange(len(effects)), rows)
    draws, options = rng.normal(size=(len(group), 4)), {}
    if dependence == "cluster":
        cluster = np.arange(len(group)) % 50
        draws = (draws + rng.normal(size=(50, 4))[cluster]) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    if dependence == "block":
        draws = signal.lfilter([np.sqrt(0.75)], [1, -0.5], draws, axis=0)
        options = {"cov_type": "block"}
    x, noise = draws[:, :3], draws[:, 3] * (np.abs(draws[:, 0]) if dependence == "heteroscedastic" else 1)
    res = mm.Maximin((x * effects[group]).sum(axis=1) + noise, x, group, center="group").fit(
        seed=seed, **options
    )
    truth = mm.theory.maximin_effect(effects)
    lower, upper = res.conf_int().T
    return res.params - truth, lower - truth, upper - truth


@cache
def binomial_truth(effects):
    """The maximin effect for normal predictors, from a fit of the true chances on a fine quadrature grid."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(15)
    grid, mass = (
        np.array(list(itertools.product(nodes, repeat=3))),
        np.einsum("i,j,k", mass, mass, mass).ravel(),
    )
    chances = special.expit(grid @ np.transpose(effects) - 0.5).T.ravel()
    group, x = np.repeat(np.arange(len(effects)), len(grid)), np.tile(grid, (len(effects), 1))
    return mm.Maximin(chances, x, group, family="binomial", weights=np.tile(mass, len(effects))).fit().params


def binomial(effects, rows=500, *, seed):
    """One repeat of a logistic model."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(len(effects)), rows)
    x, truth = rng.normal(size=(len(group), 3)), binomial_truth(tuple(effects))
    y = rng.logistic(size=len(group)) < (x * np.array(effects)[group]).sum(axis=1) - 0.5
    res = mm.Maximin(y, x, group, family="binomial").fit(seed=seed)
    lower, upper = res.conf_int().T
    return res.params - truth, lower - truth, upper - truth


def panel(effects, starts, units, *, seed):
    """One repeat of a two-way panel with serially dependent noise, clustered by unit."""
    rng, starts = np.random.default_rng(seed), np.array(starts)
    unit, year = np.divmod(np.arange(len(starts) * units * 12), 12)
    group = unit // units
    law = 1.0 * (year >= starts[group]) if starts.any() else rng.normal(size=len(unit)) + 0.3 * year
    data = pd.DataFrame({"unit": unit, "year": year, "group": group, "law": law})
    data["signal"] = (
        np.array(effects)[group] * law + rng.normal(size=unit.max() + 1)[unit] + rng.normal(size=12)[year]
    )
    data["y"] = data["signal"] + signal.lfilter([1], [1, -0.5], rng.normal(size=(unit.max() + 1, 12))).ravel()
    data = data[rng.random(len(data)) < 0.9]
    truth = mm.maximin("signal ~ law | unit + year", data, "group").params.to_numpy()
    res = mm.maximin(
        "y ~ law | unit + year", data, "group", cov_type="cluster", cov_kwds={"groups": "unit"}, seed=seed
    )
    lower, upper = res.conf_int().to_numpy().T
    return res.params.to_numpy() - truth, lower - truth, upper - truth


def bound(effects, rows, options, *, seed):
    """One repeat: the lower bound, and the true worst-group explained variance of the fit."""
    data, _ = mm.simulate.known_groups(effects, rows, seed=seed)
    res = mm.Maximin(data["y"], data.filter(like="x"), data["group"], center="group").fit(**options)
    beta = res.params.to_numpy()
    return res.bounds().worst_case_lower, (2 * np.array(effects) @ beta - beta @ beta).min()


def repeat(trial, layout, seed):
    with threadpool_limits(1):
        return trial(*layout, seed=seed)


TRIALS = [(interval, LAYOUTS), (panel, PANELS), (binomial, BINOMIALS)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="run the layouts whose name holds this text")
    arguments = parser.parse_args()
    seeds = range(arguments.repeats)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        print("| Layout | Lowest coverage | Largest length over 3.92 RMSE |\n| --- | --- | --- |")
        cases = [(trial, *case) for trial, layouts in TRIALS for case in layouts.items()]
        for trial, name, layout in [case for case in cases if arguments.only in case[1]]:
            errors, lower, upper = np.stack(
                list(pool.map(partial(repeat, trial, layout), seeds, chunksize=20)), 1
            )
            coverage, rmse = (
                ((lower <= 1e-9) & (upper >= -1e-9)).mean(axis=0),
                np.sqrt((errors**2).mean(axis=0)),
            )
            length = (
                f"{((upper - lower).mean(axis=0) / (3.92 * rmse)).max():.2f}" if rmse.all() else "no error"
            )
            print(f"| {name} | {coverage.min():.1%} | {length} |", flush=True)
        print("\n| Layout | Bound holds | Median bound over the truth |\n| --- | --- | --- |")
        for name, layout in [case for case in BOUND_LAYOUTS.items() if arguments.only in case[0]]:
            lower, truth = np.array(list(pool.map(partial(repeat, bound, layout), seeds, chunksize=20))).T
            print(f"| {name} | {(lower <= truth).mean():.1%} | {np.median(lower / truth):.2f} |", flush=True)


if __name__ == "__main__":
    main()
