"""Project commands. Each one sets up what it needs in a virtual environment, and needs only Python.

The environment is ``.venv`` in the checkout, or the folder that MAXIMIN_VENV names.
"""

import argparse
import configparser
import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
KERNEL = "maximin/_solvers/descent_kernel.pyx"
PYTEST = ("-m", "pytest", "--numprocesses=logical", "--maxprocesses=4")
#: Uses an installed package. Its argument says whether that must have the kernel.
PROBE = """
import sys, warnings
import maximin as mm, numpy as np
from scipy import sparse
assert "Licence" in mm.datasets.describe("star")
print(mm.maximin("invest ~ value + capital", mm.datasets.load("grunfeld"), "firm").params)
x = sparse.random_array((600, 3000), density=0.01, rng=np.random.default_rng(0))
with warnings.catch_warnings(record=True) as caught:
    model = mm.Maximin(x @ np.ones(3000), x, np.arange(600) % 2, center="group")
    assert model.fit(penalty="lasso", lam=0.1).converged
assert len([w for w in caught if "kernel" in str(w.message)]) == (sys.argv[1] != "compiled")
"""


def call(*command, cwd=ROOT, **environment):
    if status := subprocess.run(list(map(str, command)), cwd=cwd, env=os.environ | environment).returncode:
        sys.exit(status)


def interpreter(folder):
    """The Python of a virtual environment, which is made if it is not there."""
    python = Path(folder, "Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not any(python.parent.glob("pip*")):
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    return python


def pip(python, *arguments, **environment):
    call(python, "-m", "pip", "--disable-pip-version-check", "--quiet", *arguments, **environment)


def prepared(extra=""):
    """The project's Python, with the package and one of its extras installed."""
    folder = Path(os.environ.get("MAXIMIN_VENV", ROOT / ".venv")).resolve()
    python, stamp = interpreter(folder), folder / f"maximin-{extra}"
    wanted = "".join((ROOT / name).read_text(encoding="utf-8") for name in ("setup.cfg", "setup.py", KERNEL))
    if not stamp.exists() or stamp.read_text(encoding="utf-8") != wanted:
        print(f"Installing into {folder} ...", flush=True)
        pip(python, "install", "--editable", f".[{extra}]" if extra else ".")
        stamp.write_text(wanted, encoding="utf-8")
    return python


def quickstart(arguments):
    """Fit and summarise a model of real wages."""
    call(prepared(), "vignettes/quickstart.py", MPLBACKEND="Agg", PYTHONWARNINGS="ignore:FigureCanvasAgg")


def test(arguments):
    """Run the tests on up to four cores; further arguments go to pytest."""
    call(prepared("test"), *PYTEST, *arguments)


def lint(arguments):
    """Check style with ruff and cython-lint, the package's types with mypy, and the order of its imports."""
    python = prepared("lint")
    for command in (["ruff", "check", "."], ["ruff", "format", "--check", "."], ["mypy"]):
        call(python, "-m", *command)
    call(python.with_name("cython-lint"), KERNEL, PATH=f"{python.parent}{os.pathsep}{os.environ['PATH']}")
    call(python.with_name("lint-imports"), "--no-cache")


def vignettes(arguments):
    """Run every vignette as a script."""
    for script in sorted(ROOT.glob("vignettes/*.py")):
        print(f"Running {script.name}", flush=True)
        call(prepared("vignettes"), script, MPLBACKEND="Agg", PYTHONWARNINGS="ignore:FigureCanvasAgg")


def docs(arguments):
    """Build the manual, with the executed vignettes, into docs/_build/html."""
    python = prepared("docs")
    path = f"{python.parent}{os.pathsep}{os.environ['PATH']}"
    call(python, "-m", "sphinx", "-W", "--keep-going", "-q", "docs", "docs/_build/html", PATH=path)
    print("Open docs/_build/html/index.html")


def speed(arguments):
    """Time the package against its peers; further arguments name the cases."""
    call(prepared("test"), "benchmarks/speed.py", *arguments)


def growth(arguments):
    """Time every operation on more rows and groups, and on both sides of each change of method."""
    call(prepared("test"), "benchmarks/growth.py", *arguments)


def coverage(arguments):
    """Simulate how often the intervals and the lower bound hold."""
    call(prepared(), "benchmarks/intervals.py", *arguments)


def learners(arguments):
    """Score the stack on real data, and simulate the coverage after partial_out."""
    call(prepared("vignettes"), "benchmarks/learners.py", *arguments)


def claims(arguments):
    """Measure how often each printed claim is false, on real data sets taken as populations."""
    call(prepared("vignettes"), "benchmarks/claims.py", *arguments)


def crossings(arguments):
    """Check 1,000 crossings of the options against twins that must give the same numbers."""
    call(prepared("test"), "-m", "crossings.checking", *arguments, cwd=ROOT / "tests")


def releases(arguments):
    """List every number that the crossings give otherwise under an earlier release or commit."""
    call(prepared("test"), "-m", "crossings.releases", *arguments, cwd=ROOT / "tests")


def committed(folder):
    """A fresh clone of the last commit, which holds nothing that was built."""
    call("git", "clone", "--quiet", ROOT, clone := Path(folder, "clone"))
    return clone


def kernel(arguments):
    """Check the last commit's kernel on 500 random problems, against CVXPY and with bounds checks on."""
    python = prepared("test")
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder, "site")
        pip(python, "install", "--no-deps", "--target", site, committed(folder), MAXIMIN_BOUNDS_CHECKS="1")
        call(python, "tests/sparse_cases.py", *arguments, PYTHONPATH=str(site))


def installs(arguments):
    """Install the last commit by its git URL, without a compiler, and as a wheel from its source archive."""
    with tempfile.TemporaryDirectory() as folder:
        python = interpreter(Path(folder, "environment"))

        def use(source, kind, **environment):
            pip(python, "install", source, **environment)
            call(python, "-c", PROBE, kind, cwd=folder)
            pip(python, "uninstall", "--yes", "maximin-effects")

        use(f"git+{ROOT.as_uri()}", "compiled")
        clone = committed(folder)
        if os.name != "nt":  # where CC does not choose the compiler
            use(clone, "uncompiled", CC="no-such-compiler")
        pip(python, "install", "build")
        call(python, "-m", "build", "--quiet", "--outdir", folder, clone)
        use(*Path(folder).glob("*.whl"), "compiled")


def lowest(arguments):
    """Run the tests against the lowest versions that setup.cfg allows."""
    setup = configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    wanted = f"{setup['options']['install_requires']} {setup['options.extras_require']['test']}"
    with tempfile.TemporaryDirectory() as folder:
        python = interpreter(folder)
        pip(python, "install", *wanted.replace(">=", "==").split())
        pip(python, "install", "--no-deps", "--editable", ".")
        call(python, *PYTEST, *arguments)


COMMANDS = {
    f.__name__: f
    for f in (
        quickstart,
        test,
        lint,
        vignettes,
        docs,
        speed,
        growth,
        coverage,
        learners,
        claims,
        crossings,
        releases,
        kernel,
        installs,
        lowest,
    )
}

if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("maximin needs Python 3.11 or later.")
    listing = "\n".join(f"{name:14} {command.__doc__}" for name, command in COMMANDS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("command", choices=COMMANDS, metavar="command")
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    chosen = parser.parse_args()
    COMMANDS[chosen.command](chosen.arguments)
