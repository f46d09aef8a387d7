"""rmse and unseen levels, against predictions and refits."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import maximin as mm


def frame(family="gaussian", groups=4):
    rng, count = np.random.default_rng(0), 60 * groups
    data = pd.DataFrame(rng.normal(size=(count, 2)), columns=["x", "c"])
    data = data.assign(g=np.arange(count) % groups, f=rng.choice(list("pqr"), count, p=[0.6, 0.3, 0.1]))
    eta = 0.6 * data["x"] + 0.3 * data["c"] + 0.5 * (data["f"] == "q") + 0.4 * (data["g"] % 3)
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.normal(size=count)
    return data.assign(y=y, w=rng.uniform(0.5, 2, count))


def rmse(fit, rows, *groups, **options):
    return np.sqrt(np.average((rows["y"] - fit.predict(rows, *groups, **options)) ** 2, weights=rows["w"]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"controls": "c"},
        {"center": "pooled"},
        {"center": "none", "offset": "c"},
        {"family": "poisson", "controls": "c"},
        {"family": "poisson", "groups": 150},
    ],
)
def test_left_out_errors_are_those_of_a_refit(options):
    options = dict(options)
    data = frame(options.get("family"), options.pop("groups", 4))
    table = mm.maximin("y ~ x", data, "g", weights="w", **options).leave_one_group_out().table
    refit = mm.maximin("y ~ x", data[data["g"] != 1], "g", weights="w", **options)
    expected = [rmse(fit, data[data["g"] == 1]) for fit in (refit, refit.pooled)]
    assert_allclose(table.loc[1].iloc[-2:], expected, rtol=1e-5)
    assert_allclose(refit.evaluate(data, "g").loc[1, ["rmse", "pooled_rmse"]], expected)
    assert refit.evaluate(data, "g").loc[2, "rmse"] == pytest.approx(rmse(refit, data[data["g"] == 2], "g"))


@pytest.mark.parametrize("formula", ["y ~ x + f", "y ~ x * C(f, Sum)", "y ~ x | f"])
@pytest.mark.parametrize("ordered", [False, True])
def test_an_unseen_level_gets_the_average_effect_or_nan(formula, ordered, tmp_path):
    data = frame().astype({"f": pd.CategoricalDtype(list("pqr"), ordered)})
    mm.maximin(formula, data, "g", weights="w").save(tmp_path / "fit")
    res = mm.load(tmp_path / "fit")
    new = data.assign(f=data["f"].astype(str).mask(data.index < 20, "s"))
    shares = data.groupby("f", observed=True)["w"].sum() / data["w"].sum()
    average = sum(share * res.predict(data.assign(f=level)) for level, share in shares.items())
    assert_allclose(res.predict(new, unseen="mean"), res.predict(data).mask(data.index < 20, average))
    assert_allclose(res.predict(new, unseen="nan"), res.predict(data).mask(data.index < 20))
    first = new[new["g"] == 0]
    assert res.evaluate(new, "g", unseen="mean")["rmse"][0] == pytest.approx(
        rmse(res, first, "g", unseen="mean")
    )
    assert res.evaluate(new, "g", unseen="nan")["rmse"][0] == pytest.approx(rmse(res, first[5:], "g"))
    if "|" not in formula:
        for unseen in ("nan", "mean"):
            lazily = res.evaluate(dd.from_pandas(new, 2), "g", unseen=unseen)
            assert_allclose(lazily, res.evaluate(new, "g", unseen=unseen))
        with pytest.raises(ValueError, match="has not seen"):
            res.predict(new)


def test_a_level_that_one_group_has_alone_is_told_of():
    data = frame()
    data.loc[(data["g"] == 2) & (data["c"] > 0), "f"] = "s"
    assert (
        "Without the group 2 some slope" in mm.maximin("y ~ x + f", data, "g").leave_one_group_out().verdict
    )
    res = mm.maximin("y ~ x + f", frame(), "g")
    assert "Without" not in res.leave_one_group_out().verdict
    with pytest.warns(UserWarning, match="lacks the group 2"):
        res.evaluate(data.assign(f=data["f"].mask(data["g"] == 2, "s")), "g", unseen="nan")
