"""Which columns may move in a step of a sparse fit."""

import numpy as np

from .._common import Array
from .._linalg import MAX_SIDE
from .penalty import Penalty

#: Above this many columns a Cholesky factor is dear, and is kept for several steps.
LARGE_FACTOR = 300
#: A large factor also takes the columns whose pull is this near to entering, to serve later steps.
_NEARLY_ENTERING = 0.99
#: The set grows by at most this share a step, since most violators stop violating once a few enter.
_GROWTH = 1 / 8


def working_set(
    penalty: Penalty, lam: float, beta: Array, pull: Array, stay: Array, room: int
) -> tuple[Array, Array]:
    """The non-zeros, the columns `stay`, and about `room` violators; and the sign that each must keep.

    `pull` is minus the gradient of the loss, in the penalty's scale.
    """
    held = np.union1d(np.flatnonzero(beta != 0), penalty.free)
    sizes, threshold = np.abs(pull), lam * penalty.entry_slope
    sizes[held] = sizes[stay] = 0.0
    entering = np.flatnonzero(sizes > threshold)
    if len(entering) and len(held) > LARGE_FACTOR:
        entering = np.flatnonzero(sizes > _NEARLY_ENTERING * threshold)
    room = min(room + int(_GROWTH * len(held)), max(MAX_SIDE - len(held), 1))
    if penalty.sparse and len(entering) > room:
        entering = entering[np.argpartition(sizes[entering], -room)[-room:]]
    columns = np.union1d(held, np.append(entering, stay[pull[stay] != 0]))
    return columns, np.sign(np.where(beta[columns] != 0, beta[columns], pull[columns]))
