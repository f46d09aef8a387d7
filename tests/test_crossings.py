"""Harmless changes to the data move no number that a fit reports. See the folder crossings."""

import pytest
from crossings.checking import check


@pytest.mark.parametrize("seed", range(18))
def test_twins_agree(seed):
    assert not check(seed, twins=2, odd=seed % 2 > 0)


@pytest.mark.parametrize(
    ("seed", "twin"),
    [
        pytest.param(1069, "sorted", id="a Poisson effect that vanishes"),
        pytest.param(1119, "units", id="effects nested in clusters"),
        pytest.param(1495, "weights", id="a constant response under two ways of clustering"),
    ],
)
def test_twins_that_rounding_can_part(seed, twin):
    assert not check(seed, [twin])
