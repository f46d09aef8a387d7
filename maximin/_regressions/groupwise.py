"""Each group's own least-squares fit, and errors that are about particular groups."""

import numpy as np

from .._common import Array
from .._linalg import DENSE_SIDE, MAX_SIDE, inverse_root, rounding_error, solve_gram
from .._moments.base import Quadratics, Sample

#: Beyond this share of a group's mean square, rounding in its best fit is worth a pass over the rows.
_NOTICEABLE = 1e-12


class GroupError(ValueError):
    """A method does not apply because of some groups. The message has `{}` for their labels."""

    def __init__(self, message: str, groups: Array) -> None:
        super().__init__(message, groups)
        self.message = message
        self.groups = groups


def least_squares(group: Quadratics, columns: Array) -> tuple[Array, int]:
    """A least-squares fit of a single group on `columns`, and the rank of those columns in it."""
    gram = group.gram(np.ones(1), columns)
    flat = np.isin(columns, group.flat_columns)
    gram[flat] = 0.0
    gram[:, flat] = 0.0
    return solve_gram(gram, group.cross[0, columns], 1e-13)


def own_fits(sample: Sample, columns: Array) -> tuple[Array, Array]:
    """`least_squares` of every group: a row of coefficients and a rank for each."""
    fits = [least_squares(sample.group(g), columns) for g in range(len(sample.groups.counts))]
    return np.array([beta for beta, _ in fits]), np.array([rank for _, rank in fits])


def best_explained(sample: Sample, columns: Array) -> tuple[Array, Array | None]:
    """The most variance that any coefficients explain in each group, and its rounding error if known."""
    best, errors = np.zeros((2, len(sample.groups.counts)))
    inaccurate = False
    for g in range(len(best)):
        group = sample.group(g)
        used = columns
        if len(columns) > DENSE_SIDE:
            inverse = np.zeros(len(group.diagonal))
            inverse[columns] = inverse_root(sample.quadratics.diagonal[columns])
            if (space := group.row_space(inverse, columns[:0])) is not None:
                group = space.quadratics
                used = np.arange(space.quadratics.cross.shape[1])
        if len(used) > MAX_SIDE:
            raise GroupError(
                "criterion='regret' needs a least-squares fit of {}, which is too large.", np.array([g])
            )
        beta, rank = least_squares(group, used)
        best[g] = beta @ group.cross[0, used]
        errors[g] = rounding_error(beta, group.diagonal[used])
        # A column that seems dependent may only be too nearly so for a Gram matrix to tell.
        inaccurate |= rank < len(used) or errors[g] > _NOTICEABLE * group.mean_square[0]
    if inaccurate and sample.best_from_rows is not None and 0 < len(columns) <= DENSE_SIDE:
        return sample.best_from_rows(sample, columns), None
    return best, errors
