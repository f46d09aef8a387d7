"""The criteria by which the worst group is judged. The fit, its refits and the tables all read these."""

from collections.abc import Callable
from dataclasses import dataclass

from ._common import Array


@dataclass(frozen=True)
class Criterion:
    """Group g has the loss `offset_g - V_g / denominator_g`, where V_g is its explained variance."""

    #: A function of the groups' mean squares of the response, which are positive. None stands for ones.
    denominator: Callable[[Array], Array] | None = None
    #: A function of those mean squares, or with `from_best_fit` of each group's largest V_g. None is zeros.
    offset: Callable[[Array], Array] | None = None
    from_best_fit: bool = False


def _unchanged(values: Array) -> Array:
    return values


CRITERIA = {
    "explained": Criterion(),
    "r2": Criterion(denominator=_unchanged),
    "regret": Criterion(offset=_unchanged, from_best_fit=True),
    "mse": Criterion(offset=_unchanged),
}
