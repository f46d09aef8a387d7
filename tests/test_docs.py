"""The code in the README and the manual runs, and prints what the README shows."""

import doctest
import re

import pytest
from page_outputs import PAGES, refreshed

import maximin._api
import maximin._graph


def words(text):
    """The words of a summary, less the duality gap, which is rounding error."""
    return re.sub(r"Duality gap: +\S+", "", text).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_print(page):
    assert words(refreshed(page)) == words(page.read_text(encoding="utf-8"))


def test_docstring_examples():
    assert doctest.testmod(maximin._graph) == (0, 3)
    assert doctest.testmod(maximin._api) == (0, 3)
