"""Harmless changes of a crossing, after which it must give the same numbers."""

from dataclasses import replace

import numpy as np

import maximin as mm


def other_units(case, rng):
    """Other units and origins of the response and of each column."""
    data, options, linear = case.data.copy(), dict(case.options), case.family in ("gaussian", "huber")
    y_unit = 10.0 ** rng.choice([-4, -2, 3, 6]) if linear else 1.0
    y_origin = y_unit * 300.0 * (linear and case.has_intercept)
    data["y"], data["o"] = y_unit * data["y"] + y_origin, y_unit * data["o"]
    units = {name: 10.0 ** rng.uniform(-4, 4) for name in (*case.predictors, "c")}
    reach = 1e6 if case.oddity else 2000
    origins = {name: unit * rng.uniform(-reach, reach) * case.has_intercept for name, unit in units.items()}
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
        case,
        data=data,
        options=options,
        y_unit=y_unit,
        y_origin=y_origin,
        units=units,
        origins=origins,
        ignored=("intercept's",) if case.oddity else (),  # so far from the origin, its variance cancels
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


def sets_a_group_aside(case):
    """Whether a first control or effect would do so, as nothing varies in some group."""
    flat = (case.data.groupby("g")[list(case.predictors)].nunique() == 1).all(axis=1)
    return flat.any() and not (case.controls or case.effects)


def redundant_control(case, rng):
    """A control that is a copy of another, or that is constant in each group."""
    if "center" in case.model or not (case.controls or case.rule == "labels") or sets_a_group_aside(case):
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
    if "center" in case.model or case.rule != "labels" or case.random_folds or sets_a_group_aside(case):
        return None
    one_outcome = (
        case.family in ("binomial", "poisson") and (case.data.groupby("g")["y"].nunique() == 1).any()
    )
    if one_outcome and not case.effects:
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
    "other order": lambda case, rng: replace(case, order=int(rng.integers(1000))),
    "pickled": lambda case, rng: replace(case, after="pickled"),
}
