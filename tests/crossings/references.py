"""Answers that do not come from a twin: dense dummies, and the data without the odd group."""

from dataclasses import replace

import numpy as np
import peers
from scipy import linalg, special

from .cases import fit


def informative(data, case):
    """The rows that are left when levels with one outcome are dropped, again and again."""
    while case.family != "gaussian":
        before = len(data)
        for factor in ("g", *case.effects):
            mean = data.groupby(factor.split("^"))["y"].transform("mean")
            data = data[(mean > 0) & ((mean < 1) | (case.family == "poisson"))]
        if len(data) == before:
            break
    return data


def newton(x, data, case):
    """The coefficients, the root of each row's working weight, and the residuals over that root."""
    weights = data["w"].to_numpy() if "weights" in case.model else np.ones(len(data))
    y, offset = data["y"].to_numpy(), data["o"].to_numpy() * ("offset" in case.model)
    eta = np.log(y + 0.5) if case.family == "poisson" else 0 * y
    for _ in range(60):
        mean = {"gaussian": eta, "binomial": special.expit(eta), "poisson": np.exp(eta.clip(max=50))}[
            case.family
        ]
        variance = {"gaussian": 1 + 0 * y, "binomial": mean * (1 - mean), "poisson": mean}[
            case.family
        ] + 1e-300
        root = np.sqrt(weights * variance)
        beta = np.linalg.lstsq(x * root[:, None], (eta - offset + (y - mean) / variance) * root, 1e-11)[0]
        eta, last = x @ beta + offset, eta
        if np.abs(eta - last).max() < 1e-10 and _ > 0:
            return beta, root, (y - mean) / variance * root
        if np.abs(eta).max() > 25 and case.family != "gaussian":
            return None
    return None


def against_dummies(case, res):
    """What the groups' own slopes, their status and their errors get wrong."""
    if case.rule != "labels" or case.family == "huber" or "center" in case.model:
        return
    data, count = informative(case.data, case), len(case.predictors)
    own = peers.dummies(data, ["g"])
    slopes, controls = (
        (own[:, :, None] * data[list(names)].to_numpy()[:, None, :]).reshape(len(data), -1)
        for names in (case.predictors, case.controls)
    )
    x = np.column_stack(
        [slopes, peers.independent(np.c_[controls, peers.dummies(data, ["g", *case.effects])])]
    )
    if (found := newton(x, data, case)) is None:  # some rows are separated
        return
    beta, root, residuals = found
    determined = np.abs(linalg.null_space(x, 1e-10)[: slopes.shape[1]]).max(axis=1, initial=0) < 1e-7
    groups = np.unique(data["g"])
    expected = np.where(determined, beta[: len(determined)], np.nan).reshape(-1, count)
    ours = res.group_params.loc[groups].to_numpy()
    if not np.allclose(ours, expected, 1e-5, 1e-7, equal_nan=True):
        yield f"own slopes: {ours.ravel()[:6]} against {expected.ravel()[:6]}"
    clusters = case.options.get("cov_kwds", {}).get("groups")
    if case.options.get("cov_type") in ("block", "HAC") or isinstance(clusters, list) or len(data) > 500:
        return
    units = np.arange(len(data)) if clusters is None else data[clusters].to_numpy()
    errors, df = peers.bell_mccaffrey(x * root[:, None], residuals, units, np.arange(len(determined)))
    found = res.replicability()
    places = [(name, group) for group in groups for name in case.predictors]
    ours, status = found.groups.reindex(places), found.status["status"].reindex(places).fillna("no slope")
    measured = (status == "measured").to_numpy()
    if (status.isin(["measured", "no error"]) != determined).any():
        yield f"status: {status.tolist()[:6]} against {determined[:6]}"
    if not np.allclose(ours["std_err"][measured], errors[measured], 1e-4, 0):
        yield f"own errors: {ours['std_err'][measured].to_numpy()[:6]} against {errors[measured][:6]}"
    ratios = ours["df"][measured] / np.maximum(df[measured], 1)
    is_bound = "freedom" in str(found)
    if (ratios > 1 + 1e-4).any() or (not is_bound and (ratios < 1 - 1e-4).any()):
        yield f"own df: {ours['df'][measured].to_numpy()[:6]} against {df[measured][:6]}"
    # A slope must have an error unless it has none to speak of, or rows of leverage 1 take part in it.
    spread = np.linalg.pinv(x * root[:, None], rcond=1e-11)
    left = np.eye(len(x)) - (x * root[:, None]) @ spread
    unseen = np.zeros(len(determined))
    for unit in np.unique(units):
        rows = np.flatnonzero(units == unit)
        values, axes = np.linalg.eigh(left[np.ix_(rows, rows)])
        unseen += ((spread[: len(unseen), rows] @ axes[:, values < 1e-9]) ** 2).sum(axis=1)
    seen = determined & (unseen < 1e-6 * (spread[: len(unseen)] ** 2).sum(axis=1)) & (errors > 1e-8)
    if (seen != measured).any():
        yield f"measured: {status.tolist()[:6]} against {seen[:6]}"


def without_the_odd_group(case, res):
    """What the odd group must not change: the other groups' slopes; and if it is set aside, the fit."""
    shares_effects = any(effect != "firm" and "g^" not in effect for effect in case.effects)
    dropped = 0 not in res.explained_variance.index
    if not case.oddity or case.rule != "labels" or case.family == "huber" or case.data["g"].max() < 2:
        return
    if (shares_effects and not dropped) or case.model.get("center") == "pooled":
        return
    options = {
        name: value for name, value in case.options.items() if name in ("cov_type", "cov_kwds", "seed")
    }
    ours, theirs = (
        fit(replace(case, options=options, data=data)) for data in (case.data, case.data[case.data["g"] != 0])
    )
    answers = {"own": lambda res: res.replicability().groups.drop(0, level="g", errors="ignore")}
    if dropped or np.isnan(ours.explained_variance[0]):
        count = len(case.predictors)
        answers |= {
            "slopes": lambda res: res.params.iloc[-count:],
            "pooled slopes": lambda res: res.pooled.params.iloc[-count:],
            "counts": lambda res: res.replicability().table,
            "pvalues": lambda res: res.pvalues.iloc[-count:] if count == 1 or dropped else 0,
        }
    for name, answer in answers.items():
        found, expected = (np.asarray(answer(res), float) for res in (ours, theirs))
        if found.shape != expected.shape or not np.allclose(found, expected, 1e-4, 1e-6, equal_nan=True):
            yield f"{name}: {found.ravel()[:6]} against {expected.ravel()[:6]} without the odd group"
