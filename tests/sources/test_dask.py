"""Dask frames give the in-memory fit, on the local scheduler and on a two-worker cluster."""

import os

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import peers
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import maximin as mm

FORMULA = "y ~ bs(x, df=4) + center(center(z) ** 2) + z + f + C(k > 20)"


@pytest.fixture
def data():
    data = peers.frame(rows=600).assign(day=pd.date_range("2020-01-01", periods=600))
    data.loc[520::4, "f"] = "A first level, in the last partition only"
    data.loc[:40, "g"] = "south"
    data.loc[[7, 300], "x"], data.loc[9, "g"] = np.nan, None
    return data


def split(data):
    parts = [
        data.iloc[:0],
        data.iloc[:130],
        data.iloc[130:131],
        data.iloc[:0],
        data.iloc[131:400],
        data.iloc[400:],
    ]
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=data.iloc[:0])


def assert_same(res, expected):
    assert_series_equal(res.params, expected.params, rtol=1e-6)
    assert_frame_equal(res.group_table, expected.group_table, rtol=1e-6, check_index_type=False)
    assert [note for note in res.notes if "Dropped" in note] == [
        note for note in expected.notes if "Dropped" in note
    ]
    if expected.cv is not None:
        assert_frame_equal(res.cv.table, expected.cv.table, rtol=1e-6)


@pytest.mark.parametrize(
    ("groups", "options"),
    [
        ("g", {"weights": "k"}),
        (["g", pd.Grouper(key="day", freq="YS")], {"penalty": "ridge", "lam": 0.1}),
        ("g", {"penalty": "lasso", "lam": [0.1, 0.5]}),
        ("g", {"penalty": "lasso", "lam": [0.1, 0.5], "cv": mm.CV("forward", 3)}),
        (mm.Blocks(4, order_by="k"), {"penalty": "lq", "q": 1.5, "lam": 0.1}),
        (mm.Blocks([2, 3], order_by="day"), {"penalty": "lasso", "lam": "max", "cv": mm.CV(splits=3)}),
        (mm.RandomGroups([2, 3]), {"cv": mm.CV("folds", 3), "center": "pooled"}),
        (mm.RandomGroups(5, size=200), {"penalty": "ridge", "lam": [0.1, 0.5]}),
    ],
)
def test_equal_to_the_fit_in_memory(data, groups, options):
    res, expected = (mm.maximin(FORMULA, frame, groups, **options) for frame in (split(data), data))
    assert_same(res, expected)
    assert_allclose(res.resid.compute().sort_index(), expected.resid, atol=1e-6)


def test_parquet_lazy_prediction_and_inference(data, tmp_path):
    dd.from_pandas(data, npartitions=4).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    res = mm.maximin("y ~ . - day", frame, frame["g"], subset=frame["k"] > 3)
    expected = mm.maximin("y ~ . - day", data, "g", subset=data["k"] > 3)
    assert_same(res, expected)
    lazy = res.predict(frame, "g")
    assert isinstance(lazy, dd.Series)
    assert_allclose(lazy.compute(), expected.predict(data, "g"))
    assert_allclose(res.evaluate(frame, "f"), expected.evaluate(data, "f"), atol=1e-9)
    assert_allclose(res.bse, expected.bse, rtol=1e-4)
    assert res.bounds().worst_case_lower == pytest.approx(expected.bounds().worst_case_lower)


@pytest.mark.parametrize(
    "term", ["x.shift(1)", "z.diff()", "I(x - x.mean())", "I(z / np.std(z))", "demean(z)", "pd.cut(z, 3)"]
)
def test_terms_that_reach_across_partitions_are_refused(data, term):
    with pytest.raises(ValueError, match="one partition at a time") as error:
        mm.maximin(f"y ~ {term}", split(data), "g", eval_env={"demean": lambda z: z - z.mean()})
    assert term in str(error.value)


def test_a_misspelt_column(data):
    with pytest.raises(ValueError, match="Did you mean 'day'"):
        mm.maximin("y ~ days", split(data), "g")


def test_moments_that_cannot_fit_are_refused():
    rows = np.arange(6000)
    frame = dd.from_pandas(pd.DataFrame({"y": rows % 7, "k": rows % 2000, "g": rows // 10}), 2)
    with pytest.raises(ValueError, match="19 GB"):
        mm.maximin("y ~ C(k)", frame, "g")


def test_a_cluster_that_loses_a_worker(data, tmp_path):
    marker = str(tmp_path / "killed")

    def fragile(part):
        """Ends its worker the second time that the last partition is read, which is mid-fit."""
        if len(part) == 200 and not os.path.exists(marker):
            if os.path.exists(marker + ".armed"):
                open(marker, "w").close()
                os._exit(1)
            open(marker + ".armed", "w").close()
        return part

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **settings) as cluster,
        Client(cluster),
    ):
        frame = split(data).map_partitions(fragile, meta=data.iloc[:0])
        options = {"penalty": "lasso", "lam": [0.05, 0.5], "eval_env": {"twice": lambda k: 2 * k}}
        res = mm.maximin(FORMULA + " + twice(k)", frame, "g", **options)
        predictions = res.predict(frame).compute()
    assert os.path.exists(marker)
    expected = mm.maximin(FORMULA + " + twice(k)", data, "g", **options)
    assert_same(res, expected)
    assert_allclose(predictions, expected.predict(data), rtol=1e-6)


@pytest.mark.parametrize("known", [True, False])
def test_blocks_follow_a_categorical_as_in_memory(data, known):
    if known:
        data["o"] = pd.Categorical(data["g"], ["west", "south", "east", "north"], ordered=True)
        frame = split(data)
    else:
        frame, data = split(data).assign(o=lambda d: d["k"].astype("category")), data.assign(o=data["k"])
    assert_same(*(mm.maximin("y ~ x + z", rows, mm.Blocks(5, "o")) for rows in (frame, data)))


@pytest.mark.parametrize(
    "bins", [{"freq": "5MS"}, {"freq": "100D"}, {"freq": "2400h", "origin": "start"}, {"freq": "2QS"}]
)
def test_time_bins_do_not_depend_on_the_partitions(data, bins):
    res, expected = (
        mm.maximin("y ~ x + z", rows, pd.Grouper(key="day", **bins)) for rows in (split(data), data)
    )
    assert_same(res, expected)
    by_index = dd.from_pandas(data.set_index("day"), 3)
    assert_allclose(mm.maximin("y ~ x + z", by_index, pd.Grouper(**bins)).params, expected.params)
    assert_allclose(
        res.predict(split(data), pd.Grouper(key="day", **bins)).compute().dropna(), expected.fittedvalues
    )


def test_rows_that_change_order_matter_only_to_a_rule(data):
    restless = split(data).map_partitions(lambda part: part.sample(frac=1), meta=data.iloc[:0])
    assert_same(mm.maximin("y ~ x + z", restless, "g"), mm.maximin("y ~ x + z", data, "g"))
    with pytest.raises(ValueError, match="persist"):
        mm.maximin("y ~ x + z", restless, mm.RandomGroups(4))
    assert mm.maximin("y ~ x + z", restless.persist(), mm.RandomGroups(4)).converged


def test_rows_whose_values_change_are_refused(data):
    noisy = split(data).map_partitions(
        lambda part: part.assign(z=np.random.default_rng().normal(size=len(part))), meta=data.iloc[:0]
    )
    with pytest.raises(ValueError, match="persist"):
        mm.maximin("y ~ x + z", noisy, "g")


@pytest.mark.parametrize("groups", ["g", mm.RandomGroups(3), mm.Blocks(3, "k")])
@pytest.mark.parametrize("parquet", [False, True])
def test_fitted_values_are_assigned_to_their_own_rows(data, groups, parquet, tmp_path):
    data = data.dropna() if parquet else data  # Dask joins small files, whose labels then repeat
    frame = dd.from_pandas(data, 6).reset_index(drop=True)  # each partition counts from 0
    if parquet:
        frame.to_parquet(tmp_path, write_index=False)
        frame = dd.read_parquet(tmp_path)
    found = frame.assign(fit=mm.maximin("y ~ x", frame, groups).fittedvalues)[["day", "fit"]].compute()
    assert_allclose(
        found.sort_values("day")["fit"], mm.maximin("y ~ x", data, groups).fittedvalues.reindex(data.index)
    )
