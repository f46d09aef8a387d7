"""Neighbourhood selection keeps the edges that all groups have."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import maximin as mm


@pytest.fixture
def chain():
    """a - b - c in every group; d follows c in two groups, and opposes it in the third."""
    rng, group = np.random.default_rng(0), np.arange(3000) % 3
    a, b, c, d = rng.normal(size=(4, 3000))
    b += a
    c += b
    return pd.DataFrame(
        {
            "a": a,
            "b": 100 * b,
            "c": c + group,
            "d d": d + np.where(group, 0.7, -0.2) * c,
            "g": group,
            "text": "t",
        }
    )


def pairs(found):
    return set(zip(found.edges["a"], found.edges["b"], strict=True))


def test_an_edge_that_one_group_reverses_is_left_out(chain):
    found = mm.graph(chain, "g", lam=0.2)
    assert pairs(found) == {("a", "b"), ("b", "c")} == pairs(found.pooled) - {("c", "d d")}
    assert ("c", "d d") in pairs(found.pooled)
    assert found.edges["pooled"].all()
    assert "2 edges selected" in str(found)
    assert [len(lines.get_segments()) for lines in found.plot().collections[::2]] == [2, 3]


@pytest.mark.parametrize("lam", [0.1, "cv"])
@pytest.mark.parametrize("rule", ["and", "or"])
def test_equal_to_a_lasso_for_each_column(chain, lam, rule):
    columns = chain.iloc[:, :4]
    columns = columns / (columns - columns.groupby(chain["g"]).transform("mean")).std(ddof=0)
    fits = {
        name: mm.Maximin(columns[name], columns.drop(columns=name), chain["g"], center="group")
        .fit(penalty="lasso", lam=lam)
        .params
        for name in columns
    }
    matrix = pd.DataFrame(fits).loc[columns.columns].fillna(0)
    joined = (matrix != 0) & (matrix.T != 0) if rule == "and" else (matrix != 0) | (matrix.T != 0)
    assert_frame_equal(
        mm.graph(chain, "g", lam=lam, rule=rule).adjacency, (matrix + matrix.T) / 2 * joined, atol=1e-7
    )


def test_dask_rules_and_no_edges(chain):
    for groups in ("g", mm.Blocks(3)):
        assert_frame_equal(
            mm.graph(dd.from_pandas(chain, 3), groups, lam=0.1).edges, mm.graph(chain, groups, lam=0.1).edges
        )
    empty = mm.graph(chain, "g", lam=5)
    assert "0 edges" in str(empty)
    empty.plot().figure.canvas.draw()


def test_refusals(chain):
    for data, message in (
        (chain[["a", "g"]], "numeric columns"),
        (chain.assign(b=1.0), "'b' does not vary"),
        (chain.astype({"b": str}), "'b' holds numbers as text"),
    ):
        with pytest.raises(ValueError, match=message):
            mm.graph(data, "g")
