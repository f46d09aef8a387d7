"""Run the examples of the README and the manual. As a script, it rewrites the outputs that they show."""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"(```python\n(?P<code>.*?)```\n)(\n```text\n(?P<shown>.*?)```\n)?", re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text(encoding="utf-8"))
]


def refreshed(page):
    """The page's text, with what each block of Python prints in a block of text after it."""
    names = {}

    def run(example):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(example["code"], names)
        printed = "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())
        return example[1] + (f"\n```text\n{printed}```\n" if printed else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        return EXAMPLE.sub(run, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in [ROOT / name for name in sys.argv[1:]] or PAGES:
        page.write_text(refreshed(page), encoding="utf-8")
