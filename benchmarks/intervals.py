"""Coverage and power of conf_int(), and coverage of worst_case_lower, in cases that the populations lack.

Run ``python benchmarks/intervals.py``; it prints its tables in docs/validation.md.
"""

import argparse
import re
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal
from threadpoolctl import threadpool_limits

import maximin as mm

REGULAR = ((1, 1, 0.3), (1, -1, 0.3), (2, 0.5, 1))
#: In a group of 300 rows, this slope is 3.5 standard errors.
WEAK = 3.5 / np.sqrt(300)


def groups(effects, rows=300, serial=False, *, seed):
    """One repeat with standard normal predictors and noise: the fit, and the true maximin effect."""
    rng, effects = np.random.default_rng(seed), np.array(effects, float)
    group = np.arange(len(effects)).repeat(rows)
    draws = rng.normal(size=(len(group), effects.shape[1] + 1))
    if serial:
        draws = signal.lfilter([np.sqrt(0.75)], [1, -0.5], draws, axis=0)
    x, noise = draws[:, :-1], draws[:, -1]
    model = mm.Maximin((x * effects[group]).sum(axis=1) + noise, x, group, center="group")
    res = model.fit(seed=seed, cov_type="block" if serial else "robust")
    return res, np.round(mm.theory.maximin_effect(effects), 7)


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


LAYOUTS = {
    "distinct slopes": partial(groups, REGULAR),
    "the same, AR(1) rows in blocks": partial(groups, REGULAR, serial=True),
    "nearly equal slopes": partial(groups, ((1, 0.5, 0), (1, 0.4, 0.1), (0.95, 0.6, -0.1))),
    "two groups have opposite slopes": partial(groups, ((1, 0.5, 0), (-1, -0.5, 0), (0, 1, 1))),
    "one group has no effect": partial(groups, ((0, 0, 0), (1, 0.5, 0), (0.5, 1, 1))),
    "4 equal groups at z = 3.5, 1 predictor": partial(groups, ((WEAK,),) * 4),
    "the same, 3 predictors": partial(groups, ((WEAK,) * 3,) * 4),
    "20 equal groups and 4 strong ones, 20 rows": partial(groups, ((0.5, 0.2),) * 20 + ((2, 2),) * 4, 20),
    "a worst group among 29 equal ones": partial(groups, ((0.942, 0.202), *((1, 0),) * 29)),
    "a worst group among 17, 20 rows": partial(groups, ((0.5, 0.25, 0.55), *((1, 0.5, 0),) * 17), 20),
    "panel, a trending dose": partial(panel, (1, 1.5, 2, 1.2), (0, 0, 0, 0), 20),
    "panel, staggered, some never treated": partial(panel, (1, 2, 1.5, 0), (3, 6, 9, 99), 20),
    "panel, the same with equal effects": partial(panel, (1, 1, 1, 0), (3, 6, 9, 99), 20),
}
#: The groups' effects, the rows in each, and the options of the fit.
BOUND_LAYOUTS = {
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
