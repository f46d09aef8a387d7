"""Each public function's arguments in their neighbouring forms: each works, or its error names it."""

import inspect
import re
import warnings
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import maximin as mm
from maximin.sklearn import MaximinClassifier, MaximinRegressor, MaximinStackingRegressor

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(RNG.normal(size=(90, 4)), columns=["x", "z", "c", "e"]).eval("y = 2 * x + z + c + e")
DATA = DATA.assign(
    g=np.arange(90) % 3, h=np.arange(90) // 45, w=RNG.uniform(1, 2, 90), firm=np.arange(90) // 3
)
X, Y, GROUPS, WEIGHTS = DATA[["x", "z"]], DATA["y"].tolist(), DATA["g"].tolist(), DATA["w"].tolist()
EFFECTS = [[1.0, 0.5], [1.0, -0.5]]
GRAM = [[1.0, 0.2], [0.2, 1.0]]
CONTAINERS = (list, tuple, np.array, pd.Index, pd.Series)
STRANGERS = ("", None, [], "nonsense", ["nonsense"], {}, -1, np.nan)
#: Errors that name the absent column or file, or the two lengths that differ.
NAMES_THE_FAULT = r"[Cc]olumn '|No such file|but the data have|numeric columns"


@cache
def model():
    return mm.Maximin.from_formula("y ~ x + z", DATA, "g")


@cache
def fit(**options):
    return model().fit(**options)


def fitted(kind, X=X, y=Y, groups=GROUPS, sample_weight=None, **options):
    return kind(**options).fit(X, y, groups, sample_weight).predict(X)


def with_rule(kind, **options):
    return mm.maximin("y ~ x", DATA, kind(**options)).params


ROWS = {"weights": WEIGHTS, "offset": DATA["c"].tolist()}
LEARNING = {"X": X, "y": Y, "groups": GROUPS, "sample_weight": WEIGHTS}
#: For each case: what gives the function, and valid arguments.
CASES = {
    "maximin": (
        lambda: mm.maximin,
        {
            "formula": "y ~ x",
            "data": DATA,
            "groups": ["g", "h"],
            "controls": ["z", "e"],
            "subset": list(range(80)),
            **ROWS,
        },
    ),
    "Maximin": (
        lambda: mm.Maximin,
        {"endog": Y, "exog": X, "groups": GROUPS, "controls": DATA["e"].tolist(), **ROWS},
    ),
    "from_moments": (lambda: mm.Maximin.from_moments, {"moments": mm.GroupMoments.from_data(Y, X, GROUPS)}),
    "from_data": (
        lambda: mm.GroupMoments.from_data,
        {"endog": Y, "exog": X, "groups": GROUPS, "weights": WEIGHTS},
    ),
    "fit": (lambda: model().fit, {}),
    "penalised fit": (
        lambda: model().fit,
        {"penalty": "lasso", "lam": [0.1, 0.2], "penalty_factor": [1, 2], "cv": 2},
    ),
    "magging": (lambda: partial(model().fit, method="magging"), {"target": X}),
    "fit_path": (lambda: model().fit_path, {"penalty": "ridge", "lams": [0.2, 0.1], "n_lams": 2}),
    "Blocks": (
        lambda: lambda count, order_by: with_rule(mm.Blocks, count=count, order_by=order_by),
        {"count": 2, "order_by": WEIGHTS},
    ),
    "RandomGroups": (lambda: mm.RandomGroups, {"count": [2, 3]}),
    "CV": (lambda: mm.CV, {}),
    "partial_out": (
        lambda: mm.partial_out,
        {
            "data": DATA,
            "columns": ["y", "x"],
            "controls": ["z", "c"],
            "groups": ["h"],
            "clusters": ["firm"],
            "folds": 2,
        },
    ),
    "graph": (lambda: mm.graph, {"data": X, "groups": GROUPS, "lam": 0.1}),
    "compare": (lambda: mm.compare, {"results": [fit(), fit().pooled], "keep": ["x", "z"]}),
    "load": (lambda: mm.load, {"path": "fit"}),
    "save": (lambda: fit().save, {"path": "fit"}),
    "predict": (lambda: fit().predict, {"data": DATA, "groups": GROUPS, "offset": WEIGHTS}),
    "evaluate": (lambda: fit().evaluate, {"data": DATA, "groups": GROUPS, **ROWS}),
    "conf_int": (lambda: fit().pooled.conf_int, {"contrast": ["x - z", "z"]}),
    "wald_test": (lambda: fit().pooled.wald_test, {"terms": ["x", "z"]}),
    "wald_test of a matrix": (lambda: fit().pooled.wald_test, {"terms": [[0, 1, 0], [0, 0, 1]]}),
    "tidy": (lambda: fit().tidy, {}),
    "summary": (lambda: fit().summary, {}),
    "pooled summary": (lambda: fit().pooled.summary, {}),
    "replicability": (lambda: fit().replicability, {}),
    "from estimates": (
        lambda: mm.replicability,
        {"estimates": [1, 2, 3], "std_errors": [1, 1, 2], "df": [5, 6, 7]},
    ),
    "forest plot": (lambda: fit().replicability().plot, {"slope": ["z"]}),
    "bounds": (lambda: fit().bounds, {}),
    "effects plot": (lambda: fit().plot, {"kind": "effects", "columns": ["z"]}),
    "groups plot": (lambda: fit().plot, {"data": DATA, "groups": GROUPS}),
    "graph plot": (lambda: mm.graph(X, GROUPS, lam=0.1).plot, {}),
    "path plot": (lambda: model().fit_path(penalty="ridge", n_lams=2).plot, {}),
    "datasets.load": (lambda: mm.datasets.load, {"name": "grunfeld"}),
    "describe": (lambda: mm.datasets.describe, {"name": "grunfeld"}),
    "known_groups": (lambda: mm.simulate.known_groups, {"effects": EFFECTS, "size": [5, 6], "gram": GRAM}),
    "contamination": (
        lambda: mm.simulate.contamination,
        {"effect": EFFECTS[0], "outlier_effect": EFFECTS[1], "n": 50},
    ),
    "jump_process": (lambda: mm.simulate.jump_process, {"effects": EFFECTS, "n": 50}),
    "drift": (lambda: mm.simulate.drift, {"n": 50}),
    "maximin_effect": (lambda: mm.theory.maximin_effect, {"effects": EFFECTS, "gram": GRAM}),
    "pooled_effect": (lambda: mm.theory.pooled_effect, {"effects": EFFECTS, "weights": [1, 2]}),
    "pred_maximin_effect": (lambda: mm.theory.pred_maximin_effect, {"effects": EFFECTS}),
    "groups_for_contamination": (
        lambda: mm.theory.groups_for_contamination,
        {"epsilon": 0.01, "size": 10, "gamma": 0.05},
    ),
    "groups_for_jumps": (
        lambda: mm.theory.groups_for_jumps,
        {"n": 1000, "delta": 0.01, "n_regimes": 2, "gamma": 0.05},
    ),
    "MaximinRegressor": (
        lambda: partial(fitted, MaximinRegressor),
        {"groups": GROUPS, "sample_weight": WEIGHTS, "rule": None},
    ),
    "MaximinClassifier": (lambda: partial(fitted, MaximinClassifier, y=DATA["e"] > 0), {"groups": GROUPS}),
    "stack": (
        lambda: partial(fitted, MaximinStackingRegressor),
        {
            "groups": GROUPS,
            "sample_weight": WEIGHTS,
            "estimator": LinearRegression(),
            "cv": 2,
            "rounds": 0,
            "seed": 0,
        },
    ),
}


def numbers(result):
    """What a result says, in a form that can be compared."""
    for name in ("params", "statistic", "effect", "adjacency", "table"):
        result = getattr(result, name, result)
    result = result.select_dtypes("number") if isinstance(result, pd.DataFrame) else result
    return np.asarray(result, float) if isinstance(result, np.ndarray | pd.Series | pd.DataFrame) else 0.0


def neighbours(value):
    """Other containers of the same items, which must give the same result; and values of other kinds."""
    if isinstance(value, list):
        flat = not isinstance(value[0], list)
        yield from ((make(value), True) for make in CONTAINERS[: 5 if flat else 3])
    elif isinstance(value, str | int | float):
        yield from ((make([value]), False) for make in CONTAINERS)
    yield from ((stranger, False) for stranger in STRANGERS)


@pytest.mark.parametrize("case", CASES)
def test_an_argument_works_or_its_error_names_it(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit().save("fit")
    function, given = CASES[case][0](), CASES[case][1]
    parameters = {} if isinstance(function, partial) else inspect.signature(function).parameters
    defaults = {name: found.default for name, found in parameters.items() if found.default is not found.empty}
    faults = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        expected = numbers(function(**given))
        for name, value in (defaults | given).items():
            for other, is_same in neighbours(value):
                try:
                    result = function(**given | {name: other})
                except (ValueError, TypeError, OSError) as error:
                    if not re.search(rf"\b{name}\b|{NAMES_THE_FAULT}", str(error)):
                        faults.append(f"{name}={other!r:.20}: {error!s:.90}")
                except Exception as error:
                    faults.append(f"{name}={other!r:.20}: {error!r:.90}")
                else:
                    if is_same:
                        assert_allclose(numbers(result), expected, atol=1e-9, err_msg=name)
                plt.close("all")
    assert not faults, "\n".join(faults)
