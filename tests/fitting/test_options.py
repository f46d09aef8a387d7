import numpy as np
import peers
import pytest

import maximin as mm

DATA = peers.frame()
LASSO = {"penalty": "lasso"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "l1"}, "penalty must be one of"),
        ({"lam": 0.1}, "lam has no meaning without a penalty"),
        ({"kappa": 1}, "kappa has no meaning"),
        ({"alpha": 0.1}, "lam="),
        ({"L1_wt": 1}, "penalty='lasso'"),
        (LASSO | {"lam": -1}, "lam must be"),
        (LASSO | {"lam": np.nan}, "lam must be"),
        (LASSO | {"lam": "best"}, "lam must be"),
        (LASSO | {"lam": 1, "kappa": 1}, "not both"),
        (LASSO | {"q": 1.5}, "q goes with"),
        ({"penalty": "lq"}, "needs a q"),
        ({"penalty": "lq", "q": 3}, "needs a q"),
        (LASSO | {"lam": 1, "rescale": "pooled"}, "rescale goes with"),
        (LASSO | {"lam": "max", "method": "soft"}, "method='exact'"),
        (LASSO | {"lam": "max", "criterion": "mse"}, "criterion='mse'"),
        (LASSO | {"lam": "max", "penalty_factor": {"x": 0}}, "every column penalised"),
        (LASSO | {"penalty_factor": [1]}, "one number for each"),
        (LASSO | {"penalty_factor": {"x": -1}}, "not negative"),
        ({"zeta": 1}, "zeta goes with"),
        ({"method": "reweighted", "zeta": "cv"}, "zeta must be a number"),
        ({"method": "magging", "criterion": "r2"}, "criterion='r2' goes with"),
        ({"target": DATA}, "target goes with"),
        ({"cv": mm.CV()}, "nothing to choose"),
        (LASSO | {"cv": "5"}, "maximin.CV"),
        (LASSO | {"cv": mm.CV(test_groups=3)}, "test_groups has no meaning"),
        (LASSO | {"cv": mm.CV("groups", 3)}, "leave splits out"),
        (LASSO | {"cv": mm.CV(splits=30)}, "too few"),
        ({"cov_type": "HC3"}, "cov_type must be"),
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "ff"}}, "'ff' is not in the data"),
        ({"cov_kwds": {"length": 3}}, "does not take"),
        ({"center": True}, "center must be"),
        ({"missing": "none"}, "missing must be"),
        ({"tol": 0}, "tol must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"standardize": "no"}, "standardize must be"),
        ({"groups": mm.Blocks([2, 3]), "cv": mm.CV("groups")}, "cannot compare group counts"),
        ({"groups": mm.Blocks(61)}, "at most 60"),
        ({"groups": mm.RandomGroups(3, 500)}, "exceeds"),
        ({"groups": "x"}, "only one row"),
        ({"groups": None}, "groups is needed"),
        ({"groups": ["g", "ff"]}, "'ff' is not in the data"),
        ({"groups": np.arange(7)}, "7 values, but the data have 120"),
        ({"weights": -DATA["x"]}, "weights is negative"),
        ({"data": DATA.iloc[:0]}, "empty"),
        ({"data": DATA.assign(x=np.nan)}, "No rows are left"),
        ({"data": DATA.assign(z=np.where(DATA.index < 2, np.inf, 1))}, "z is infinite in 2 rows"),
        ({"data": DATA.assign(z=DATA["z"] * 1e200)}, "too large"),
        ({"formula": "y ~ x + y"}, "also a predictor"),
        ({"formula": "y ~ 1"}, "no predictor"),
        ({"formula": "x + z"}, "no response"),
        ({"formula": "y + z ~ x"}, "one term"),
        ({"formula": "y ~ x +"}, "cannot be parsed"),
        ({"formula": "y ~ . - zz"}, "'zz' is not in the data"),
    ],
)
def test_refusals_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        mm.maximin(**{"formula": "y ~ x + z", "data": DATA, "groups": "g"} | options)


def test_a_misspelt_option_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'standardize'"):
        mm.maximin("y ~ x", DATA, "g", standardise=False)


@pytest.mark.parametrize("options", [{}, {"penalty": "ridge", "lam": 0}])
def test_more_columns_than_rows_need_a_penalty(options):
    with pytest.raises(ValueError, match="more columns .* than rows"):
        mm.Maximin(*peers.problem(0, sizes=(5, 5), columns=11)).fit(**options)


@pytest.mark.parametrize("count", [0, 2.5, "auto", [], True])
def test_bad_group_counts(count):
    with pytest.raises(ValueError, match="count"):
        mm.Blocks(count)
