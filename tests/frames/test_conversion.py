"""Converting a column keeps its order, its name and its digits."""

import datetime
import io
import re

import numpy as np
import pandas as pd
import patsy
import peers
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_series_equal
from scipy import sparse

import maximin as mm


def fit(formula, data, groups="g", **options):
    return mm.maximin(formula, data, groups, **options)


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize(
    "term", ["I(q > 0.2)", "I(q == 0.3)", "q.between(0.1, 0.2)", "np.where(q <= 0.2, x, 1)", "I(q * 10 > 3)"]
)
def test_narrow_floats_are_compared_in_their_own_precision(dtype, term):
    data = peers.frame().eval("q = (k % 4 + 1) / 10")
    y, x = patsy.dmatrices(f"y ~ {term}", data.astype({"q": "float32"}))
    expected = np.linalg.lstsq(x, y.ravel(), rcond=None)[0]
    assert_allclose(fit(f"y ~ {term}", data.astype({"q": dtype}), mm.Blocks(1)).params, expected)


def arrow_backed(data):
    return pa.Table.from_pandas(data).to_pandas(types_mapper=pd.ArrowDtype)


def polars_enum(data):
    text = pl.from_pandas(data.astype({"f": str, "g": str}))
    return text.cast({name: pl.Enum(list(data[name].cat.categories)) for name in "fg"})


@pytest.mark.parametrize("convert", [arrow_backed, pa.Table.from_pandas, polars_enum])
def test_ordered_levels_keep_their_order(convert):
    data = peers.frame()
    data["f"] = pd.Categorical(data["f"], list("cab"), ordered=True)
    data["g"] = pd.Categorical(data["g"], ["west", "east", "north"], ordered=True)
    other, expected = convert(data), fit("y ~ f + x:I(f > 'c')", data)
    for frame in (other, {name: other[name] for name in data}):
        for groups in ("g", other["g"]):
            res = fit("y ~ f + x:I(f > 'c')", frame, groups)
            assert_series_equal(res.params, expected.params)
            assert list(res.group_table.index) == ["west", "east", "north"]


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_columns_passed_as_arguments_stay_out_of_the_dot(convert):
    data = peers.frame()
    other = convert(data)
    assert_series_equal(
        fit("y ~ .", other, other["g"], weights=other["k"]).params, fit("y ~ .", data, weights="k").params
    )


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_long_identifiers_with_gaps_stay_distinct(convert):
    data = peers.frame()
    data["id"] = pd.array(2**60 + data["k"] % 3, "Int64")
    data.loc[0, "id"] = pd.NA
    other = convert(data)
    if isinstance(other, pa.Table):
        other = other.replace_schema_metadata()
    assert fit("y ~ x", other, "id").n_groups == 3
    assert_allclose(fit("y ~ x + C(id)", other).params, fit("y ~ x + C(k % 3)", data.iloc[1:]).params)


@pytest.mark.parametrize(
    "cell", [datetime.datetime(2020, 5, 1), datetime.time(3), datetime.timedelta(1), True]
)
def test_one_odd_cell_among_numbers(cell):
    data = peers.frame().astype({"x": object})
    data.loc[3, "x"] = cell
    with pytest.raises(ValueError, match="'x' holds numbers and also.*to_numeric"):
        fit("y ~ x", data)


def test_a_partly_labelled_stata_number():
    file = io.BytesIO()
    peers.frame().to_stata(file, value_labels={"k": {39: "39 or older"}})
    for formula in ("y ~ k", "y ~ I(k**2)"):
        with pytest.raises(ValueError, match="'39 or older'.*convert_categoricals=False"):
            fit(formula, pd.read_stata(io.BytesIO(file.getvalue())))
    read = pd.read_stata(io.BytesIO(file.getvalue()), convert_categoricals=False)
    assert_allclose(fit("y ~ k", read).params, fit("y ~ k", peers.frame()).params)


def test_bytes_are_checked_as_text_is():
    data = peers.frame()
    with pytest.raises(ValueError, match="'k' holds numbers as text.*decode"):
        fit("y ~ k", data.assign(k=data["k"].astype(str).str.encode("ascii")))
    with pytest.warns(UserWarning, match="b'' is treated as a label"):
        fit("y ~ x", data.assign(g=data["g"].where(data.index > 9, "").str.encode("ascii")))


@pytest.mark.parametrize(
    ("text", "advice"),
    [("−2", r"replace\('−', '-'\)"), ("(2)", "leading '-'"), ("2-", "leading '-'"), ("<2", "limit")],
)
def test_advice_never_drops_a_sign(text, advice):
    with pytest.raises(ValueError, match=advice) as error:
        fit("y ~ x", peers.frame().assign(x=["1", text, "3"] * 40))
    assert "remove" not in str(error.value)


DAYS = pd.Series(pd.date_range("2020-01-01", periods=120, freq="25h"))


@pytest.mark.parametrize(
    "column",
    [
        DAYS,
        DAYS.dt.tz_localize("Asia/Tokyo"),
        DAYS.dt.date,
        DAYS.dt.time,
        DAYS.dt.to_period("M"),
        DAYS - DAYS[0],
        DAYS.astype("timestamp[us][pyarrow]"),
        DAYS.dt.date.astype("date32[pyarrow]"),
    ],
)
def test_the_remedy_for_dates_runs(column):
    data = peers.frame().assign(day=column)
    with pytest.raises(ValueError, match="holds dates") as error:
        fit("y ~ day", data)
    remedy = re.search("such as (.*), or C", str(error.value))[1]
    assert len(fit(f"y ~ x + {remedy}", data).params) == 3


@pytest.mark.parametrize("form", ["dok", "lil", "dia", "bsr"])
@pytest.mark.filterwarnings("ignore:Constructing a DIA")
def test_every_sparse_format_is_a_matrix(form):
    y, x, group = peers.thin(0, columns=6)
    expected, matrix = mm.Maximin(y, x, group, center="group").fit(), sparse.coo_array(x).asformat(form)
    res = mm.Maximin(sparse.csr_array(y[:, None]), matrix, group, center="group").fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(matrix), expected.predict(x))
    assert_allclose(res.predict(sparse.csr_array(x)[0]), expected.predict(x[0]))
    with pytest.raises(TypeError, match="data must be"):
        fit("y ~ x", matrix)
