"""Harmless changes to the data move no number that a fit reports. See the folder crossings."""

import pytest
from crossings.checking import check


@pytest.mark.parametrize("seed", range(18))
def test_twins_agree(seed):
    assert not check(seed, twins=2, odd=seed % 2 > 0)


@pytest.mark.parametrize(
    ("seed", "odd", "twin"),
    [
        pytest.param(1069, False, "sorted", id="a Poisson effect that vanishes"),
        pytest.param(1100, True, "units", id="a tie among the groups that are not left out"),
        pytest.param(1119, False, "units", id="effects nested in clusters"),
        pytest.param(1495, True, "weights", id="a constant response under two ways of clustering"),
        pytest.param(1730, True, "weights", id="the shrunk fit in that case"),
        pytest.param(1941, False, "sorted", id="groups that their own controls separate"),
    ],
)
def test_twins_that_rounding_can_part(seed, odd, twin):
    assert not check(seed, [twin], odd)
