"""Run the crossings under this checkout and under an earlier commit, and list every number that differs."""

import argparse
import io
import itertools
import os
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from .cases import attempts, fit
from .report import report

ROOT = Path(__file__).parents[2]
RELEASES = {"1.0.0": "5ccc005", "1.1.0": "768459f", "1.2.0": "3ca70a5"}
#: So many of a seed's crossings are tried, until one is fitted.
MOST_ATTEMPTS = 30


def answers(seed):
    """For a seed's crossings up to the first that is fitted: each one's description, and its numbers."""
    for case in itertools.islice(attempts(seed, odd=seed % 3 > 0), MOST_ATTEMPTS):
        try:
            res = fit(case)
            found = report(res, case, Exception)
        except Exception as error:  # an earlier release lacks some options
            yield str(case), {"fit": (error, None)}
        else:
            yield str(case), found | {"fit": (np.zeros(0), 0.0)}
            return


def record(seeds, path):
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        found = {
            seed: [
                (
                    case,
                    {
                        k: (v if t is not None else f"{type(v).__name__}: {v}", t)
                        for k, (v, t) in numbers.items()
                    },
                )
                for case, numbers in answers(seed)
            ]
            for seed in seeds
        }
    Path(path).write_bytes(pickle.dumps(found))


def recording(package, seeds, path):
    """A process that records the answers of the package in some folder."""
    code = f"from crossings.releases import record; record({seeds!r}, {str(path)!r})"
    folders = os.pathsep.join(map(str, (package, ROOT / "tests")))
    return subprocess.Popen(
        [sys.executable, "-c", code], cwd=package, env=os.environ | {"PYTHONPATH": folders}
    )


def differences(old, new):
    """Each answer that differs: its name, the kind of difference, and both values."""
    for name, (value, tolerance) in new.items():
        before = old.get(name, (value,))[0]
        if isinstance(before, str) and re.match("AttributeError|TypeError|KeyError", before):
            continue  # the release lacks it
        if isinstance(before, str) or isinstance(value, str):
            if isinstance(before, str) != isinstance(value, str):
                yield name, "was refused" if isinstance(before, str) else "is refused", before, value
            continue
        size = max(
            np.nanmax(np.abs(value[np.isfinite(value)]), initial=0.0), 1.0 if "tests" in name else 0.05
        )
        if value.shape != before.shape:
            yield name, "has another shape", before.shape, value.shape
        elif len(apart := np.flatnonzero(~np.isclose(value, before, 0, tolerance * size, equal_nan=True))):
            yield name, "differs", before.ravel()[apart[:4]], value.ravel()[apart[:4]]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", help=f"one of {', '.join(RELEASES)}, or a commit")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    commit = RELEASES.get(arguments.release, arguments.release)
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        paths = [Path(folder, name) for name in ("old", "new")]
        runs = [recording(package, seeds, path) for package, path in zip((folder, ROOT), paths, strict=True)]
        if any([run.wait() for run in runs]):  # noqa: C419 - both must end
            sys.exit("The answers could not be recorded.")
        old, new = (pickle.loads(path.read_bytes()) for path in paths)
    kinds, compared = Counter(), 0
    for seed in seeds:
        for (case, before), (_, after) in zip(old[seed], new[seed], strict=False):
            compared += len(before) > 1 and len(after) > 1
            if found := list(differences(before, after)):
                print(f"seed {seed}: {case}")
            for name, kind, was, now in found:
                kinds[name, kind] += 1
                print(f"  {name} {kind}: {was} -> {now}")
    print(f"\nBoth fitted {compared} crossings. In so many an answer changed:")
    for (name, kind), count in sorted(kinds.items()):
        print(f"{count:6} {name} {kind}")


if __name__ == "__main__":
    main()
