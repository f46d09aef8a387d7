"""Coverage and power of conf_int(), and coverage of worst_case_lower, by simulation.

Run ``python benchmarks/intervals.py``; it prints its tables in docs/validation.md.
"""

import argparse
import itertools
import re
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy import signal, special
from threadpoolctl import threadpool_limits

import maximin as mm

REGULAR = ((1, 1, 0.3), (1, -1, 0.3), (2, 0.5, 1))
SHAPES = {
    "regular": REGULAR,
    "boundary": ((1, 0, 0), (1, 1, 0), (2, 0, 1)),
    "equal": ((1, 0.5, 0),) * 3,
    "nearly equal": ((1, 0.5, 0), (1, 0.4, 0.1), (0.95, 0.6, -0.1)),
    "vanishing, on an edge": ((1, 0.5, 0), (-1, -0.5, 0), (0, 1, 1)),
    "vanishing, at a corner": ((0, 0, 0), (1, 0.5, 0), (0.5, 1, 1)),
}
#: For each family: the rows in a group, the intercept, and the factor on the shapes' effects.
FAMILIES = {
    "gaussian": (300, 0, 1),
    "binomial": (500, -0.5, 1),
    "poisson": (300, 0.5, 0.3),
    "huber": (300, 0, 1),
}
#: In a Gaussian group of 300 rows, this slope is 3.5 standard errors.
WEAK = 3.5 / np.sqrt(300)


def predictors(rng, group, columns, dependence, spreads):
    """Normal predictors and noise, with the options that allow for how their rows depend on each other."""
    draws, options = rng.normal(size=(len(group), columns + 1)), {}
    if dependence == "cluster":
        cluster = np.arange(len(group)) % 50
        draws = (draws + rng.normal(size=(50, columns + 1))[cluster]) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    if dependence == "block":
        draws = signal.lfilter([np.sqrt(0.75)], [1, -0.5], draws, axis=0)
        options = {"cov_type": "block"}
    noise = draws[:, -1] * (np.abs(draws[:, 0]) if dependence == "heteroscedastic" else 1)
    return draws[:, :-1] * (1 if spreads is None else np.array(spreads)[group, None]), noise, options


@cache
def population_effect(effects, family, spreads):
    """The maximin effect for normal predictors, from a fit to the population on a quadrature grid."""
    nodes, mass = np.polynomial.hermite_e.hermegauss(11)
    columns, (_, intercept, scale) = len(effects[0]), FAMILIES[family]
    grid = np.array(list(itertools.product(nodes, repeat=columns)))
    mass = np.prod(list(itertools.product(mass, repeat=columns)), axis=1)
    errors = special.ndtri((np.arange(40) + 0.5) / 40) if family == "huber" else np.zeros(1)
    group, point, error = np.indices((len(effects), len(grid), len(errors))).reshape(3, -1)
    x = grid[point] * (1 if spreads is None else np.array(spreads)[group, None])
    eta = (x * np.array(effects)[group]).sum(axis=1) * scale + intercept + errors[error]
    y = {"binomial": special.expit, "poisson": np.exp}.get(family, np.asarray)(eta)
    return mm.Maximin(y, x, group, family=family, weights=mass[point], center="group").fit().params.round(7)


def groups(effects, family="gaussian", rows=None, dependence="robust", spreads=None, *, seed):
    """One repeat with independent groups: the fit, and the true maximin effect."""
    rng, (usual_rows, intercept, scale) = np.random.default_rng(seed), FAMILIES[family]
    group = np.repeat(np.arange(len(effects)), rows or usual_rows)
    x, noise, options = predictors(rng, group, len(effects[0]), dependence, spreads)
    eta = (x * np.array(effects)[group]).sum(axis=1) * scale + intercept
    if family == "binomial":
        y = rng.logistic(size=len(group)) < eta
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + noise
    res = mm.Maximin(y, x, group, center="group", family=family).fit(seed=seed, **options)
    return res, population_effect(effects, family, spreads)


def panel(effects, starts, units, *, seed):
    """One repeat of a two-way panel with serially dependent noise, clustered by unit.

    The groups adopt a law in the years `starts`; if those are all 0, they get a trending dose.
    """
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
    return res, truth


LAYOUTS = {name: partial(groups, effects) for name, effects in SHAPES.items()} | {
    "vanishing, inside": partial(groups, ((1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1))),
    "regular, heteroscedastic": partial(groups, REGULAR, dependence="heteroscedastic"),
    "regular, 50 clusters": partial(groups, REGULAR, dependence="cluster"),
    "regular, AR(1) rows": partial(groups, REGULAR, dependence="block"),
    "18 equal groups of 20 rows": partial(groups, ((1, 0.5, 0),) * 18, rows=20),
    "20 equal groups of 20 rows, 4 strong ones": partial(groups, ((0.5, 0.2),) * 20 + ((2, 2),) * 4, rows=20),
    "1 predictor, 4 equal groups at z = 3.5": partial(groups, ((WEAK,),) * 4),
    "1 predictor, the same with one at zero": partial(groups, ((0,), *((WEAK,),) * 3)),
    "1 predictor, one group weakest": partial(groups, ((0.5,), (1,), (1.5,))),
    "1 predictor, beyond the weakest slope": partial(groups, ((1,), (2,)), spreads=(1, 0.44)),
    "3 predictors, 4 equal groups at z = 3.5": partial(groups, ((WEAK,) * 3,) * 4),
    "3 predictors, only the first with an effect": partial(groups, ((WEAK, 0, 0),) * 4),
    "3 predictors, one group at zero": partial(groups, ((0,) * 3, *((WEAK,) * 3,) * 3)),
    "3 predictors, one slope at zero": partial(groups, ((0, WEAK, WEAK), *((WEAK,) * 3,) * 3)),
    "panel, a trending dose": partial(panel, (1, 1.5, 2, 1.2), (0, 0, 0, 0), 20),
    "panel, staggered adoption": partial(panel, (1, 2, 1.5), (3, 6, 9), 30),
    "panel, staggered, some never treated": partial(panel, (1, 2, 1.5, 0), (3, 6, 9, 99), 20),
    "panel, the same with equal effects": partial(panel, (1, 1, 1, 0), (3, 6, 9, 99), 20),
    "panel, the same with a reversed effect": partial(panel, (1, -0.2, 1, 0), (3, 6, 9, 99), 20),
    "panel, 8 cohorts of 6 units": partial(panel, (1,) * 7 + (0,), (2, 3, 4, 5, 6, 7, 8, 99), 6),
}
LAYOUTS |= {f"binomial, {name}": partial(groups, effects, "binomial") for name, effects in SHAPES.items()}
LAYOUTS["binomial, 18 equal groups of 60 rows"] = partial(groups, ((1, 0.5, 0),) * 18, "binomial", 60)
LAYOUTS |= {
    f"{family.capitalize()}, {name}": partial(groups, SHAPES[name], family)
    for family in ("poisson", "huber")
    for name in ("regular", "equal", "vanishing, at a corner")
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


def interval(name, seed):
    """One repeat: the truth, the estimate, the limits, and whether the intersection-union test rejects."""
    with threadpool_limits(1):
        res, truth = LAYOUTS[name](seed=seed)
        same_sign = res.replicability().table["pvalue"] < 0.05
        return truth, res.params, *np.asarray(res.conf_int()).T, same_sign


def bound(name, seed):
    """One repeat: the lower bound, and the true worst-group explained variance of the fit."""
    effects, rows, options = BOUND_LAYOUTS[name]
    data, _ = mm.simulate.known_groups(effects, rows, seed=seed)
    with threadpool_limits(1):
        res = mm.Maximin(data["y"], data.filter(like="x"), data["group"], center="group").fit(**options)
        beta = res.params.to_numpy()
        return res.bounds().worst_case_lower, (2 * np.array(effects) @ beta - beta @ beta).min()


def interval_row(name, repeats):
    truth, estimate, lower, upper, same_sign = np.stack(repeats, 1).astype(float)
    coverage = ((lower <= truth + 1e-9) & (upper >= truth - 1e-9)).mean(axis=0).min()
    rmse = np.sqrt(((estimate - truth) ** 2).mean(axis=0))
    length = f"{((upper - lower).mean(axis=0) / (3.92 * rmse)).max():.2f}" if rmse.all() else "no error"
    excludes_zero = ((lower > 0) | (upper < 0))[:, 0].mean()
    return f"| {name} | {coverage:.1%} | {length} | {excludes_zero:.1%} | {same_sign[:, 0].mean():.1%} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="run the layouts whose name matches this pattern")
    arguments = parser.parse_args()
    seeds = range(arguments.repeats)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        print("| Layout | Lowest coverage | Length | Excludes zero | Same-sign test |\n|" + " --- |" * 5)
        for name in [name for name in LAYOUTS if re.search(arguments.only, name)]:
            print(
                interval_row(name, list(pool.map(partial(interval, name), seeds, chunksize=20))), flush=True
            )
        print("\n| Layout | Bound holds | Median bound over the truth |\n| --- | --- | --- |")
        for name in [name for name in BOUND_LAYOUTS if re.search(arguments.only, name)]:
            lower, truth = np.array(list(pool.map(partial(bound, name), seeds, chunksize=20))).T
            print(f"| {name} | {(lower <= truth).mean():.1%} | {np.median(lower / truth):.2f} |", flush=True)


if __name__ == "__main__":
    main()
