"""How time and memory grow with the data, and whether they jump where the package changes its method.

Run ``python benchmarks/growth.py`` for the figures in docs/performance.md, or name one of them.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from inputs import dense_data, fit, sparse_data
from measuring import peak_bytes, timed

import maximin as mm

FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(10))


def frame(groups, rows):
    y, x, group = dense_data(groups * rows, 10, groups, spread=0.1)
    place, noise = np.arange(len(y)), np.random.default_rng(1).normal(size=len(y))
    return pd.DataFrame(x).add_prefix("x").assign(y=y, g=group, z=noise, unit=place // 10, year=place % 10)


def fitted(formula=FORMULA, **options):
    return partial(mm.maximin, formula, groups="g", **options)


def asked(question):
    return lambda data: question(fitted()(data))


#: Each starts from the data frame, so a question's cost includes its fit.
OPERATIONS = {
    "fit": fitted(),
    "`summary()`": asked(lambda res: res.summary()),
    "`conf_int()`": asked(lambda res: res.conf_int()),
    "the same, clustered": lambda data: fitted(cov_type="cluster", cov_kwds={"groups": "unit"})(
        data
    ).conf_int(),
    "`heterogeneity()`": asked(lambda res: res.heterogeneity()),
    "`group_bse`": asked(lambda res: res.group_bse),
    "`bounds()`": asked(lambda res: res.bounds()),
    "`leave_one_group_out()`": asked(lambda res: res.leave_one_group_out()),
    "`predict()`": lambda data: fitted()(data).predict(data),
    '`penalty="lasso"`': fitted(penalty="lasso"),
    '`penalty="ridge"`': fitted(penalty="ridge"),
    '`method="shrunk"`': fitted(method="shrunk"),
    '`method="soft"`, ζ cross-validated': fitted(method="soft", zeta="cv"),
    '`method="magging"`': fitted(method="magging"),
    '`criterion="regret"`': fitted(criterion="regret"),
    "`worst_share=0.2`": fitted(worst_share=0.2),
    "`controls=`": fitted(controls="z"),
    "`\\| unit + year`": fitted(f"{FORMULA} | unit + year"),
    '`family="binomial"`': fitted(FORMULA.replace("y", "I(y > 0)"), family="binomial"),
    '`family="huber"`': fitted(family="huber"),
    "`graph()`": lambda data: mm.graph(data[["y", "x0", "x1", "x2", "g"]], "g"),
}


def seconds(work):
    """The least time of up to three runs, with fewer for slow work."""
    start = time.perf_counter()
    work()
    first = time.perf_counter() - start
    return first if first > 2 else min(first, timed(work, 2)[0])


def operations():
    samples = [frame(50, 400), frame(50, 4000), frame(500, 400)]
    print("| Operation | Time | 10× the rows | 10× the groups | Memory |\n| --- | --- | --- | --- | --- |")
    for name, operation in OPERATIONS.items():
        base, rows, groups = (seconds(partial(operation, data)) for data in samples)
        memory = peak_bytes(partial(operation, samples[2])) / (8 * 10 * len(samples[2]))
        print(
            f"| {name} | {base:.2g} s | {rows / base:.1f}× | {groups / base:.1f}× | {memory:.1f}× |",
            flush=True,
        )
    print()
    for name, sizes in (
        ("non-zeros (1 to 10 million; p = 400,000)", [(400_000, 10**6), (400_000, 10**7)]),
        ("non-zeros and columns (p = 400,000 to 4 million)", [(400_000, 10**6), (4_000_000, 10**7)]),
    ):
        small, large = (
            seconds(partial(fit, *sparse_data(*size), penalty="lasso", lam="max")) for size in sizes
        )
        print(f'- With `lam="max"`, ten times the {name} cost {large / small:.1f} times the time.')


def dense_fit(rows, columns, groups, **options):
    return partial(fit, *dense_data(rows, columns, groups, spread=0.1), **options)


def dummies(levels):
    data = frame(10, 5000)
    return partial(fitted("y ~ x0 + C(kind)"), data.assign(kind=np.arange(len(data)) % levels))


def question(name, groups, columns, rows=200):
    data = dense_data(groups * rows, columns, groups, spread=0.1)
    return lambda: getattr(fit(*data), name)()


LASSO, MAXIMAL = {"penalty": "lasso"}, {"penalty": "lasso", "lam": "max"}
#: What changes, the work at a size, and a size on either side of the change.
THRESHOLDS = [
    ("Gram matrices for small groups: groups, p = 200", lambda g: dense_fit(30 * g, 200, g), 470, 517),
    ("Gram matrices for small groups: rows a group", lambda m: dense_fit(600 * m, 200, 600), 96, 106),
    (
        "Gram matrices for each fold: columns, 20 groups",
        lambda p: dense_fit(40_000, p, 20, **LASSO),
        425,
        468,
    ),
    ("the same, groups of 400 rows", lambda p: dense_fit(8000, p, 20, **LASSO), 425, 468),
    ("more columns than rows, lasso: columns", lambda p: dense_fit(600, p, 3, **LASSO), 570, 627),
    ("the same, ridge", lambda p: dense_fit(300, p, 3, penalty="ridge"), 285, 314),
    ("a shortlist of columns: columns", lambda p: dense_fit(300, p, 3, **LASSO), 2290, 2519),
    ('rows for `lam="max"`: columns', lambda p: dense_fit(500_000, p, 10, **MAXIMAL), 30, 33),
    ("OSQP's opening step: columns", lambda p: dense_fit(20_000, p, 10), 286, 315),
    ("OSQP's hull: groups", lambda g: dense_fit(100 * g, 20, g), 95, 105),
    ("sparse dummies: levels", dummies, 190, 209),
    ("batched refits in `conf_int()`: columns", partial(question, "conf_int", 10, rows=400), 86, 95),
    ("threads for moments: columns", lambda p: dense_fit(100_000, p, 3), 244, 268),
]


def thresholds():
    print("| Change of method | Sizes | Times | Ratio |\n| --- | --- | --- | --- |")
    for name, work, *sizes in THRESHOLDS:
        below, above = (seconds(work(size)) for size in sizes)
        print(
            f"| {name} | {sizes[0]:,}, {sizes[1]:,} | {below:.2g} s, {above:.2g} s | {above / below:.1f} |",
            flush=True,
        )


TABLES = {table.__name__: table for table in (operations, thresholds)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables", nargs="*", metavar="table", help=f"any of {', '.join(TABLES)}; by default all"
    )
    warnings.filterwarnings("ignore", category=UserWarning, message="Set to 0")
    for table in parser.parse_args().tables or TABLES:
        TABLES[table]()
        print()
