"""How often each claim of replicability() is false, in the layout that is hardest for it.

The designs are those of noise.py. Slopes are planted on the first predictor, and are zero on the others.
Run ``python benchmarks/replicability.py``; it prints its table in docs/validation.md.
"""

import argparse
import re
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from noise import DESIGNS, TUNING, design, table
from threadpoolctl import threadpool_limits

import maximin as mm

#: The family, whether errors are clustered, and whether the clusters' levels are absorbed as shared effects.
SETTINGS = {
    "Gaussian": ("gaussian", False, False),
    "clustered, random signs": ("gaussian", True, False),
    "clustered, normal multipliers": ("gaussian", True, False),
    "shared effects": ("gaussian", False, True),
    "binomial": ("binomial", False, False),
    "Poisson": ("poisson", False, False),
    "Poisson, shared effects": ("poisson", False, True),
}
#: A huge slope, for a predictor and a noise of unit variance. A larger one would separate most outcomes.
HUGE = {"gaussian": 30.0, "binomial": 1.5, "poisson": 0.7}


def evidence(real, setting, slopes, rng):
    """The first slope's row of the table, for a response with these true slopes."""
    family, clustered, shared = SETTINGS[setting]
    data = pd.DataFrame(real.x / real.x.std(axis=0)).add_prefix("x")
    formula = f"y ~ {' + '.join(data)}{' | level' * shared}"
    eta = slopes[real.group] * data["x0"] + shared * 0.5 * rng.normal(size=len(data))[real.cluster]
    if family == "gaussian":
        draws = rng.normal(size=len(data)) if "normal" in setting else rng.choice([-1, 1], len(data))
        y = (
            eta
            + draws[real.cluster if clustered else np.arange(len(data))]
            * real.residuals
            / real.residuals.std()
        )
    else:
        y = 1 * (rng.logistic(size=len(data)) < eta) if family == "binomial" else rng.poisson(np.exp(1 + eta))
    data = data.assign(y=y, level=real.cluster)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "level"}} if clustered else {}
    # The answer does not depend on the fit, so that is the cheapest.
    res = mm.maximin(formula, data, real.group, family=family, method="soft", zeta=0, **options)
    found = res.replicability()
    return found.table.loc["x0"], slopes[found.groups.loc["x0"]["lower"].dropna().index]


def trial(name, setting, seed):
    """Whether each claim is false in one repeat."""
    warnings.simplefilter("ignore")
    real, rng = design(name), np.random.default_rng(seed)
    huge = HUGE[SETTINGS[setting][0]]
    first, second = np.eye(real.count)[rng.choice(real.count, 2, replace=False)]
    with threadpool_limits(1):
        one_huge, true = evidence(real, setting, huge * first, rng)
        false = {
            "counts": one_huge["positive"] > np.count_nonzero(true) or one_huge["negative"] > 0,
            "conflict": one_huge["conflict_pvalue"] < 0.05,
        }
        # One group is zero and the least, another is the largest, and the rest lie halfway.
        one_zero, true = evidence(real, setting, huge * (1 + second - first) / 2, rng)
    false["same sign"] = one_zero["pvalue"] < 0.05 and not true.all()
    false["limits"] = one_zero["lower"] > true.min() or one_zero["upper"] < true.max()
    return false


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--only", default="", help="run the settings whose name matches this pattern")
    parser.add_argument("--tuning", action="store_true", help="use the other designs and seeds")
    arguments = parser.parse_args()
    names, first = (TUNING, 10**6) if arguments.tuning else (DESIGNS, 0)
    seeds, rates = range(first, first + arguments.repeats), {}
    with ProcessPoolExecutor(2) as pool:
        for setting in [setting for setting in SETTINGS if re.search(arguments.only, setting)]:
            for name in names:
                found = pool.map(partial(trial, name, setting), seeds, chunksize=10)
                rates[setting, name] = pd.DataFrame(found).mean()
                print(setting, name, rates[setting, name].round(3).to_dict(), file=sys.stderr, flush=True)
    rates = pd.DataFrame(rates).T
    for claim in rates:
        table(claim, rates[claim].unstack(sort=False), ".1%")
    table("In the worst design", rates.groupby(level=0, sort=False).max(), ".1%")


if __name__ == "__main__":
    main()
