"""Draw one crossing, fit it and some of its twins, and list the disagreements."""

import argparse
import pickle
import re
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
from threadpoolctl import threadpool_limits

import maximin as mm
from maximin import NotAvailable

from .cases import attempts, fit
from .references import against_dummies, without_the_odd_group
from .report import report
from .twins import TWINS

#: The shrunk estimate keeps the draws that it was released with, which go to the groups in the order
#: of their labels. Its twins under other labels agree to this many of its standard errors.
MONTE_CARLO = 0.3
#: The errors that an odd group may rightly get.
ODD_DATA = "are fitted exactly|has too few for that|needs at least two rows"
#: What does not depend on the shrunk method's draws.
NOT_DRAWN = ("pooled", "own", "slope tests", "slope spreads", "tests")


def disagreements(original, found, twin):
    for name, (expected, tolerance) in original.items():
        if any(part in name for part in twin.ignored):
            continue
        value = found[name][0]
        if isinstance(value, Exception) or isinstance(expected, Exception):
            needs_rows = twin.after == "saved" and "needs the training rows" in str(value)
            if isinstance(value, Exception) != isinstance(expected, Exception) and not needs_rows:
                yield f"{name}: {expected!r} against {value!r}"
            continue
        size = max(
            np.nanmax(np.abs(expected), initial=0.0), 1.0 if "tests" in name or "pvalues" in name else 0.05
        )
        allowed = tolerance * size
        if twin.redrawn and not name.startswith(NOT_DRAWN):
            if name not in ("slopes", "limits", "bse") or isinstance(original["bse"][0], Exception):
                continue
            allowed = MONTE_CARLO * np.maximum(original["bse"][0], 0.01)
        if value.shape != expected.shape or not np.allclose(value, expected, 0, allowed, equal_nan=True):
            yield f"{name}: {np.ravel(expected)[:6]} against {np.ravel(value)[:6]}"


def used(res, case):
    """The results after they were used, and then saved or pickled."""
    report(res, case, NotAvailable)
    res.summary()
    if case.after == "pickled":
        return pickle.loads(pickle.dumps(res))
    with tempfile.TemporaryDirectory() as folder:
        res.save(Path(folder, "fit"))
        return mm.load(Path(folder, "fit"))


def accepted(seed, odd):
    """The first crossing that the package fits, and its fit."""
    for case in attempts(seed, odd):
        try:
            return case, fit(case)
        except ValueError as error:
            if not isinstance(error, NotAvailable) and not re.search(ODD_DATA, str(error)):
                raise
    raise AssertionError("The attempts never end.")


@contextmanager
def quietly():
    with warnings.catch_warnings(), threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", UserWarning)
        yield


def twin_faults(case, res, seed, twins):
    first_summary = str(res.summary())
    original = report(res, case, NotAvailable)
    if str(res.summary()) != first_summary:
        yield "the summary depends on what was asked before"
    # Each seed starts at another twin, so that a few seeds try all of them.
    names = np.roll(list(TWINS), -3 * seed).tolist() if isinstance(twins, int) else twins
    if isinstance(twins, int):  # few crossings have this twin
        names.sort(key=lambda name: name != "cbind")
    made = [(name, TWINS[name](case, np.random.default_rng((seed, 1)))) for name in names]
    for name, twin in [pair for pair in made if pair[1] is not None][
        : twins if isinstance(twins, int) else None
    ]:
        try:
            res = fit(twin)
        except NotAvailable as error:
            if name != "redundant effect" or "does not go with" not in str(error):
                yield f"{name}: {error}"
            continue
        found = report(res if twin.after == "nothing" else used(res, twin), twin, NotAvailable)
        yield from (f"{name}: {line}" for line in disagreements(original, found, twin))


def check(seed, twins=3, odd=False):
    """What a seed's crossing gets wrong, as lines of text. `twins` is a number of them, or their names."""
    with quietly():
        case, res = accepted(seed, odd)
        faults = list(twin_faults(case, res, seed, twins))
        for reference in (against_dummies, without_the_odd_group):
            with suppress(NotAvailable):
                faults += [f"{reference.__name__}: {line}" for line in reference(case, res)]
    return [f"seed {seed}: {case}", *faults] if faults else []


def guarded(seed, twins):
    try:
        return check(seed, twins, odd=seed % 3 > 0)
    except Exception as error:  # a long draw goes on, and reports it
        return [f"seed {seed}: {error!r}"]


def main():
    parser = argparse.ArgumentParser(description="Check many crossings, two in three with an odd group.")
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--twins", type=int, default=3, help="how many twins of each crossing to fit")
    arguments = parser.parse_args()
    seeds, failed = range(arguments.first, arguments.first + arguments.count), 0
    with ProcessPoolExecutor(2) as pool:
        for faults in pool.map(guarded, seeds, [arguments.twins] * len(seeds)):
            failed += bool(faults)
            print(*faults, sep="\n  ", end="\n" * bool(faults), flush=True)
    print(f"{len(seeds) - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
