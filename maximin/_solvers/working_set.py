"""Which columns may move in a step of a sparse fit."""

import numpy as np

from .._common import Array
from .._linalg import MAX_SIDE
from .penalty import Penalty

#: Among more columns than this, those that may reach zero are put last.
_ORDERED_COLUMNS = 100
#: The set grows by at most this share a step, since most violators stop violating once a few enter.
_GROWTH = 1 / 8


def working_set(
    penalty: Penalty, lam: float, beta: Array, negative_gradient: Array, stay: Array, most_entering: int
) -> tuple[Array, Array]:
    """The columns that may move in a step, and the sign of each.

    They are those of `stay` in their order, the non-zeros, and about `most_entering` that violate the
    optimality condition. `negative_gradient` is in the penalty's scale.
    """
    chosen = beta != 0
    chosen[penalty.free] = True
    held = np.flatnonzero(chosen)
    stay = stay[chosen[stay] | (negative_gradient[stay] != 0)]
    sizes = np.abs(negative_gradient)
    threshold = lam * penalty.entry_slope
    sizes[held] = sizes[stay] = 0.0
    entering = np.flatnonzero(sizes > threshold)
    most_entering = min(most_entering + int(_GROWTH * len(held)), max(MAX_SIDE - len(held), 1))
    if penalty.sparse and len(entering) > most_entering:
        entering = entering[np.argpartition(sizes[entering], -most_entering)[-most_entering:]]
    chosen[entering] = True
    chosen[stay] = False
    added = np.flatnonzero(chosen)
    if len(added) > _ORDERED_COLUMNS:  # a sign constraint is the cheaper, the later its column stands
        added = added[np.argsort(-np.abs(beta[added]) * penalty.scale[added], kind="stable")]
    columns = np.append(stay, added)
    return columns, np.sign(np.where(beta[columns] != 0, beta[columns], negative_gradient[columns]))
