"""The part of the build that setup.cfg cannot declare."""

from setuptools import find_packages, setup

setup(
    # The top-level data folder is installed inside the package.
    packages=[*find_packages(include=["maximin", "maximin.*"]), "maximin._data"],
    package_dir={"maximin._data": "data"},
)
