"""An ordinary frame gives the fit of its clean twin, or an error that names the column."""

import decimal
import io

import numpy as np
import pandas as pd
import peers
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import maximin as mm

FORMULA = "y ~ x + z + f"


def same(first, second):
    assert_series_equal(first.params, second.params, rtol=1e-9)
    assert first.nobs == second.nobs


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1,5", "2,5", "3", ".", "4"], r"'1,5'.*decimal=','.*na_values=\['.'\]"),
        (["1,200", "950", "12,000"], "'1,200'.*thousands=','"),
        (["1.200,5", "950,25"], "decimal=',', thousands='.'"),
        (["$5", "$6"], r"'\$5'.*converters"),
        (["12%", "7.5%"], "'12%'"),
        (["1.5", "2", "unknown"], r"'unknown'.*na_values"),
        ([1.5, 2, "?"], r"'\?'"),
        (["1", "2"], "to_numeric"),
        (["2020-01-31", "2020-02-29"], "parse_dates"),
    ],
)
def test_numbers_read_as_text(values, message):
    data = peers.frame().assign(price=(values * 120)[:120])
    for formula in ("y ~ price", "y ~ .", "y ~ log(price)", "y ~ I(price * 2)", "price ~ x"):
        with pytest.raises(ValueError, match=f"Column 'price'.*{message}"):
            mm.maximin(formula, data, "g")


def test_c_overrides_the_check_for_numbers():
    data = peers.frame()
    coded = mm.maximin("y ~ x + C(f)", data.replace({"a": "01", "b": "02", "c": "03"}), "g")
    assert_allclose(coded.params, mm.maximin("y ~ x + f", data, "g").params)


def test_dates_as_a_term():
    data = peers.frame().assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120) % 3, "D"))
    for day in (data["day"], data["day"].dt.date, data["day"].dt.to_period("D")):
        with pytest.raises(ValueError, match=r"day holds dates.*trend.*C\(day\)"):
            mm.maximin("y ~ day", data.assign(day=day), "g")
    assert len(mm.maximin("y ~ x + C(day)", data, "g").params) == 4


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int64", "Int8", "float32", "int16[pyarrow]", object])
def test_integer_arithmetic_does_not_overflow(dtype):
    data = peers.frame()
    formula = "y ~ x + I(k**2) + I(k - 20) + k:I(k**12)"
    same(
        mm.maximin(formula, data.astype({"k": dtype}), "g"),
        mm.maximin(formula, data.astype({"k": float}), "g"),
    )


def test_booleans_add_as_numbers_and_may_be_the_response():
    data = peers.frame().eval("a = x > 2").eval("b = z > 0").eval("high = y > 4")
    numbers = data.astype({"a": float, "b": float, "high": float})
    same(mm.maximin("high ~ I(a + b)", data, "g"), mm.maximin("high ~ I(a + b)", numbers, "g"))
    with pytest.raises(ValueError, match="response 'f' must be numeric"):
        mm.maximin("f ~ x", data, "g")


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow", "object"])
def test_nullable_dtypes(backend):
    data = peers.frame().eval("b = z > 0").eval("m = k % 3")
    odd = data.astype(object) if backend == "object" else data.convert_dtypes(dtype_backend=backend)
    for row, column in enumerate(["x", "k", "b", "f", "g", "y", "m"]):
        odd.loc[row, column] = pd.NA
    formula = "y ~ log(x) + I(k**2) + b + f + C(m) + I(b * x) + np.where(f == 'a', x, 0)"
    before = odd.copy()
    same(mm.maximin(formula, odd, "g"), mm.maximin(formula, data.iloc[7:], "g"))
    assert_frame_equal(odd, before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: {name: column.to_numpy() for name, column in d.items()},
        lambda d: d.to_dict("list"),
        lambda d: d.to_records(index=False),
        lambda d: d.assign(x=d["x"].map(decimal.Decimal)),
        lambda d: d.set_index(["g", "f"]),
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        pa.Table.from_pandas,
        lambda d: pl.from_pandas(d).with_columns(pl.col("f").cast(pl.Categorical)),
    ],
)
def test_other_containers(convert):
    data = peers.frame()
    res, expected = mm.maximin(FORMULA, convert(data), "g"), mm.maximin(FORMULA, data, "g")
    same(res, expected)
    assert_allclose(res.predict(convert(data), "g"), expected.fittedvalues)


def test_unused_levels_are_dropped():
    data = peers.frame()
    data.loc[data["f"] == "a", "x"] = np.nan
    levels = {
        "f": pd.CategoricalDtype(["none", "a", "b", "c"]),
        "g": pd.CategoricalDtype(["west", "south", "north", "east"]),
    }
    res = mm.maximin(FORMULA, data.astype(levels), "g")
    same(res, mm.maximin(FORMULA, data.dropna(), "g"))
    assert list(res.explained_variance.index) == ["west", "north", "east"]


def test_labels_that_differ_in_case_or_spacing_stay_apart():
    data = peers.frame().replace({"east": "North", "west": "North "})
    with pytest.warns(UserWarning, match="'North', 'North ', 'north'"):
        assert mm.maximin(FORMULA, data, "g").n_groups == 3


def test_groups_and_weights_stay_aligned():
    data = peers.frame()
    data.loc[[3, 50], "x"], data.loc[7, "g"], data.loc[9, "k"] = np.nan, None, 0
    twin = data.assign(lag=data["z"].shift(1)).dropna().query("k > 0")
    expected = mm.maximin("y ~ x + lag", twin, "g", weights="k")
    formula, shuffled = "y ~ x + z.shift(1)", data.sample(frac=1, random_state=1)
    repeated, nested = data.set_axis(np.arange(120) % 7), data.set_index(["f", data.index])
    for frame, groups, weights in [
        (data, shuffled["g"], shuffled["k"]),
        (data, data["g"].tolist(), data["k"].to_numpy()),
        (data, data["g"].dropna(), "k"),
        (repeated, repeated["g"], "k"),
        (nested, nested["g"].iloc[::-1], nested["k"]),
    ]:
        res = mm.maximin(formula, frame, groups, weights=weights)
        assert_allclose(res.params, expected.params)
        assert_allclose(res.resid, expected.resid)
        assert res.resid.index.equals(frame.index[twin.index])
    assert "Dropped 4 rows with missing values" in " ".join(res.notes)
    with pytest.raises(ValueError, match="index of groups cannot be matched"):
        mm.maximin(formula, repeated, data["g"])
    with pytest.raises(ValueError, match="missing in 4 rows, in 'x'"):
        mm.maximin(formula, data, "g", missing="raise")


def test_subset():
    data = peers.frame().set_axis(np.arange(120) + 500)
    mask, outside = data["k"] > 8, data["z"].to_numpy()
    expected = mm.maximin("y ~ center(x) + z", data[mask], "g", weights="x")
    for subset in (mask, mask.to_numpy(), mask.iloc[::-1], data.index[mask]):
        res = mm.maximin(
            "y ~ center(x) + outside",
            data,
            data["g"].to_numpy(),
            weights=data["x"],
            subset=subset,
            eval_env={"outside": outside},
        )
        assert_allclose(res.params, expected.params)


@pytest.mark.parametrize("center", ["group", "pooled"])
def test_whole_number_weights_repeat_rows(center):
    data = peers.frame()
    options = {"penalty": "lasso", "lam": 0.2, "center": center}
    weighted = mm.maximin(FORMULA, data, "g", weights="k", **options)
    repeated = mm.maximin(FORMULA, data.loc[data.index.repeat(data["k"])], "g", **options)
    assert_frame_equal(weighted.group_table.drop(columns="nobs"), repeated.group_table.drop(columns="nobs"))
    assert_frame_equal(weighted.evaluate(data, "g").iloc[:, :-2], weighted.group_table.drop(columns="weight"))


def test_crossed_groups_and_groupers():
    data = peers.frame().assign(day=pd.date_range("2020-01-01", periods=120)).sample(frac=1, random_state=0)
    crossed = mm.maximin("y ~ x + z", data, ["g", "f"])
    same(crossed, mm.maximin("y ~ x + z", data, data["g"] + data["f"]))
    assert crossed.explained_variance.index[0] == ("east", "a")
    assert_allclose(crossed.predict(data, ["g", "f"]), crossed.fittedvalues)
    by_month = mm.maximin("y ~ x + z", data, data["day"].dt.month)
    same(mm.maximin("y ~ x + z", data, pd.Grouper(key="day", freq="MS")), by_month)
    same(mm.maximin("y ~ x + z", data.set_index("day"), pd.Grouper(freq="MS")), by_month)


def test_arrays_and_frames_without_a_formula():
    data = peers.frame()
    data.loc[2, "x"] = np.nan
    expected = mm.maximin("y ~ x + z", data, "g")
    framed = mm.Maximin(data["y"].iloc[::-1], data[["x", "g", "z"]], "g", center="group").fit()
    assert_series_equal(framed.params, expected.params.iloc[1:])
    assert_series_equal(framed.predict(data[["z", "x"]]), expected.predict(data))
    x = data[["x", "z"]].to_numpy()
    bare = mm.Maximin(data["y"].to_numpy(), x, data["g"].to_numpy(), center="group").fit()
    assert isinstance(bare.params, np.ndarray)
    assert_allclose(bare.predict(x), expected.predict(data))
    with pytest.raises(ValueError, match="'f' has dtype"):
        mm.Maximin(data["y"], data[["x", "f"]], data["g"])
    with pytest.raises(ValueError, match="'x2' of exog is infinite in 1 row"):
        mm.Maximin(data["y"], np.where(x == x[0, 1], np.inf, x), data["g"])


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ({"encoding": "utf-8-sig"}, None),
        ({"lineterminator": "\r\n", "quoting": 1}, None),
        ({"na_rep": "NA"}, None),
        ({"sep": ";"}, "sep="),
        ({"sep": "\t"}, "sep="),
        ({"decimal": ","}, "decimal=','"),
        ({"na_rep": "."}, "na_values"),
        ({"na_rep": "-"}, "na_values"),
        ({"na_rep": "-999"}, "na_values"),
        ({"na_rep": "9999"}, "na_values"),
        (
            {"header": ["country", " year", " lgaspcar", " lincomep", " lrpmg", " lcarpcap"]},
            "Did you mean ' lgaspcar'",
        ),
        ({"index": True}, "index_col=0"),
    ],
)
def test_files_as_people_save_them_never_differ_in_silence(gasoline, written, expected):
    gasoline.loc[[5, 80], "lrpmg"] = np.nan
    file = io.BytesIO()
    gasoline.to_csv(file, **{"index": False} | written)
    data = pd.read_csv(io.BytesIO(file.getvalue()))
    if expected is None:
        same(mm.maximin("lgaspcar ~ .", data, "country"), mm.maximin("lgaspcar ~ .", gasoline, "country"))
    else:
        with pytest.raises((ValueError, UserWarning), match=expected):  # warnings are errors in these tests
            mm.maximin("lgaspcar ~ .", data, "country")


@pytest.mark.parametrize("column", ["f", "g"])
def test_a_missing_value_marker_among_labels(column):
    data = peers.frame()
    data.loc[:9, column] = "."
    with pytest.warns(UserWarning, match="na_values"):
        mm.maximin(FORMULA, data, "g")
