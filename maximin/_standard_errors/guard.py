"""The skewness guard, which makes t statistics safe to combine over many groups.

With skewed noise, a group's estimate and its estimated error are correlated, so that every group's t is
biased the same way. That is harmless in one group, but it adds up over many. The guard has two parts, and
neither is tuned: a lower limit on each variance, and Hall's (1992) transformation with the groups' mean
skewness.
"""

import numpy as np

from .._common import Array
from .._linalg import inverse_root

#: The usual least number of expected events for a normal approximation.
FEW_EVENTS = 10


def mean_over_groups(values: Array, used: Array) -> Array:
    """Each column's mean over the groups that are `used` in it; 0 if there are none."""
    return np.where(used, values, 0.0).sum(axis=0) / np.maximum(used.sum(axis=0), 1)


def mean_skewness(cubes: Array, squares: Array, used: Array) -> Array:
    """The mean skewness of the groups' sums, from the summed cubes and squares of their terms."""
    return mean_over_groups(cubes * inverse_root(squares * used) ** 3, used)


def mean_ratio(robust: Array, classical: Array, used: Array) -> Array:
    """By how much robust variances exceed those for independent rows of one variance, on average."""
    return mean_over_groups(robust * inverse_root(classical) ** 2, used)


def floored(robust: Array, classical: Array, used: Array) -> Array:
    """Each robust variance, or the classical one times the groups' mean ratio if that is larger."""
    return np.maximum(robust, classical * mean_ratio(robust, classical, used))


def lacks_events(robust: Array, classical: Array, expected_events: Array) -> Array:
    """Where a robust variance is small only because the rows that carry a slope have none of a rare response.

    That is taken to be so if it is under half the classical one, and those rows expect under ten events.
    """
    return (robust < classical / 2) & (expected_events < FEW_EVENTS)


def hall(t: Array, skewness: Array | float) -> Array:
    """A studentised sum with its skewness taken out. `skewness` is that of the sum itself."""
    return t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6


def inverse_hall(values: Array, skewness: float) -> Array:
    """The t that `hall` takes to some values."""
    shifted = values - skewness / 6
    root = np.cbrt(1 + skewness * shifted)
    return 3 * shifted / (root**2 + root + 1)


def nearer_zero(t: Array, skewness: Array | float) -> Array:
    """Whichever of t and its transformation is nearer to zero; 0 if their signs differ."""
    transformed = hall(t, skewness)
    return np.where(t * transformed > 0, np.sign(t) * np.minimum(np.abs(t), np.abs(transformed)), 0.0)
