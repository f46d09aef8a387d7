"""Speed and memory as ratios to a peer in the same run, on seeded data, with the answers checked.

Run ``python benchmarks/speed.py`` for the figures in docs/performance.md, or name some of the cases.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from inputs import (
    artworks,
    dense_data,
    film_ratings,
    fit,
    flights,
    genes,
    jobs,
    lectures,
    panel_data,
    path,
    reviews,
    sparse_data,
    titles,
)
from measuring import glmnet, peak_bytes, report, timed
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from sklearn.linear_model import LinearRegression
from threadpoolctl import threadpool_limits

import maximin as mm
from maximin.sklearn import MaximinStackingRegressor

#: Sentences on memory, printed after the table.
REMARKS = []
#: The table of real sparse inputs.
SPARSE_ROWS = []


def clarabel(y, x, group, lam):
    """The seconds and the optimum of CVXPY with Clarabel, given the moments."""
    moments = []
    for g in range(group.max() + 1):
        rows, response = x[group == g] - x[group == g].mean(axis=0), y[group == g] - y[group == g].mean()
        moments.append((rows.T @ rows / len(rows), response @ rows / len(rows)))

    def solve():
        b, t = cp.Variable(x.shape[1]), cp.Variable()
        limits = [cp.quad_form(b, gram, assume_PSD=True) - 2 * cross @ b <= t for gram, cross in moments]
        return cp.Problem(cp.Minimize(t + lam * cp.norm1(b) if lam else t), limits).solve(cp.CLARABEL)

    return timed(solve, 2)


def tall():
    y, x, _ = dense_data(500_000, 60, 3)
    group = np.random.default_rng(1).integers(3, size=len(y))
    data = pd.DataFrame({f"x{j}": x[:, j] for j in range(60)} | {"y": y, "g": group})
    formula = "y ~ " + " + ".join(data.columns[:60])
    peer, _ = timed(lambda: smf.ols(formula, data).fit(), 2)
    ours, res = timed(lambda: mm.maximin(formula, data, "g"))
    assert_allclose(
        res.pooled.params.iloc[1:], smf.ols(formula + " + C(g)", data).fit().params.iloc[3:], atol=1e-10
    )
    report("formula, 500,000 × 60, 3 interleaved groups", ours, peer, "`smf.ols`")
    ours, again = timed(lambda: fit(y, x, group), 9)
    assert_allclose(again.params, res.params.iloc[1:], atol=1e-10)
    report("the same from arrays", ours, timed(lambda: x.T @ x, 9)[0], "`X.T @ X`")
    share = peak_bytes(lambda: mm.maximin(formula, data, "g")) / x.nbytes
    REMARKS.append(f"The tall formula fit takes extra memory of {share:.2f} of X.")

    codes = np.random.default_rng(2).integers(10, size=len(y))
    text = data[["y", "x0", "g"]].assign(kind=np.array([f"level {c}" for c in "abcdefghij"])[codes])
    coded = text.astype({"kind": "category"})
    (ours, res), (peer, again) = (
        timed(lambda d=d: mm.maximin("y ~ x0 + kind", d, "g")) for d in (text, coded)
    )
    assert_allclose(res.params, again.params)
    report("a text factor, 500,000 rows", ours, peer, "as a categorical")


def absorbed():
    import pyfixest

    data, names = panel_data(), [f"x{j}" for j in range(5)]
    ours, res = timed(lambda: mm.maximin(f"y ~ {' + '.join(names)} | unit + year", data, "g"), 3)
    slopes = " + ".join(f"i(g, {name})" for name in names)
    peer, fitted = timed(lambda: pyfixest.feols(f"y ~ {slopes} | unit + year", data), 2)
    assert_allclose(np.sort(res.group_params.to_numpy().ravel()), np.sort(fitted.coef()), atol=1e-6)
    report(
        "`\\| unit + year`, 1,000,000 × 5, 50,000 units, 10 groups",
        ours,
        peer,
        "pyfixest, a slope per group",
    )


def absorbed_counts():
    import pyfixest

    data, names = panel_data(), [f"x{j}" for j in range(5)]
    data["y"] = np.random.default_rng(1).poisson(np.exp(0.15 * data["y"]))
    formula = f"y ~ {' + '.join(names)} | unit + year"
    ours, res = timed(lambda: mm.maximin(formula, data, "g", family="poisson"), 1)
    slopes = " + ".join(f"i(g, {name})" for name in names)
    peer, fitted = timed(lambda: pyfixest.fepois(f"y ~ {slopes} | unit + year", data), 1)
    assert_allclose(np.sort(res.group_params.to_numpy().ravel()), np.sort(fitted.coef()), atol=1e-5)
    report("the same panel with Poisson counts", ours, peer, "`fepois`, a slope per group")


def lasso():
    y, x, group = dense_data(20_000, 200, 10)
    peer, best = clarabel(y, x, group, 0.05)
    ours, res = timed(lambda: fit(y, x, group, penalty="lasso", lam=0.05, standardize=False), 15)
    assert_allclose(0.05 * np.abs(res.params).sum() - res.explained_variance.min(), best, atol=1e-7 * y.var())
    report("one lasso fit from rows, 10 × 2,000 rows, p = 200", ours, peer, "Clarabel")
    moments = mm.GroupMoments.from_data(y, x, group)
    ours, again = timed(
        lambda: mm.Maximin.from_moments(moments, center="group").fit(
            penalty="lasso", lam=0.05, standardize=False
        ),
        15,
    )
    assert_allclose(again.params, res.params)
    report("the same from moments, as Clarabel has them", ours, peer, "Clarabel")
    ours, _ = timed(lambda: path(y, x, group, n_lams=30))
    report("its path of 30 points, from rows", ours, peer, "one Clarabel solve")
    report(
        "the same path",
        ours,
        glmnet("glmnet(x, y, nlambda = 30, lambda.min.ratio = 1e-3)", y, x, 3),
        "`glmnet`",
    )


def logistic():
    signal, x, group = dense_data(500_000, 60, 3)
    data = pd.DataFrame(x).add_prefix("x").assign(y=1 * (signal > 0), g=group)
    formula = "y ~ " + " + ".join(data.columns[:60])
    peer, _ = timed(lambda: smf.logit(formula, data).fit(disp=0), 2)
    ours, res = timed(lambda: mm.maximin(formula, data, "g", family="binomial"), 2)
    assert res.converged
    report("logistic formula, 500,000 × 60, 3 groups", ours, peer, "`smf.logit`")

    signal, x, group = dense_data(20_000, 200, 10)
    y = 1.0 * (signal > 0)
    model = mm.Maximin(y, x, group, family="binomial")
    lams = model.fit(penalty="lasso", lam="max").lam_max * np.geomspace(1, 1e-3, 50)
    ours, found = timed(
        lambda: mm.Maximin(y, x, group, family="binomial").fit_path(penalty="lasso", lams=lams), 2
    )
    assert found.converged.all()
    peer = glmnet('glmnet(x, y, family = "binomial", nlambda = 50, lambda.min.ratio = 1e-3)', y, x, 3)
    report("logistic lasso path of 50 points, 20,000 × 200, 10 groups", ours, peer, "`glmnet`")


def many_groups():
    y, x, group = dense_data(200_000, 20, 2000)
    peer, best = clarabel(y, x, group, 0)
    ours, res = timed(lambda: fit(y, x, group))
    assert res.params.any()
    assert_allclose(-res.explained_variance.min(), best, atol=1e-7 * y.var())
    report("2,000 groups of 100 rows, p = 20", ours, peer, "Clarabel")


def maximal():
    y, x, group = sparse_data(4_272_227, 11_000_000)
    peer, _ = timed(lambda: x.T @ y, 9)
    for penalty in ("lasso", "ridge"):
        for standardize in (False, True):
            options = {"penalty": penalty, "lam": "max", "standardize": standardize}
            ours, res = timed(lambda o=options: fit(y, x, group, **o))
            fitted = pd.Series(x @ res.params)
            errors = y - fitted
            assert_allclose(
                res.explained_variance,
                pd.Series(y).groupby(group).var(ddof=0) - errors.groupby(group).var(ddof=0),
            )
            work = f'`lam="max"`, {penalty}{", standardised" * standardize}, sparse 3,000 × 4,272,227'
            report(work, ours, peer, "`X.T @ y`")
    share = peak_bytes(lambda: fit(y, x, group, penalty="ridge", lam="max", standardize=False)) / (
        8 * 3 * x.shape[1]
    )
    REMARKS.append(f"The maximal penalty at p = 4,272,227 takes extra memory of {share:.1f} × pG numbers.")


def against_cv_glmnet():
    y, x, group = sparse_data(100_000, 1_000_000)
    for penalty, alpha in (("lasso", 1), ("ridge", 0)):
        options = {"penalty": penalty, "lam": "max", "standardize": False}
        peer = glmnet(f"cv.glmnet(x, y, alpha = {alpha}, standardize = FALSE)", y, x)
        ours, _ = timed(lambda o=options: fit(y, x, group, **o), 9)
        report(f'`lam="max"`, {penalty}, sparse 3,000 × 100,000', ours, peer, "`cv.glmnet`")
        ours, _ = timed(lambda o=options: fit(y, x, mm.Blocks([2, 3, 4, 5, 6, 8, 10, 12]), **o), 1)
        report("the same, 8 group counts on 100 splits", ours, peer, "`cv.glmnet`")


def wide():
    for name, (y, x, group) in (
        ("sparse 3,000 × 100,000", sparse_data(100_000, 1_000_000)),
        ("dense 600 × 20,000", dense_data(600, 20_000, 3)),
    ):
        # glmnet's own default for wide data: 100 points, down to a hundredth of the largest lam.
        lams = fit(y, x, group, penalty="lasso", lam="max").lam_max * np.geomspace(1, 0.01, 100)
        ours, _ = timed(lambda y=y, x=x, group=group, lams=lams: path(y, x, group, lams=lams), 1)
        report(f"lasso path of 100 points, {name}", ours, glmnet("glmnet(x, y)", y, x, 2), "`glmnet`")
        start = time.perf_counter()
        share = peak_bytes(lambda y=y, x=x, group=group: fit(y, x, group, penalty="ridge", lam=1.0)) / (
            8 * x.shape[1] ** 2
        )
        REMARKS.append(
            f"One certified ridge fit, {name}, takes {time.perf_counter() - start:.1f} s and {share:.1%} of "
            "the memory of a p × p matrix."
        )


def default_lasso():
    for name, (y, x, group) in (
        ("dense 600 × 20,000", dense_data(600, 20_000, 3)),
        ("20 groups × 2,000 rows, p = 500", dense_data(40_000, 500, 20)),
    ):
        ours, _ = timed(partial(fit, y, x, group, penalty="lasso"), 2)
        peer = glmnet("cv.glmnet(x, y, nfolds = 5)", y, x, 2)
        report(f'`fit(penalty="lasso")`, {name}', ours, peer, "`cv.glmnet`, 5 folds")
    data = dense_data(2500, 20, 50)
    ours, _ = timed(partial(fit, *data, penalty="lasso", method="soft", zeta="cv"), 2)
    peer, _ = timed(partial(fit, *data, penalty="lasso"), 2)
    report("soft lasso, 11 ζ × 20 λ without each of 50 groups, p = 20", ours, peer, "the default lasso")


def _on_one_thread(work, repeats):
    with threadpool_limits(1):
        return timed(work, repeats, time.process_time)[0]


def _against_glmnet(y, x, group, family):
    """Our times over glmnet's: a path, at a loose tolerance, beside a tight glmnet; and the searches."""
    lams = fit(y, x, group, family, penalty="lasso", lam="max").lam_max * np.geomspace(1, 0.01, 100)
    tight, loose = (
        _on_one_thread(partial(path, y, x, group, family, lams=lams, tol=tol), 3) for tol in (1e-8, 1e-4)
    )
    call = f'glmnet(x, y, family = "{family}", lambda.min.ratio = 0.01'
    usual = glmnet(f"{call})", y, x, 5)
    pairs = [(tight, usual), (loose, usual), (tight, glmnet(f"{call}, thresh = 1e-11, maxit = 1e7)", y, x))]
    for penalty, alpha in (("lasso", 1), ("ridge", 0)):
        ours = _on_one_thread(partial(fit, y, x, group, family, penalty=penalty), 2)
        pairs.append(
            (ours, glmnet(f'cv.glmnet(x, y, family = "{family}", nfolds = 5, alpha = {alpha})', y, x))
        )
    return tight, [ours / (peer or np.nan) for ours, peer in pairs]


def real_sparse():
    """Its own table, after the others."""
    inputs = {
        "Tate texts": artworks,
        "food reviews": reviews,
        "film titles": titles,
        "InstEval": lectures,
        "flights": flights,
    }
    inputs |= {"MovieLens": film_ratings, "job titles": jobs}
    SPARSE_ROWS.append(
        "| Input | Family | Path | Ratio | At `tol=1e-4` | Beside `thresh=1e-11` | Lasso search | Ridge "
        "search |"
    )
    SPARSE_ROWS.append("|" + " --- |" * 8)
    for name, read in inputs.items():
        y, x, group = read()
        for family, response in (
            ("gaussian", y),
            ("binomial", 1.0 * (y > np.quantile(y, 0.5 if len(set(y)) > 2 else 0))),
        ):
            seconds, ratios = _against_glmnet(response, x, group, family)
            cells = [
                f"{name}, {x.shape[0]:,} × {x.shape[1]:,}",
                family.capitalize(),
                f"{seconds:.2f} s",
                *(f"{ratio:.2g}" for ratio in ratios),
            ]
            SPARSE_ROWS.append(f"| {' | '.join(cells)} |")


def wide_dense():
    y, x, group = genes()
    ours = _on_one_thread(partial(fit, y, x, group, penalty="lasso"), 2)
    report(
        '`fit(penalty="lasso")`, NCI60, dense 64 × 6,829',
        ours,
        glmnet("cv.glmnet(x, y, nfolds = 5)", y, x),
        "`cv.glmnet`, 5 folds",
    )


def summaries():
    for rows, columns, groups in ((10_000, 10, 50), (4_000, 90, 4)):
        y, x, group = dense_data(rows, columns, groups)
        ours, _ = timed(lambda y=y, x=x, group=group: fit(y, x, group).summary(), 5)
        peer, _ = timed(lambda y=y, x=x: sm.OLS(y, x).fit(cov_type="HC1").summary(), 5)
        report(
            f"fit and default summary, {rows:,} × {columns}, {groups} groups", ours, peer, "statsmodels' OLS"
        )
    y, x, group = dense_data(40_000, 101, 4)
    model = mm.Maximin(y, x[:, 0], group, controls=x[:, 1:])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": np.arange(len(y)) // 4}}
    ours, _ = timed(lambda: model.fit(**options).replicability(), 3)
    peer, _ = timed(lambda: sm.OLS(y, x).fit(**options).bse, 3)
    report("`replicability()`, 10,000 clusters, 100 controls", ours, peer, "one clustered OLS")


def many_groups_in_a_stack():
    y, x, _ = dense_data(20_000, 2, 1)
    with warnings.catch_warnings(action="ignore"):  # with so many small groups the stack is a constant
        ours, peer = (
            _on_one_thread(
                partial(MaximinStackingRegressor(LinearRegression()).fit, x, y, np.arange(len(y)) % count), 3
            )
            for count in (1000, 10)
        )
    report("a linear stack, 20,000 rows in 1,000 groups", ours, peer, "in 10 groups")


def graph():
    x = lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(1500, 300)))
    data = pd.DataFrame(x).add_prefix("x").assign(g=np.arange(len(x)) % 3)
    ours = _on_one_thread(partial(mm.graph, data, "g"), 1)
    peer = glmnet("cv.glmnet(x, y, nfolds = 5)", x[:, 0].copy(), x[:, 1:], 2)
    report(
        "default `graph`, 1,500 × 300, with the pooled graph", ours, peer and 300 * peer, "300 × `cv.glmnet`"
    )


def ties():
    for groups in (500, 5000):
        y, x, group = dense_data(20 * groups, 300, groups, spread=0)
        y[group == 0] *= 0.05
        ours, res = timed(partial(fit, y, x, group), 2)
        assert any("tie" in note for note in res.notes)
        peer, _ = timed(partial(np.linalg.lstsq, x, y), 2)
        report(f"a tie, {groups:,} groups × 20 rows, p = 300", ours, peer, "`lstsq`")


def beside_a_busy_process():
    y, x, group = dense_data(500_000, 60, 3)
    data = pd.DataFrame(x).add_prefix("x").assign(y=y, g=group)
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            ours, _ = timed(lambda: mm.maximin("y ~ .", data, "g"))
            with threadpool_limits(1):
                peer, _ = timed(lambda: mm.maximin("y ~ .", data, "g"))
        finally:
            busy.kill()
    report("formula, 500,000 × 60, beside a busy process", ours, peer, "with BLAS on one thread")


def _write_partition(folder, number, rows):
    rng = np.random.default_rng(number)
    x, group = rng.standard_normal((20, rows), np.float32).astype(float), rng.integers(3, size=rows)
    y = x[0] + (group - 1) * x[1] + rng.normal(size=rows)
    frame = pd.DataFrame({f"x{j}": column for j, column in enumerate(x)} | {"y": y, "g": group})
    frame.to_parquet(f"{folder}/{number:03}.parquet", compression=None, use_dictionary=False)


def larger_than_memory():
    """Writes 9 GB of Parquet to a temporary folder."""
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "memory_limit": "1GB",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
    ):
        for number in range(200):
            _write_partition(folder, number, 250_000)
        data = dd.read_parquet(folder)
        peer, _ = timed(lambda: data.mean().compute(), 1)
        ours, res = timed(lambda: mm.maximin("y ~ .", data, "g"), 1)
        used = max(client.run(lambda dask_worker: max(dask_worker.monitor.quantities["memory"])).values())
    assert res.nobs == 50_000_000
    assert_allclose(res.params.iloc[1:], np.eye(20)[0], atol=2e-3)
    report("Dask, 50,000,000 × 20 from Parquet, two workers of 1 GB", ours, peer, "`mean()`")
    REMARKS.append(f"The Dask workers peak at {used / 1e9:.2f} GB each, as sampled by their monitors.")


CASES = {
    case.__name__: case
    for case in (
        tall,
        absorbed,
        absorbed_counts,
        lasso,
        logistic,
        many_groups,
        maximal,
        against_cv_glmnet,
        wide,
        default_lasso,
        real_sparse,
        wide_dense,
        summaries,
        many_groups_in_a_stack,
        graph,
        ties,
        beside_a_busy_process,
        larger_than_memory,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(CASES)}; by default all")
    print("| Work | maximin | Peer | Ratio |\n| --- | --- | --- | --- |")
    for case in parser.parse_args().cases or CASES:
        CASES[case]()
    print("", *(f"- {remark}" for remark in REMARKS), "", *SPARSE_ROWS, sep="\n")
