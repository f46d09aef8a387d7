"""Every number that a fit gives, in terms that its twins share."""

from functools import cache

import numpy as np
import pandas as pd

#: Twins agree to this share of a number's natural size. The many small refits behind an interval
#: are solved to 1e-5, and a p-value from draws moves in steps of 1/2,000 or more.
EXACT, FROM_REFITS, ONE_DRAW = 1e-5, 2e-3, 6e-3
STATUSES = ["measured", "no error", "no slope", "set aside"]


def report(res, case, refusals):
    """Each number by name, with the error that it is allowed; or the one of `refusals` that was raised."""
    asked, found = list(questions(res, case).items()), {}
    if case.order is not None:
        np.random.default_rng(case.order).shuffle(asked)
    for name, (compute, tolerance) in asked:
        try:
            found[name] = (np.asarray(compute(), float), tolerance)
        except refusals as error:
            found[name] = (error, None)
    return found


def questions(res, case):
    count, found = len(case.predictors), {}
    column_units = np.array([case.units.get(name, 1.0) for name in case.predictors])
    slope, variance = column_units / case.y_unit, case.y_unit**-2 if case.family != "poisson" else 1.0
    origins = np.array([case.origins.get(name, 0.0) for name in case.predictors])
    at_origin = np.append(1.0, origins)
    has_constant = len(res.params) > count

    def add(name, compute, tolerance=EXACT):
        found[name] = (compute, tolerance)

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
    add("own status", lambda: by_slope(res.replicability().status["status"].map(STATUSES.index)))
    if res.cv is not None:
        add("cv scores", lambda: res.cv.table[["score", "se"]] * variance)
        add("cv choice", lambda: res.cv.best.name)
    errors = ["rmse", "pooled_rmse"]
    if case.rule == "labels" and case.source == "frame" and not case.counted:
        scores = ["explained_variance", "pooled_explained_variance"]
        add("evaluated errors", lambda: by_group(res.evaluate(case.data, "g"))[errors] / case.y_unit)
        add("evaluated", lambda: by_group(res.evaluate(case.data, "g"))[scores] * variance)
    if ("method" not in case.options and "worst_share" not in case.options) or case.options["seed"] < 25:
        add("tests", lambda: [res.heterogeneity().pvalue, res.heterogeneity().noise_pvalue], ONE_DRAW)
        add("slope tests", lambda: res.heterogeneity().table["pvalue"], ONE_DRAW)
        add("slope spreads", lambda: res.heterogeneity().table["sd"] * slope, FROM_REFITS)
    if case.options.get("method") != "shrunk" or case.options["seed"] < 10:
        left_out = cache(lambda: by_group(res.leave_one_group_out().table))
        add("left out", lambda: left_out().iloc[:, 1:3] * variance)
        add("left out predictions", lambda: left_out()[errors] / case.y_unit)
        bounds = cache(res.bounds)
        add("worst_case_lower", lambda: bounds().worst_case_lower * variance)
        add("shortfall", lambda: np.minimum(bounds().table["shortfall"] * variance, 1e30))
    return found
