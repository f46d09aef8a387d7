"""The code in the README and the manual runs, and prints what the README shows."""

import doctest
import re
from pathlib import Path

import pytest

import maximin._api
import maximin._graph

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def words(text):
    """The words of a summary, less the duality gap, which is rounding error."""
    return re.sub(r"Duality gap: +\S+", "", text).split()


def test_the_readme_shows_real_output(capsys):
    names = {}
    for code in blocks("README.md", "python"):
        exec(code, names)
    assert words(capsys.readouterr().out) == words("".join(blocks("README.md", "text")))


@pytest.mark.parametrize("page", ["docs/inference.md", "docs/controls.md", "docs/share_and_graph.md"])
def test_the_manuals_code_runs(page):
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    assert names["res"].converged


def test_docstring_examples():
    assert doctest.testmod(maximin._graph) == (0, 3)
    assert doctest.testmod(maximin._api) == (0, 3)
