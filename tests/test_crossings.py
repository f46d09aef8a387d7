"""Harmless changes to the data move no number that a fit reports. See crossings.py."""

import crossings
import pytest


@pytest.mark.parametrize("seed", range(16))
def test_twins_agree(seed):
    assert not crossings.check(seed, twins=2)


@pytest.mark.parametrize(
    ("seed", "twin"),
    [
        pytest.param(1069, "sorted", id="a Poisson effect that vanishes"),
        pytest.param(1119, "units", id="effects nested in clusters"),
    ],
)
def test_twins_that_rounding_can_part(seed, twin):
    assert not crossings.check(seed, [twin])
