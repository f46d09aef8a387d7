"""The part of the build that setup.cfg cannot declare."""

import os
import sys

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# Sums may be reordered, so that they use vector instructions. Infinite values and NaN keep their meaning.
FLAGS = [
    "-O3",
    "-funroll-loops",
    "-fno-math-errno",
    "-fassociative-math",
    "-fno-signed-zeros",
    "-fno-trapping-math",
]
CHECKED = bool(os.environ.get("MAXIMIN_BOUNDS_CHECKS"))

kernel = Extension(
    "maximin._solvers.descent_kernel",
    ["maximin/_solvers/descent_kernel.pyx"],
    extra_compile_args=[] if sys.platform == "win32" else FLAGS,
)
directives = {"boundscheck": CHECKED, "initializedcheck": CHECKED, "wraparound": False, "cdivision": True}
(kernel,) = cythonize(kernel, compiler_directives=directives, build_dir="build", force=True, quiet=True)
kernel.optional = True  # without a C compiler, the package installs with its slower solver alone

setup(
    # The top-level data folder is installed inside the package.
    packages=[*find_packages(include=["maximin", "maximin.*"]), "maximin._data"],
    package_dir={"maximin._data": "data"},
    ext_modules=[kernel],
)
