"""Results do not change when what they return is edited, and fits leave the process as it was."""

import os
import subprocess
import sys

import interface
import numpy as np
import pandas as pd
import pytest


def spoil(value):
    if isinstance(value, list):
        value.clear()
    elif isinstance(value, np.ndarray):
        value[...] = 0
    else:
        value.index.names = ["spoilt"] * value.index.nlevels
        value.iloc[:] = value.iloc[::-1].to_numpy() if isinstance(value, pd.DataFrame) else 0


def test_editing_any_returned_value_changes_nothing():
    for name, result in interface.examples().items():
        members = [member for member in dir(result) if not member.startswith("_")]
        for member in members if not name.endswith(("Regressor", "Classifier")) else ():
            try:
                value = getattr(result, member)
            except (ValueError, AttributeError):  # not offered for a penalised fit
                continue
            if isinstance(value, list | np.ndarray | pd.Series | pd.DataFrame):
                before = repr(value)
                spoil(value)
                assert repr(getattr(result, member)) == before, f"{name}.{member}"


@pytest.mark.skipif(os.name == "nt", reason="raises a POSIX signal")
def test_fits_leave_signals_and_highs_usable():
    script = """
import signal, time, highspy, numpy as np, maximin as mm
from concurrent.futures import ThreadPoolExecutor
signal.signal(signal.SIGINT, signal.default_int_handler)
x, group = np.random.default_rng(0).normal(size=(600, 40)), np.arange(600) % 12
y = x[:, :25].sum(axis=1) + 0.3 * x[:, 0] * group
def fit(_):
    return mm.Maximin(y, x, group).fit(penalty="lasso", lam=0.05)
with ThreadPoolExecutor(4) as pool:
    list(pool.map(fit, range(150)))
for threads in (3, 4):
    assert fit(0).converged
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", threads)
    highs.addConstr(highs.addVariable() + highs.addVariable() >= 1)
    assert highs.run() == highspy.HighsStatus.kOk
try:
    signal.raise_signal(signal.SIGINT)
    time.sleep(1)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
        == "interrupted\n"
    )
