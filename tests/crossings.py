"""Seeded crossings of all options, and the twins of each that must give the same numbers.

`check(seed)` draws one crossing, fits it and some of its twins, and returns the disagreements.
The tests run a few seeds. ``python3 run.py crossings`` runs a thousand.

A new option joins by an entry in `draw`; a new result by one in `report`; a new harmless change by
one in `TWINS`.
"""

import argparse
import pickle
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from scipy import sparse, special
from threadpoolctl import threadpool_limits

import maximin as mm
from maximin._common import NotAvailable

#: Twins agree to this share of a number's natural size. The many small refits behind an interval
#: are solved to 1e-5, and a p-value from draws moves in steps of 1/2,000 or more.
EXACT, FROM_REFITS, ONE_DRAW = 1e-5, 2e-3, 6e-3
#: The shrunk estimate keeps the draws that it was released with, which go to the groups in the order
#: of their labels. Its twins under other labels agree to this many of its standard errors.
MONTE_CARLO = 0.3


@dataclass(frozen=True)
class Crossing:
    """Data and options, with what it takes to read a twin's numbers in the original's terms."""

    data: pd.DataFrame
    predictors: tuple
    family: str
    controls: tuple
    effects: tuple
    rule: str
    model: dict
    options: dict
    source: str = "frame"
    after: str = "nothing"
    #: The twin's y is `y_unit * y + y_origin`, and likewise each predictor.
    y_unit: float = 1.0
    y_origin: float = 0.0
    units: dict = field(default_factory=dict)
    origins: dict = field(default_factory=dict)
    #: For each of the twin's group labels, the original's.
    labels: dict = field(default_factory=dict)
    #: What the twin need not reproduce.
    ignored: tuple = ()
    redrawn: bool = False
    #: Whether the offset is a term of the formula, and whether equal rows are counted with cbind().
    offset_term: bool = False
    counted: bool = False

    def __str__(self):
        return (
            f"{self.family} y ~ {' + '.join(self.predictors)} | {self.effects}, controls {self.controls}, "
            f"{self.rule} groups, {len(self.data)} rows, {self.model}, {self.options}"
        )

    @property
    def groups(self):
        return {
            "labels": "g",
            "blocks": mm.Blocks(3, order_by="time"),
            "random": mm.RandomGroups(3),
            "overlapping": mm.RandomGroups(4, size=len(self.data) // 3),
        }[self.rule]

    @property
    def order_matters(self):
        """Whether the rows' positions form groups, blocks of dependent rows, or folds."""
        serial = self.options.get("cov_type") in ("block", "HAC") and self.rule == "labels"
        return self.rule in ("random", "overlapping") or serial or self.random_folds

    @property
    def random_folds(self):
        return self.options.get("cv") == 3

    @property
    def has_intercept(self):
        return self.model.get("center") != "none"


def pick(rng, **chances):
    """One of the keywords, with chances in proportion to their values."""
    return str(rng.choice(list(chances), p=np.array(list(chances.values())) / sum(chances.values())))


def draw_data(rng, family):
    """An unbalanced panel of firms within groups, with heteroscedastic noise and a discrete column."""
    groups, firms = [(3, 8), (4, 6), (2, 30), (12, 4)][rng.choice(4, p=[0.35, 0.3, 0.2, 0.15])]
    firm, year = np.divmod(np.arange(groups * firms * 10), 10)
    count, g = len(firm), firm // firms
    data = pd.DataFrame({"g": g, "firm": firm, "year": year, "time": rng.permutation(count)})
    data["kind"] = rng.integers(3, size=count)
    data["x"] = rng.normal(size=count) * (1 + 0.2 * (g % 3)) + 0.1 * year
    data["z"] = rng.normal(size=count) + 0.3 * data["x"]
    data["d"] = 1.0 * (rng.random(count) < 0.4)
    data["c"] = rng.normal(size=count) + 0.3 * data["z"]
    data["w"], data["o"] = rng.uniform(0.5, 3, count), 0.3 * rng.normal(size=count)
    spread = rng.choice([0, 0.2, 0.8])
    slopes = np.array([0.7, -0.4, 0.6]) + spread * rng.normal(size=(groups, 3))
    eta = (data[["x", "z", "d"]] * slopes[g]).sum(axis=1) + 0.3 * data["c"] + data["o"]
    eta += 0.3 * rng.normal(size=groups * firms)[firm] + 0.3 * rng.normal(size=10)[year] - 0.5
    if family == "binomial":
        data["y"] = 1.0 * (rng.random(count) < special.expit(0.7 * eta))
    elif family == "poisson":
        data["y"] = 1.0 * rng.poisson(np.exp(1 + 0.4 * eta))
    else:
        data["y"] = eta + rng.standard_t(5, count) * (1 + 0.5 * data["d"])
    if family in ("binomial", "poisson") and groups == 12 and spread:
        data.loc[g == 5, "y"] = 0.0  # a group with one outcome
    return data[rng.random(count) < 0.9].reset_index(drop=True)


def with_equal_rows(data, rng):
    """The same size of data, in which rows recur with other outcomes, as trials do."""
    cells = np.sort(rng.choice(len(data), len(data)))
    outcomes = np.abs(data["y"].to_numpy()[cells] - (rng.random(len(data)) < 0.2))
    return (
        data.iloc[cells].assign(cell=cells, y=outcomes, time=data["time"].to_numpy()).reset_index(drop=True)
    )


def draw_options(rng):
    options = {"seed": int(rng.integers(100))}
    method = pick(rng, exact=10, shrunk=3, soft=2, share=1.5, magging=0.5, reweighted=0.5)
    if method == "share":
        options["worst_share"] = 0.6
    elif method != "exact":
        options["method"] = method
    criterion = pick(rng, explained=8, r2=3, mse=0.7, regret=0.7)
    if criterion != "explained":
        options["criterion"] = criterion
    penalty = pick(rng, none=9, lasso=2, ridge=1, lq=0.5)
    if penalty != "none":
        options |= {"penalty": penalty} | ({"q": 1.5} if penalty == "lq" else {})
        options |= [
            {"lam": 0.05},
            {"lam": "max"},
            {"lam": [0.01, 0.1, 0.3], "cv": mm.CV("groups")},
            {"cv": 3},
        ][rng.choice(4, p=[0.55, 0.15, 0.2, 0.1])]
    if method == "soft":
        options["zeta"] = [0.0, 3.0, [0.0, 1.0, 30.0]][rng.integers(3)]
    return (
        options
        | {
            "robust": {},
            "nested": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
            "across": {"cov_type": "cluster", "cov_kwds": {"groups": "year"}},
            "two_ways": {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}},
            "block": {"cov_type": "block"},
            "HAC": {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}},
        }[pick(rng, robust=5, nested=1.5, across=1, two_ways=1, block=1, HAC=2)]
    )


def draw(rng):
    """A crossing, which the package may refuse."""
    family = pick(rng, gaussian=4, binomial=2, poisson=2, huber=1.5)
    model = {name: column for name, column in (("weights", "w"), ("offset", "o")) if rng.random() < 0.35}
    center = pick(rng, group=8, pooled=1, none=0.5)
    effects = [(), ("firm",), ("year",), ("firm", "year"), ("year", "kind"), ("firm", "g^year")]
    data = draw_data(rng, family)
    return Crossing(
        data=with_equal_rows(data, rng) if family == "binomial" and rng.random() < 0.6 else data,
        predictors=[("x",), ("d",), ("x", "d"), ("x", "z", "d")][rng.integers(4)],
        family=family,
        controls=[(), ("c",), ("c", "year")][rng.choice(3, p=[0.6, 0.3, 0.1])],
        effects=effects[rng.choice(6, p=[0.5, 0.1, 0.1, 0.15, 0.1, 0.05])],
        rule=pick(rng, labels=8, blocks=1.5, random=0.7, overlapping=0.5),
        model=model | ({} if center == "group" else {"center": center}),
        options=draw_options(rng),
    )


def fit(case):
    data, model, options = case.data, case.model | {"family": case.family}, dict(case.options)
    if case.source in ("arrays", "sparse"):
        x = data[list(case.predictors)].to_numpy()
        if not case.controls and case.has_intercept:
            x = np.column_stack([np.ones(len(x)), x])
        model |= {name: data[model[name]].to_numpy() for name in ("weights", "offset") if name in model}
        model["controls"] = data[list(case.controls)].to_numpy() if case.controls else None
        if options.get("cov_type") == "cluster":
            options["cov_kwds"] = {"groups": data[options["cov_kwds"]["groups"]].to_numpy()}
        groups = {"labels": data["g"].to_numpy(), "blocks": mm.Blocks(3, data["time"].to_numpy())}
        x = sparse.csr_array(x) if case.source == "sparse" else x
        return mm.Maximin(data["y"].to_numpy(), x, groups.get(case.rule, case.groups), **model).fit(**options)
    formula = f"y ~ {'' if case.has_intercept else '0 + '}{' + '.join(case.predictors)}"
    if case.offset_term:
        formula += f" + offset(2 * {model.pop('offset')} / 2)"
    if case.counted:
        formula = formula.replace("y ~", "cbind(yes, no) ~")
        data = data.assign(yes=data["y"], no=1 - data["y"])
        rules = dict.fromkeys(data, "first") | {"yes": "sum", "no": "sum"}
        data = data.groupby(data["cell"].to_numpy()).agg(rules)
    formula += f" | {' + '.join(case.effects)}" if case.effects else ""
    data = dd.from_pandas(data, 3) if case.source == "dask" else data
    return mm.maximin(formula, data, case.groups, controls=list(case.controls) or None, **model, **options)


def used(res, case):
    """The results after they were used, and then saved or pickled."""
    report(res, case)
    res.summary()
    if case.after == "pickled":
        return pickle.loads(pickle.dumps(res))
    with tempfile.TemporaryDirectory() as folder:
        res.save(Path(folder, "fit"))
        return mm.load(Path(folder, "fit"))


def report(res, case):
    """Every number of a fit in the original's terms, by name, with the error that it is allowed."""
    count, found = len(case.predictors), {}
    column_units = np.array([case.units.get(name, 1.0) for name in case.predictors])
    slope, variance = column_units / case.y_unit, case.y_unit**-2 if case.family != "poisson" else 1.0
    origins = np.array([case.origins.get(name, 0.0) for name in case.predictors])
    at_origin = np.append(1.0, origins)
    has_constant = len(res.params) > count

    def add(name, compute, tolerance=EXACT):
        try:
            found[name] = (np.asarray(compute(), float), tolerance)
        except NotAvailable as error:
            found[name] = (error, None)

    def by_group(table):
        return table.rename(index=case.labels).sort_index()

    def by_slope(values):
        return by_group(pd.concat({name: values.loc[name] for name in values.index.unique("slope")}, axis=1))

    def response(values):
        return (np.asarray(values) - case.y_origin) / case.y_unit

    def in_order(values):
        values = values.compute().sort_index() if case.source == "dask" else values
        times = case.data["time"][values.index] if case.effects else case.data["time"]
        return np.asarray(values)[np.argsort(times)]

    for name, part, tolerance in (("", res, FROM_REFITS), ("pooled ", res.pooled, EXACT)):
        add(f"{name}slopes", lambda part=part: np.asarray(part.params)[-count:] * slope)
        add(f"{name}bse", lambda part=part: np.asarray(part.bse)[-count:] * slope, tolerance)
        add(f"{name}limits", lambda part=part: np.asarray(part.conf_int())[-count:].T * slope, tolerance)
        add(f"{name}pvalues", lambda part=part: np.asarray(part.pvalues)[-count:], tolerance)
        add(
            f"{name}covariance",
            lambda part=part: np.asarray(part.cov_params())[-count:, -count:] * np.outer(slope, slope),
            tolerance,
        )
        add(f"{name}explained", lambda part=part: by_group(part.explained_variance) * variance)
        if has_constant:  # the intercept at the original's origin
            add(f"{name}intercept", lambda part=part: response(at_origin @ part.params))
            add(f"{name}intercept's limits", lambda p=part: response(p.conf_int(0.1, at_origin)), tolerance)
        if case.source not in ("arrays", "sparse"):
            rows = case.data.sort_values("time")
            add(f"{name}predictions", lambda part=part, rows=rows: response(part.predict(rows)))
    add("converged", lambda: [res.converged, res.vanishes])
    add("group weights", lambda: by_group(res.group_weights), FROM_REFITS)
    add("r2", lambda: by_group(res.group_table[["nobs", "r2", "pooled_r2"]]).T / np.array([[1e3], [1], [1]]))
    if not case.counted:
        add("fitted", lambda: response(in_order(res.fittedvalues)))
    slopes_only = np.eye(len(res.params))[-count:]
    add("pooled joint test", lambda: np.log(res.pooled.wald_test(slopes_only).statistic))
    add("own slopes", lambda: by_group(res.group_params) * slope)
    add("own errors", lambda: by_group(res.group_bse) * slope)
    add("own counts", lambda: res.replicability().table.drop(columns=["lower", "upper"]) / [99, 99, 99, 1, 1])
    add("own limits", lambda: np.arctan(res.replicability().table[["lower", "upper"]].T * slope))
    for column, factor in (("std_err", slope), ("df", 1)):
        add(f"own {column}", lambda c=column, f=factor: by_slope(res.replicability().groups[c]) * f)
    if res.cv is not None:
        add("cv scores", lambda: res.cv.table[["score", "se"]] * variance)
        add("cv choice", lambda: res.cv.best.name)
    if case.rule == "labels" and case.source == "frame" and not case.counted:
        scores = ["explained_variance", "pooled_explained_variance"]
        add("evaluated errors", lambda: by_group(res.evaluate(case.data, "g")).iloc[:, -2:] / case.y_unit)
        add("evaluated", lambda: by_group(res.evaluate(case.data, "g"))[scores] * variance)
    if ("method" not in case.options and "worst_share" not in case.options) or case.options["seed"] < 25:
        add("tests", lambda: [res.heterogeneity().pvalue, res.heterogeneity().noise_pvalue], ONE_DRAW)
        add("slope tests", lambda: res.heterogeneity().table["pvalue"], ONE_DRAW)
        add("slope spreads", lambda: res.heterogeneity().table["sd"] * slope, FROM_REFITS)
    if case.options.get("method") != "shrunk" or case.options["seed"] < 10:
        left_out = cache(lambda: by_group(res.leave_one_group_out().table))
        add("left out", lambda: left_out().iloc[:, 1:3] * variance)
        add("left out predictions", lambda: left_out().iloc[:, 3:] / case.y_unit)
        if (bounds := attempted(res.bounds)) is not None:
            add("worst_case_lower", lambda: bounds.worst_case_lower * variance)
            add(
                "shortfall",
                lambda: np.minimum(bounds.table["shortfall"] * variance, 1e30),
            )
    return found


def attempted(call):
    try:
        return call()
    except NotAvailable:
        return None


def other_units(case, rng):
    """Other units and origins of the response and of each column."""
    data, options, linear = case.data.copy(), dict(case.options), case.family in ("gaussian", "huber")
    y_unit = 10.0 ** rng.choice([-4, -2, 3, 6]) if linear else 1.0
    y_origin = y_unit * 300.0 * (linear and case.has_intercept)
    data["y"], data["o"] = y_unit * data["y"] + y_origin, y_unit * data["o"]
    units = {name: 10.0 ** rng.uniform(-4, 4) for name in (*case.predictors, "c")}
    origins = {name: unit * rng.uniform(-2000, 2000) * case.has_intercept for name, unit in units.items()}
    for name, unit in units.items():
        data[name] = unit * data[name] + origins[name]
    data["year"] += 2000
    relative = options.get("criterion") == "r2"
    if relative and options.get("penalty"):  # lam would be in other units for the pooled fit
        data[["y", "o"]], y_unit, y_origin = case.data[["y", "o"]], 1.0, 0.0
    if options.get("lam") not in (None, "max"):
        options["lam"] = (np.array(options["lam"]) * y_unit).tolist()
    if "zeta" in options and not relative:
        options["zeta"] = (np.array(options["zeta"]) / y_unit**2).tolist()
    return replace(
        case, data=data, options=options, y_unit=y_unit, y_origin=y_origin, units=units, origins=origins
    )


def other_weights(case, rng):
    """Weights times a constant; or, where there are none, equal ones."""
    weights = case.data["w"] if "weights" in case.model else 1.0
    data = case.data.assign(w=weights * 10.0 ** rng.choice([-5, -2, 3, 6]))
    return replace(case, data=data, model=case.model | {"weights": "w"})


def shuffled(case, rng):
    return None if case.order_matters else replace(case, data=case.data.sample(frac=1, random_state=rng))


def in_sorted_order(case, rng):
    return None if case.order_matters else replace(case, data=case.data.sort_values(["g", "d", "y"]))


def renamed(case, rng):
    """Other labels, in another order, for groups, clusters and levels."""
    if case.random_folds:
        return None
    data, labels = case.data.copy(), {}
    for name in ["firm", "kind", "g"] + ["year"] * ("year" not in case.controls):
        names = np.array([f"{name} {number}" for number in rng.permutation(data[name].max() + 1)])
        data[name] = names[data[name]]
        if name == "g" and case.rule == "labels":
            labels = {label: number for number, label in enumerate(names)}
    return replace(
        case,
        data=data,
        labels=labels,
        redrawn=case.options.get("method") == "shrunk" and case.family == "gaussian",
    )


def redundant_control(case, rng):
    """A control that is a copy of another, or that is constant in each group."""
    if "center" in case.model or not (case.controls or case.rule == "labels"):
        return None
    spare = 3 * case.data["c"] + 1 if case.controls else np.sqrt(case.data["g"] + 0.1)
    first = not (case.controls or case.effects)
    return replace(
        case,
        data=case.data.assign(spare=spare),
        controls=(*case.controls, "spare"),
        ignored=("intercept", "predictions") if first or not case.controls else (),
    )


def redundant_effect(case, rng):
    """The groups as an effect, or a factor whose levels are unions of an absorbed one's."""
    if "center" in case.model or case.rule != "labels" or case.random_folds:
        return None
    if not case.effects and (case.data.groupby("g")["y"].nunique() == 1).any():
        return None  # beside a bar such a group's rows are dropped
    if case.effects:
        spare = case.data[case.effects[0]] // 3
        return replace(case, data=case.data.assign(spare=spare), effects=("spare", *case.effects))
    if "cv" not in case.options and isinstance(case.options.get("zeta"), list):
        case = replace(case, options=case.options | {"cv": mm.CV("groups")})
    if isinstance(case.options.get("cov_kwds", {}).get("groups"), list):
        return None  # with a bar, two ways of clustering follow fixest's convention, not statsmodels'
    return replace(
        case, effects=("g",), ignored=("intercept", "predictions", "worst_case_lower", "shortfall")
    )


def counted(case, rng):
    """Equal rows as counts of successes and failures."""
    serial = case.options.get("cov_type") in ("block", "HAC")
    if "cell" not in case.data or case.rule != "labels" or serial or case.random_folds:
        return None
    if isinstance(case.options.get("zeta"), list) and "cv" not in case.options:
        return None  # the default scheme may differ
    return replace(case, counted=True, ignored=("fitted", "evaluated"))


def from_source(source):
    def twin(case, rng):
        if case.effects or (source == "dask" and case.options.get("cov_type") == "cluster"):
            return None
        return replace(case, source=source, ignored=("predictions", "evaluated"))

    return twin


TWINS = {
    "units": other_units,
    "weights": other_weights,
    "shuffled": shuffled,
    "sorted": in_sorted_order,
    "renamed": renamed,
    "redundant control": redundant_control,
    "redundant effect": redundant_effect,
    "cbind": counted,
    "offset term": lambda case, rng: replace(case, offset_term=True) if "offset" in case.model else None,
    "arrays": from_source("arrays"),
    "sparse": from_source("sparse"),
    "dask": from_source("dask"),
    "saved": lambda case, rng: replace(case, after="saved", ignored=("worst_case_lower", "shortfall")),
    "pickled": lambda case, rng: replace(case, after="pickled"),
}
#: What does not depend on the shrunk method's draws.
NOT_DRAWN = ("pooled", "own", "slope tests", "slope spreads", "tests")


def disagreements(original, found, twin):
    for name, (expected, tolerance) in original.items():
        if any(part in name for part in twin.ignored):
            continue
        value = found[name][0]
        if isinstance(value, Exception) or isinstance(expected, Exception):
            needs_rows = twin.after == "saved" and "needs the training rows" in str(value)
            if isinstance(value, Exception) != isinstance(expected, Exception) and not needs_rows:
                yield f"{name}: {expected!r} against {value!r}"
            continue
        size = max(
            np.nanmax(np.abs(expected), initial=0.0), 1.0 if "tests" in name or "pvalues" in name else 0.05
        )
        allowed = tolerance * size
        if twin.redrawn and not name.startswith(NOT_DRAWN):
            if name not in ("slopes", "limits", "bse") or isinstance(original["bse"][0], Exception):
                continue
            allowed = MONTE_CARLO * np.maximum(original["bse"][0], 0.01)
        if value.shape != expected.shape or not np.allclose(value, expected, 0, allowed, equal_nan=True):
            yield f"{name}: {np.ravel(expected)[:6]} against {np.ravel(value)[:6]}"


def accepted(rng):
    """The first crossing that the package fits, and that fit."""
    while True:
        case = draw(rng)
        try:
            return case, fit(case)
        except NotAvailable:
            continue


def check(seed, twins=3):
    """What some twins of a seed's crossing get wrong, as lines of text. `twins` may name them."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(), threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", UserWarning)
        case, res = accepted(rng)
        original, faults = report(res, case), []
        # Each seed starts at another twin, so that a few seeds try all of them.
        names = np.roll(list(TWINS), -3 * seed).tolist() if isinstance(twins, int) else twins
        if isinstance(twins, int):  # few crossings have this twin
            names.sort(key=lambda name: name != "cbind")
        made = [(name, TWINS[name](case, np.random.default_rng((seed, 1)))) for name in names]
        for name, twin in [pair for pair in made if pair[1] is not None][
            : twins if isinstance(twins, int) else None
        ]:
            try:
                res = fit(twin)
            except NotAvailable as error:
                if name != "redundant effect" or "does not go with" not in str(error):
                    faults.append(f"seed {seed}, {name}: {error}")
                continue
            found = report(res if twin.after == "nothing" else used(res, twin), twin)
            faults += [f"seed {seed}, {name}: {line}" for line in disagreements(original, found, twin)]
    return [f"{case}", *faults] if faults else []


def guarded(seed, twins):
    try:
        return check(seed, twins)
    except Exception as error:  # a long draw goes on, and reports it
        return [f"seed {seed}: {error!r}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--twins", type=int, default=3, help="how many twins of each crossing to fit")
    arguments = parser.parse_args()
    seeds, failed = range(arguments.first, arguments.first + arguments.count), 0
    with ProcessPoolExecutor(2) as pool:
        for faults in pool.map(guarded, seeds, [arguments.twins] * len(seeds)):
            failed += bool(faults)
            print(*faults, sep="\n  ", end="\n" * bool(faults), flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
