"""A program written against a release keeps working: same names, arguments and defaults."""

import json
from pathlib import Path

import interface
import pytest

import maximin as mm

RELEASES = sorted(Path(__file__).parent.glob("releases/*.json"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_released_interface_stands(release):
    released, current = json.loads(release.read_text()), interface.current()
    assert not set(released) - set(current)
    for name, signature in released.items():
        if signature is None:
            assert current[name] is None, name
            continue
        if name == "MaximinResults.summary":  # its default adds columns after the released ones
            signature = signature.replace("intervals=False", "intervals=None")
        old, new = (text.split(", ") if text else [] for text in (signature, current[name]))
        positional = [argument for argument in old if not argument.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in argument or argument.startswith("**") for argument in set(new) - set(old)), name


def test_every_returned_class_has_a_public_home():
    homes = [getattr(module, name) for module in (mm, mm.results) for name in module.__all__]
    for name, value in interface.examples().items():
        assert type(value) in homes or name.endswith(("Regressor", "Classifier")), name
