import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import pytest
import stored_cases
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import sparse

import maximin as mm
from maximin._standard_errors import absorbed_leverage

FORMAT_1 = Path(__file__).parent / "format1"


def reloaded(res, folder, **options):
    res.save(folder / "fit")
    return mm.load(folder / "fit", **options)


def test_a_new_process_gives_the_same_summary_and_predictions(tmp_path):
    res, data = stored_cases.results()["lasso"], stored_cases.data()
    res.save(tmp_path / "fit")
    data.to_pickle(tmp_path / "data")
    script = (
        "import maximin, pandas; res = maximin.load('fit'); print(res.summary()); "
        "res.predict(pandas.read_pickle('data'), 'half').to_pickle('out')"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert printed.stdout == f"{res.summary()}\n"
    assert_series_equal(pd.read_pickle(tmp_path / "out"), res.fittedvalues)


def test_format_4_opens_whole(monkeypatch):
    # These files hold the lower bound for the degrees of freedom beside shared effects.
    monkeypatch.setattr(absorbed_leverage, "MOST_EXACT_WORK", 0)
    folder, data = FORMAT_1.with_name("format4"), stored_cases.data()
    for name, new in stored_cases.all_results().items():
        old, expected = mm.load(folder / f"{name}.maximin"), pd.read_csv(folder / f"{name}.csv", index_col=0)
        assert_allclose(old.predict(data)[expected.index], expected.iloc[:, 0], rtol=1e-10, err_msg=name)
        assert_series_equal(old.params, new.params, rtol=1e-4, obj=name)
        before, after = old.replicability(), new.replicability()
        for part in ("table", "groups", "status"):
            assert_frame_equal(getattr(before, part), getattr(after, part), rtol=1e-3, obj=name)
        assert len(old.notes) == len(new.notes)
        assert "saved by" not in str(old.summary())
        if name not in ("lasso", "share"):
            assert_allclose(old.bse, new.bse, rtol=0.05, err_msg=name)
    assert mm.load(folder / "moments.maximin").nobs == len(data)


def test_format_3_opens_whole():
    folder, data = FORMAT_1.with_name("format3"), stored_cases.data()
    for name, new in stored_cases.all_results().items():
        old, expected = mm.load(folder / f"{name}.maximin"), pd.read_csv(folder / f"{name}.csv", index_col=0)
        assert_allclose(old.predict(data)[expected.index], expected.iloc[:, 0], rtol=1e-10, err_msg=name)
        assert_series_equal(old.params, new.params, rtol=1e-4, obj=name)
        with pytest.warns(UserWarning, match="saved by maximin 1.2.0, whose counts"):
            before, after = old.replicability(), new.replicability()
        assert "saved by maximin 1.2.0, whose counts" in " ".join(str(old.summary()).split())
        # Beside shared effects, that release had approximate leverages.
        columns = ["estimate"] if name in ("absorbed", "trials") else list(after.groups)
        assert_frame_equal(before.groups[columns], after.groups[columns], rtol=1e-3, obj=name)
        assert_frame_equal(before.status, after.status, check_index_type=False, obj=name)
        if name == "plain":  # the counts of that release
            assert before.table[["positive", "negative"]].to_numpy().tolist() == [[0, 11], [0, 2]]
        unseen = data.assign(era="later")
        assert_allclose(old.predict(unseen, unseen="mean"), new.predict(unseen, unseen="mean"), rtol=1e-4)
        if name not in ("lasso", "share"):
            assert_allclose(old.bse, new.bse, rtol=0.05, err_msg=name)
    assert mm.load(folder / "moments.maximin").nobs == len(data)


def test_format_2_opens_whole():
    folder, data = FORMAT_1.with_name("format2"), stored_cases.data()
    for name, new in (stored_cases.results() | stored_cases.later_results()).items():
        old, expected = mm.load(folder / f"{name}.maximin"), pd.read_csv(folder / f"{name}.csv", index_col=0)
        assert_allclose(old.predict(data)[expected.index], expected.iloc[:, 0], rtol=1e-10, err_msg=name)
        assert_series_equal(old.params, new.params, rtol=1e-4, obj=name)
        assert_frame_equal(old.group_table, new.group_table, rtol=1e-3, atol=1e-6, obj=name)
        assert "Maximin Regression Results" in str(old.summary())
        if name in ("controls", "binomial", "huber"):
            with pytest.warns(UserWarning, match="saved by maximin 1.1.0.*units of the response"):
                assert (old.conf_int()[0] < old.params).all()
        elif name not in ("lasso", "share"):
            assert_allclose(old.bse, new.bse, rtol=0.05, err_msg=name)
        if name not in ("lasso", "share"):
            stored = json.loads(zipfile.ZipFile(folder / f"{name}.maximin").read("maximin.json"))
            with pytest.warns(UserWarning, match="tests of equal slopes reject too often"):
                assert f'"pvalue", {old.heterogeneity().pvalue}' in json.dumps(stored).replace('":', '",')
    assert mm.load(folder / "moments.maximin").nobs == len(data)


@pytest.mark.parametrize("name", ["lasso", "plain"])
def test_format_1_opens_whole(name):
    old, new = mm.load(FORMAT_1 / f"{name}.maximin"), stored_cases.results()[name]
    expected = pd.read_csv(FORMAT_1 / f"{name}.csv", index_col=0)
    assert_allclose(old.predict(stored_cases.data())[expected.index], expected.iloc[:, 0], rtol=1e-10)
    assert_series_equal(old.params, new.params, rtol=1e-6)
    assert_frame_equal(old.group_table, new.group_table, rtol=1e-6)
    assert_frame_equal(old.leave_one_group_out().table, new.leave_one_group_out().table, rtol=1e-5)
    assert old.summary(False).tables[1].data == new.summary(False).tables[1].data
    if name == "plain":
        assert (old.conf_int()[0] < old.params).all()
    else:
        assert old.cv.table["lam"].tolist() == [0.1, 0.01, 0.001]


def test_format_1_moments_open():
    res = mm.Maximin.from_moments(mm.load(FORMAT_1 / "moments.maximin"), center="group").fit()
    assert_allclose(res.params, stored_cases.results()["plain"].params.iloc[1:])


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=3, tz="Europe/Zurich"),
        pd.period_range("2020Q1", periods=3, freq="Q"),
        pd.date_range("2020-01-01", periods=3).date,
        pd.interval_range(0.5, 3.5),
        pd.to_timedelta([1, 2, 3], "D"),
        pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
        np.array([1, "$", 2.5], object),
    ],
)
def test_labels_keep_their_type(labels, tmp_path):
    data, groups = peers.frame(), labels[np.arange(120) % 3]
    res = mm.maximin("y ~ x", data, groups)
    loaded = reloaded(res, tmp_path)
    assert loaded.explained_variance.index.tolist() == res.explained_variance.index.tolist()
    assert_allclose(loaded.predict(data, groups), res.fittedvalues)


def test_a_wide_fit_saves_no_rows_and_says_what_needs_them(tmp_path):
    y, x, group = peers.problem(0, columns=300)
    res = mm.Maximin(y, sparse.csr_array(x), group, center="group").fit(penalty="ridge", lam="max")
    loaded = reloaded(res, tmp_path)
    assert (tmp_path / "fit").stat().st_size < x.nbytes / 20
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.pooled.predict(x), res.pooled.predict(x))
    for call in (lambda: loaded.resid, loaded.bounds, loaded.conf_int, loaded.leave_one_group_out):
        with pytest.raises(ValueError, match="needs the training rows"):
            call()


def test_a_users_function_must_be_supplied_again(tmp_path):
    data, variables = peers.frame(), {"bend": lambda x: x**2, "root": np.sqrt}
    res = mm.maximin("y ~ bend(x) + root(k)", data, "g", eval_env=variables)
    with pytest.raises(ValueError, match="needs your own 'bend'"):
        reloaded(res, tmp_path).predict(data)
    assert_allclose(reloaded(res, tmp_path, variables={"bend": np.square}).predict(data), res.predict(data))
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), res.predict(data))


def test_results_pickle_with_their_rows():
    res = stored_cases.results()["lasso"]
    copy = pickle.loads(pickle.dumps(res))
    assert str(copy.summary()) == str(res.summary())
    assert_series_equal(copy.resid, res.resid)


def test_damaged_and_newer_files(tmp_path):
    path, whole = tmp_path / "fit", (FORMAT_1 / "plain.maximin").read_bytes()
    for damaged in (b"", b"y,x\n1,2\n", whole[:-30], whole[:300] + bytes(50) + whole[350:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            mm.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("maximin.json", json.dumps({"format": 99, "contents": {"$": "novel"}}))
    with pytest.raises(ValueError, match="version 99, from a newer release"):
        mm.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit"
    path.write_text("old")

    def full(*args, **kwargs):
        raise OSError("disk full")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="disk full"):
        mm.maximin("y ~ x", peers.frame(), "g").save(path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("fit", "old")]
