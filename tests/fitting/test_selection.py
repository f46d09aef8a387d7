"""Cross-validation against a loop that refits from the rows each time."""

import numpy as np
import peers
import pytest
from numpy.testing import assert_allclose

import maximin as mm
from maximin._fitting.options import Options
from maximin._fitting.splits import splitting

Y, X, GROUP = peers.problem(0, sizes=(70, 90, 60, 83), columns=3, spread=0.3)


def naive_score(train, test, center, **options):
    """Fit on lists of rows, and take the worst of other lists."""
    rows, labels = np.concatenate(train), np.repeat(np.arange(len(train)), list(map(len, train)))
    beta = mm.Maximin(Y[rows], X[rows], labels, center=center).fit(standardize=False, **options).params
    scores = []
    for held in test:
        among = held if center == "group" else rows
        y, x = Y[held] - Y[among].mean(), X[held] - X[among].mean(axis=0)
        scores.append(np.mean(y**2 - (y - x @ beta) ** 2))
    return min(scores)


def split_rows(model, counts, **options):
    """The training groups of each count and the test groups, as rows, for each split."""
    source = model._source
    found = splitting(source, counts, Options(model._rule, **options))
    for picker, splits in zip(found.pickers, found.splits, strict=True):
        cells = picker(source.layout)
        for split in splits:
            train = {
                count: [np.concatenate([cells[c] for c in g]) for g in split.train[count]] for count in counts
            }
            yield train, [np.concatenate([cells[c] for c in g]) for g in split.test]


@pytest.mark.parametrize("center", ["group", "pooled"])
@pytest.mark.parametrize("scheme", ["halves", "folds", "forward"])
@pytest.mark.parametrize(
    ("groups", "counts"),
    [(GROUP, [0]), (mm.Blocks(3), [3]), (mm.Blocks([1, 2, 3]), [1, 2, 3]), (mm.RandomGroups([2, 5]), [2, 5])],
)
def test_the_table_matches_refitting_everything(center, scheme, groups, counts):
    model, lams = mm.Maximin(Y, X, groups, center=center), [0.8, 0.1]
    options = {"penalty": "lasso", "lam": lams, "cv": mm.CV(scheme, 3)}
    scores = []
    for train, test in split_rows(model, counts, **options):
        assert not np.isin(np.concatenate(train[counts[-1]]), np.concatenate(test)).any()
        scores.append(
            [naive_score(train[c], test, center, penalty="lasso", lam=lam) for c in counts for lam in lams]
        )
    res = model.fit(standardize=False, **options)
    assert_allclose(res.cv.table["score"], np.mean(scores, axis=0), atol=1e-8)
    assert_allclose(res.cv.table["se"], np.std(scores, axis=0, ddof=1) / np.sqrt(3), atol=1e-8)
    assert res.cv.best["score"] == res.cv.table["score"].max()
    assert (res.lam, res.n_groups) == (res.cv.best["lam"], res.cv.best.get("n_groups", counts[0] or 4))


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "lasso", "lam": "max"},
        {"penalty": "ridge", "lam": "max"},
        {"penalty": "lasso", "kappa": 1},
        {},
    ],
)
@pytest.mark.parametrize("rule", [mm.Blocks([2, 4]), mm.RandomGroups([2, 4], size=60)])
def test_choosing_the_number_of_groups_with_any_penalty(options, rule):
    model, cv = mm.Maximin(Y, X, rule, center="group"), mm.CV(splits=2)
    scores = [
        [naive_score(train[c], test, "group", **options) for c in (2, 4)]
        for train, test in split_rows(model, [2, 4], cv=cv)
    ]
    assert_allclose(
        model.fit(standardize=False, cv=cv, **options).cv.table["score"], np.mean(scores, axis=0), atol=1e-8
    )


def test_halves_keep_their_order_and_forward_trains_on_the_past():
    model = mm.Maximin(Y, X, mm.Blocks([4]))
    splits = list(split_rows(model, [4]))
    assert len(splits) == 100
    for train, test in splits:
        assert list(map(len, train[4] + test)) == [38] * 4 + [31] + [30] * 4
        assert (np.diff(np.concatenate(train[4])) > 0).all()
        assert (np.diff(np.concatenate(test)) > 0).all()
    for train, test in split_rows(model, [4], cv=mm.CV("forward")):
        assert np.concatenate(train[4] + test).tolist() == list(range(test[-1][-1] + 1))


def test_a_row_is_held_out_of_all_its_overlapping_groups():
    for train, test in split_rows(mm.Maximin(Y, X, mm.RandomGroups(6, size=150)), [6], penalty="lasso"):
        assert not np.isin(np.concatenate(train[6]), np.concatenate(test)).any()
        assert [len(a) + len(b) for a, b in zip(train[6], test, strict=True)] == [150] * 6


def test_zeta_is_chosen_by_the_worst_left_out_group():
    res = mm.Maximin(Y, X, GROUP, center="group").fit(method="soft")
    rows = [np.flatnonzero(g == GROUP) for g in range(4)]
    expected = [
        min(
            naive_score(rows[:g] + rows[g + 1 :], [rows[g]], "group", method="soft", zeta=zeta)
            for g in range(4)
        )
        for zeta in res.cv.table["zeta"]
    ]
    assert_allclose(res.cv.table["score"], expected, atol=1e-7)
    assert res.cv.table["zeta"].iloc[[0, -1]].tolist() == [0, np.inf]
    assert_allclose(
        mm.Maximin(1e3 * Y, X, GROUP, center="group").fit(method="soft").params, 1e3 * res.params, rtol=1e-6
    )


def test_the_default_grid_is_the_paths():
    model = mm.Maximin(Y, X, GROUP, center="group")
    res = model.fit(penalty="ridge")
    assert_allclose(res.cv.table["lam"], model.fit_path(penalty="ridge").lams)
    assert_allclose(res.params, model.fit(penalty="ridge", lam=res.lam).params, atol=1e-9)


def test_cv_isolates_an_adverse_regime_as_long_as_a_test_group():
    rng = np.random.default_rng(0)
    x, adverse = rng.normal(size=(3000, 2)), np.arange(3000) >= 2400
    y = x[:, 0] + np.where(adverse, -2, 2) * x[:, 1] + rng.normal(size=3000)
    res = mm.Maximin(y, x, mm.Blocks("cv"), center="group").fit(cv=mm.CV(splits=20))
    assert res.n_groups >= 3
    assert_allclose(res.params, [1, 0], atol=0.2)
    random = mm.Maximin(y, x, mm.RandomGroups([1, 5, 20]), center="group").fit(cv=mm.CV(splits=20))
    assert_allclose(random.params, random.pooled.params, atol=0.2)


def test_notes_on_edges_and_on_small_test_groups():
    res = mm.Maximin(Y[:120], X[:120], mm.Blocks([10, 20]), center="group").fit(cv=mm.CV(splits=4))
    text = " ".join(str(res.summary()).split())
    assert "chose n_groups = 10" in text
    assert "edge of the candidates" in text
    assert "2 test groups in place of 5" in text


def test_progress_and_interruption(capsys, monkeypatch):
    model = mm.Maximin(Y, X, GROUP, center="group")
    model.fit(penalty="lasso", lam=[1, 2], progress=True)
    assert "Cross-validating" in capsys.readouterr().err

    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    monkeypatch.setattr("maximin._solvers.solver.minimise", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(penalty="lasso")
