import tracemalloc

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import maximin as mm
from maximin._groups.ranges import RowRange, even_bounds


def test_blocks_are_consecutive_in_the_given_order():
    data = peers.frame(rows=122)
    labels = np.repeat([0, 1, 2], [41, 41, 40])
    assert_allclose(
        mm.maximin("y ~ x + z", data, mm.Blocks(3)).params, mm.maximin("y ~ x + z", data, labels).params
    )
    ordered = mm.maximin("y ~ x + z", data, mm.Blocks(3, order_by="k"))
    expected = mm.maximin("y ~ x + z", data.sort_values("k", kind="stable"), labels)
    assert_allclose(ordered.fittedvalues, expected.fittedvalues.sort_index())
    with pytest.raises(ValueError, match="alphabetically"):
        mm.maximin("y ~ x", data, mm.Blocks(3, order_by="f"))


def test_random_groups_follow_the_seed():
    model = mm.Maximin.from_formula("y ~ x + z", peers.frame(), mm.RandomGroups(7))
    first, other, again = model.fit(), model.fit(seed=1), model.fit()
    assert first.group_table["nobs"].tolist() == [18] + [17] * 6
    assert_array_equal(first.params, again.params)
    assert not np.allclose(first.params, other.params)


def test_overlapping_groups_are_pooled_as_all_rows():
    data = peers.frame()
    res = mm.maximin("y ~ x + z", data, mm.RandomGroups(20, size=50))
    assert (res.nobs, set(res.group_table["nobs"])) == (120, {50})
    assert_allclose(res.pooled.params, mm.maximin("y ~ x + z", data, mm.Blocks(1)).params)
    assert_allclose(res.fittedvalues, res.predict(data))
    assert res.resid.mean() == pytest.approx(0, abs=1e-12)


def test_overlapping_groups_do_not_copy_the_data():
    y, x, _ = peers.problem(0, sizes=[10_000], columns=40)
    tracemalloc.start()
    mm.Maximin(y, x, mm.RandomGroups(50, size=5000), center="group").fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * x.nbytes  # copies would take 25 times as much


def test_a_stretch_of_rows_gets_its_share_of_the_whole_draw():
    total, cuts = 150_000, [0, 10, 70_000, 70_000, 140_000, 150_000]
    bounds, whole = even_bounds(total, 3), RowRange(np.arange(total), 0, total)
    pieces = [RowRange(np.arange(cuts[i], cuts[i + 1]), cuts[i], total) for i in range(5)]
    for pick in (
        lambda run: run.random_parts(bounds, (1,))[1].cut(np.array([100, 30_000]))[0],
        lambda run: run.draw(900, (2,)).random_parts(np.array([0, 400, 900]), (3,))[0],
        lambda run: run.without(run.random_parts(bounds, (1,))[0]).cut(np.array([50_000, 99_000]))[0],
    ):
        assert_array_equal(np.concatenate([pick(piece).rows for piece in pieces]), pick(whole).rows)
        assert len(pick(whole).rows) == pick(whole).total


def test_dealing_is_uniform():
    together = np.mean(
        [
            np.isin(
                [0, 1], RowRange(np.arange(6), 0, 6).random_parts(np.array([0, 3, 6]), (s,))[0].rows
            ).all()
            for s in range(2000)
        ]
    )
    assert together == pytest.approx(0.2, abs=0.03)
