"""The code in the README and the manual runs, and prints what the README shows."""

import doctest
import importlib
import pkgutil
import re

import pytest
from page_outputs import PAGES, refreshed

import maximin as mm


def words(text):
    """The words of a summary, less the duality gap, which is rounding error."""
    return re.sub(r"Duality gap: +\S+", "", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_print(page):
    assert words(refreshed(page)) == words(page.read_text(encoding="utf-8"))


MODULES = [importlib.import_module(found.name) for found in pkgutil.walk_packages(mm.__path__, "maximin.")]
EXAMPLES = [test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples]


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_a_docstrings_example_runs(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example.globs = {}
    assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example).failed
