"""Timing, memory, and the glmnet peer."""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
from scipy import sparse


def timed(work, repeats=5, clock=time.perf_counter):
    """The least time of a few runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return min(seconds), result


def peak_bytes(work):
    """The most memory that `work` holds beside what was there."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def report(work, ours, peer, peer_name):
    """Print a row of the table."""
    if peer is None:
        cells = f"{peer_name}: skipped, as R with glmnet is not installed |"
    else:
        cells = f"{peer_name} | {ours / peer:.2g}"
    print(f"| {work} | {ours:.3g} s | {cells} |", flush=True)


@cache
def _has_glmnet():
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(
            ["Rscript", "-e", "library(glmnet)"], capture_output=True, check=False
        ).returncode
    )


def glmnet(call, y, x, repeats=1):
    """The seconds that an R expression in x and y takes, without loading the data; None without R."""
    if not _has_glmnet():
        return None
    rows, columns = x.shape
    with tempfile.TemporaryDirectory() as folder:
        y.tofile(Path(folder, "y"))
        if sparse.issparse(x):
            x = sparse.csc_array(x)
            for name, values in (
                ("x", x.data),
                ("i", x.indices.astype(np.int32)),
                ("p", x.indptr.astype(np.int32)),
            ):
                values.tofile(Path(folder, name))
            load = (
                f'new("dgCMatrix", x = readBin("x", "double", {x.nnz}), '
                f'i = readBin("i", "integer", {x.nnz}), '
                f'p = readBin("p", "integer", {columns + 1}), Dim = c({rows}L, {columns}L))'
            )
        else:
            x.T.tofile(Path(folder, "x"))
            load = f'matrix(readBin("x", "double", {x.size}), {rows})'
        script = (
            f'suppressMessages(library(glmnet)); set.seed(0); y <- readBin("y", "double", {rows}); '
            f'x <- {load}; cat(min(replicate({repeats}, system.time({call})[["elapsed"]])))'
        )
        return float(
            subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, check=True).stdout
        )
