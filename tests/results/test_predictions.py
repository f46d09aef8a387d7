"""A prediction that the data do not determine is NaN, with a warning."""

import numpy as np
import pandas as pd
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm


def panel():
    """Odd and even firms share no year."""
    rng, (firm, year) = np.random.default_rng(0), np.divmod(np.arange(144), 6)
    data = pd.DataFrame({"region": firm // 8, "firm": firm, "year": year + 100 * (firm % 2)})
    data["x"], data["c"], data["y"] = rng.normal(size=(3, 144))
    return data


@pytest.mark.parametrize("direct", [True, False])
@pytest.mark.parametrize("controls", [None, "c", "year"])
def test_levels_that_no_rows_link(direct, controls, monkeypatch, tmp_path):
    monkeypatch.setattr("maximin._matrices.effects._DIRECT_LEVELS", 2000 * direct)
    data = panel()
    res = mm.maximin("y ~ x | firm + year", data.iloc[1:], "region", controls=controls)
    res.save(tmp_path / "fit")
    for fit in (res, res.pooled, mm.load(tmp_path / "fit")):
        assert np.isfinite(fit.predict(data)).all()
        with pytest.warns(
            UserWarning, match="do not determine a prediction for 1 row.*no training rows link"
        ):
            assert fit.predict(data.iloc[[0, 0]].assign(year=[0, 100])).isna().tolist() == [False, True]


@pytest.mark.parametrize("effects", ["year", "half + year", "half^year"])
def test_without_groups_a_row_gets_the_mean_of_the_groups_that_share_its_levels(effects):
    data = (
        panel().assign(region=lambda d: d["firm"] % 4, half=lambda d: d["firm"] % 2).eval("y = y + 9 * half")
    )
    res = mm.maximin(f"y ~ x | {effects}", data, "region")
    assert_allclose(res.predict(data, "region"), res.fittedvalues)
    assert_allclose((data["y"] - res.predict(data)).groupby(data["half"]).mean(), 0, atol=1e-9)
    assert_allclose(res.evaluate(data, "region")["intercept"], res.group_table["intercept"])


def test_an_empty_cell_of_the_predictors_gets_a_warning():
    data = peers.frame(rows=300).eval("high = k > 20")
    empty = (data["f"] == "a") & ~data["high"]
    with pytest.warns(UserWarning, match="Set to 0"):
        res = mm.maximin("y ~ f * high", data[~empty], "g")
    assert np.isfinite(res.predict(data[~empty])).all()
    with pytest.warns(UserWarning, match=f"do not determine a prediction for {empty.sum()} rows"):
        res.predict(data)


@pytest.mark.parametrize("options", [{}, {"family": "huber"}, {"formula": "y ~ x | I(k % 2)"}])
def test_a_level_of_a_control_that_a_group_lacks(options):
    data = peers.frame(rows=300)
    absent = (data["g"] == "east") & (data["f"] == "b")
    res = mm.maximin(**{"formula": "y ~ x"} | options, data=data[~absent], groups="g", controls="f")
    assert np.isfinite(res.predict(data)).all()
    with pytest.warns(UserWarning, match="controls take values"):
        assert res.predict(data, "g").isna().equals(absent)


def test_one_number_is_an_offset_for_all_rows():
    data = peers.frame()
    res = mm.maximin("k ~ x", data, "g", family="poisson", offset=data["z"].to_numpy() / 10)
    assert_allclose(res.predict(data, offset=0), res.predict(data, offset=np.zeros(len(data))))
    assert res.plot(data=data, groups="g", offset=data["z"] / 10).has_data()
