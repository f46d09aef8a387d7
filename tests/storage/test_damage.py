"""A damaged file never loads as another fit, and saving leaves other things as they were."""

import collections
import contextlib
import datetime
import io
import json
import os
import stat
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_series_equal

import maximin as mm


@pytest.fixture
def saved(tmp_path, grunfeld):
    mm.maximin("invest ~ value + capital", grunfeld, "firm").save(tmp_path / "fit")
    return tmp_path / "fit"


def rewritten(path, edit):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    document = json.loads(members["maximin.json"])
    edit(document["contents"], members)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in (members | {"maximin.json": json.dumps(document)}).items():
            new.writestr(name, content)


def test_a_flipped_bit_is_refused_or_harmless(tmp_path):
    y, x, group = peers.problem(0, sizes=[20] * 3, columns=3000)
    res, path = mm.Maximin(y, x, group).fit(penalty="ridge", lam="max"), tmp_path / "fit"
    res.save(path)
    raw, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    with zipfile.ZipFile(path) as archive:
        starts = [member.header_offset for member in archive.infolist()] + [archive.start_dir]
    for place in rng.choice(starts, 600) + rng.integers(250, size=600):
        damaged = bytearray(raw)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged)
        try:
            loaded = mm.load(path)
        except ValueError:
            refused += 1
        else:
            assert_array_equal([loaded.params, loaded.pooled.params], [res.params, res.pooled.params])
    assert refused > 300


@pytest.mark.parametrize(
    "edit",
    [
        lambda contents, members: contents["labels"]["values"].pop(),
        lambda contents, members: contents["design"]["columns"].pop(),
        lambda contents, members: contents.update(nobs=7),
        lambda contents, members: contents.update(center="median"),
        lambda contents, members: contents["maximin"].update(slopes=[1.0]),
        lambda contents, members: members.update({"0.npy": members["0.npy"] + bytes(8)}),
        lambda contents, members: members.update({"extra.npy": b""}),
    ],
)
def test_inconsistent_contents_are_refused(saved, edit):
    rewritten(saved, edit)
    with pytest.raises(ValueError, match="damaged"):
        mm.load(saved)


def test_the_size_is_checked_before_unpacking(saved, monkeypatch):
    monkeypatch.delattr(zipfile.ZipFile, "open")
    with pytest.raises(ValueError, match="raise max_bytes"):
        mm.load(saved, max_bytes=1000)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX modes and pipes")
def test_saving_keeps_modes_and_special_files(saved, monkeypatch):
    res, modes, pipe = mm.load(saved), [], saved.with_name("pipe")
    saved.chmod(0o640)
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(stat.S_IMODE(os.fstat(file).st_mode)))
    res.save(saved)
    assert [*modes, stat.S_IMODE(saved.stat().st_mode)] == [0o600, 0o640]
    os.mkfifo(pipe)
    for special in (pipe, saved.parent):
        with pytest.raises(OSError, match="not a regular file"):
            res.save(special)
    assert pipe.is_fifo()


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("k.map(v)", collections.Counter({1: 3, 2: 1})),
        ("I((k / 10).astype('float32') > v)", np.float32(0.7)),
        ("I(day > v)", np.datetime64("2020-02-01")),
        ("I(day > v)", datetime.datetime(2020, 2, 1)),
        ("I(x * v.days)", datetime.timedelta(3)),
    ],
)
def test_a_variable_keeps_its_type(term, value, tmp_path):
    data = peers.frame().assign(day=pd.date_range("2020-01-01", periods=120))
    res = mm.maximin(f"y ~ {term}", data, mm.Blocks(1), eval_env={"v": value})
    res.save(tmp_path / "fit")
    assert_series_equal(mm.load(tmp_path / "fit").predict(data), res.predict(data))


def test_a_variable_that_would_change_its_type_is_asked_for(tmp_path):
    data, variables = peers.frame(), {"v": collections.defaultdict(lambda: 5.0, {"a": 1.0})}
    res = mm.maximin("y ~ f.map(v)", data, "g", eval_env=variables)
    res.save(tmp_path / "fit")
    with pytest.raises(ValueError, match="needs your own 'v'"):
        mm.load(tmp_path / "fit").predict(data)
    assert_series_equal(mm.load(tmp_path / "fit", variables=variables).predict(data), res.predict(data))


def test_a_file_remembers_orders_and_terms_that_reach_other_rows(tmp_path):
    text = peers.frame()
    data = text.assign(f=pd.Categorical(text["f"], list("cab"), ordered=True))
    res = mm.maximin("y ~ I(f > 'a') + pd.cut(x, 2, labels=False)", data, "g")
    res.save(tmp_path / "fit")
    with pytest.warns(UserWarning, match="afresh"):
        assert_allclose(mm.load(tmp_path / "fit").predict(text, "g"), res.fittedvalues)


def shortened(path, target):
    """For each array of a file and each of its axes, write `target` with that axis shorter."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for name in sorted(set(members) - {"maximin.json"}):
        array = np.load(io.BytesIO(members[name]))
        for axis in np.flatnonzero(array.shape):
            np.save(shorter := io.BytesIO(), np.delete(array, -1, axis))
            with zipfile.ZipFile(target, "w") as archive:
                for member, raw in (members | {name: shorter.getvalue()}).items():
                    archive.writestr(member, raw)
            yield array.shape, axis


def loadable_when_shortened(path, target):
    loaded = []
    for change in shortened(path, target):
        with contextlib.suppress(ValueError):
            mm.load(target)
            loaded.append(change)
    return loaded


def test_a_shortened_array_is_refused(tmp_path):
    res = mm.maximin("y ~ bs(x, 4) + f", peers.frame(), "g")
    res.conf_int()
    res.save(tmp_path / "whole")
    assert not loadable_when_shortened(tmp_path / "whole", tmp_path / "fit")


def test_in_an_older_file_only_the_number_of_draws_is_free(tmp_path):
    path = Path(__file__).parent / "format3" / "trials.maximin"
    assert loadable_when_shortened(path, tmp_path / "fit") == [((1000, 1), 0)]
