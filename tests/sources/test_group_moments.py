import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import maximin as mm

DATA = peers.frame().sort_values("g").assign(t=lambda d: d["k"] + 1e9, const=1.0)
COLUMNS = ["const", "x", "z", "t"]


def summarise(rows, columns=COLUMNS):
    return mm.GroupMoments.from_data(rows["y"], rows[columns], rows["g"], weights=rows["x"])


@pytest.mark.parametrize("center", [None, "pooled"])
@pytest.mark.parametrize(
    "options",
    [{}, {"penalty": "lasso", "lam": "max"}, {"method": "soft"}, {"penalty": "ridge", "cv": mm.CV("groups")}],
)
def test_merged_chunks_equal_one_fit(center, options):
    chunks = [summarise(DATA.iloc[:1]), summarise(DATA.iloc[70:], COLUMNS[::-1]), summarise(DATA.iloc[1:70])]
    res = mm.Maximin.from_moments(sum(chunks), center=center).fit(**options)
    direct = mm.Maximin(DATA["y"], DATA[COLUMNS], DATA["g"], weights=DATA["x"], center=center).fit(**options)
    assert_allclose(res.params, direct.params, rtol=1e-6)
    assert_frame_equal(res.leave_one_group_out().table, direct.leave_one_group_out().table)
    assert_allclose(res.predict(DATA), direct.predict(DATA), atol=1e-6)


def test_moments_travel_as_a_file(tmp_path):
    summarise(DATA.iloc[:50]).save(tmp_path / "site")
    merged = mm.load(tmp_path / "site") + summarise(DATA.iloc[50:])
    assert (merged.nobs, list(merged.groups)) == (120, ["east", "north", "west"])
    assert_allclose(*(mm.Maximin.from_moments(m).fit().params for m in (merged, summarise(DATA))), rtol=1e-6)


def test_what_moments_cannot_do_is_said():
    model = mm.Maximin.from_moments(summarise(DATA))
    for call in (lambda: model.fit().resid, model.fit().conf_int, model.fit().bounds):
        with pytest.raises(ValueError, match="needs the training rows"):
            call()
    with pytest.raises(ValueError, match="scheme='groups'"):
        model.fit(penalty="lasso")
    with pytest.raises(ValueError, match="only one has 't'"):
        summarise(DATA) + summarise(DATA, COLUMNS[:3])
    with pytest.raises(ValueError, match="not a rule"):
        mm.GroupMoments.from_data(DATA["y"], np.ones((120, 1)), mm.Blocks(2))


def test_chunks_are_matched_by_their_columns_names():
    merged = summarise(DATA[::2]) + summarise(DATA[1::2], COLUMNS[::-1])
    assert_allclose(*(mm.Maximin.from_moments(m).fit().params for m in (merged, summarise(DATA))), rtol=1e-6)
    with pytest.raises(ValueError, match="only one has 't'"):
        summarise(DATA) + summarise(DATA, COLUMNS[:-1])
