"""A wide lasso, solved on the few columns that may matter and certified on all.

A pass over all columns costs more than a step, so it is made once for each strength of the penalty.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common import Array
from .._moments.row_moments import RowQuadratics
from .certificate import Solution, certify
from .losses import Losses
from .newton import minimise
from .penalty import Penalty

#: A shortlist holds the non-zeros, as many other columns again, and this many more.
_SPARE_COLUMNS = 600
#: Screening is used only if there are this many times as many columns in all.
_LEAST_SAVING = 4
#: A shortlist is renewed if it lacks a column whose last gradient exceeds this share of lam.
_NEARLY_ENTERING = 0.97
_MOST_SHORTLISTS = 50


@dataclass(frozen=True)
class _Shortlist:
    """The problem on some columns."""

    columns: Array
    listed: Array
    losses: Losses
    penalty: Penalty


class ScreenedLasso:
    """Solves one lasso problem at several strengths, keeping its shortlist while that serves."""

    def __init__(self, losses: Losses, penalty: Penalty, tol: float) -> None:
        self.losses = losses
        self.penalty = penalty
        self.tol = tol
        self._shortlist: _Shortlist | None = None
        #: The size of each column's scaled gradient at the last solution.
        self._gradient_sizes: Array | None = None

    @staticmethod
    def is_worthwhile(losses: Losses, penalty: Penalty) -> bool:
        """Whether the problem is a lasso on rows, with enough columns."""
        wide = len(penalty.inverse_scale) > _LEAST_SAVING * (_SPARE_COLUMNS + len(penalty.free))
        return penalty.sparse and wide and isinstance(losses.quadratics, RowQuadratics)

    def follow(self, earlier: "ScreenedLasso") -> None:
        """Take over the shortlist of the same rows under other weights."""
        self._gradient_sizes = earlier._gradient_sizes
        if (short := earlier._shortlist) is not None:
            ours = self.losses.quadratics
            theirs = short.losses.quadratics
            assert isinstance(ours, RowQuadratics) and isinstance(theirs, RowQuadratics)
            losses = self.losses.on(ours.on_rows(theirs.rows))
            self._shortlist = replace(short, losses=losses)

    def _measure(self, beta: Array, weights: Array) -> Array:
        self._gradient_sizes = np.abs(2 * self.losses.residual(beta, weights) * self.penalty.inverse_scale)
        return self._gradient_sizes

    def _new_shortlist(self, beta: Array, gradient_sizes: Array) -> _Shortlist:
        penalty = self.penalty
        quadratics = self.losses.quadratics
        assert isinstance(quadratics, RowQuadratics)
        listed = beta != 0
        listed[penalty.free] = True
        others = penalty.penalised[~listed[penalty.penalised]]
        if (room := np.count_nonzero(listed) + _SPARE_COLUMNS) < len(others):
            others = others[np.argpartition(gradient_sizes[others], -room)[-room:]]
        listed[others] = True
        columns = np.flatnonzero(listed)
        return _Shortlist(
            columns, listed, self.losses.on(quadratics.on_columns(columns)), penalty.on_columns(columns)
        )

    def descend(self, lam: float, beta: Array, weights: Array, cold: bool) -> Solution:
        """As `minimise`."""
        gradient_sizes = (
            self._measure(beta, weights) if self._gradient_sizes is None or cold else self._gradient_sizes
        )
        wanted = (beta != 0) | (gradient_sizes > _NEARLY_ENTERING * lam)
        for _ in range(_MOST_SHORTLISTS):
            if self._shortlist is None or (wanted & ~self._shortlist.listed).any():
                self._shortlist = self._new_shortlist(beta, gradient_sizes)
            short = self._shortlist
            found = minimise(
                short.losses, short.penalty, lam, beta[short.columns], weights, cold=cold, tol=self.tol
            )
            beta = np.zeros(len(beta))
            weights = found.weights
            cold = False
            beta[short.columns] = found.beta
            gradient_sizes = self._measure(beta, weights)
            wanted = gradient_sizes > lam
            if not (wanted & ~short.listed).any():
                break
        return certify(self.losses, self.penalty, lam, beta, weights)
