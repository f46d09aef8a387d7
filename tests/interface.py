"""The public interface as plain data. Run this file with a new file name to record a release."""

import importlib
import inspect
import json
import sys
from pathlib import Path

import peers

import maximin as mm

MODULES = (
    "maximin",
    "maximin.datasets",
    "maximin.simulate",
    "maximin.theory",
    "maximin.sklearn",
    "maximin.results",
)


def arguments(function):
    """Each argument as "name", "name=default", with a leading "*" if it goes by keyword only."""
    marks = {inspect.Parameter.KEYWORD_ONLY: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        found.append(f"{marks.get(parameter.kind, '')}{name}{default}")
    return ", ".join(found)


def members(name, value):
    """The public members that the package gives an object: arguments for methods, else None."""
    found = dict.fromkeys(f"{name}.{member}" for member in vars(value) if not member.startswith("_"))
    for base in type(value).__mro__:
        for member, definition in vars(base).items() if base.__module__.startswith("maximin") else ():
            if not member.startswith("_") and not member.startswith("set_"):
                is_method = inspect.isfunction(definition) or isinstance(definition, classmethod)
                found[f"{name}.{member}"] = arguments(getattr(value, member)) if is_method else None
    return found


def examples():
    """One object of each public class."""
    data = peers.frame()
    model = mm.Maximin.from_formula("y ~ x + z", data, "g")
    res = model.fit(penalty="lasso", lam=[0.1, 0.2])
    estimators = importlib.import_module("maximin.sklearn")
    return {
        "Maximin": model,
        "MaximinResults": res,
        "pooled": res.pooled,
        "cv": res.cv,
        "heterogeneity": model.fit().heterogeneity(),
        "replicability": res.replicability(),
        "wald_test": model.fit().pooled.wald_test("x"),
        "MaximinStackingRegressor": estimators.MaximinStackingRegressor(
            estimators.MaximinRegressor(rule=mm.Blocks(1))
        ).fit(data[["x", "z"]], data["y"], data["g"]),
        "graph": mm.graph(data, "g", lam=0.1),
        "bounds": res.bounds(),
        "leave_one_group_out": res.leave_one_group_out(),
        "path": model.fit_path(penalty="lasso", n_lams=2),
        "GroupMoments": mm.GroupMoments.from_data(data["y"], data[["x"]], data["g"]),
        "Blocks": mm.Blocks(2),
        "RandomGroups": mm.RandomGroups(2),
        "CV": mm.CV(),
        "MaximinRegressor": estimators.MaximinRegressor().fit(data[["x"]], data["y"], data["g"]),
        "MaximinClassifier": estimators.MaximinClassifier().fit(
            data[["x"]], data["y"] > data["y"].median(), data["g"]
        ),
    }


def current():
    """Every public name, with its arguments if users call it."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            called = callable(value) and name not in ("GroupMoments", "NotAvailable", *mm.results.__all__)
            found[f"{module.__name__}.{name}"] = arguments(value) if called else None
    for name, value in examples().items():
        found |= members(name, value)
    return found


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(current(), indent=0, sort_keys=True) + "\n")
