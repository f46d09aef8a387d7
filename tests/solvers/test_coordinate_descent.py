"""The compiled kernel reaches the optimum, hands over when it stalls, and survives any input."""

import signal
import threading
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import sparse_cases
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from threadpoolctl import threadpool_limits

import maximin as mm
from maximin._solvers import coordinate_descent
from maximin.sklearn import MaximinRegressor

needs_kernel = pytest.mark.skipif(not coordinate_descent.has_kernel(), reason="the kernel is not compiled")


def texts(rows=600, columns=2000, family="gaussian"):
    rng = np.random.default_rng(0)
    x = sparse.hstack(
        [
            sparse.random_array((rows, 20), density=0.3, rng=rng),
            sparse.random_array((rows, columns), density=0.005, rng=rng),
        ],
        "csr",
    )
    y = x[:, :20] @ rng.normal(size=20) + rng.normal(size=rows) / 2
    return mm.Maximin(
        1.0 * (y > np.median(y)) if family == "binomial" else y,
        x,
        np.arange(rows) % 3,
        center="group",
        family=family,
    )


@needs_kernel
@pytest.mark.parametrize("seed", range(24))
def test_random_problems_agree_with_cvxpy_and_newton(seed):
    outcomes = sparse_cases.check(seed)
    assert outcomes[False] <= outcomes[True] / 2


@needs_kernel
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("penalty", ["lasso", "ridge"])
def test_a_stalled_kernel_hands_over(penalty, family, monkeypatch):
    model = texts(200, 600, family)
    lams = model.fit(penalty=penalty, lam="max").lam_max * np.array([0.5, 0.4, 0.2])
    expected = model.fit_path(penalty=penalty, lams=lams)

    class Stalled(coordinate_descent.kernel.Descent):
        def run(self, aim, checkpoint):
            stalls.append(aim)
            return False

    stalls = []
    monkeypatch.setattr(
        coordinate_descent,
        "kernel",
        SimpleNamespace(Problem=coordinate_descent.kernel.Problem, Descent=Stalled),
    )
    found = model.fit_path(penalty=penalty, lams=lams)
    assert stalls
    assert found.converged.all()
    assert_allclose(found.explained_variance, expected.explained_variance, atol=1e-5)


@needs_kernel
def test_without_the_kernel_the_fit_is_the_same_and_says_so_once(monkeypatch):
    model = texts(600, 3000)
    expected = model.fit(penalty="lasso", lam=0.1)
    monkeypatch.setattr(coordinate_descent, "kernel", None)
    coordinate_descent.warn_of_missing_kernel.cache_clear()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fits = [model.fit(penalty="lasso", lam=0.1) for _ in range(2)]
    assert ["compiled kernel" in str(warning.message) for warning in caught] == [True]
    assert_allclose(fits[1].params, expected.params, atol=1e-6)


@needs_kernel
@pytest.mark.parametrize(("family", "penalty"), [("gaussian", "ridge"), ("binomial", "lasso")])
def test_a_narrow_search_and_path_descend_on_rows_and_agree_with_gram_matrices(family, penalty, monkeypatch):
    model = texts(2400, 300, family)
    lams = model.fit(penalty=penalty, lam="max").lam_max * np.array([0.5, 0.3, 0.2])
    calls = []
    monkeypatch.setattr(coordinate_descent, "_checkpoint", lambda: calls.append(None))
    res = model.fit(penalty=penalty, lam=list(lams), cv=2)
    in_search = len(calls)
    path = model.fit_path(penalty=penalty, lams=lams)
    assert 0 < in_search < len(calls)

    monkeypatch.setattr(coordinate_descent, "kernel", None)
    coordinate_descent.warn_of_missing_kernel.cache_clear()
    with pytest.warns(UserWarning, match="compiled kernel"):
        by_grams = model.fit(penalty=penalty, lam=list(lams), cv=2)
    assert_allclose(res.cv.table["score"], by_grams.cv.table["score"], atol=1e-5)
    assert_allclose(res.params, by_grams.params, atol=1e-10)
    assert_allclose(path.params, model.fit_path(penalty=penalty, lams=lams).params, atol=1e-3)


@needs_kernel
def test_threads_change_no_score(monkeypatch):
    scores = []
    for threads in (1, 3):
        used = set()
        monkeypatch.setattr(
            coordinate_descent, "_checkpoint", lambda used=used: used.add(threading.get_ident())
        )
        with threadpool_limits(threads):
            scores.append(texts().fit(penalty="lasso").cv.table["score"])
        assert (len(used) > 1) == (threads > 1)
    assert_array_equal(*scores)


@pytest.fixture
def ctrl_c_interrupts():
    """A shell's background job ignores SIGINT, and Python then sets no handler for it."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@needs_kernel
@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
@pytest.mark.usefixtures("ctrl_c_interrupts")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_search_and_its_threads(threads, monkeypatch):
    def endless(*arguments):
        if first.acquire(blocking=False):
            time.sleep(0.3)  # a pool cannot wait for a thread whose start is interrupted
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        for _ in range(3000):
            coordinate_descent._checkpoint()
            time.sleep(0.01)
        finished.append(True)

    first, finished, before = threading.Lock(), [], threading.active_count()
    monkeypatch.setattr(coordinate_descent.CoordinateDescent, "_solved", endless)
    with threadpool_limits(threads), pytest.raises(KeyboardInterrupt):
        texts().fit(penalty="lasso")
    assert not finished
    assert threading.active_count() <= before + 1  # tqdm may start its monitor


@pytest.mark.parametrize("center", ["group", "pooled"])
@pytest.mark.parametrize(
    ("penalty", "family"), [("ridge", "gaussian"), ("lasso", "gaussian"), ("ridge", "binomial")]
)
def test_a_column_far_from_zero_gives_the_fit_of_the_centred_one(penalty, family, center, monkeypatch):
    rng = np.random.default_rng(0)
    x = sparse.random_array((400, 1500), density=0.01, rng=rng)
    column = rng.integers(-2000, 2000, 400) / 1024
    y = column + rng.normal(size=400)
    center = "group" if family == "binomial" else center
    far, near = (
        mm.Maximin(
            y > 0 if family == "binomial" else y,
            sparse.hstack([x, column[:, None] + shift], "csr"),
            np.arange(400) % 4,
            center=center,
            family=family,
        )
        for shift in (1e8, 0.0)
    )
    lams = near.fit(penalty=penalty, lam="max").lam_max * np.geomspace(0.8, 0.2, 6)
    expected = near.fit_path(penalty=penalty, lams=lams)
    if coordinate_descent.has_kernel() and penalty == "ridge":  # it needs no help from Newton's method
        monkeypatch.setattr("maximin._solvers.solver.MaximinSolver.improve", None)
    assert_allclose(far.fit_path(penalty=penalty, lams=lams).params, expected.params, atol=1e-5)


def test_a_tie_is_broken_beside_an_unscaled_time_stamp():
    """Two words are the same in the worst group. The other group has use for the second alone."""
    rng = np.random.default_rng(4)
    group = np.arange(600) % 2
    words = 1.0 * (rng.random((600, 2)) < 0.3)
    words[group == 0, 1] = words[group == 0, 0]
    days = rng.random(600)
    y = words[:, 1] * (1 + 2 * group) + days + rng.normal(size=600) / 4
    rare = sparse.random_array((600, 1500), density=0.003, rng=rng) / 30
    x = sparse.hstack([words, 1.5e9 + 1e8 * days[:, None], rare], "csr")
    params = mm.Maximin(y, x, group, center="group").fit(penalty="lasso", lam=0.002, standardize=False).params
    assert params[0] == 0
    assert params[1] > 0.9


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_the_caller_may_prune_its_matrix_afterwards(layout):
    x = sparse.random_array((100, 500), density=0.05, rng=np.random.default_rng(0), format=layout)
    y, group = x.sum(axis=1), np.arange(100) % 2
    model, expected = (mm.Maximin(y, matrix, group, center="group") for matrix in (x, x.copy()))
    x.data[x.data < 0.5] = 0
    x.eliminate_zeros()
    assert_array_equal(*(each.fit(penalty="lasso", lam=0.1).params for each in (model, expected)))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil"])
@pytest.mark.parametrize("index", [-1, 10**6])
def test_an_index_out_of_range_is_refused(layout, index):
    x = sparse.random_array((40, 500), density=0.05, rng=np.random.default_rng(0), format=layout)
    (x.coords[0] if layout == "coo" else x.rows[3] if layout == "lil" else x.indices)[7] = index
    for fit in (mm.Maximin, lambda y, x, groups: MaximinRegressor(penalty="lasso").fit(x, y, groups)):
        with pytest.raises(ValueError, match="indices outside its shape"):
            fit(np.arange(40.0), x, np.arange(40) % 2)


@needs_kernel
@pytest.mark.parametrize(
    "fault",
    [
        {"indices": [0, 9, 1]},
        {"indices": [0, -1, 1]},
        {"indices": [2, 0, 1]},
        {"indptr": [0, 4, 3]},
        {"indptr": [2, 1, 3]},
        {"chosen": [2]},
        {"chosen": [-1]},
        {"bounds": [0, 0, 4]},
        {"bounds": [0, 2, 5]},
    ],
)
@pytest.mark.parametrize("centres", [None, np.ones(2)])
def test_the_kernel_refuses_a_faulty_matrix(fault, centres):
    given = {"indptr": [0, 2, 3], "indices": [0, 2, 1], "chosen": [0, 1], "bounds": [0, 2, 4]} | fault
    indptr, chosen, bounds = (np.array(given[name], np.intp) for name in ("indptr", "chosen", "bounds"))
    matrix = (indptr, np.array(given["indices"], np.intc), np.ones(3))
    with pytest.raises((ValueError, IndexError)):
        coordinate_descent.kernel.Problem(
            matrix, chosen, bounds, np.ones(4), np.ones(4), np.zeros(2), centres, np.ones(2), False
        )
